# Deshpande et al., "ReCREW", section 7: CREW against TCP gossip and a real BitTorrent client.
# Needs Debian's python3-libtorrent. The runs mostly wait, so several fit side by side: try --jobs 2.
# The experiments on CREW alone run in virtual time, to keep the whole under half an hour.
repetitions: 3
experiments:
  size:
    scenario: scenarios/flash.yaml
    matrix:
      system: &systems
        crew: { protocol: crew }
        gossip: { protocol: gossip }
        bittorrent: { scenario: scenarios/bittorrent.yaml }
      slow: [10, 30, 60]
    quick: &quick { content: 25KiB, slow: 10 }
    plots:
      - { y: completion_s.max, title: Time to reach everyone by receivers (figure 8a) }
      - { y: overhead.payload, title: Overhead by receivers (figure 8d) }
  content:
    scenario: scenarios/flash.yaml
    matrix: { system: *systems, content: [25KiB, 100KiB, 800KiB] }
    quick: *quick
    plots:
      - { y: completion_s.max, title: Time to reach everyone by size (figure 9a) }
      - { y: overhead.payload, title: Overhead by size (figure 9c) }
  mix:
    scenario: scenarios/flash.yaml
    matrix:
      system: *systems
      rates: { equal: {}, mixed: { slow: 48, medium: 11, fast: 1 } }
    quick: *quick
    plots: [{ y: completion_s.max, title: With faster nodes among the 60 (figure 10) }]
  loss:
    scenario: scenarios/flash.yaml
    engine: sim
    matrix: { loss: [1%, 5%, 20%] }
    quick: { <<: *quick, loss: 1% }
    may_fail: true
    plots:
      - { y: completion_s.p50, title: Median time by loss (figure 11) }
      - { y: coverage, title: Coverage within ten minutes by loss }
  variant:
    scenario: scenarios/flash.yaml
    engine: sim
    matrix: { variant: [basic, concurrent, push] }
    quick: *quick
    plots: [{ y: completion_s.max, title: CREW's variants (figures 12a and 12b) }]
  chunk:
    scenario: scenarios/flash.yaml
    engine: sim
    set: { content: 800KiB }
    matrix: { chunk: [2KiB, 4KiB, 8KiB, 16KiB, 32KiB] }
    quick: *quick
    plots: [{ y: completion_s.max, title: Chunk size for 800 KiB (figure 12c) }]
  bounce:
    scenario: ../topologies/bounce.yaml
    engine: sim
    set: { nodes: 10000, duration: 30s }
    quick: { nodes: 300 }
    plots: [{ y: metrics.overlay_requests.mean, title: Bounce's requests a node }]
claims:
  - { name: No chunk is fetched twice, that: "size[system=crew, slow=60].metrics.duplicates.sum == 0" }
  - { name: Every node finishes, that: "size[system=crew, slow=60].coverage == 100%" }
  - name: CREW is about twice as fast as BitTorrent
    that: size[system=bittorrent, slow=60].completion_s.max / size[system=crew, slow=60].completion_s.max between 1.5 and 2.5
  - name: CREW has less overhead than BitTorrent
    that: size[system=crew, slow=60].overhead.payload < size[system=bittorrent, slow=60].overhead.payload
  - name: Gossip costs about 300% by the time everyone has the file
    that: size[system=gossip, slow=60].overhead.payload between 250% and 350%
  - name: At 25 KiB gossip is quicker than CREW
    that: content[system=gossip, content=25KiB].completion_s.max < content[system=crew, content=25KiB].completion_s.max
  - name: At 800 KiB gossip is slower than CREW
    that: content[system=gossip, content=800KiB].completion_s.max > content[system=crew, content=800KiB].completion_s.max
  - name: At 800 KiB gossip is slower than BitTorrent
    that: content[system=gossip, content=800KiB].completion_s.max > content[system=bittorrent, content=800KiB].completion_s.max
  - name: CREW gains from faster nodes
    that: mix[system=crew, rates=mixed].completion_s.max < mix[system=crew, rates=equal].completion_s.max
  - name: With up to 20% loss a link, CREW's median takes under five times as long
    that: loss[loss=20%].completion_s.p50 / loss[loss=1%].completion_s.p50 < 5
  - name: Concurrency helps
    that: variant[variant=concurrent].completion_s.max < variant[variant=basic].completion_s.max
  - name: Push does not help
    that: variant[variant=push].completion_s.max >= variant[variant=concurrent].completion_s.max
  - name: 8 KiB chunks beat 4 KiB
    that: chunk[chunk=8KiB].completion_s.max < chunk[chunk=4KiB].completion_s.max
  - name: 8 KiB chunks beat 16 KiB
    that: chunk[chunk=8KiB].completion_s.max < chunk[chunk=16KiB].completion_s.max
  - name: Bounce takes about 2.82 requests a link
    that: 2 * bounce.metrics.overlay_requests.sum / bounce.metrics.overlay_link_ends.sum between 2.4 and 3.2
