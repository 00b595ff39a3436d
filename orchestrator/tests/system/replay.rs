//! `testbed replay` and `testbed pack`.

use std::fs::{self, File};
use std::process::Command;

use crate::support::{Lab, Said, is_installed, output_of, repository, skip_without, wait_until};

const SAME: &str = "the replay was the same";

/// A checkout with a program that fails for what its library says, and has been run into `results`.
fn failed_run() -> Lab {
    let lab = Lab::new().with_kernel();
    fs::create_dir_all(lab.path("checkout/tests/.ssh")).unwrap();
    lab.write("say.c", "const char *word(void) { return \"marmot\"; }");
    lab.write(
        "main.c",
        "int puts(const char *); const char *word(void); int main(void) { return !!puts(word()); }",
    );
    let compile = "cc -shared -fPIC say.c -o checkout/libsay.so && cc main.c -Lcheckout -lsay \
        -Wl,-rpath,'$ORIGIN' -o checkout/app";
    output_of(Command::new("sh").args(["-c", compile]).current_dir(lab.path("")));
    lab.write("checkout/tests/unread", "never opened");
    lab.write("checkout/tests/.ssh/key", "read\n");
    lab.write("checkout/tests/peer.conf", "node $TESTBED_NODE\n");
    lab.write(
        "checkout/tests/s.yaml",
        "version: 3
clock: virtual
nodes:
  a:
    files: [peer.conf]
    run: cat peer.conf $TESTBED_DIR/.ssh/key; ls $TESTBED_DIR; mkdir empty; sleep 1; od -N8 /dev/urandom; $TESTBED_DIR/../app
stop: { after: 1m }",
    );
    let said = lab.testbed(&["up", "checkout/tests/s.yaml", "--out", "results"]);
    said.expect(1, &["to replay it: testbed replay results\n"]);
    lab
}

#[test]
fn a_downloaded_folder_replays_in_another_checkout_and_a_changed_library_is_named() {
    let lab = failed_run();
    // An archive keeps no empty folder.
    fs::remove_dir(lab.path("results/nodes/a/empty")).unwrap();
    fs::rename(lab.path("results"), lab.path("download")).unwrap();
    fs::create_dir(lab.path("laptop"))
        .and_then(|()| fs::rename(lab.path("checkout"), lab.path("laptop/checkout")))
        .unwrap();
    lab.testbed(&["replay", "download"]).expect(2, &["is not on this machine", "--dir"]);
    let replay = ["replay", "download", "--dir", "laptop/checkout/tests"];
    let said = lab.testbed(&replay);
    assert!(!said.expect(1, &[SAME]).err.contains("warning"), "{}", said.err);
    let from_checkout =
        lab.command(&["replay", "../download"]).current_dir(lab.path("laptop")).output().unwrap();
    Said::from(from_checkout).expect(1, &[SAME]);

    let mut library = fs::read(lab.path("laptop/checkout/libsay.so")).unwrap();
    let word = library.windows(6).position(|bytes| bytes == b"marmot").unwrap();
    library[word] = b'M';
    lab.write("laptop/checkout/libsay.so", library);
    lab.testbed(&replay)
        .expect(3, &["was not the same", "marmot", "Marmot", "laptop/checkout/libsay.so has changed"]);
    lab.testbed(&["pack", "download", "--dir", "laptop/checkout/tests", "-o", "late.pack"])
        .expect(2, &["libsay.so has changed"]);
}

#[test]
fn a_long_replay_stops_at_its_first_difference() {
    let lab = Lab::new().with_kernel();
    lab.write("word", "short\n");
    let scenario = "version: 3
clock: virtual
nodes: { a: { run: 'cat $TESTBED_DIR/word; grep -q short $TESTBED_DIR/word || while :; do n=$((n + 1)); done; sleep 2' } }
guest: { patience: 1h }
stop: { after: 1s }";
    let run = lab.up(scenario, &[]).passed();
    lab.write("word", "long\n");
    let phrases = ["logs/a.log differs from line 1", "record  short", "replay  long", "word has changed"];
    lab.testbed(&["replay", run.folder.to_str().unwrap()]).expect(3, &phrases);
}

#[test]
fn a_pack_replays_for_another_user_once_the_programs_are_gone() {
    let lab = failed_run();
    let said = lab.testbed(&["pack", "results", "-o", "failure.pack"]);
    said.expect(
        0,
        &["checkout/libsay.so\n", "checkout/app\n", ".ssh/key goes into the pack, and looks private"],
    );
    assert!(!said.out.contains("unread"), "{}", said.out);
    lab.testbed(&["pack", "results", "-o", "failure.pack"]).expect(2, &["cannot create failure.pack"]);
    let recorded = fs::read(lab.path("results/logs/a.log")).unwrap();
    for folder in ["checkout", "results"] {
        fs::remove_dir_all(lab.path(folder)).unwrap();
    }

    let elsewhere = Lab::new().with_kernel().without_root();
    let pack = fs::read(lab.path("failure.pack")).unwrap();
    elsewhere.write("failure.pack", &pack);
    elsewhere
        .testbed(&["replay", "failure.pack", "--out", "again"])
        .expect(1, &[SAME, "only one that you trust"]);
    assert_eq!(fs::read(elsewhere.path("again/logs/a.log")).unwrap(), recorded);

    elsewhere.write("cut.pack", &pack[..pack.len() - 4]);
    elsewhere.testbed(&["replay", "cut.pack"]).expect(2, &["cannot unpack cut.pack"]);
    elsewhere.testbed(&["replay", "linux"]).expect(2, &["it is not a pack"]);
}

#[test]
fn no_path_in_a_pack_leads_outside_it() {
    let lab = Lab::new();
    let outside = tempfile::tempdir().unwrap();
    let stored = repository().join("orchestrator/tests/stored/recording-1/replay.json");
    let recording: serde_json::Value = serde_json::from_slice(&fs::read(stored).unwrap()).unwrap();
    let try_pack = |format: &str, link: Option<&str>, files: serde_json::Value| {
        let mut archive = tar::Builder::new(flate2::write::GzEncoder::new(
            File::create(lab.path("p")).unwrap(),
            Default::default(),
        ));
        let mut recording = recording.clone();
        recording["files"] = files;
        let mut header = tar::Header::new_gnu();
        header.set_mode(0o644);
        let mut add = |archive: &mut tar::Builder<_>, name: &str, text: &str| {
            header.set_size(text.len() as u64);
            archive.append_data(&mut header, name, text.as_bytes()).unwrap();
        };
        add(&mut archive, "testbed-pack", format);
        add(&mut archive, "results/replay.json", &recording.to_string());
        if let Some(link) = link {
            let mut header = tar::Header::new_gnu();
            header.set_entry_type(tar::EntryType::Symlink);
            header.set_size(0);
            archive.append_link(&mut header, link, outside.path()).unwrap();
            add(&mut archive, &format!("{link}/planted"), "");
        }
        archive.into_inner().unwrap().finish().unwrap();
        lab.testbed(&["replay", "p"])
    };
    let file = serde_json::json!({ "kind": "file", "mode": 420, "bytes": 1, "modified": 0 });
    let none = serde_json::json!({});
    let refusal = ["would lead outside the pack"];
    try_pack("1", Some("results/logs"), none.clone()).expect(2, &refusal);
    try_pack("1", Some("results/nodes/a"), none.clone()).expect(2, &refusal);
    let link = serde_json::json!({ "kind": "link", "target": outside.path() });
    try_pack("1", None, serde_json::json!({ "/link": link, "/link/planted": file })).expect(2, &refusal);
    let upwards = format!("/../../../../..{}/planted", outside.path().display());
    try_pack("1", None, serde_json::json!({ upwards: file })).expect(2, &refusal);
    assert_eq!(fs::read_dir(outside.path()).unwrap().count(), 0);
    try_pack("2", None, none).expect(2, &["format 2, from a later release"]);
}

/// Ends a held run, which would otherwise outlast a test that has failed.
struct Visit<'a>(&'a Lab, &'a str);

impl Drop for Visit<'_> {
    fn drop(&mut self) {
        self.0.testbed(&["down", "--run", self.1]);
    }
}

#[test]
fn a_held_run_shows_a_debugger_the_state_of_its_moment() {
    if !is_installed("gdb") {
        skip_without!("gdb");
    }
    let lab = Lab::new().with_kernel();
    lab.compile("counter", &["-g"]);
    let scenario = "version: 3
clock: virtual
nodes: { server: { run: ./counter }, other: {} }
timeline: [{ at: 2050ms, name: cut, crash: other }]
stop: { after: 1m }";
    let run = lab.up(scenario, &[]);
    run.said.expect(1, &["server exited with status 1"]);
    let record = run.folder.to_str().unwrap();
    lab.testbed(&["replay", record, "--until", "4s"]).expect(2, &["the run ended after 3"]);
    lab.testbed(&["replay", record, "--until", "cat"]).expect(2, &["`cut`"]);

    for (moment, tenths, ending) in [("1250ms", 12, "down"), ("cut", 20, "wait"), ("failure", 29, "down")] {
        let said = lab.testbed(&["replay", record, "--until", moment]);
        let held = said.expect(0, &["held at"]).out.trim();
        let _visit = Visit(&lab, held);
        let exec = |node, line| lab.testbed(&["exec", "--run", held, node, "--", "sh", "-c", line]);
        assert_eq!(exec("server", "sleep 0.3; cat count").expect(0, &[]).out, format!("{tenths}\n"));
        if moment == "1250ms" {
            exec(
                "server",
                "gdb -batch -iex 'set debuginfod enabled off' -p $(pidof counter) -ex 'print \
                tenths' -ex backtrace",
            )
            .expect(0, &["$1 = 12\n", "in main"]);
            assert_eq!(exec("server", "sleep 0.3; cat count").out, "12\n");
            exec("other", "ping -c 1 -W 0.2 server").expect(1, &["0 received"]);
            lab.testbed(&["inject", "--run", held, "crash: other"]).expect(2, &["the run is held"]);
        }
        let other = if moment == "failure" { "offline" } else { "idle" };
        lab.testbed(&["ps", "--run", held]).expect(0, &["held at", other]);
        lab.testbed(&[ending, "--run", held]).expect(0, &["the visit has ended"]);
    }
}

#[test]
fn looking_at_a_run_does_not_change_it() {
    let lab = Lab::new().with_kernel();
    let scenario = "version: 3
clock: virtual
guest: { pace: true }
nodes: { a: { run: 'while sleep 0.05; do date +%N; done' }, b: { run: sleep 99 } }
timeline: [{ at: 100ms, pause: b }]
stop: { after: 5s }";
    let running = lab.start(scenario, &[]);
    let folder = running.results.folder.to_str().unwrap().to_owned();
    let ps = || lab.testbed(&["ps", "--run", &folder]).out;
    wait_until("ps shows the pause", || ps().contains("paused") && ps().contains("IN FORCE"));
    let run = running.finish().passed();
    assert!(run.read("replay.json").contains(r#""was_touched":false"#));
    lab.testbed(&["replay", &folder]).expect(0, &[SAME]);
}

#[test]
fn a_record_from_another_release_says_what_it_wants() {
    let lab = Lab::new().with_kernel();
    let stored = repository().join("orchestrator/tests/stored");
    let said = lab.testbed(&["replay", stored.join("recording-1").to_str().unwrap(), "--dir", "."]);
    assert!(
        said.err.contains("the record wants testbed 0.1.0 ") && said.out.contains("complete"),
        "{said:?}"
    );
    lab.testbed(&["replay", stored.join("0.1.0").to_str().unwrap()]).expect(2, &["in real time"]);
}
