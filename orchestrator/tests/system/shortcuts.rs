//! What makes the virtual clock quick must not show in a program or in a result.

use crate::support::{Lab, assert_within};

const VIRTUAL: &str = "--clock=virtual";

/// It takes an address, how many datagrams to send there, and the pause after each.
const SEND: &str = "import socket, sys, time
out = socket.socket(socket.AF_INET, socket.SOCK_DGRAM)
out.connect((sys.argv[1], 9))
for _ in range(int(sys.argv[2])):
    out.send(b'x')
    if float(sys.argv[3]): time.sleep(float(sys.argv[3]))";
const LISTEN: &str = "import socket, time
ours = socket.socket(socket.AF_INET, socket.SOCK_DGRAM)
ours.bind(('', 9))
time.sleep(99)";

fn lab() -> Lab {
    let lab = Lab::new().with_kernel();
    lab.write("send.py", SEND);
    lab.write("listen.py", LISTEN);
    lab
}

#[test]
fn registers_keep_their_values() {
    let lab = lab();
    lab.compile("registers", &[]);
    assert_eq!(lab.run_exactly("$TESTBED_DIR/registers").log("a"), "0 changes, many signals\n");
}

/// While one packet is almost due, the core does not wake for others.
#[test]
fn a_burst_that_is_larger_than_the_ring_loses_nothing_in_steady_traffic() {
    let scenario = "nodes:
  sink: { link: { delay: 5ms }, run: python3 $TESTBED_DIR/listen.py }
  steady: { link: { delay: 5ms }, run: python3 $TESTBED_DIR/send.py sink 200 0.0008 }
  burst: { link: { delay: 5ms }, run: 'sleep 0.05; python3 $TESTBED_DIR/send.py sink 40000 0' }
stop: { after: 1s }";
    let run = lab().up(scenario, &[VIRTUAL]).passed();
    assert_eq!(run.figure("fidelity.host_drops"), 0.0);
    assert_eq!(run.events("traffic").last().unwrap()["packets"], 40_200);
}

#[test]
fn no_packet_is_late_when_a_link_becomes_quick_in_steady_traffic() {
    let scenario = "nodes:
  sink: { link: { delay: 5ms }, run: python3 $TESTBED_DIR/listen.py }
  steady: { link: { delay: 5ms }, run: python3 $TESTBED_DIR/send.py sink 500 0.0008 }
  a: { link: { delay: 5ms }, run: 'sleep 0.01; ping -c 30 -i 0.0123 b' }
  b: { link: { delay: 5ms } }
timeline:
  - { at: 100ms, link: { node: [a, b], set: { delay: 50us } } }
stop: { after: 1s }";
    let run = lab().up(scenario, &[VIRTUAL]).passed();
    let trips = run.round_trips("a");
    assert_eq!((trips.len(), trips[0]), (30, 20.0));
    for &trip in trips[12..].iter() {
        assert_within("a round trip", trip, 0.2, 0.21);
    }
    assert_within("the worst lateness", run.figure("fidelity.lateness_us.max"), 0.0, 10.0);
}

#[test]
fn mappings_keep_their_meaning_and_the_cores_call_is_hidden() {
    let lab = lab();
    lab.write(
        "try.py",
        "import ctypes, mmap, os
open('file', 'wb').write(b'a' * 81920)
file = os.open('file', os.O_RDWR)
private, cut = mmap.mmap(file, 0, mmap.MAP_PRIVATE), mmap.mmap(file, 0, prot=mmap.PROT_READ)
private[::8192] = b'b' * 10
if os.fork() == 0:
    private[::4096] = b'c' * 20
    os._exit(0)
os.wait()
print(private[::4096].decode(), set(open('file').read()))
os.truncate(file, 4096)
ctypes.CDLL(None, use_errno=True).syscall(0x7e57, -1, 0, 0)
print(chr(cut[0]), ctypes.get_errno())",
    );
    let scenario = "nodes: { a: { run: python3 $TESTBED_DIR/try.py, complete: exit } }\nstop: { when: \
        complete, timeout: 9s }";
    assert_eq!(
        lab.up(scenario, &[VIRTUAL]).passed().log("a"),
        format!("{} {{'a'}}\na {}\n", "ba".repeat(10), libc::ENOSYS)
    );
}
