# Does Redis with Sentinel keep every write that it has acknowledged? `testbed hunt` this file, and it finds that it does
# not: a master that was cut off or paused takes writes until it learns of its successor, and then drops them.
# Needs Debian's redis-server and redis-sentinel.
version: 3
clock: virtual
nodes:
  store:
    count: 3
    link: { delay: 1ms }
    # Every write is synced, so that only replication can lose one. Redis and its sentinel keep their roles in these files.
    setup: |
      printf '%s\n' 'protected-mode no' 'appendonly yes' 'appendfsync always' 'repl-diskless-sync-delay 0' > redis.conf
      master=$(getent ahostsv4 store-1 | head -1 | cut -d ' ' -f 1)
      [ $TESTBED_NODE = store-1 ] || echo "replicaof $master 6379" >> redis.conf
      printf 'sentinel %s\n' "monitor db $master 6379 2" 'down-after-milliseconds db 1000' 'failover-timeout db 3000' > sentinel.conf
    # A sentinel asks the master for its replicas only every ten seconds, so it starts once they are there.
    run: redis-server ./redis.conf & sleep 2; exec redis-sentinel ./sentinel.conf
    ready: { run: "redis-cli -p 26379 info sentinel | grep slaves=2,sentinels=3", interval: 500ms }
  clients:
    count: 3
    after: [store]
    # Each client asks the sentinel of one store which is the master.
    env: { FIND_MASTER: -p 26379 sentinel get-master-addr-by-name db }
    operations:
      write: redis-cli -e -h "$(redis-cli -h store-$TESTBED_NUMBER $FIND_MASTER | head -1)" set $KEY $VALUE
      read: redis-cli -e -h "$(redis-cli -h store-$TESTBED_NUMBER $FIND_MASTER | head -1)" get $KEY
      keys: unique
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
      - pause: { from: store, pick: 1, where: { run: redis-cli role | grep -x master } }
stop: { after: ready + 27s }
expect:
  - operations.lost == 0
