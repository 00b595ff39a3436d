# CRP's experiment (Li et al., section 7): nodes join at once on a transit-stub network, improve their
# overlay for 300 seconds, and then random ones publish. `--set protocol=plumtree` is the baseline.
#
# The paper has 1,000 sources publish at the same instant, which is a million deliveries in a second:
# `--engine sim --set items=1000 --set interval=0s`. These defaults suit real processes too.
version: 3
params: { nodes: 1000, protocol: crp, redundancy: 0.01, options: "", items: 30, size: 200B, interval: 1s, warmup: 300s, duration: 335s }
network:
  generate: { model: transit-stub, domains: 4, transit_routers: 4, stubs: 5, stub_routers: 30 }
nodes:
  peers:
    count: $nodes
    terminal: false                      # a host has only 4,096
    link: { delay: 1ms }
    run: >-
      testbed-node $protocol --redundancy $redundancy --fanout 6 --no-save $options
      --publish $size --count $items --interval $interval --warmup $warmup --sources peers
stop: { after: $duration }
