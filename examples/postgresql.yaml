# A primary and two streaming replicas. One replica is down during a write, and must catch up when it is back.
version: 3
clock: virtual
nodes:
  primary:
    user: nobody
    setup: initdb -A trust -U postgres data && echo 'host all,replication all all trust' >> data/pg_hba.conf
    run: postgres -D data -k /tmp -h '*'
    ready: { run: pg_isready -h localhost -U postgres }
  replica:
    count: 2
    user: nobody
    after: [primary]
    link: { delay: 5ms }
    setup: pg_basebackup -h primary -U postgres -D data -R --checkpoint fast
    # After a crash, another process may have the id that the old lock file names.
    run: rm -f data/postmaster.pid; exec postgres -D data -k /tmp -h '*'
    ready: { run: pg_isready -h localhost -U postgres }
timeline:
  - { at: ready, name: outage, for: 5s, crash: replica-2 }
  - at: outage
    name: write
    exec: { node: primary, run: "psql -h localhost -U postgres -c 'create table t as select generate_series(1, 1000)'" }
  - at: write
    name: everywhere
    wait: { node: replica, run: "psql -h localhost -U postgres -tAc 'select count(*) from t' | grep -x 1000", timeout: 1m }
stop: { after: everywhere }
expect:
  - steps.everywhere.took_s > 4s
