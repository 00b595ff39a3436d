//! `--spin`: keeps every processor awake while a run lasts.
//!
//! A processor with nothing to do halts. In a virtual machine the host then gives it away, and can take
//! milliseconds to give it back. A loop that yields to everything else prevents that.
#![allow(unsafe_code)]

use std::io::Read;
use std::process::{Child, ExitCode, Stdio};

use nix::sched::{CpuSet, sched_getaffinity, sched_setaffinity};
use nix::unistd::Pid;

use crate::{Result, Step, this_program};

/// The first argument that makes `testbed` spin until its standard input ends.
pub const SPIN_ARGUMENT: &str = "--keep-awake";
const SELF: Pid = Pid::from_raw(0);

/// The spinning ends when this is dropped, or when this process ends in any way.
pub struct Spinner(Child);

impl Spinner {
    pub fn start() -> Result<Self> {
        let mut command = this_program();
        command.arg(SPIN_ARGUMENT).stdin(Stdio::piped()).stdout(Stdio::null()).stderr(Stdio::null());
        command.spawn().map(Self).step("start spinning")
    }
}

impl Drop for Spinner {
    fn drop(&mut self) {
        // Waiting closes its standard input.
        let _ = crate::patience::wait(&mut self.0, std::time::Duration::from_secs(10));
    }
}

pub fn spin_main() -> ExitCode {
    // Most kernels share the processors among sessions first, so this needs one of its own,
    // with the least weight.
    let _ = nix::unistd::setsid().map(|_| std::fs::write("/proc/self/autogroup", "19"));
    let Ok(allowed) = sched_getaffinity(SELF) else { return ExitCode::FAILURE };
    for cpu in (0..CpuSet::count()).filter(|&cpu| allowed.is_set(cpu) == Ok(true)) {
        std::thread::spawn(move || {
            let mut only = CpuSet::new();
            // SAFETY: the pointer is to a structure that outlives the call.
            let is_idle = unsafe {
                libc::sched_setscheduler(0, libc::SCHED_IDLE, &libc::sched_param { sched_priority: 0 })
            } == 0;
            if is_idle && only.set(cpu).and_then(|()| sched_setaffinity(SELF, &only)).is_ok() {
                // The loop yields, since a hypervisor takes a pause instruction as permission to run another
                // guest.
                loop {
                    std::thread::yield_now();
                }
            }
        });
    }
    let _ = std::io::stdin().read_to_end(&mut Vec::new());
    ExitCode::SUCCESS
}
