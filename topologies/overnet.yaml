# CREW under Overnet churn: six hours of it in a minute. A source publishes four files while 300 hosts,
# about a third of them online at a time, join and leave some 500 times. Twenty observers stay throughout.
# See churn, catch_up_s and groups.peers in the summary.
#
# The churn is synthetic, from a model fitted to the Overnet trace. For the measured trace, run
# `testbed trace fetch overnet` and write `trace: overnet` in place of `model: overnet`.
version: 3
params: { hosts: 300, speed: 360, content: 50KiB }
network:
  generate: { model: inet, routers: 3000 }
  defaults: { rate: 100mbit }
nodes:
  observers: { count: 20, link: { rate: 1mbit }, run: testbed-node crew --bootstrap observers }
  peers:
    count: $hosts
    link: { rate: 1mbit }
    run: testbed-node crew --bootstrap observers
    churn: { model: overnet, speed: $speed }
  source:
    link: { rate: 1mbit }
    after: [observers]
    run: testbed-node crew --bootstrap observers --publish $content --count 4 --interval 8s --warmup 5s
stop: { after: 60s }
expect:
  - groups.observers.coverage == 100%
