# Three NATS servers with a JetStream stream on all of them. One vanishes, and the stream must still take a message.
version: 3
clock: virtual
nodes:
  nats:
    count: 3
    link: { delay: 5ms }
    run: >-
      nats-server --name $TESTBED_NODE --jetstream --store_dir data --http_port 8222 --cluster_name test
      --cluster nats://0.0.0.0:6222 --routes nats://nats-1:6222,nats://nats-2:6222,nats://nats-3:6222
    ready: { http: "http://localhost:8222/healthz" }
  client: {}
timeline:
  - at: ready
    name: created
    wait:
      node: client
      run: >-
        sh $TESTBED_DIR/nats.sh nats-2 '$JS.API.STREAM.CREATE.log' '{"name":"log","num_replicas":3}' | grep '"leader"'
      timeout: 1m
  - { at: created, name: outage, crash: nats-1 }
  - at: outage
    name: stored
    wait: { node: client, run: sh $TESTBED_DIR/nats.sh nats-2 log hello | grep '"seq"', timeout: 1m }
stop: { after: stored }
