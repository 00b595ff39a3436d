# Felber et al., "PULP", section 4. The paper ran real processes; this matrix would take them over
# four hours, so it runs in virtual time.
repetitions: 3
experiments:
  cluster:
    scenario: ../topologies/pulp.yaml
    engine: sim
    matrix:
      push: { ttl3-fanout3: {}, ttl2-fanout12: { ttl: 2, fanout: 12 } }
    quick: &quick { nodes: 100, messages: 30 }
    plots: [{ y: completion_s.p50, title: Median delay (figures 4 and 5) }, { y: duplicate_share, title: Duplicates (figure 5) }]
  churn:
    scenario: ../topologies/pulp-overnet.yaml
    engine: sim
    matrix: { speed: [1, 5, 10, 20] }
    quick: *quick
    plots: [{ y: completion_s.p50, title: Median delay at the observers (figure 6) }]
  phases:
    scenario: scenarios/pulp-rates.yaml
    engine: sim
    matrix:
      phases: { hybrid: {}, pull-only: { phases: pull-only }, push-only: { phases: push-only, ttl: 6 } }
    quick: *quick
    plots: [{ y: completion_s.p50, title: Median delay (figure 10) }, { y: duplicate_share, title: Duplicates }, { y: coverage }]
claims:
  - { name: Every node gets every message, that: "cluster[push=ttl3-fanout3].coverage == 100%" }
  - name: Push reaches about 4%
    that: cluster[push=ttl3-fanout3].metrics.reached_by_push.mean / cluster[push=ttl3-fanout3].items between 3% and 5%
  - { name: There are almost no duplicates, that: "cluster[push=ttl3-fanout3].duplicate_share < 1%" }
  - { name: The median delay is near 14 s, that: "cluster[push=ttl3-fanout3].completion_s.p50 between 10s and 18s" }
  - { name: Nearly all have a message within 31 s, that: "cluster[push=ttl3-fanout3].completion_s.p99 <= 31s" }
  - name: Most pulls are useful
    that: cluster[push=ttl3-fanout3].metrics.useless_pulls.sum / cluster[push=ttl3-fanout3].metrics.pulls.sum < 50%
  - name: TTL 2 with fan-out 12 reaches 14.4%
    that: cluster[push=ttl2-fanout12].metrics.reached_by_push.mean / cluster[push=ttl2-fanout12].items between 13% and 16%
  - name: It then has 1.11% duplicates
    that: cluster[push=ttl2-fanout12].metrics.push_duplicates.mean / cluster[push=ttl2-fanout12].items between 0.8% and 1.4%
  - name: Churn at ten times speed leaves the delay within 10%
    that: churn[speed=10].completion_s.p50 / churn[speed=1].completion_s.p50 < 1.1
  - name: The fastest churn raises it, slightly
    that: churn[speed=20].completion_s.p50 / churn[speed=1].completion_s.p50 between 1 and 1.5
  - name: Pull alone doubles the median
    that: phases[phases=pull-only].completion_s.p50 / phases[phases=hybrid].completion_s.p50 between 1.5 and 2.5
  - name: Push alone costs about 80% duplicates
    that: phases[phases=push-only].metrics.duplicates.mean / phases[phases=push-only].items between 60% and 100%
