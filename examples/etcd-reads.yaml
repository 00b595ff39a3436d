# Each client reads and writes through its own member of an etcd cluster, while one member is cut off from the others.
# etcd's default reads are linearizable: the lone member gives no answer sooner than an old one.
version: 3
clock: virtual
params: { consistency: l }
nodes:
  etcd:
    count: 3
    link: { delay: 2ms }
    run: >-
      etcd --name $TESTBED_NODE --data-dir data --pre-vote
      --listen-peer-urls http://$TESTBED_ADDR:2380 --initial-advertise-peer-urls http://$TESTBED_NODE:2380
      --listen-client-urls http://0.0.0.0:2379 --advertise-client-urls http://$TESTBED_NODE:2379
      --initial-cluster etcd-1=http://etcd-1:2380,etcd-2=http://etcd-2:2380,etcd-3=http://etcd-3:2380
    ready: { http: "http://localhost:2379/health" }
  clients:
    count: 3
    after: [etcd]
    operations:
      write: etcdctl --endpoints etcd-$TESTBED_NUMBER:2379 put $KEY $VALUE
      read: etcdctl --endpoints etcd-$TESTBED_NUMBER:2379 get $KEY --consistency $consistency --print-value-only
      keys: 2
      every: 300ms
      until: ready + 15s
timeline:
  - { at: ready + 3s, for: 8s, partition: [[etcd-1, etcd-2], [etcd-3]] }
stop: { after: ready + 18s }
expect:
  - operations.linearizable == true
  - operations.lost == 0
