//! Exact repeats: a run belongs to its scenario, its seed and its programs, and to nothing else.

use std::fs;

use crate::support::{Lab, Said, skip};

#[test]
fn thirty_nodes_repeat_byte_for_byte_through_loss_and_faults() {
    let scenario = "version: 2
clock: virtual
nodes:
  peers:
    count: 26
    link: { rate: 2mbit, delay: 10ms, jitter: 3ms, loss: 2% }
    run: testbed-node gossip
  pingers:
    count: 3
    link: { delay: 5ms, jitter: 2ms, loss: 10% }
    run: od -An -N8 -tx8 /dev/urandom; ping -i 0.2 source & ping -i 0.3 peers-1
  source: { after: [peers], run: testbed-node gossip --publish 2kB --count 4 }
timeline:
  - { at: 1s, every: 1s, for: 500ms, crash: { from: peers, pick: 2 } }
  - { at: 2s, for: 1s, pause: pingers-1 }
  - { at: 3s, for: 1s, partition: [pingers, rest] }
stop: { after: 6s }";
    let lab = Lab::new().with_kernel();
    let [first, again] = [(); 2].map(|()| lab.start(scenario, &[])).map(|running| running.finish().passed());
    assert!(first.events("deliver").len() > 50 && first.events("leave").len() >= 8, "{}", first.said.out);
    let logs = fs::read_dir(first.folder.join("logs")).unwrap();
    let logs: Vec<_> = logs.map(|log| format!("logs/{}", log.unwrap().file_name().display())).collect();
    assert_eq!(logs.len(), 30);
    for name in logs.iter().map(String::as_str).chain(["events.jsonl", "links.csv", "nodes.csv"]) {
        // The first line of the event log is the host's.
        let [first, again] = [&first, &again].map(|run| run.read(name));
        let mut pairs = first.lines().zip(again.lines()).skip(usize::from(name == "events.jsonl"));
        assert_eq!(pairs.find(|(first, again)| first != again), None, "in {name}");
        assert_eq!(first.lines().count(), again.lines().count(), "in {name}");
    }
}

/// Each racer loses an update on some seeds.
/// The other node prints what has told one host, user or folder from another.
const RACES: &str = r#"clock: virtual
nodes:
  racers:
    count: 24
    run: sleep 0.01; "$TESTBED_DIR/race"; echo $? $(od -An -N4 -tx4 /dev/urandom) $(date +%N)
    complete: exit
  onlooker:
    complete: exit
    run: |
      cat /proc/self/mountinfo; grep MemTotal /proc/meminfo
      touch alpha beta gamma; ls -U; stat -c '%i %y' alpha; stat -f -c %a . /usr
      ls -U /usr/share | head -n 3; stat -c '%i %s %h %Y' /usr/share /usr/bin/env
      eval "$more"
stop: { when: complete, timeout: 1m }"#;

/// The logs of `RACES` with this start, and the times of its events.
/// `disguise` changes all that must not matter.
fn run_races(lab: &Lab, start: &str, disguise: bool) -> Vec<String> {
    let folder = if disguise { "one/folder/deeper" } else { "a" };
    fs::create_dir_all(lab.path(folder)).unwrap();
    lab.compile("race", &["-O1"]);
    fs::rename(lab.path("race"), lab.path(folder).join("race")).unwrap();
    lab.write(&format!("{folder}/races.yaml"), format!("{start}\n{RACES}"));

    let memory = tempfile::tempdir_in("/dev/shm").unwrap();
    fs::set_permissions(memory.path(), std::os::unix::fs::PermissionsExt::from_mode(0o777)).unwrap();
    let (typed, out) = match disguise {
        true => ("one/../one/folder/deeper/races.yaml", memory.path().join("a-longer-name")),
        false => ("a/races.yaml", lab.path("out")),
    };
    let mut command = lab.command(&["up", typed, "--out", out.to_str().unwrap()]);
    let more_folders =
        if disguise { format!("/nowhere:{}:/usr/lib:", lab.path("one").display()) } else { String::new() };
    Said::from(command.env("PATH", more_folders + "/usr/bin:/bin").output().unwrap()).expect(0, &[]);

    let nodes = (1..=24).map(|number| format!("racers-{number}")).chain(["onlooker".to_owned()]);
    let mut texts: Vec<_> =
        nodes.map(|node| fs::read_to_string(out.join(format!("logs/{node}.log"))).unwrap()).collect();
    texts.extend(fs::read_to_string(out.join("events.jsonl")).unwrap().lines().skip(1).map(str::to_owned));
    texts
}

#[test]
fn a_race_goes_the_same_way_for_another_user_folder_path_and_file_system() {
    // With a clean environment, even the user and the scenario's folder look the same.
    for start in
        ["version: 2\nparams: { more: '' }", "version: 3\nparams: { more: 'id; realpath $TESTBED_DIR/race' }"]
    {
        let first = run_races(&Lab::new().with_kernel(), start, false);
        let lost = first[..24].iter().filter(|log| log.starts_with('1')).count();
        assert!((1..24).contains(&lost), "the race must go both ways: {first:?}");
        let second = run_races(&Lab::new().with_kernel().without_root(), start, true);
        for (first, second) in first.iter().zip(&second) {
            assert_eq!(first, second, "with {start}");
        }
    }
}

#[test]
fn a_clean_environment_has_only_what_is_asked_for() {
    let scenario = "version: 3
pass_env: [WANTED]
nodes:
  clean: { run: 'echo $WANTED/$OWN/$OTHER/$LANG/$TZ; cat $TESTBED_DIR/../note', pass_env: OWN, complete: exit, dir: inner }
  open: { run: 'echo $WANTED/$OWN/$OTHER', complete: exit }
stop: { when: complete, timeout: 1m }";
    let lab = Lab::new()
        .with_kernel()
        .with_env("WANTED", "a")
        .with_env("OWN", "b")
        .with_env("OTHER", "c")
        .with_env("TZ", "JST-9");
    fs::create_dir(lab.path("inner")).unwrap();
    lab.write("note", "from above\n");
    for clock in ["--clock=real", "--clock=virtual"] {
        let run = lab.up(scenario, &[clock]).passed();
        assert_eq!(
            [run.log("clean"), run.log("open")],
            ["a/b//C.UTF-8/UTC\nfrom above\n", "a//\n"],
            "{clock}"
        );
    }
    let inheriting = scenario.replace("open: {", "open: { environment: inherit,");
    assert_eq!(lab.up(&inheriting, &["--clock=virtual"]).passed().log("open"), "a/b/c\n");
}

#[test]
fn the_processors_random_numbers_come_from_the_seed_even_in_a_static_program() {
    if !std::arch::is_x86_feature_detected!("rdseed") {
        skip!("this processor has no rdseed");
    }
    let lab = Lab::new().with_kernel();
    let scenario = "version: 3\nclock: virtual\nnodes: { a: { run: ./entropy, complete: exit } }\nstop: { \
        when: complete }";
    for options in [&["-static"][..], &[]] {
        lab.compile("entropy", options);
        let [first, again, other] =
            ["1", "1", "2"].map(|seed| lab.up(scenario, &["--seed", seed]).passed().log("a"));
        assert_eq!(first, again);
        assert!(first.ends_with("\n1 90f8c70f90f0c70f\n"), "{first}");
        assert!(
            first.split_whitespace().zip(other.split_whitespace()).take(4).all(|(a, b)| a != b),
            "{first}{other}"
        );
    }
}
