# How long does Redis Sentinel take to fail over? The master's machine vanishes, and a client asks a sentinel
# for the master until it can write there again. Needs Debian's redis-server and redis-sentinel.
version: 3
params: { down_after_ms: 1000 }
nodes:
  master:
    run: redis-server --protected-mode no --repl-diskless-sync-delay 0
    ready: { run: redis-cli -e ping }
  replica:
    count: 2
    after: [master]
    run: redis-server --protected-mode no --replicaof master 6379
    ready: { log: 'sync: Finished with success' }
  sentinel:
    count: 3
    after: [replica]
    link: { delay: 1ms }
    setup: >-
      printf 'sentinel %s\n' 'resolve-hostnames yes' 'monitor db master 6379 2'
      "down-after-milliseconds db $down_after_ms" 'failover-timeout db 3000' > sentinel.conf
    run: redis-sentinel sentinel.conf
    ready: { run: redis-cli -p 26379 sentinel ckquorum db | grep 'OK 3 usable' }
    metrics: { epoch: { log: '\+new-epoch (\d+)' } }
  client: {}
timeline:
  - { at: ready + 1s, name: outage, crash: master }
  - { at: outage, name: detection, wait: { node: sentinel-1, log: '\+sdown master' } }
  - at: outage
    name: failover
    wait:
      node: client
      run: redis-cli -e -h $(redis-cli -h sentinel-1 -p 26379 sentinel get-master-addr-by-name db | head -1) set x 1
      attempt: 200ms # the old master is silent, and a client would wait for it for minutes
stop: { after: failover }
expect:
  - steps.failover.took_s < 30s
