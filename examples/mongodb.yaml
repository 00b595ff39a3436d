# A replica set of three MongoDB servers. The primary's machine vanishes, and the others must take a write again.
version: 3
clock: virtual
nodes:
  db:
    count: 3
    link: { delay: 5ms }
    setup: mkdir data
    run: mongod --replSet set --dbpath data --bind_ip_all
    ready: { port: 27017 }
  client: {}
timeline:
  - at: ready
    name: formed
    exec: { node: client, run: python3 $TESTBED_DIR/mongodb.py initiate }
  - { at: formed, name: outage, crash: db-1 }
  - at: outage
    name: failover
    exec: { node: client, run: python3 $TESTBED_DIR/mongodb.py write }
stop: { after: failover }
expect:
  - steps.failover.took_s > 5s
