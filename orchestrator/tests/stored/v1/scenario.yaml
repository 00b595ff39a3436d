version: 1
name: stored
seed: 1
engine: core
network:
  routers:
  - west
  - east
  links:
  - between:
    - west
    - east
    rate: 1mbit
    delay: 20ms
nodes:
  source:
    at: west
    run: testbed-node crew --no-save --publish 20kB --warmup 1s
    dir: .
  peers:
    count: 2
    at: east
    link: dsl
    run: testbed-node crew --no-save
    dir: .
timeline:
- at: 500ms
  for: 1s
  partition:
  - - source
  - rest
- at: 4s
  for: 1s
  crash: peers-2
stop:
  after: 8s
expect:
- coverage == 100%
