# Figures 10b and 11 of the hierarchical gossip paper: some of the members fail, and then one publishes.
version: 3
params: { nodes: 2047, scheme: hierarchical, options: "", failed: 10% }
network:
  generate: { model: transit-stub }
nodes:
  peers: { count: $nodes, link: { delay: 1ms }, run: testbed-node hierarchy --scheme $scheme --no-save $options }
  source: { link: { delay: 1ms }, run: testbed-node hierarchy --scheme $scheme --no-save $options --publish 1kB --warmup 10s }
timeline:
  - { at: 5s, crash: { from: peers, pick: $failed } }
stop: { after: 400s }
