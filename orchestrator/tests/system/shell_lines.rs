//! Every part of testbed reads a shell line in the same way.

use std::fs::{self, Permissions};
use std::os::unix::fs::PermissionsExt;

use crate::support::Lab;

#[test]
fn a_relative_program_is_beside_the_scenario_whatever_follows_it() {
    let lab = Lab::new();
    fs::set_permissions(lab.write("tool", "#!/bin/sh\necho ran"), Permissions::from_mode(0o755)).unwrap();
    let run = lab.pass(
        "nodes:
  listed: { run: './tool; echo too', complete: exit }
  redirected: { run: './tool>out && cat out', complete: exit }
stop: { when: complete, timeout: 20s }",
    );
    assert_eq!([run.log("listed"), run.log("redirected")], ["ran\ntoo\n", "ran\n"]);
}

#[test]
fn an_operator_in_quotes_does_not_hide_a_missing_program() {
    let lab = Lab::new();
    for line in ["no-such-program --either '||'", "no-such-program 'a; b'"] {
        lab.write("s.yaml", format!("nodes:\n  a:\n    run: {line}\n"));
        lab.testbed(&["check", "s.yaml"]).expect(2, &["there is no program `no-such-program`"]);
    }
}
