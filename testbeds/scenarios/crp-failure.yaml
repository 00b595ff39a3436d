# Figure 8 of the CRP paper: two nodes in five fail at once, and then a survivor publishes.
extends: ../../topologies/crp.yaml
params: { items: 20, warmup: 200s, duration: 225s }
nodes:
  peers: { run: testbed-node crp --no-save }
  sources:
    count: 10
    run: testbed-node crp --no-save --publish $size --count $items --interval $interval --warmup $warmup --sources sources
timeline:
  - { at: 140s, crash: { from: peers, pick: 40% } }
