# Two iperf3 flows compete for one bottleneck. The throughput is in logs/near.log and logs/far.log.
version: 3
params: { rate: 10mbit, seconds: 10, tcp: cubic }
network:
  congestion_control: $tcp
  routers: [west, east]
  links:
    - { between: [west, east], rate: $rate, delay: 20ms, queue: 50ms }
nodes:
  server: { count: 2, at: east, run: iperf3 -s, ready: { port: 5201 } }
  near:
    at: west
    after: [server]
    run: iperf3 -c server-1 -t $seconds
    complete: exit
  far:
    at: west
    link: { delay: 20ms }
    after: [server]
    run: iperf3 -c server-2 -t $seconds
    complete: exit
stop: { when: complete, timeout: 10m }
