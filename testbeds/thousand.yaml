# The central cells of the PULP, SARO and CRP studies with a thousand nodes: as real processes on the virtual
# clock, and on the `sim` engine with the same seeds.
repetitions: 3
experiments:
  pulp:
    scenario: scenarios/pulp-shared.yaml
    matrix: &ways
      way: { sim: { engine: sim }, processes: { engine: core, clock: virtual } }
    quick: { nodes: 50, messages: 10, warmup: 20s }
    plots: [{ y: completion_s.p50, title: Median delay (PULP's figure 4) }, { y: duplicate_share }]
  saro:
    scenario: scenarios/saro-shared.yaml
    matrix: *ways
    quick: { nodes: 50 }
    plots: [{ y: metrics.last_off_target_s.max during 0s..270s, title: Time to meet the target (SARO's figure 4) }]
  crp:
    scenario: scenarios/crp-shared.yaml
    matrix: { <<: *ways, protocol: [crp, plumtree] }
    quick: { nodes: 50 }
    plots: [{ y: completion_s.mean, title: Mean delay (CRP's figure 5) }, { y: duplicate_share }]
claims:
  - { name: PULP gets every message to every node, that: "pulp[way=processes].coverage == 100%" }
  - { name: Its median delay is near 14 s, that: "pulp[way=processes].completion_s.p50 between 10s and 18s" }
  - { name: It has almost no duplicates, that: "pulp[way=processes].duplicate_share < 1%" }
  - name: SARO meets its target within 220 s
    that: saro[way=processes].metrics.last_off_target_s.max during 0s..270s <= 220s
  - name: CRP has 28 to 50% less delay than Plumtree
    that: >-
      crp[way=processes, protocol=crp].completion_s.mean / crp[way=processes, protocol=plumtree].completion_s.mean
      between 0.5 and 0.72
