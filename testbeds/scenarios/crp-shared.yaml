# ../../topologies/crp.yaml for a study of many seeds, which shared isolation makes quicker. The `sim` engine ignores that.
extends: ../../topologies/crp.yaml
guest: { isolation: shared }
