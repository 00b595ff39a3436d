name: CI

on:
  push:
    branches: [main]
  pull_request:

permissions:
  contents: read

concurrency:
  group: ${{ github.workflow }}-${{ github.ref }}
  cancel-in-progress: true

jobs:
  test:
    runs-on: ubuntu-24.04
    timeout-minutes: 90
    steps:
      - uses: actions/checkout@v4
      - name: Keep the guest kernel between runs
        uses: actions/cache@v4
        with:
          path: ~/.cache/testbed/kernel
          key: kernel-${{ hashFiles('orchestrator/guest/kernel/**', 'orchestrator/guest/src/recipe.rs') }}
      - name: Allow user namespaces, which Ubuntu restricts
        run: sudo sysctl kernel.apparmor_restrict_unprivileged_userns=0
      - run: .ci/run

  checks:
    runs-on: ubuntu-24.04
    timeout-minutes: 30
    steps:
      - uses: actions/checkout@v4
      - name: Install the checkers
        run: |
          "$CONDA/bin/conda" create --yes --prefix "$RUNNER_TEMP/tools" --override-channels --channel conda-forge actionlint cargo-deny
          echo "$RUNNER_TEMP/tools/bin" >> "$GITHUB_PATH"
      - run: make --keep-going check-workflows check-licences check-api-docs check-oldest-rust
