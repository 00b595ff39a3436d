# From the repository's root: make dist && docker compose -f docker/compose.yaml run --rm testbed
# The results go to docker/work/results. docs/installing.md says what each right is for.
services:
  testbed:
    build:
      context: ..
      dockerfile: docker/Dockerfile
      args:
        BASE: ${BASE:-debian:stable-slim}
    image: testbed
    network_mode: none
    read_only: true
    cap_drop: [ALL]
    cap_add: [SYS_ADMIN, NET_ADMIN, NET_RAW, SETPCAP, SYS_NICE]
    security_opt: ["apparmor=unconfined", "no-new-privileges"]
    volumes: ["./work:/work"]
