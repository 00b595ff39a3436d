# A Redis master with 1 GB of data, and a replica that is killed and must copy it all again.
version: 3
clock: virtual
guest: { memory: 6GiB }
nodes:
  master:
    run: redis-server --protected-mode no --save '' --enable-debug-command local
    ready: { port: 6379 }
  replica:
    start: manual
    link: { rate: 1gbit, delay: 1ms }
    run: redis-server --protected-mode no --save '' --replicaof master 6379
timeline:
  - { at: ready, name: filled, exec: { node: master, run: redis-cli -e debug populate 1000000 key 1000 } }
  - { at: filled, start: replica }
  - { at: filled, name: copied, wait: &has_all { node: replica, run: redis-cli dbsize | grep -w 1000000, interval: 1s, timeout: 2m } }
  - { at: copied, name: outage, for: 1s, kill: replica }
  - { at: outage + 2s, name: recovered, wait: *has_all }
stop: { after: recovered }
