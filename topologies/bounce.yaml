# CREW's Bounce overlay alone (Deshpande et al., ReCREW, section 4.3), with four neighbours a node.
# The paper simulates 10,000 nodes: `--engine sim --set nodes=10000`. See metrics.clustering in the summary.
version: 3
params: { nodes: 500, duration: 60s }
network:
  generate: { model: inet, routers: 1000 }
nodes:
  bootstrap: { count: 10, run: &bounce testbed-node crew --neighbours 4 --bootstrap bootstrap --census 10s }
  peers: { count: $nodes, run: *bounce, churn: { model: flash, over: 20s } }
stop: { after: $duration }
