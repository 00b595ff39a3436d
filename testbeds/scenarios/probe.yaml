# Two nodes across one link, measured with ping and iperf3. The results are in logs/client.log.
version: 3
params: { rate: 2mbit }
network:
  routers: [west, east]
  links: [{ between: [west, east], rate: $rate, delay: 20ms }]
nodes:
  server: { at: east, run: iperf3 -s, ready: { port: 5201 } }
  lossy: { at: east, link: { down: { loss: 5% } } }
  client:
    at: west
    after: [server]
    run: ping -q -c 20 -i 0.1 server; ping -q -c 1000 -i 0.005 lossy; iperf3 -c server -t 6 -O 2 -l 8k
    complete: exit
measure: [client]
stop: { when: complete, timeout: 1m }
