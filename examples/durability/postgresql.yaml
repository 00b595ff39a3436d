# With `--set fsync=off`, PostgreSQL loses rows that it has committed. `cluster` may name an archive of the folder that `setup` makes.
extends: common.yaml
params: { fsync: 'on', cluster: none }
nodes:
  server:
    setup: |
      [ "$cluster" = none ] || exec tar -xf "$cluster"
      initdb -A trust -U postgres --wal-segsize 1 --no-sync data && echo 'host all all all trust' >> data/pg_hba.conf &&
      echo 'create table t (n int primary key)' | postgres --single -D data postgres
    # After a power cut, another process may have the id that the old lock file names. The last three settings only save time.
    run: rm -f data/postmaster.pid; exec postgres -D data -k /tmp -h '*' -c fsync=$fsync
      -c shared_buffers=2MB -c max_connections=5 -c recovery_init_sync_method=syncfs
    ready: { log: ready to accept connections }
  client:
    run: seq -f 'insert into t values (%g);' 1000 | psql -h server -U postgres > $TESTBED_SHARED/acknowledged
  checker:
    env: { COUNT: "psql -h server -U postgres -tAc 'select count(*) from t'" }
