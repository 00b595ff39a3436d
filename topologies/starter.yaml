# A scenario to start from. `testbed check starter.yaml` says what it means, and `testbed up starter.yaml`
# runs it. `testbed schema --markdown` lists every key.

version: 3
params: { delay: 20ms }                  # change one with --set delay=80ms

network:                                 # or `generate: { model: inet, routers: 1000 }`, or `import: { file: F }`
  routers: [west, east]
  links:
    - { between: [west, east], rate: 10mbit, delay: $delay }

nodes:
  server: { at: east }                   # without `run`, an idle host
  clients:
    count: 3                             # clients-1 to clients-3
    at: west
    link: dsl                            # or { rate: 1mbit, delay: 5ms, loss: 1% }
    run: ping -c 25 -i 0.2 server        # your program; its output goes to logs/ in the results
    complete: exit
    # churn: { model: overnet, speed: 20 }

timeline:
  - { at: 2s, for: 1s, partition: [[clients-1], rest] }

stop: { when: complete, timeout: 1m }

expect:                                  # a rule that fails gives exit status 1
  - coverage == 100%
