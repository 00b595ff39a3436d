# With `--set appendfsync=no`, Redis loses writes that it has acknowledged.
extends: common.yaml
params: { appendfsync: always }
nodes:
  server:
    run: redis-server --protected-mode no --save '' --appendonly yes --appendfsync $appendfsync
    ready: { port: 6379 }
  client:
    run: seq -f 'rpush list %g' 1000 | redis-cli -h server > $TESTBED_SHARED/acknowledged
  checker:
    env: { COUNT: redis-cli -h server llen list }
