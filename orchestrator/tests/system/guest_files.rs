//! On the virtual clock a node's folder is on a disk of the guest's, and is copied to the results at the end.

use std::fs;
use std::os::unix::fs::MetadataExt;

use crate::support::{Lab, is_root, skip};

#[test]
fn a_nodes_folder_behaves_as_ext4_does() {
    let lab = Lab::new().with_kernel();
    lab.write("files.py", include_str!("fixtures/files.py"));
    let run = lab.run_exactly("python3 $TESTBED_DIR/files.py");
    assert_eq!(
        run.log("a"),
        "age 3\nlinks 2\nlinks 0\nreopened secret\nallocated 1048576\nread direct at 4608\nattribute me\n"
    );
    assert_eq!(run.read("shared/lease"), "mine");
}

#[test]
fn the_results_get_the_folder_with_its_links_holes_and_modes() {
    let script = "mkdir -p deep/er; echo text > deep/er/one; ln deep/er/one two; ln -s two three; chmod 4751 \
        two; truncate -s 10G holes; echo end >> holes; mkfifo pipe; chmod 500 deep";
    let run = Lab::new().without_root().with_kernel().run_exactly(script);
    let facts = |name| run.folder.join("nodes/a").join(name).symlink_metadata().unwrap();
    assert_eq!(run.read("nodes/a/three"), "text\n");
    assert!(facts("three").is_symlink() && !run.has("nodes/a/pipe"));
    assert_eq!(facts("two").ino(), facts("deep/er/one").ino());
    assert_eq!([facts("two").mode() & 0o7777, facts("deep").mode() & 0o7777], [0o751, 0o500]);
    assert_eq!(facts("holes").len(), (10 << 30) + 4);
    assert!(facts("holes").blocks() < 1000);
    let names = fs::read_dir(&run.folder).unwrap().map(|entry| entry.unwrap().file_name());
    assert_eq!(names.filter(|name| name.to_string_lossy().starts_with('.')).count(), 0);
}

#[test]
fn a_folder_may_be_larger_than_the_guests_memory() {
    let scenario = "guest: { memory: 160MiB }
nodes: { a: { run: 'yes 0123456 | head -c 200M > large; cksum < large; yes 0123456 | head -c 200M | cksum', complete: exit } }
stop: { when: complete, timeout: 10m }";
    let run = Lab::new().with_kernel().up(scenario, &["--clock=virtual"]).passed();
    let log = run.log("a");
    let (read_back, written) = log.trim_end().split_once('\n').unwrap();
    assert_eq!(read_back, written);
    assert_eq!(run.folder.join("nodes/a/large").metadata().unwrap().len(), 200 << 20);
}

#[test]
fn a_server_that_drops_root_owns_what_it_makes() {
    if !is_root() {
        skip!("only root's nodes can change their user");
    }
    let script = "chmod 777 . && setpriv --reuid nobody sh -c \"mkdir -m 700 data && touch data/table && \
        stat -c %U data/table\"";
    assert_eq!(Lab::new().with_kernel().run_exactly(script).log("a"), "nobody\n");
}
