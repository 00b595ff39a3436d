# Redis Sentinel loses acknowledged writes. The master is cut off together with a sentinel and a client, and goes on
# accepting writes. The others elect a new master, and after the partition the old one throws its own data away.
version: 3
clock: virtual
nodes:
  master:
    run: redis-server --protected-mode no --repl-diskless-sync-delay 0
    ready: { run: redis-cli -e ping }
  replica:
    count: 2
    after: [master]
    run: redis-server --protected-mode no --repl-diskless-sync-delay 0 --replicaof master 6379
    ready: { log: 'sync: Finished with success' }
  sentinel:
    count: 3
    after: [replica]
    link: { delay: 1ms }
    setup: >-
      printf 'sentinel %s\n' 'resolve-hostnames yes' 'monitor db master 6379 2'
      'down-after-milliseconds db 1000' 'failover-timeout db 3000' > sentinel.conf
    run: redis-sentinel sentinel.conf
    ready: { run: redis-cli -p 26379 sentinel ckquorum db | grep 'OK 3 usable' }
  clients:
    count: 3
    after: [sentinel]
    link: { delay: 1ms }
    # Each client asks its own sentinel which server is the master.
    env: { FIND_MASTER: -p 26379 sentinel get-master-addr-by-name db }
    operations:
      write: redis-cli -e -h "$(redis-cli -h sentinel-$TESTBED_NUMBER $FIND_MASTER | head -1)" set $KEY $VALUE
      read: redis-cli -e -h "$(redis-cli -h sentinel-$TESTBED_NUMBER $FIND_MASTER | head -1)" get $KEY
      keys: unique
      every: 500ms
      until: ready + 15s
timeline:
  - { at: ready + 2s, for: 8s, partition: [[master, sentinel-1, clients-1], rest] }
stop: { after: ready + 20s }
expect:
  - operations.lost > 0
