# The set-up of all CREW's experiments, with everything that they vary as a param.
version: 3
params: { protocol: crew, variant: concurrent, chunk: 8KiB, content: 100KiB, loss: 1%, slow: 60, medium: 0, fast: 0, warmup: 0s }
network:
  generate: { model: inet, routers: 5000 }
  defaults: { rate: 100mbit, loss: 0%..$loss }
nodes:
  slow: { count: $slow, link: { rate: 200kbit }, run: &receive testbed-node $protocol --variant $variant --chunk $chunk --targets ring }
  medium: { count: $medium, link: { rate: 800kbit }, run: *receive }
  fast: { count: $fast, link: { rate: 3200kbit }, run: *receive }
  source:
    link: { rate: 200kbit }
    after: [slow, medium, fast]
    run: testbed-node $protocol --variant $variant --chunk $chunk --targets ring --publish $content --warmup $warmup
measure: [slow, medium, fast]
stop: { when: complete, timeout: 10m }
