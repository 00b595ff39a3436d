# Kostić et al., "Using Random Subsets to Build Scalable Network Services", section 4. The paper ran
# real processes; this matrix would take them over five hours, so it runs in virtual time.
repetitions: 3
experiments:
  uniformity:
    scenario: ../topologies/saro.yaml
    engine: sim
    set: { subset: 25, flavour: non-identical }
    matrix: { duration: [425s, 3625s] }
    quick: &quick { nodes: 60, duration: 320s }
    plots: [{ y: metrics.peers_learned.mean, title: Peers learned (figure 3) }]
  target:
    scenario: ../topologies/saro.yaml
    engine: sim
    matrix: { target: [339ms, 382ms, 452ms] }
    quick: *quick
    plots: [{ y: metrics.last_off_target_s.max, title: Time to meet the target (figure 4) }, { y: metrics.tree_height_ms.max }]
  subset:
    scenario: ../topologies/saro.yaml
    engine: sim
    matrix: { subset: [5, 15, 24] }
    quick: *quick
    plots: [{ y: metrics.last_off_target_s.max, title: Time to meet 382 ms (figure 5) }, { y: metrics.control_bytes.mean }]
  perturbed:
    scenario: scenarios/saro-perturbed.yaml
    engine: sim
    quick: { nodes: 60 }
    plots: [{ y: metrics.tree_height_ms.max, title: The tree's height after the links have slowed }]
  stream:
    scenario: ../topologies/saro.yaml
    engine: sim
    set: { size: 8kB, interval: 250ms, items: 80, warmup: 150s, duration: 200s }
    matrix: { degree: [3, 10] }
    quick: { nodes: 60 }
    plots: [{ y: coverage, title: A 256 kbit/s stream }, { y: drops.queue }]
claims:
  - name: After 40 epochs of 25, nodes know 63.7% of 1,000 peers, as with uniform draws
    that: uniformity[duration=425s].metrics.peers_learned.mean between 615 and 660
  - { name: After 360 they know all, that: "uniformity[duration=3625s].metrics.peers_learned.mean > 995" }
  - { name: 452 ms is met within 220 s, that: "target[target=452ms].metrics.last_off_target_s.max <= 220s" }
  - { name: 382 ms is met within 220 s, that: "target[target=382ms].metrics.last_off_target_s.max <= 220s" }
  - { name: 339 ms is met within 220 s, that: "target[target=339ms].metrics.last_off_target_s.max <= 220s" }
  - name: Subsets of 24 converge sooner than subsets of 5
    that: subset[subset=24].metrics.last_off_target_s.max < subset[subset=5].metrics.last_off_target_s.max
  - name: They cost up to 2,300 bytes a second
    that: subset[subset=24].metrics.control_bytes.mean / subset[subset=24].duration_s <= 2300
  - { name: All are on target 180 s after the links have slowed, that: "perturbed.metrics.last_off_target_s.max <= 680s" }
  - { name: A 256 kbit/s stream flows, that: "stream[degree=10].coverage > 99%" }
