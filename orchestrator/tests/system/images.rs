//! Nodes that run in an image, and the files that nodes are given.

use std::fs;
use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};
use std::process::Command;

use crate::support::{Lab, is_root, output_of, skip};

/// Makes `base.tar`, a file system of one static busybox, and `image.tar`,
/// an image of it as Docker saves one.
const BUILD: &str = r#"
mkdir -p base/bin base/etc top/etc top/srv
cp /bin/busybox base/bin/ && for name in sh cat ping ls sleep; do ln -s /bin/busybox base/bin/$name; done
echo base > base/etc/motto && touch base/etc/secret top/etc/.wh.secret && ln -s /nowhere base/etc/hosts
echo top > top/etc/motto
tar -C base -cf base.tar . && tar -C top -czf top.tar.gz .
echo '[{"Config": "config.json", "Layers": ["base.tar", "top.tar.gz"]}]' > manifest.json
echo '{"config": {"Entrypoint": ["sh", "-c"], "Cmd": ["echo $GREETING from $PWD"], "Env": ["GREETING=hello"], "WorkingDir": "/srv"}}' > config.json
tar -cf image.tar manifest.json config.json base.tar top.tar.gz
"#;

/// All that is in the cache, whoever made it.
fn cached(cache: &Path) -> Vec<PathBuf> {
    let entries = |folder: PathBuf| fs::read_dir(folder).unwrap().map(|entry| entry.unwrap().path());
    entries(cache.join("testbed")).flat_map(entries).collect()
}

fn build_image(lab: &Lab) {
    output_of(Command::new("sh").args(["-ec", BUILD]).current_dir(lab.path("")));
}

#[test]
fn an_image_runs_on_the_virtual_clock() {
    for lab in [Lab::new, || Lab::new().through_sudo()] {
        let cache = tempfile::tempdir().unwrap();
        fs::set_permissions(cache.path(), fs::Permissions::from_mode(0o777)).unwrap();
        let lab = lab().with_kernel().with_env("XDG_CACHE_HOME", cache.path().to_str().unwrap());
        build_image(&lab);
        let script = "echo mine >> /etc/motto; sleep 600; cat /etc/motto";
        let scenario = format!("nodes: {{ a: {{ image: image.tar, args: ['{script}'], complete: exit }} }}");
        let run =
            lab.up(&format!("{scenario}\nstop: {{ when: complete, timeout: 1h }}"), &["--clock=virtual"]);
        run.said.expect(0, &[]);
        assert_eq!(run.log("a"), "top\nmine\n");
    }
}

#[test]
fn a_power_cut_reaches_what_a_node_writes_over_its_image() {
    let lab = Lab::new().with_kernel();
    build_image(&lab);
    let scenario = "clock: virtual
nodes:
  a:
    count: 4
    image: image.tar
    args: ['cat /etc/motto; ls /srv; echo synced > /etc/motto; /bin/busybox sync; echo text > /srv/unsynced; sleep 9']
timeline: { at: 1s, for: 1s, power_cut: a }
stop: { after: 3s }";
    let run = lab.up(scenario, &[]).passed();
    let logs = [1, 2, 3, 4].map(|number| run.log(&format!("a-{number}")));
    assert!(logs.iter().all(|log| log.starts_with("top\nsynced\n")), "{logs:?}");
    assert!(logs.iter().any(|log| !log.contains("unsynced")) && run.events("warning").is_empty());
}

#[test]
fn a_power_cut_reaches_an_own_volume_which_needs_a_place_in_the_read_only_one_around_it() {
    let lab = Lab::new().with_kernel();
    build_image(&lab);
    let scenario = "clock: virtual
nodes:
  a:
    count: 8
    image: image.tar
    volumes: { /app/deps: { own: true }, /app: src }
    args: ['cd /app/deps; ls; echo > kept; /bin/busybox sync; echo > unsynced; sleep 9']
timeline: { at: 1s, for: 1s, power_cut: a }
stop: { after: 3s }";
    fs::create_dir(lab.path("src")).unwrap();
    lab.write("check.yaml", scenario);
    lab.testbed(&["check", "check.yaml"]).expect(2, &["check.yaml:6", "no place to mount it", "src/deps"]);

    fs::create_dir(lab.path("src/deps")).unwrap();
    let run = lab.up(scenario, &[]).passed();
    let logs = Vec::from_iter((1..=8).map(|number| run.log(&format!("a-{number}"))));
    assert!(logs.iter().all(|log| log.contains("kept")), "{logs:?}");
    assert!(logs.iter().any(|log| !log.contains("unsynced")), "{logs:?}");
    assert_eq!(fs::read_dir(lab.path("src/deps")).unwrap().count(), 0);
}

#[test]
fn nodes_share_an_image_and_each_writes_to_a_layer_of_its_own() {
    let labs = [Lab::new, || Lab::new().without_root(), || Lab::new().through_sudo()];
    for (lab, is_sudo) in labs.into_iter().zip([false, false, true]) {
        // Under sudo, only a cache that is root's alone is used.
        let cache = tempfile::tempdir().unwrap();
        fs::set_permissions(cache.path(), fs::Permissions::from_mode(if is_sudo { 0o755 } else { 0o777 }))
            .unwrap();
        let lab = lab().with_env("XDG_CACHE_HOME", cache.path().to_str().unwrap());
        build_image(&lab);
        lab.write("peer.conf", "I am $TESTBED_NODE\n");
        let run = lab.pass(
            r#"nodes:
  plain: { image: image.tar, complete: exit, ready: exit }
  writer:
    count: 2
    image: image.tar
    files: [peer.conf]
    args: ['cat /testbed/node/peer.conf >> /etc/motto; sleep 1; cat /etc/motto; ping -c1 plain > /testbed/node/pinged']
    ready: exit
    complete: exit
  reader: { image: image.tar, after: [writer], run: 'cat /etc/motto $TESTBED_DIR/peer.conf; ls /etc /', complete: exit }
stop: { when: complete, timeout: 60s }"#,
        );
        assert_eq!(run.log("plain"), "hello from /srv\n");
        assert_eq!(run.log("writer-2"), "top\nI am writer-2\n");
        assert!(run.read("nodes/writer-1/pinged").contains("1 packets received"));
        let seen = run.log("reader");
        assert!(
            seen.starts_with("top\nI am $TESTBED_NODE\n")
                && !seen.contains("secret")
                && !seen.contains("usr"),
            "{seen}"
        );
        assert!(!run.folder.join(".sandbox").exists());
        assert_eq!(cached(cache.path()).iter().filter(|entry| entry.is_dir()).count(), 1);
    }
}

#[test]
fn a_node_in_an_image_has_its_user_and_a_boot_id_of_its_own() {
    if !is_root() {
        skip!("only root can become another user");
    }
    let lab = Lab::new();
    build_image(&lab);
    let script = "cat /proc/sys/kernel/random/boot_id; /bin/busybox id -u; echo > /testbed/node/own";
    let run = lab.pass(&format!(
        "nodes:
  first: {{ image: image.tar, user: '70:71', args: ['{script}'], complete: exit }}
  other: {{ image: image.tar, user: '70:71', run: '{script}', complete: exit }}
stop: {{ when: complete, timeout: 60s }}"
    ));
    let hosts = fs::read_to_string("/proc/sys/kernel/random/boot_id").unwrap();
    let [first, other] = ["first", "other"].map(|node| run.log(node));
    assert!(
        first != other && [&first, &other].iter().all(|log| log.ends_with("\n70\n") && !log.contains(&hosts))
    );
    lab.up("nodes: { a: { image: image.tar, user: app } }", &[])
        .said
        .expect(2, &["the image has no user `app`"]);
}

#[test]
fn a_node_runs_from_an_image_that_docker_built() {
    if !Command::new("docker").arg("info").output().is_ok_and(|output| output.status.success()) {
        skip!("there is no Docker engine to talk to");
    }
    let lab = Lab::new();
    let name = format!("testbed-test-{}", std::process::id());
    build_image(&lab);
    lab.write(
        "Dockerfile",
        "FROM scratch\nADD base.tar /\nENV WHO=docker\nCMD [\"sh\", \"-c\", \"echo $WHO $TESTBED_NODE\"]",
    );
    output_of(Command::new("docker").args(["build", "--tag", &name]).arg(lab.path("")));
    let scenario = format!(
        "nodes: {{ boxed: {{ image: {name}, complete: exit }} }}\nstop: {{ when: complete, timeout: 60s }}"
    );
    let run = lab.up(&scenario, &[]);
    output_of(Command::new("docker").args(["image", "rm", &name]));
    assert_eq!(run.passed().log("boxed"), "docker boxed\n");
    lab.up(&scenario, &[]).said.expect(2, &["Docker cannot give the image", "build or pull it first"]);
}

#[test]
fn an_archive_that_is_no_image_is_refused_and_leaves_nothing() {
    let lab = Lab::new();
    build_image(&lab);
    let whole = fs::read(lab.path("image.tar")).unwrap();
    lab.write("cut.tar", &whole[..whole.len() / 2]);
    lab.write("text.tar", "hello ".repeat(200));
    for (name, phrase) in [
        ("base.tar", "has no whole manifest.json"),
        ("cut.tar", "whole"),
        ("text.tar", "not a whole tar archive"),
    ] {
        let run = lab.up(&format!("nodes: {{ a: {{ image: {name} }} }}"), &[]);
        run.said.expect(2, &["cannot unpack", phrase, "docker save"]);
        assert!(!run.folder.exists());
    }
    assert_eq!(cached(&lab.path("cache")).len(), 1, "only the lock");
}

#[test]
fn files_are_copied_with_each_nodes_values_and_otherwise_as_they_are() {
    let lab = Lab::new();
    lab.write("template", b"\xef\xbb\xbfid=${TESTBED_NUMBER} port=$port $other $$ \xe9\r\n");
    lab.write("binary", b"\0$port");
    let utf16 = |text: &str| text.encode_utf16().flat_map(u16::to_le_bytes).collect::<Vec<_>>();
    lab.write("wide", utf16("\u{feff}é $port"));
    let run = lab.pass(
        "params: { port: 80 }
nodes: { n: { count: 2, files: { conf/peer.ini: template, key: binary, wide: wide }, run: 'true', complete: exit } }
stop: { when: complete, timeout: 30s }",
    );
    let copy = |name| fs::read(run.folder.join("nodes/n-2").join(name)).unwrap();
    assert_eq!(copy("conf/peer.ini"), b"\xef\xbb\xbfid=2 port=80 $other $$ \xe9\r\n");
    assert_eq!(copy("key"), b"\0$port");
    assert_eq!(copy("wide"), utf16("\u{feff}é 80"));
    lab.testbed(&["check", run.folder.join("scenario.yaml").to_str().unwrap()]).expect(0, &[]);
}

#[test]
fn a_sweep_makes_a_run_again_when_its_image_has_changed() {
    let lab = Lab::new();
    let scenario = "nodes: { a: { image: image.tar, complete: exit } }
stop: { when: complete }
tolerance: { stall: 1m, lateness: 1m, cpu_wait: 100% }";
    lab.write("it.yaml", scenario);
    lab.write("study.yaml", "repetitions: 1\nexperiments: { e: { scenario: it.yaml } }");
    for script in [BUILD, &format!("rm -r base top\n{}", BUILD.replace("hello", "welcome"))] {
        output_of(Command::new("sh").args(["-ec", script]).current_dir(lab.path("")));
        lab.testbed(&["sweep", "study.yaml"]).expect(0, &["1 of 1 runs to make"]);
    }
    lab.testbed(&["sweep", "study.yaml"]).expect(0, &["0 of 1 runs to make"]);
}

/// Prints what a program can tell of its container, and ends at the image's signal.
const LOOK_AROUND: &str = r#"
trap 'echo stopped by USR1; exit' USR1
echo "process $$ in $PWD, at home in $HOME, with $1 and $2"; busybox id; busybox stat -c '%n %u:%g %a' /srv /srv/key /bin/busybox
test "$HOSTNAME" = "$(cat /etc/hostname)" && echo own name > /dev/stdout; ls /dev/shm; busybox touch /dev/shm/lock
cat /data/fact; busybox touch /data/new 2> /dev/null || echo read-only
echo waiting; while :; do sleep 0.1; done
"#;

#[test]
fn an_image_has_the_user_owners_and_stop_signal_that_it_has_in_docker() {
    if !is_root() || !Command::new("docker").arg("info").output().is_ok_and(|output| output.status.success())
    {
        skip!("it needs root, and a Docker engine to compare with");
    }
    let lab = Lab::new();
    let name = format!("testbed-test-user-{}", std::process::id());
    build_image(&lab);
    lab.write("look", LOOK_AROUND);
    lab.write("passwd", "root:x:0:0::/root:/bin/sh\napp:x:70:71::/srv:/bin/sh\n");
    lab.write("group", "root:x:0:\napp:x:71:\nmail:x:8:app\n");
    fs::create_dir(lab.path("data")).and_then(|()| fs::write(lab.path("data/fact"), "a fact\n")).unwrap();
    lab.write(
        "Dockerfile",
        "FROM scratch\nADD base.tar /\nCOPY passwd group look /etc/\nCOPY --chown=70:8 look /srv/key\nUSER app\nWORKDIR /srv
STOPSIGNAL SIGUSR1\nENTRYPOINT [\"sh\", \"/etc/look\"]",
    );
    let docker =
        |arguments: &[&str]| output_of(Command::new("docker").args(arguments).current_dir(lab.path("")));
    docker(&["build", "--tag", &name, "."]);
    let volume = format!("--volume={}:/data:ro", lab.path("data").display());
    docker(&["run", "--detach", "--network=none", "--name", &name, &volume, &name, "one", "two words"]);
    crate::support::wait_until("the container waits", || docker(&["logs", &name]).contains("waiting"));
    let in_docker = [docker(&["stop", &name]), docker(&["logs", &name]), docker(&["rm", &name])][1].clone();
    let run = lab.up(
        &format!(
            "nodes:
  first: &boxed {{ image: {name}, args: one 'two words', volumes: {{ /data: data }}, ready: {{ log: waiting }}, complete: {{ log: waiting }} }}
  second: {{ <<: *boxed, after: [first] }}
stop: {{ when: complete, timeout: 60s }}"
        ),
        &[],
    );
    docker(&["image", "rm", &name]);
    assert!(in_docker.starts_with("process 1 ") && in_docker.ends_with("stopped by USR1\n"), "{in_docker}");
    assert_eq!(run.passed().log("second"), in_docker);
}

/// Makes `oci.tar` of the layers of [`BUILD`], one of them in two frames of zstd,
/// and `foreign.tar` for another processor.
const BUILD_OCI: &str = r#"
mkdir -p blobs/sha256 && cp top.tar.gz blobs/sha256/top && cp config.json blobs/sha256/config
{ head -c 9000 base.tar | zstd; tail -c +9001 base.tar | zstd; } > blobs/sha256/base
echo '{"config": {"digest": "sha256:config"}, "layers": [{"digest": "sha256:base"}, {"digest": "sha256:top"}]}' > blobs/sha256/image
echo '{"manifests": [{"digest": "sha256:none", "platform": {"os": "unknown", "architecture": "unknown"}}, {"digest": "sha256:image"}]}' > blobs/sha256/all
echo '{"manifests": [{"digest": "sha256:all"}]}' > index.json && tar -cf oci.tar index.json blobs
echo '{"os": "windows", "architecture": "mips"}' > blobs/sha256/config && tar -cf foreign.tar index.json blobs
"#;

#[test]
fn an_oci_archive_with_zstd_layers_runs_unless_it_is_for_another_platform() {
    if !crate::support::is_installed("zstd") {
        crate::support::skip_without!("zstd");
    }
    let lab = Lab::new().without_root();
    output_of(Command::new("sh").args(["-ec", &[BUILD, BUILD_OCI].concat()]).current_dir(lab.path("")));
    let scenario = |image| {
        format!("nodes: {{ a: {{ image: {image}, files: {{ copy: top }}, args: cat /etc/motto /testbed/node/copy/etc/motto, complete: exit }} }}
stop: {{ when: complete, timeout: 60s }}")
    };
    let run = lab.pass(&scenario("oci.tar"));
    run.said.expect(0, &["without root"]);
    assert_eq!(run.log("a"), "top\ntop\n");
    lab.up(&scenario("foreign.tar"), &[]).said.expect(2, &["it is for windows/mips"]);
}
