# The same with etcd's serializable reads, which a member answers from its own copy. The lone member gives old values.
extends: etcd-reads.yaml
params: { consistency: s }
expect:
  - operations.linearizable == false
  - operations.lost == 0
