# What the trials of durability share. A client writes 1, 2, 3 and so on, and notes each write that is acknowledged. The server's
# power goes at a random moment, and again while it recovers or soon after. COUNT then asks it how many writes it has.
version: 3
clock: virtual
nodes:
  server: { user: nobody }
  client: { after: [server], link: { delay: 2ms }, ready: start }
  checker: {}
timeline:
  # A sync takes time, so that the power can go in the middle of one.
  - { at: 0s, disk: { node: server, sync: 1ms..10ms } }
  - { at: ready + 200ms..500ms, name: cut, for: 10ms, power_cut: server }
  - { at: cut + 5ms, kill: client }
  - { at: cut + 11ms..100ms, name: second_cut, for: 10ms, power_cut: server }
  - at: second_cut + 200ms
    name: recovered
    wait: { node: checker, run: 'eval "$COUNT" > found && grep "^[0-9]" found', interval: 500ms, timeout: 5s }
  - at: recovered
    name: checked
    exec:
      node: checker
      run: >
        acknowledged=$(wc -l < $TESTBED_SHARED/acknowledged); found=$(cat found);
        echo "$acknowledged acknowledged, $found found"; [ $acknowledged -gt 0 ] && [ $found -ge $acknowledged ]
      expect: success
stop: { after: checked }
