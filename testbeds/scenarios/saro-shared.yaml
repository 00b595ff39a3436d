# ../../topologies/saro.yaml for a study of many seeds, which shared isolation makes quicker. The `sim` engine ignores that.
extends: ../../topologies/saro.yaml
guest: { isolation: shared }
