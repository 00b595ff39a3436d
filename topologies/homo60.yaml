# CREW's homogeneous experiment (Deshpande et al., ReCREW, section 7.2.1): hetero60 with every node
# at the same rate. `--set nodes=20`, `--set content=800KiB` and `--set loss=20%` vary it as the paper does.
extends: hetero60.yaml
params: { nodes: 60, loss: 1% }
network:
  defaults: { loss: 0%..$loss }
nodes:
  slow: { count: $nodes }
  medium:
  fast:
  source: { after: [slow] }
