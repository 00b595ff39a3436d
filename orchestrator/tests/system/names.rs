//! Groups and files may have the names of the scenario's own keys.

use crate::support::Lab;

/// The guest reads the scenario as it is stored with the results,
/// so it finds only what was stored with its full path.
#[test]
fn a_group_or_a_file_named_like_a_key_keeps_its_folder() {
    let lab = Lab::new().with_kernel();
    lab.write("beside", "");
    let mut scenario = "version: 2\nstop: { when: complete, timeout: 10s }\nnodes:\n".to_owned();
    for name in ["env", "wait", "ready", "complete", "params", "image", "dir", "file"] {
        let line = format!("test -e $TESTBED_DIR/beside -a -e {name}");
        scenario += &format!("  {name}: {{ run: {line}, files: {{ {name}: beside }}, complete: exit }}\n");
    }
    assert_eq!(lab.up(&scenario, &["--clock=virtual"]).passed().figure("completion_s.count"), 8.0);
}
