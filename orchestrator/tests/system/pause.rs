//! A program cannot see a pause, and a pause changes nothing in it.

use crate::support::{Lab, is_root};

/// Each of its threads waits to see a gap in time.
/// Then it prints what else it has noticed, and its children's states.
const MANAGER: &str = r#"
import os, signal, subprocess, threading, time
seen = []
signal.signal(signal.SIGCONT, lambda *_: seen.append("SIGCONT"))
stopped = subprocess.Popen(["sleep", "100"])
# This child ends if its wait is interrupted.
wait = "import ctypes; c = ctypes.CDLL(None); print(flush=True); c.epoll_wait(c.epoll_create(1), bytes(16), 1, -1)"
sleeping = subprocess.Popen(["/usr/bin/python3", "-c", wait], stdout=subprocess.PIPE)
sleeping.stdout.readline()
stopped.send_signal(signal.SIGSTOP)
os.waitpid(stopped.pid, os.WUNTRACED)
gaps = [0] * 3
def watch(index):
    last = time.monotonic()
    started.wait()
    while gaps[index] < 0.4:
        time.sleep(0.01)
        gaps[index], last = time.monotonic() - last, time.monotonic()
started = threading.Barrier(4)
threads = [threading.Thread(target=watch, args=[index]) for index in range(3)]
[thread.start() for thread in threads]
started.wait()
print("watching", flush=True)
while not os.path.exists("resumed"): subprocess.run(["sleep", "0.01"], check=True)
[thread.join() for thread in threads]
seen += [child.pid for child in (stopped, sleeping) if os.waitpid(child.pid, os.WNOHANG | os.WUNTRACED | os.WCONTINUED)[0]]
print(seen, [open(f"/proc/{child.pid}/stat").read().split()[2] for child in (stopped, sleeping)])
"#;

#[test]
fn a_pause_holds_every_thread_and_leaves_no_trace() {
    let scenario = "version: 2
nodes:
  manager: { run: /usr/bin/python3 $TESTBED_DIR/manager.py, ready: { log: watching }, complete: exit }
  killed: { run: sleep 100 & sleep 100, ready: start }
  stopped: { run: 'trap \"echo bye; exit\" TERM; echo hello; sleep 100 & wait', ready: { log: hello } }
timeline:
  - { at: ready, for: 1s, pause: manager }
  - { at: ready, pause: [killed, stopped] }
  - { at: ready + 500ms, kill: killed }
  - { at: ready + 500ms, stop: stopped }
  - { at: ready + 1200ms, exec: { node: manager, run: touch resumed } }
measure: [manager]
stop: { when: complete, timeout: 30s }";
    let mut labs =
        vec![(Lab::new as fn() -> Lab, "real"), (|| Lab::new().without_root().with_kernel(), "virtual")];
    if is_root() {
        labs.extend(
            [(|| Lab::new().without_root()) as fn() -> Lab, || Lab::new().through_sudo()]
                .map(|lab| (lab, "real")),
        );
    }
    std::thread::scope(|scope| {
        for (lab, clock) in labs {
            scope.spawn(move || {
                let lab = lab();
                lab.write("manager.py", MANAGER);
                let run = lab.up(scenario, &["--clock", clock]).passed();
                assert_eq!(run.log("manager"), "watching\n[] ['T', 'S']\n", "{clock}");
                assert_eq!(run.log("stopped"), "hello\nbye\n");
                assert!(!run.said.out.contains("SIGSTOP"));
            });
        }
    });
}
