# 100 unmodified OpenDHT nodes come and go as Overnet's hosts did, with about a third of them online at a time. Each stores
# values and looks up those of others, through its own node's HTTP interface. Needs Debian's dhtnode and curl.
version: 3
clock: virtual
params: { speed: 60 } # at 60, an hour of churn takes a minute
network: { generate: { model: inet, routers: 3000 } }
nodes:
  first: { run: dhtnode --service --port 4222, ready: { port: 4222 } }
  peers:
    count: 100
    after: [first]
    churn: { model: overnet, speed: $speed, begin: 30s }
    run: dhtnode --service --port 4222 --bootstrap first --proxyserver 8000
    ready: { port: 8000 }
    operations:
      write: curl -fsS localhost:8000/$KEY --data "{\"data\":\"$(printf $VALUE | base64)\"}"
      read: found=$(curl -fsS localhost:8000/$KEY) && echo "$found" | cut -d '"' -f 4 | base64 -d
      keys: unique
      begin: 30s
      every: 10s
      timeout: 30s
stop: { after: 4m }
expect:
  - operations.read.found_share > 50%
