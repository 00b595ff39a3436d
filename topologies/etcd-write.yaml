# When has every member of an etcd cluster seen a write? One member is cut off, the others accept a write, and
# each member is asked for its own copy until it has one. Needs Debian's etcd-server and etcd-client.
version: 3
params: { cut: 5s }
nodes:
  etcd:
    count: 3
    link: { delay: 10ms }
    run: >-
      etcd --name $TESTBED_NODE --data-dir data --pre-vote
      --listen-peer-urls http://$TESTBED_ADDR:2380 --initial-advertise-peer-urls http://$TESTBED_NODE:2380
      --listen-client-urls http://0.0.0.0:2379 --advertise-client-urls http://$TESTBED_NODE:2379
      --initial-cluster etcd-1=http://etcd-1:2380,etcd-2=http://etcd-2:2380,etcd-3=http://etcd-3:2380
    ready: { http: "http://localhost:2379/health" }
timeline:
  - { at: ready, name: split, partition: [[etcd-3], rest] }
  # The leader may be the one that is cut off, so the write may have to wait for an election.
  - { at: split, name: write, wait: { node: etcd-1, run: etcdctl put colour green, attempt: 1s } }
  - { at: write + $cut, heal: all }
  - at: write
    name: majority
    wait: { node: [etcd-1, etcd-2], run: &read "etcdctl get colour --consistency s | grep green" }
  - { at: write, name: everywhere, wait: { node: etcd, run: *read } }
stop: { after: everywhere }
expect:
  - steps.majority.took_s < $cut
  - steps.everywhere.took_s > $cut
