# SARO's convergence experiment (Kostić et al., section 4.2): 1,000 nodes join a tree at random over 20
# seconds, on 20,000 routers, and improve it. Near the end the root sends a short stream down it.
# The furthest node is 100 to 150 ms from the root by the shortest path, and the target is about twice that.
# See metrics.tree_height_ms and metrics.last_off_target_s.max in the summary.
version: 3
params:
  nodes: 1000
  target: 260ms
  degree: 10
  subset: 15
  flavour: ordered
  duration: 300s
  size: 1kB
  items: 20
  interval: 1s
  warmup: 270s
network:
  generate: { model: inet, routers: 20000 }
  classes:
    stub-stub: { rate: 1mbit..10mbit }
    transit-stub: { rate: 10mbit..100mbit }
    transit-transit: { rate: 100mbit..155mbit }
nodes:
  root:
    link: { rate: 1mbit..10mbit }
    run: >-
      testbed-node saro --delay-target $target --degree $degree --subset $subset --flavour $flavour --no-save
      --publish $size --count $items --interval $interval --warmup $warmup
  peers:
    count: $nodes
    terminal: false                      # a host has only 4,096
    link: { rate: 1mbit..10mbit }
    run: testbed-node saro --delay-target $target --degree $degree --subset $subset --flavour $flavour --no-save
    churn: { model: flash, over: 20s }
stop: { after: $duration }
