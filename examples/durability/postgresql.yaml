# With `--set fsync=off`, PostgreSQL loses rows that it has committed. `cluster` may name a folder that initdb has already made.
extends: common.yaml
params: { fsync: 'on', cluster: none }
nodes:
  server:
    setup: if [ -d "$cluster" ]; then cp -r "$cluster" data && chmod 700 data; else initdb -A trust -U postgres data; fi &&
      echo 'host all all all trust' >> data/pg_hba.conf
    # After a power cut, another process may have the id that the old lock file names.
    run: rm -f data/postmaster.pid; exec postgres -D data -k /tmp -h '*' -c fsync=$fsync -c shared_buffers=4MB
    ready: { run: pg_isready -q -h localhost -U postgres }
  client:
    setup: psql -q -h server -U postgres -c 'create table t (n int primary key)'
    run: seq -f 'insert into t values (%g);' 1000 | psql -h server -U postgres > $TESTBED_SHARED/acknowledged
  checker:
    env: { COUNT: "psql -h server -U postgres -tAc 'select count(*) from t'" }
