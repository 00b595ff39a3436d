# SQLite's shell behind a port. With a rollback journal, a commit is durable only with `synchronous=extra`.
extends: common.yaml
params: { journal_mode: wal, synchronous: full }
nodes:
  server:
    setup: sqlite3 data "pragma journal_mode=$journal_mode; create table t (n int primary key)"
    run: busybox nc -ll -p 7000 -e stdbuf -oL sqlite3 -cmd "pragma synchronous=$synchronous" data
    ready: start
  client:
    run: seq 1000 | sed 's/.*/insert into t values (&); select &;/' | busybox nc server 7000 > $TESTBED_SHARED/acknowledged
  checker:
    env: { COUNT: "echo 'select count(*) from t;' | busybox nc server 7000" }
