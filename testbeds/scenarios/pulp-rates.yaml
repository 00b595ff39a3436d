# Section 4.5 of the PULP paper: 500 nodes, and a rate that changes every 150 seconds. It runs for a
# set time, since push alone leaves the last messages unfinished.
extends: ../../topologies/pulp.yaml
params: { nodes: 500, interval: "75x2s,8x20s,75x2s,8x20s,2s", duration: 900s }
stop: { after: $duration }
expect: []
