# Three MariaDB servers with Galera. One is cut off during a write, and must have it after the partition has healed.
version: 3
clock: virtual
nodes:
  first: &server
    user: nobody
    link: { delay: 5ms }
    files: [galera.cnf]
    env: { start: --wsrep-new-cluster }
    setup: mariadb-install-db --no-defaults --datadir=$HOME/data --auth-root-authentication-method=normal
    run: mariadbd --defaults-file=$HOME/galera.cnf $start
    ready: { run: "mariadb -S /tmp/socket -u root -Ne 'show status like \"wsrep_ready\"' | grep ON", interval: 1s }
  second: { <<: *server, after: [first], env: { start: "" } }
  third: { <<: *server, after: [second], env: { start: "" } }
timeline:
  - { at: ready, name: split, for: 20s, partition: [[third], rest] }
  - at: split
    name: write
    exec: { node: first, run: "mariadb -S /tmp/socket -u root -e 'create database written'" }
  - at: write
    name: everywhere
    wait: { node: [second, third], run: mariadb -S /tmp/socket -u root -e 'use written', interval: 1s, timeout: 2m }
stop: { after: everywhere }
expect:
  - steps.everywhere.took_s > 5s
