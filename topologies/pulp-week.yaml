# PULP through a week of Overnet churn at its true speed, as 312 real processes. It is pulp-day.yaml, seven times as long.
#
#   testbed up topologies/pulp-week.yaml
#
# `isolation: shared` gives up the protection between the programs' memory for speed; see docs/security.md.
extends: pulp-day.yaml
clock: virtual
guest: { isolation: shared }
params: { messages: 5035, duration: 168h }
