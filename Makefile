# make demo and make test do all their own set-up. See README.md.
PREFIX ?= /usr/local
CARGO ?= cargo
TARGET := $(or $(CARGO_TARGET_DIR),target)
BIN := $(TARGET)/release
# Only the copy needs root, so that cargo never runs as root in a user's checkout.
SUDO = $(shell mkdir -p '$(DESTDIR)$(PREFIX)/bin' 2>/dev/null; test -w '$(DESTDIR)$(PREFIX)/bin' || echo sudo)

# By their first lines, so that no new script escapes its linter.
SHELL_SCRIPTS = $(shell grep -ls '^\#!/bin/sh' .ci/run scripts/* examples/*)
PYTHON = testbeds examples $(shell grep -ls '^\#!.*python' scripts/* orchestrator/tests/system/fixtures/*)
OLDEST_RUST = $(shell sed -n 's/^rust-version = "\(.*\)"/\1/p' Cargo.toml)
BENCH_PROGRAMS = orchestrator/benches/peers/programs

.PHONY: build demo test lint bench soak programs durability store-hunt conformance kernel dist install uninstall
.PHONY: reference check-api-docs check-oldest-rust check-licences check-workflows

build:
	$(CARGO) build --release --locked

demo: build
	@if $(BIN)/testbed doctor >/dev/null; then set -x; $(BIN)/testbed up topologies/hetero60.yaml; \
	else set -x; sudo $(BIN)/testbed up topologies/hetero60.yaml; fi

test:
	scripts/install-packages test
	$(CARGO) test --locked --workspace --no-run
	$(TARGET)/debug/testbed kernel build
	$(CARGO) test --locked --workspace -- --test-threads 8
	scripts/test-engines
	scripts/test-slurm
	scripts/python test

lint:
	scripts/install-packages lint
	$(CARGO) fmt --check
	$(CARGO) clippy --locked --all-targets -- -D warnings
	shellcheck $(SHELL_SCRIPTS)
	flake8 --max-line-length 120 $(PYTHON)
	scripts/python lint
	NODE_PATH=/usr/share/nodejs eslint --format unix orchestrator/results/src/report
	$(CC) -Wall -Wextra -Werror -fsyntax-only $(BENCH_PROGRAMS)/*.c orchestrator/tests/system/fixtures/*.c orchestrator/tests/store/*.c
	GOCACHE=$(abspath $(TARGET))/go go vet $(BENCH_PROGRAMS)/*.go
	scripts/check-layers
	scripts/check-widths

reference:
	$(CARGO) run --locked -- reference docs

# These are slow or need tools of their own, so the GitHub workflow runs them and `make lint` does not.
check-api-docs:
	RUSTDOCFLAGS='-D warnings' $(CARGO) doc --locked --workspace --no-deps --document-private-items

check-oldest-rust:
	rustup run --install $(OLDEST_RUST) cargo check --locked --workspace --all-targets

check-licences:
	$(CARGO) deny --locked check licenses

check-workflows:
	actionlint

bench: kernel
	scripts/install-packages bench
	$(CARGO) bench --locked --workspace --bench hops --bench peers -- $(ONLY)

soak:
	$(CARGO) bench --locked --workspace --bench peers -- soak

programs: kernel
	scripts/install-packages programs
	scripts/programs $(ONLY)

durability: kernel
	scripts/install-packages durability
	scripts/durability $(ONLY)

store-hunt: kernel
	scripts/store-hunt $(ONLY)

conformance: kernel
	scripts/conformance $(ONLY)

# Does nothing if the kernel is there.
kernel: build
	$(BIN)/testbed kernel path >/dev/null 2>&1 || scripts/install-packages kernel
	$(BIN)/testbed kernel build

dist: kernel
	scripts/dist $(BIN)

install:
	@if command -v $(CARGO) >/dev/null; then $(MAKE) build; fi
	$(SUDO) install -D -t '$(DESTDIR)$(PREFIX)/bin' $(BIN)/testbed $(BIN)/testbed-node

uninstall:
	$(SUDO) rm -f '$(DESTDIR)$(PREFIX)/bin/testbed' '$(DESTDIR)$(PREFIX)/bin/testbed-node'
