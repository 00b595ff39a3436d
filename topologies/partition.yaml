# CREW across a partition: the two halves of a network lose sight of each other just after a
# publication, and the far half catches up once they are joined again.
version: 3
params: { outage: 15s }
network:
  routers: [west, east]
  links:
    - { between: [west, east], rate: 100mbit, delay: 40ms }
nodes:
  western: { count: 15, at: west, link: { rate: 1mbit, delay: 5ms }, run: &crew "testbed-node crew --bootstrap gateways" }
  eastern: { count: 15, at: east, link: { rate: 1mbit, delay: 5ms }, run: *crew }
  gateways: { count: 4, at: [west, east], link: { rate: 1mbit, delay: 5ms }, run: *crew }
  source:
    at: west
    link: { rate: 1mbit, delay: 5ms }
    after: [western, eastern, gateways]
    run: testbed-node crew --bootstrap gateways --publish 200KiB
timeline:
  - { at: publish + 200ms, for: $outage, partition: [[eastern, gateways-2, gateways-4], rest] }
stop: { when: complete, timeout: 2m }
expect:
  - coverage == 100%
  - recovery_s.max < 30s
