name: testbed
description: Runs a scenario or a study on an emulated Internet, and fails the job if its expectations fail
inputs:
  file:
    description: The scenario or study
    required: true
  command:
    description: "`up` for a scenario, `sweep` for a study"
    default: up
  out:
    description: The folder for the results
    default: testbed-results
runs:
  using: composite
  steps:
    - shell: bash
      run: make -C "$GITHUB_ACTION_PATH" install
    - shell: bash
      env:
        COMMAND: ${{ inputs.command }}
        FILE: ${{ inputs.file }}
        OUT: ${{ inputs.out }}
      run: sudo env PATH="$PATH" GITHUB_STEP_SUMMARY="$GITHUB_STEP_SUMMARY" testbed "$COMMAND" --out "$OUT" -- "$FILE"
