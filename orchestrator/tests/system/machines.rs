//! A node is an ordinary machine. Each scenario in `tests/machines` checks one thing that programs expect of
//! one.

use std::fs;
use std::os::unix::fs::PermissionsExt;
use std::path::Path;

use crate::support::{Lab, is_root, skip};

/// Runs them side by side, but for those that have one of these words.
fn run_all(lab: &Lab, left_out: &[&str]) {
    let folder = fs::read_dir(Path::new(env!("CARGO_MANIFEST_DIR")).join("tests/machines")).unwrap();
    let texts: Vec<_> = folder.map(|entry| fs::read_to_string(entry.unwrap().path()).unwrap()).collect();
    let texts: Vec<_> =
        texts.iter().filter(|text| left_out.iter().all(|word| !text.contains(word))).collect();
    assert!(texts.len() > 20);
    for some in texts.chunks(4) {
        for (running, text) in some.iter().map(|text| (lab.start(text, &[]), text)).collect::<Vec<_>>() {
            let said = running.finish().said;
            assert_eq!(said.status, Some(0), "{}\n{}{}", text.lines().next().unwrap(), said.out, said.err);
        }
    }
}

#[test]
fn programs_find_what_they_expect_under_sudo() {
    if !is_root() {
        skip!("only root can stand in for sudo");
    }
    run_all(&Lab::new().through_sudo(), &[]);
}

#[test]
fn programs_find_what_they_expect_without_root() {
    run_all(&Lab::new().without_root(), &["limits:"]);
}

#[test]
fn with_private_storage_what_the_user_has_under_tmp_and_home_still_runs() {
    let elsewhere = tempfile::tempdir_in("/tmp").unwrap();
    let lab = Lab::new();
    let home = lab.path("home");
    let script = |path: &Path, text: &str| {
        fs::create_dir_all(path.parent().unwrap()).and_then(|()| fs::write(path, text)).unwrap();
        fs::set_permissions(path, fs::Permissions::from_mode(0o755)).unwrap();
    };
    script(&elsewhere.path().join("tool"), "#!/bin/sh\n! touch \"$0\" && touch /tmp/mine ~/kept");
    script(&home.join("bin/own"), "#!/bin/sh\ntest -d \"$RUSTUP_HOME/toolchains\" && test ! -e ~/.rustup");
    fs::create_dir_all(home.join(".rustup/toolchains")).unwrap();
    let lab = lab.with_env("HOME", home.to_str().unwrap());
    let run = lab.pass(&format!(
        "version: 2
nodes: {{ a: {{ run: {}/tool, complete: exit }}, b: {{ run: ~/bin/own, complete: exit }} }}
stop: {{ when: complete, timeout: 60s }}",
        elsewhere.path().display()
    ));
    assert!(run.has("nodes/a/kept") && !home.join("kept").exists());
}

#[test]
fn long_commands_and_variables_run_or_are_refused_by_their_size() {
    let lab = Lab::new();
    let scenario = |size: usize| {
        let value = "x".repeat(size);
        format!(
            "nodes: {{ a: {{ env: {{ A: {value}, B: {value}, C: {value} }}, run: 'echo ${{#C}} # {value}', complete: exit }} }}
stop: {{ when: complete, timeout: 60s }}"
        )
    };
    let run = lab.pass(&scenario(80_000));
    assert_eq!(run.log("a"), "80000\n");
    lab.testbed(&["check", run.file.to_str().unwrap()]).expect(0, &[]);
    lab.up(&scenario(240_000), &[]).said.expect(2, &["the variable A has 240002 bytes", "`files`"]);
}

#[test]
fn a_real_time_signal_ends_a_program_like_any_other() {
    let run = Lab::new().pass(
        "nodes:
  a: { run: [sh, -c, 'kill -40 $$'], may_fail: true, ready: start }
  b: { after: [a], run: sleep 1, complete: exit }
measure: [b]
stop: { when: complete, timeout: 60s }",
    );
    assert_eq!(run.table("nodes.csv")[0]["exit"], "signal 40");
}

#[test]
fn mistakes_in_a_machines_keys_are_named() {
    let lab = Lab::new();
    for (group, status, phrase) in [
        ("sysctl: { vm.swappiness: 1 }", 2, "not a setting of a node's own network"),
        ("sysctl: { net.ipv4.no_such_thing: 1 }", 3, "cannot set net.ipv4.no_such_thing"),
        ("lan: home, nat: symmetric", 2, "`lan` has no meaning behind `nat`"),
        ("link: { rate: 1mbit, ecn: true }", 2, "discipline: codel"),
        ("volumes: { /data: . }", 2, "without `image`"),
    ] {
        lab.up(&format!("nodes: {{ a: {{ {group} }} }}\nstop: {{ after: 1ms }}"), &[])
            .said
            .expect(status, &[phrase]);
    }
}
