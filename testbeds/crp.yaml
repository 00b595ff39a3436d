# Li et al., "Churn-Resilient Protocol for Massive Data Dissemination in P2P Networks", section 7, in
# virtual time as in the paper. Of its four baselines, Plumtree is built.
#
# Twenty sources stand in for the paper's thousand. They publish a second apart and not at once,
# since Plumtree's tree does not survive many items at the same instant.
repetitions: 3
experiments:
  scale:
    scenario: ../topologies/crp.yaml
    engine: sim
    set: { items: 20, interval: 1s }
    matrix:
      system: { crp: {}, crp-q0: { redundancy: 0 }, plumtree: { protocol: plumtree } }
      nodes: [1000, 10000]
    quick: &quick { nodes: 200 }
    plots:
      - { y: completion_s.mean, title: Mean delay (figure 5) }
      - { y: duplicate_share, title: Duplicates (figure 6) }
      - { y: metrics.control_messages.mean, title: Control messages a node (figure 7) }
  failure:
    scenario: scenarios/crp-failure.yaml
    engine: sim
    set: { nodes: 5000 }
    quick: *quick
    plots: [{ y: coverage, title: Coverage a minute after 40% fail (figure 8) }]
claims:
  - name: At 10,000 nodes CRP has 28 to 50% less delay than Plumtree
    that: scale[system=crp, nodes=10000].completion_s.mean / scale[system=plumtree, nodes=10000].completion_s.mean between 0.5 and 0.72
  - name: Flooding cuts the delay
    that: scale[system=crp, nodes=10000].completion_s.mean < scale[system=crp-q0, nodes=10000].completion_s.mean
  - { name: It costs about 1% duplicates, that: "scale[system=crp, nodes=10000].duplicate_share between 0.5% and 2%" }
  - name: CRP sends fewer control messages than Plumtree
    that: scale[system=crp, nodes=10000].control.messages < scale[system=plumtree, nodes=10000].control.messages
  - { name: Every live node is reached after 40% fail, that: "failure.coverage == 100%" }
