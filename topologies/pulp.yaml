# PULP's cluster experiment (Felber et al., section 4.2): 200 messages of 8 KB from random nodes, one
# every two seconds. It takes about nine minutes, or under one with `--engine sim`.
version: 3
params: { nodes: 1001, messages: 200, size: 8kB, interval: 2s, warmup: 100s, phases: hybrid, ttl: 3, fanout: 3, options: "", timeout: 20m }
nodes:
  peers:
    count: $nodes
    terminal: false                      # a host has only 4,096
    link: { rate: 100mbit, delay: 10ms }
    run: >-
      testbed-node pulp --phases $phases --ttl $ttl --fanout $fanout --no-save $options
      --publish $size --count $messages --interval $interval --warmup $warmup --sources peers
stop: { when: complete, items: $messages, timeout: $timeout }
expect:
  - coverage == 100%
