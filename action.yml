name: testbed
description: Runs a scenario, a study or a hunt on an emulated Internet, and fails the job if its expectations fail
inputs:
  file:
    description: The scenario or study
    required: true
  command:
    description: "`up` for a scenario, `sweep` for a study, `hunt` to try many seeds of a scenario with random faults"
    default: up
  for:
    description: For a hunt, how long to try seeds, like 20m. It is 10m unless `seeds` is given
  seeds:
    description: For a hunt, how many seeds to try
  seed:
    description: For a scenario its seed, and for a hunt the first seed
  out:
    description: The folder for the results
    default: testbed-results
  clock:
    description: "`real` leaves the clock to the scenario. `virtual` builds the guest kernel once, and runs in it without root, as a hunt always does"
    default: real
  pack:
    description: If a scenario fails on the virtual clock, upload a pack of the run, which `testbed replay` takes. It holds every file that the run read
    default: "false"
runs:
  using: composite
  steps:
    - id: keys
      shell: bash
      env:
        CLOCK: ${{ inputs.clock }}
        COMMAND: ${{ inputs.command }}
      run: '"$GITHUB_ACTION_PATH/scripts/action" keys >>"$GITHUB_OUTPUT"'
    # Restored and saved apart, since `actions/cache` saves nothing in a job that fails.
    - id: programs
      uses: actions/cache/restore@v4
      with:
        key: ${{ steps.keys.outputs.programs }}
        path: ~/.cache/testbed/bin
    - if: steps.programs.outputs.cache-hit != 'true'
      shell: bash
      run: '"$GITHUB_ACTION_PATH/scripts/action" build'
    - if: steps.programs.outputs.cache-hit != 'true'
      uses: actions/cache/save@v4
      with:
        key: ${{ steps.keys.outputs.programs }}
        path: ~/.cache/testbed/bin
    - shell: bash
      run: sudo install -t /usr/local/bin ~/.cache/testbed/bin/testbed ~/.cache/testbed/bin/testbed-node
    - id: kernel
      if: steps.keys.outputs.clock == 'virtual'
      uses: actions/cache/restore@v4
      with:
        key: ${{ steps.keys.outputs.kernel }}
        path: ~/.cache/testbed/kernel
    - if: steps.keys.outputs.clock == 'virtual'
      shell: bash
      run: '"$GITHUB_ACTION_PATH/scripts/action" kernel'
    - if: steps.keys.outputs.clock == 'virtual' && steps.kernel.outputs.cache-hit != 'true'
      uses: actions/cache/save@v4
      with:
        key: ${{ steps.keys.outputs.kernel }}
        path: ~/.cache/testbed/kernel
    - shell: bash
      env:
        CLOCK: ${{ inputs.clock }}
        COMMAND: ${{ inputs.command }}
        FILE: ${{ inputs.file }}
        OUT: ${{ inputs.out }}
        FOR: ${{ inputs.for }}
        SEEDS: ${{ inputs.seeds }}
        SEED: ${{ inputs.seed }}
      run: '"$GITHUB_ACTION_PATH/scripts/action" run'
    - id: pack
      if: failure() && inputs.pack == 'true' && inputs.command == 'up'
      shell: bash
      env:
        OUT: ${{ inputs.out }}
      run: '"$GITHUB_ACTION_PATH/scripts/action" pack'
    - if: failure() && steps.pack.outputs.file
      uses: actions/upload-artifact@v4
      with:
        name: ${{ steps.pack.outputs.name }}
        path: ${{ steps.pack.outputs.file }}
