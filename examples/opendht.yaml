# Ten OpenDHT nodes that start from one of their own. A value is stored, two nodes vanish, and the value must still be found.
version: 3
clock: virtual
nodes:
  first: { run: dhtnode --service --port 4222, ready: start }
  peers: { count: 9, after: [first], link: { delay: 10ms }, run: dhtnode --service --port 4222 --bootstrap first, ready: start }
  client: {}
timeline:
  - at: ready + 10s
    name: stored
    exec: { node: client, run: "{ sleep 2; echo p colour green; sleep 3; echo x; } | dhtnode --bootstrap first | grep 'Put: success'" }
  - { at: stored, name: outage, crash: [peers-1, peers-2] }
  - at: outage
    name: found
    exec: { node: client, run: "{ sleep 2; echo g colour; sleep 9; echo x; } | dhtnode --bootstrap first | grep green" }
stop: { after: found }
