# PULP under Overnet churn (Felber et al., section 4.3): 2,000 hosts, about 650 of them online at a
# time, and 100 observers that stay and measure.
#
# The churn is synthetic, from a model fitted to the Overnet trace. For the measured trace, run
# `testbed trace fetch overnet` and write `trace: overnet` in place of `model: overnet`.
#
# In the paper the churning hosts publish. Here twenty that stay do, so that every message is sent.
version: 3
params: { nodes: 2000, speed: 20, messages: 200, size: 8kB, interval: 2s, warmup: 100s, timeout: 12m }
nodes:
  observers: &observer
    count: 100
    terminal: false                      # a host has only 4,096
    link: { rate: 100mbit, delay: 10ms }
    run: testbed-node pulp --ttl 3 --no-save --bootstrap observers
  sources:
    <<: *observer
    count: 20
    run: >-
      testbed-node pulp --ttl 3 --no-save --bootstrap observers
      --publish $size --count $messages --interval $interval --warmup $warmup --sources sources
  peers:
    <<: *observer
    count: $nodes
    churn: { model: overnet, speed: $speed }
measure: [observers]
stop: { when: complete, items: $messages, timeout: $timeout }
expect:
  - coverage == 100%
