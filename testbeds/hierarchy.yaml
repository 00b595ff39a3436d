# Gupta, Kermarrec and Ganesh, "Efficient and Adaptive Epidemic-style Protocols", section 5, in
# virtual time as in the paper.
repetitions: 5
experiments:
  scale:
    scenario: ../topologies/hierarchy.yaml
    engine: sim
    set: { items: 1, duration: 400s }
    matrix: { scheme: &schemes [flat, hierarchical, adaptive], nodes: [1024, 4096, 16384] }
    quick: &quick { nodes: 128 }
    plots:
      - { y: boundary_load.max, title: Copies across the busiest boundary (figure 6c) }
      - { y: completion_s.p99, title: Time to reach 99% (figure 6e) }
      - { y: metrics.copies.mean, title: Copies a member (figure 8a) }
      - { y: link_stress.max, title: Copies on the busiest link (figure 10) }
  loss:
    scenario: ../topologies/hierarchy.yaml
    engine: sim
    set: { nodes: 2048, items: 2, duration: 400s }
    matrix: { scheme: *schemes, loss: [0%, 10%, 15%, 30%, 50%, 75%] }
    quick: *quick
    plots:
      - { y: coverage, title: Reliability by loss (figures 6b and 9a) }
      - { y: traffic.packets, title: Packets sent by loss (figure 9b) }
  mapping:
    scenario: ../topologies/hierarchy.yaml
    engine: sim
    set: { nodes: 2048, items: 2, duration: 400s }
    matrix: { mapping: [contiguous, random, skewed, overloaded, underloaded] }
    quick: *quick
    plots: [{ y: coverage }, { y: boundary_load.max, title: Copies across the busiest boundary (figure 7) }]
claims:
  - name: Hierarchical gossip puts a tenth of flat gossip's load on domain boundaries, or less
    that: scale[scheme=hierarchical, nodes=16384].boundary_load.max / scale[scheme=flat, nodes=16384].boundary_load.max <= 0.1
  - name: Its latency is under four times as long
    that: scale[scheme=hierarchical, nodes=16384].completion_s.p99 / scale[scheme=flat, nodes=16384].completion_s.p99 < 4
  - { name: Flat gossip bears 75% loss, that: "loss[scheme=flat, loss=75%].coverage > 99%" }
  - { name: Hierarchical gossip bears 30%, that: "loss[scheme=hierarchical, loss=30%].coverage > 99%" }
  - { name: It does not bear 75%, that: "loss[scheme=hierarchical, loss=75%].coverage < 90%" }
  - name: Without faults, adaptive sends as many copies a member at 16,384 as at 1,024
    that: scale[scheme=adaptive, nodes=16384].metrics.copies.mean / scale[scheme=adaptive, nodes=1024].metrics.copies.mean between 0.9 and 1.1
  - name: It puts less on boundaries than hierarchical gossip
    that: scale[scheme=adaptive, nodes=16384].boundary_load.max < scale[scheme=hierarchical, nodes=16384].boundary_load.max
  - name: It is as reliable
    that: loss[scheme=adaptive, loss=30%].coverage >= 0.99 * loss[scheme=hierarchical, loss=30%].coverage
  - name: It is the cheaper at 10% loss
    that: loss[scheme=adaptive, loss=10%].traffic.packets < loss[scheme=hierarchical, loss=10%].traffic.packets
  - name: It is not at 30%
    that: loss[scheme=adaptive, loss=30%].traffic.packets > loss[scheme=hierarchical, loss=30%].traffic.packets
