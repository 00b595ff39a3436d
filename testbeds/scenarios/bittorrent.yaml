# The same network and nodes, running libtorrent. Needs Debian's python3-libtorrent.
extends: flash.yaml
params: { slots: 4, peers: 30 }
nodes:
  tracker: { run: /usr/bin/python3 $TESTBED_DIR/bittorrent.py tracker, ready: { port: 6969 } }
  slow:
    after: [tracker]
    # Two start each second. Sixty Pythons at once would starve each other, and the run would be `degraded`.
    run: &leech sleep $((TESTBED_INDEX / 2)); exec /usr/bin/python3 $TESTBED_DIR/bittorrent.py leech $content
  medium: { after: [tracker], run: *leech }
  fast: { after: [tracker], run: *leech }
  source: { start: 3s, run: /usr/bin/python3 $TESTBED_DIR/bittorrent.py seed $content }
