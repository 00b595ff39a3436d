# CREW's heterogeneous experiment (Deshpande et al., ReCREW, section 7.2.3): one source gives a file
# to 60 receivers, of which one in five is four times as fast as the rest and one is sixteen times.
#
#   sudo testbed up topologies/hetero60.yaml
#   sudo testbed up topologies/hetero60.yaml --set protocol=gossip
#   sudo testbed up topologies/hetero60.yaml --set protocol=splitstream --set warmup=30s
#
# With four random targets, gossip misses about 2% of nodes with each chunk. `targets: ring` makes one
# of the four the next node in a ring, so that it finishes; `--set targets=random` is the paper's rule.
version: 3
seed: 1
params: { protocol: crew, content: 100KiB, targets: ring, warmup: 0s }
network:
  generate: { model: inet, routers: 5000 }
  defaults: { rate: 100mbit, loss: 0%..1% }
nodes:
  slow:   { count: 48, link: { rate: 200kbit },  run: testbed-node $protocol --targets $targets }
  medium: { count: 11, link: { rate: 800kbit },  run: testbed-node $protocol --targets $targets }
  fast:   { count: 1,  link: { rate: 3200kbit }, run: testbed-node $protocol --targets $targets }
  source:
    link: { rate: 200kbit }
    after: [slow, medium, fast]
    run: testbed-node $protocol --targets $targets --publish $content --warmup $warmup
stop: { when: complete, timeout: 2m }
expect:
  - coverage == 100%
