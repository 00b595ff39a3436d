# Hierarchical gossip (Gupta, Kermarrec and Ganesh, section 5) on a transit-stub network: K = 2, two
# targets a round, log N + 4 rounds of a second. See boundary_load and link_stress in the summary.
version: 3
params: { nodes: 1000, scheme: hierarchical, mapping: contiguous, options: "", loss: 0%, items: 5, size: 1kB, duration: 120s }
network:
  generate: { model: transit-stub }
nodes:
  peers:
    count: $nodes
    terminal: false                      # a host has only 4,096
    link: { delay: 1ms, up: { loss: $loss } }
    run: >-
      testbed-node hierarchy --scheme $scheme --mapping $mapping --no-save $options
      --publish $size --count $items --interval 2s --warmup 10s --sources peers
stop: { after: $duration }
