# The bundled etcd-write.yaml, with Go running eight threads in each member.
extends: ../topologies/etcd-write.yaml
version: 3
clock: virtual
nodes:
  etcd: { env: { GOMAXPROCS: 8 } }
