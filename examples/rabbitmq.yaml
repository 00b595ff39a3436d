# Three RabbitMQ brokers. One's machine is down for a while, and must then be in the cluster again.
version: 3
clock: virtual
nodes:
  broker:
    count: 3
    link: { delay: 5ms }
    env:
      RABBITMQ_CONFIG_FILE: /run/home/rabbitmq.conf
      RABBITMQ_ENABLED_PLUGINS_FILE: /run/home/plugins
      RABBITMQ_MNESIA_BASE: /run/home/data
      RABBITMQ_LOG_BASE: /run/home/logs
    setup: >-
      echo secret > .erlang.cookie; chmod 400 .erlang.cookie;
      { echo cluster_formation.peer_discovery_backend = classic_config;
        for n in 1 2 3; do echo cluster_formation.classic_config.nodes.$n = rabbit@broker-$n; done; } > rabbitmq.conf
    run: rabbitmq-server
    ready: { port: 5672 }
timeline:
  - { at: ready, name: outage, for: 5s, crash: broker-3 }
  - { at: outage + 6s, name: back, wait: { node: broker-3, port: 5672, timeout: 3m } }
  - { at: back, name: whole, exec: { node: broker-1, run: rabbitmqctl await_online_nodes 3 } }
stop: { after: whole }
