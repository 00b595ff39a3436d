# Section 4.3.2 of the CREW paper, with a second for its unit of time: two equal halves, parted from 100 to 210.
version: 3
params: { half: 100, drop_period: 30s }
network:
  routers: [west, east]
  links: [{ between: [west, east], delay: 20ms }]
nodes:
  bootstrap:
    count: 10
    at: [west, east]
    link: &link { delay: 10ms }
    run: &bounce testbed-node crew --neighbours 4 --bootstrap bootstrap --drop-period $drop_period --census 10s
  western: { count: $half, at: west, link: *link, run: *bounce }
  eastern: { count: $half, at: east, link: *link, run: *bounce }
timeline:
  - { at: 100s, for: 110s, partition: [[eastern, bootstrap-2, bootstrap-4, bootstrap-6, bootstrap-8, bootstrap-10], rest] }
stop: { after: 500s }
