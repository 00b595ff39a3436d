# Whether virtual time gives what real processes give, protocol by protocol. The runs in real time
# mostly wait, so several fit side by side: try --jobs 4 on two cores.
repetitions: 3
experiments:
  crew:
    scenario: scenarios/flash.yaml
    set: { protocol: crew }
    matrix: &engines { engine: [core, sim] }
  gossip:
    scenario: scenarios/flash.yaml
    set: { protocol: gossip }
    matrix: *engines
  pulp:
    scenario: ../topologies/pulp.yaml
    set: { nodes: 100, messages: 20, warmup: 40s }
    matrix: *engines
  saro:
    scenario: ../topologies/saro.yaml
    set: { nodes: 100, warmup: 60s, duration: 85s }
    matrix: *engines
  crp:
    scenario: ../topologies/crp.yaml
    set: { nodes: 100, items: 20, warmup: 60s, duration: 85s }
    matrix: *engines
  plumtree:
    scenario: ../topologies/crp.yaml
    set: { protocol: plumtree, nodes: 100, items: 20, interval: 1s, warmup: 60s, duration: 85s }
    matrix: *engines
  hierarchy:
    scenario: ../topologies/hierarchy.yaml
    set: { nodes: 128, items: 10, duration: 70s }
    matrix: *engines
claims:
  - crew[engine=sim].completion_s.p50 / crew[engine=core].completion_s.p50 between 0.85 and 1.15
  - crew[engine=sim].overhead.wire / crew[engine=core].overhead.wire between 0.85 and 1.15
  - gossip[engine=sim].completion_s.p50 / gossip[engine=core].completion_s.p50 between 0.85 and 1.15
  - gossip[engine=sim].overhead.wire / gossip[engine=core].overhead.wire between 0.85 and 1.15
  - pulp[engine=sim].completion_s.p50 / pulp[engine=core].completion_s.p50 between 0.85 and 1.15
  - pulp[engine=sim].overhead.wire / pulp[engine=core].overhead.wire between 0.85 and 1.15
  - saro[engine=sim].completion_s.p50 / saro[engine=core].completion_s.p50 between 0.85 and 1.15
  - saro[engine=sim].overhead.wire / saro[engine=core].overhead.wire between 0.85 and 1.15
  - crp[engine=sim].completion_s.p50 / crp[engine=core].completion_s.p50 between 0.85 and 1.15
  - crp[engine=sim].overhead.wire / crp[engine=core].overhead.wire between 0.85 and 1.15
  - plumtree[engine=sim].completion_s.p50 / plumtree[engine=core].completion_s.p50 between 0.85 and 1.15
  - plumtree[engine=sim].overhead.wire / plumtree[engine=core].overhead.wire between 0.85 and 1.15
  - hierarchy[engine=sim].completion_s.p50 / hierarchy[engine=core].completion_s.p50 between 0.85 and 1.15
  - hierarchy[engine=sim].overhead.wire / hierarchy[engine=core].overhead.wire between 0.85 and 1.15
