# ../../topologies/pulp.yaml for a study of many seeds, which shared isolation makes quicker. The `sim` engine ignores that.
extends: ../../topologies/pulp.yaml
guest: { isolation: shared }
