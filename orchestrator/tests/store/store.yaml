# The store, with clients and no fault. Other scenarios extend this one, and store.h lists the bugs.
version: 3
clock: virtual
params: { bug: none }
nodes:
  store: { count: 3, link: { delay: 2ms }, run: ./store serve, ready: { run: ./store ping } }
  clients:
    count: 3
    after: [store]
    operations:
      # Lists need no shell, which would cost more than the command itself.
      write: [./store, put, $KEY, $VALUE]
      read: [./store, get, $KEY]
      keys: 2
      every: 400ms
      until: ready + 20s
stop: { after: ready + 24s }
expect:
  - operations.linearizable == true
  - operations.lost == 0
