# PULP through a day of Overnet churn at its true speed: 300 hosts, about a third of them online at a time,
# and a message every two minutes. Ten observers stay and measure.
#
#   testbed up topologies/pulp-day.yaml --clock virtual
#   testbed up topologies/pulp-day.yaml --engine sim
#
# Without either it takes a day. The churn is synthetic, as in pulp-overnet.yaml.
version: 3
params: { nodes: 300, speed: 1, messages: 715, size: 8kB, interval: 2m, duration: 24h }
nodes:
  observers: &observer
    count: 10
    link: { rate: 100mbit, delay: 10ms }
    run: testbed-node pulp --no-save --bootstrap observers --metrics-period 30m
  sources:
    <<: *observer
    count: 2
    run: >-
      testbed-node pulp --no-save --bootstrap observers --metrics-period 30m
      --publish $size --count $messages --interval $interval --warmup 100s --sources sources
  peers:
    <<: *observer
    count: $nodes
    churn: { model: overnet, speed: $speed }
measure: [observers]
stop: { after: $duration }
