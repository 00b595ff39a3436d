# One hunt for all of the store's bugs. `make store-hunt` runs it with each of them, and with none.
extends: store.yaml
timeline:
  - at: ready
    until: ready + 12s
    every: 1s..4s
    for: 500ms..6s
    any:
      - partition: { halves: store }
      - crash: { from: store, pick: 1 }
      - power_cut: { from: store, pick: 1 }
      - power_cut: store
      - skew: { node: { from: store, pick: 1 }, offset: -1m..1m }
      - pause: { from: store, pick: 1, where: { run: ./store is-leader } }
