# How OpenDHT's lookups fare as churn gets faster. Needs Debian's dhtnode and curl.
#     testbed sweep examples/studies/dht-churn.yaml
repetitions: 3
experiments:
  lookups:
    scenario: ../dht-churn.yaml
    matrix: { speed: [1, 30, 120] }
    titles: { speed: Speed of churn, operations.read.took_s: Lookup time, operations.read.found_share: Values found }
    plots:
      - { cdf: operations.read.took_s, log: x }
      - { y: operations.read.found_share, log: x }
claims:
  - name: Lookups are slower under fast churn
    that: lookups[speed=120].operations.read.took_s.mean > lookups[speed=1].operations.read.took_s.mean
