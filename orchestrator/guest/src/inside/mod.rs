//! `testbed` as the guest's first process: it runs the plan as on any host,
//! and tells the real one how that goes.
#![allow(unsafe_code)]

mod bridge;
mod disk;
mod files;
mod reporter;
mod settings;

use std::env;
use std::fs::{self, File};
use std::path::Path;
use std::process::ExitCode;
use std::sync::Arc;
use std::time::Instant;

use nix::sys::stat::{Mode, umask};
use nix::unistd::{dup2_stderr, dup2_stdin, dup2_stdout, getpid, sync};
use testbed_director::Outcome;
use testbed_emulator::Time;
use testbed_engine::run::{Setting, run};
use testbed_host::clock::HostTime;
use testbed_host::{HostError, Result, Step};
use testbed_model::plan::Plan;
use testbed_model::scenario::{Overrides, Scenario};
use testbed_results::folder::{Folder, SCENARIO};
use testbed_sandbox::Caller;

use self::files::{MAILBOX, RESULTS};
use self::reporter::Reporter;
use super::diagnosis::interference;
use super::mailbox::{ERRORS, FromGuest, JOB, Job, Mailbox};
use super::status::FIRST_UPTIME;
use super::view;

/// The host ends the guest once it has the outcome. Should this return, the kernel stops.
pub fn guest_main() -> ExitCode {
    if getpid().as_raw() != 1 {
        return ExitCode::FAILURE;
    }
    let outbox = Arc::new(Mailbox::of(MAILBOX.as_ref()));
    let job = match prepare() {
        Ok(job) => job,
        Err(error) => {
            let _ = fs::write("/dev/kmsg", format!("<0>{error}\n"));
            return ExitCode::FAILURE;
        }
    };
    let caller = job.caller.clone();
    let (totals, failure) = match work(job, &outbox) {
        Ok(Outcome { totals, failure, .. }) => (totals, failure),
        Err(error) => (Vec::new(), Some(error)),
    };
    let exported =
        caller.as_root(|| disk::export(RESULTS.as_ref())).step("copy the nodes' folders to the results");
    let failure = interference(&kernel_log()).or(failure).or(exported.err());
    // What programs have written through mappings is still in the guest's memory.
    sync();
    let _ = outbox.send(&FromGuest::Ended(totals, failure), &[]);
    // SAFETY: the call takes only a number.
    unsafe { libc::reboot(libc::RB_POWER_OFF) };
    ExitCode::FAILURE
}

/// What the kernel has logged. Once it has booted, that reaches the host only if it panics.
fn kernel_log() -> String {
    const READ_ALL: i32 = 3;
    let mut log = vec![0_u8; 1 << 20];
    // SAFETY: the pointer and the length are those of `log`.
    let length = unsafe { libc::klogctl(READ_ALL, log.as_mut_ptr().cast(), log.len() as i32) };
    String::from_utf8_lossy(&log[..length.max(0) as usize]).into_owned()
}

fn prepare() -> Result<Job> {
    umask(Mode::from_bits_truncate(0o022));
    let mailbox = Path::new(view::MAILBOX);
    let read = || {
        let null = File::options().read(true).write(true).open("/dev/null")?;
        dup2_stdin(&null).and(dup2_stdout(&null)).and(dup2_stderr(File::create(mailbox.join(ERRORS))?))?;
        let job: Job = serde_json::from_slice(&fs::read(mailbox.join(JOB))?)?;
        fs::remove_file(mailbox.join(JOB)).map(|()| job)
    };
    let job = read().step("read the guest's job")?;
    files::set_up(&job.places)?;
    settings::apply()?;
    // SAFETY: the process has one thread.
    unsafe {
        for (name, _) in env::vars_os() {
            env::remove_var(name);
        }
        for (name, value) in &job.env {
            env::set_var(name, value);
        }
        // The guest's root has no more rights on the host than the caller, so there is none to guard.
        env::remove_var("SUDO_UID");
    }
    Ok(job)
}

fn work(
    Job { caller, images, warnings, tracing, fixed_paths, hold_at, .. }: Job,
    outbox: &Arc<Mailbox<FromGuest>>,
) -> Result<Outcome> {
    if let Some(tracing) = tracing {
        tracing.restarted().install();
    }
    let folder = Folder::at(RESULTS.as_ref());
    let plan = Scenario::load(&folder.path.join(SCENARIO), &Overrides::default()).and_then(Plan::new);
    let mut plan = plan.map_err(|problem| {
        HostError::new(problem.in_full())
            .remedy("the guest sees all of the host's files but those in /dev, /proc, /run and /sys")
    })?;
    plan.warnings = warnings;
    // We are the guest's root, on behalf of a caller who may not be.
    let caller = Caller { through_sudo: caller.uid != 0, ..caller };
    caller.own_new_files().step("take the caller's identity")?;
    bridge::start(MAILBOX.as_ref(), Arc::clone(outbox)).step("listen to the host")?;
    std::thread::sleep(HostTime::default() + FIRST_UPTIME - HostTime::now());
    let observer = &mut Reporter::new(outbox, &plan);
    let mut setting = Setting {
        folder: &folder,
        caller: &caller,
        images: &images,
        remote: None,
        fixed_paths: &fixed_paths,
        hold_at: hold_at.map(|at| Time::ZERO + at),
        began: Instant::now(),
        observer,
        on_up: &|_| {},
    };
    run(&plan, &mut setting, &mut Vec::new())
}
