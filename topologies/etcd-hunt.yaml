# The faults of sentinel-hunt.yaml, on etcd. `testbed hunt` this file to look for a write that is lost, or a read that no
# order of the operations explains. Needs Debian's etcd-server and etcd-client.
version: 3
clock: virtual
nodes:
  store:
    count: 3
    link: { delay: 1ms }
    run: >-
      etcd --name $TESTBED_NODE --data-dir data --pre-vote
      --listen-peer-urls http://$TESTBED_ADDR:2380 --initial-advertise-peer-urls http://$TESTBED_NODE:2380
      --listen-client-urls http://0.0.0.0:2379 --advertise-client-urls http://$TESTBED_NODE:2379
      --initial-cluster store-1=http://store-1:2380,store-2=http://store-2:2380,store-3=http://store-3:2380
    ready: { http: "http://localhost:2379/health" }
  clients:
    count: 3
    after: [store]
    # Each client talks to one member.
    operations:
      write: etcdctl --endpoints store-$TESTBED_NUMBER:2379 put $KEY $VALUE
      read: etcdctl --endpoints store-$TESTBED_NUMBER:2379 get $KEY --print-value-only
      keys: 3
      every: 1s
      until: ready + 24s
timeline:
  - at: ready
    until: ready + 10s
    every: 1s..5s
    for: 500ms..6s
    any:
      - partition: { halves: store }
      - crash: { from: store, pick: 1 }
      - pause: { from: store, pick: 1, where: { run: "etcdctl endpoint status | cut -d , -f 5 | grep true" } }
stop: { after: ready + 27s }
expect:
  - operations.linearizable == true
  - operations.lost == 0
