# An unmodified etcd cluster loses one member to a partition. The majority keeps writing, the minority
# cannot, and it catches up after the heal. Needs Debian's etcd-server and etcd-client.
version: 3
nodes:
  etcd:
    count: 3
    link: { delay: 2ms }
    run: >-
      etcd --name $TESTBED_NODE --data-dir data
      --listen-peer-urls http://$TESTBED_ADDR:2380 --initial-advertise-peer-urls http://$TESTBED_NODE:2380
      --listen-client-urls http://0.0.0.0:2379 --advertise-client-urls http://$TESTBED_NODE:2379
      --initial-cluster etcd-1=http://etcd-1:2380,etcd-2=http://etcd-2:2380,etcd-3=http://etcd-3:2380
      --pre-vote
    ready: { http: "http://localhost:2379/health" }
  # Announces the moment that the cluster is healthy, for the timeline to count from.
  starter:
    after: [etcd]
    run: [echo, '{"event":"publish","id":"healthy","bytes":0}']
  majority:
    start: manual
    run: until etcdctl --endpoints etcd-1:2379 --command-timeout 1s put colour green; do :; done
    complete: exit
  minority:
    start: manual
    run: |
      if etcdctl --endpoints etcd-3:2379 --command-timeout 3s put colour red; then exit 1; fi
      until [ "$(etcdctl --endpoints etcd-3:2379 get colour --consistency s --print-value-only)" = green ]; do sleep 0.2; done
    complete: exit
measure: { groups: [majority, minority], since: publish }
timeline:
  - { at: publish, for: 8s, partition: [[etcd-3, minority], rest] }
  - { at: publish + 100ms, start: [majority, minority] }
stop: { when: complete, timeout: 1m }
expect:
  - groups.majority.completion_s.max < 8s
  - groups.minority.completion_s.max > 8s
