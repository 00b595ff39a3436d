version: 3
name: hello
seed: 1
engine: core
clock: virtual
nodes:
  greeter:
    run: echo hello
    complete: exit
    dir: /srv/example
stop:
  when: complete
  timeout: 1m
