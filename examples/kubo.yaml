# Three IPFS nodes. A file is added on one and fetched by another. The first then vanishes, and the third must still get it.
# The `test` profile switches off the public bootstrap nodes and local discovery.
version: 3
clock: virtual
nodes:
  ipfs:
    count: 3
    link: { rate: 50mbit, delay: 10ms }
    env: { IPFS_TELEMETRY: "off" }
    setup: >-
      ipfs init --profile test && ipfs config --json Addresses.Swarm '["/ip4/0.0.0.0/tcp/4001"]' &&
      ipfs config --json AutoConf.Enabled false && ipfs config Routing.Type dht &&
      echo /dns4/$TESTBED_NODE/tcp/4001/p2p/$(ipfs config Identity.PeerID) > $TESTBED_SHARED/$TESTBED_NODE
    run: ipfs daemon
    ready: { log: Daemon is ready }
timeline:
  - at: ready
    name: connected
    exec: { node: ipfs-2, run: ipfs swarm connect $(cat $TESTBED_SHARED/ipfs-1 $TESTBED_SHARED/ipfs-3) }
  - { at: connected, name: added, exec: { node: ipfs-1, run: head -c 2M /dev/urandom | ipfs add -Q > $TESTBED_SHARED/id } }
  - { at: added, name: copied, exec: { node: ipfs-2, run: &fetch "ipfs cat $(cat $TESTBED_SHARED/id) > file", timeout: 1m } }
  - { at: copied, name: outage, crash: ipfs-1 }
  - { at: outage, name: fetched, exec: { node: ipfs-3, run: *fetch, timeout: 1m } }
stop: { after: fetched }
