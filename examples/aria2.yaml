# A BitTorrent swarm of aria2 clients, which find each other through a tracker of their own. One is paused for a while.
# The DHT and local discovery are switched off.
version: 3
clock: virtual
params: { options: --enable-dht=false --bt-enable-lpd=false --seed-ratio=0 --summary-interval=0 --show-console-readout=false }
nodes:
  tracker:
    # Its answer to every request is the list of all peers.
    setup: >-
      { printf 'd8:intervali5e5:peersl';
        awk '$3 != "tracker" { printf "d2:ip%d:%s4:porti6881ee", length($2), $2 }' $TESTBED_PEERS; printf ee; } > announce
    run: busybox httpd -f
    ready: { port: 80 }
  seed:
    after: [tracker]
    link: &link { rate: 10mbit, delay: 10ms }
    setup: head -c 8M /dev/urandom | tee $TESTBED_SHARED/file > file && mktorrent -a http://tracker/announce -o $TESTBED_SHARED/file.torrent file
    run: aria2c $options --listen-port=6881 --check-integrity $TESTBED_SHARED/file.torrent
    ready: { port: 6881 }
  peers:
    count: 4
    after: [seed]
    link: *link
    run: aria2c $options --listen-port=6881 $TESTBED_SHARED/file.torrent
    complete: { run: cmp -s file $TESTBED_SHARED/file, interval: 1s }
timeline:
  - { at: 3s, for: 10s, pause: peers-1 }
stop: { when: complete, timeout: 5m }
expect:
  - completion_s.max > 13s
