# Three Syncthing devices share a folder. One is cut off while a file is added, and must get it afterwards.
# Discovery, relays and reports are all switched off.
version: 3
clock: virtual
nodes:
  device:
    count: 3
    link: { rate: 50mbit, delay: 10ms }
    setup: python3 $TESTBED_DIR/syncthing.py
    run: syncthing serve --home config --no-browser --no-restart --no-upgrade
    ready: { log: Established secure connection }
timeline:
  - { at: ready, name: split, for: 30s, partition: [[device-3], rest] }
  - { at: split, name: added, exec: { node: device-1, run: head -c 2M /dev/urandom > new && mv new folder/file } }
  - { at: added, name: everywhere, wait: { node: device, file: folder/file, timeout: 5m } }
stop: { after: everywhere }
expect:
  - steps.everywhere.took_s > 29s
