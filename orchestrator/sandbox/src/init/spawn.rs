//! Starts a process as a node's program: with its streams, its limits and a session of its own.
#![allow(unsafe_code)]

use std::fs::File;
use std::io::{self, Write};
use std::os::fd::OwnedFd;

use nix::sched::{CloneFlags, setns, unshare};
use nix::sys::resource::{Resource, getrlimit, setrlimit};
use nix::sys::signal::{SigSet, Signal};
use nix::unistd::{self, Pid};
use testbed_host::{Result, Step};
use testbed_input::host::remedy_for;

use super::launch::launch;
use super::signals::restore_default;
use super::{Init, environment, root};
use crate::Account;
use crate::firmware::{boot_id_file, show_boot_id};
use crate::limits::{OPEN_FILES_FOR_PROGRAMS, set_niceness};

/// Resets signals and the limit on open files once, in the keeper, so that every program inherits them. The
/// keeper is a process 1, so the signals' default actions cannot end it.
pub(crate) fn prepare() -> nix::Result<()> {
    let signals = [Signal::SIGHUP, Signal::SIGINT, Signal::SIGQUIT, Signal::SIGTERM];
    signals.into_iter().try_for_each(restore_default)?;
    let (_, hard) = getrlimit(Resource::RLIMIT_NOFILE)?;
    setrlimit(Resource::RLIMIT_NOFILE, hard.min(OPEN_FILES_FOR_PROGRAMS), hard)
}

/// What sets a new process apart from an ordinary one.
#[derive(Clone, Copy, PartialEq)]
enum Kind {
    Ordinary,
    /// Its standard input becomes its controlling terminal.
    WithTerminal,
    /// An image's entry point, which is process 1 of a PID namespace of its own.
    EntryPoint,
}

impl Init<'_> {
    /// Starts the node's own program.
    pub(super) fn spawn_program(&self, [stdin, stdout, stderr]: [OwnedFd; 3]) -> io::Result<Pid> {
        let stdin =
            self.empty_stdin.as_ref().map_or(Ok(stdin), |(reader, _)| reader.try_clone().map(Into::into))?;
        let is_entry_point = self.machine.root.as_ref().is_some_and(|root| root.is_entry_point);
        let kind = if is_entry_point { Kind::EntryPoint } else { Kind::Ordinary };
        let start = || self.start_process(&self.machine.program, [stdin, stdout, stderr], kind, &[]);
        if !is_entry_point {
            return start();
        }
        // Init systems in images insist on being process 1,
        // so an entry point has a namespace within the node's.
        let ours = File::open("/proc/self/ns/pid")?;
        unshare(CloneFlags::CLONE_NEWPID)?;
        let started = start();
        setns(ours, CloneFlags::CLONE_NEWPID)?;
        started
    }

    /// `streams` are standard input, output and error.
    /// The outer error is the host's, and the inner one the command's.
    pub(super) fn spawn(
        &self,
        arguments: &[String],
        streams: [OwnedFd; 3],
        is_terminal: bool,
    ) -> Result<io::Result<Pid>> {
        let kind = if is_terminal { Kind::WithTerminal } else { Kind::Ordinary };
        self.unless_host_failed(self.start_process(arguments, streams, kind, &[]))
    }

    /// Like [`Self::spawn`], with more `variables` in the command's environment.
    pub(super) fn spawn_with(
        &self,
        arguments: &[String],
        streams: [OwnedFd; 3],
        variables: &[(&str, &str)],
    ) -> Result<io::Result<Pid>> {
        self.unless_host_failed(self.start_process(arguments, streams, Kind::Ordinary, variables))
    }

    /// Turns a failure to start a process into the host's error, unless the command itself is at fault.
    pub(super) fn unless_host_failed(&self, spawned: io::Result<Pid>) -> Result<io::Result<Pid>> {
        match spawned.as_ref().err().and_then(io::Error::raw_os_error) {
            Some(libc::ENOMEM) if self.machine.quota.memory.is_some() => Ok(spawned),
            Some(errno) if remedy_for(errno).is_some() => spawned.step("start a process").map(Ok),
            _ => Ok(spawned),
        }
    }

    /// The account that programs run as, or `None` if they keep the init's own.
    fn account(&self) -> Option<Account> {
        let caller = &self.setup.caller;
        let callers = || Account { uid: caller.uid, gid: caller.gid, groups: caller.groups.clone() };
        self.machine
            .account()
            .cloned()
            .or_else(|| (caller.through_sudo && !self.machine.privileged).then(callers))
    }

    fn start_process(
        &self,
        arguments: &[String],
        [stdin, stdout, stderr]: [OwnedFd; 3],
        kind: Kind,
        variables: &[(&str, &str)],
    ) -> io::Result<Pid> {
        let Self { machine, setup, rights, confinement, .. } = self;
        let account = self.account();
        let boot_id = boot_id_file(machine);
        let prepare = || {
            unistd::dup2_stdin(&stdin).and(unistd::dup2_stdout(&stdout)).and(unistd::dup2_stderr(&stderr))?;
            confinement.procs_files.iter().try_for_each(|mut procs| procs.write_all(b"0"))?;
            if !confinement.procs_files.is_empty() {
                // The process's control group then appears as the top one in /sys/fs/cgroup.
                unshare(CloneFlags::CLONE_NEWCGROUP)?;
            }
            if kind == Kind::EntryPoint {
                unshare(CloneFlags::CLONE_NEWNS)?;
                root::mount_proc(machine.privileged)?;
                show_boot_id(&boot_id)?;
            }
            // In a session of its own, `kill 0` cannot reach past the node.
            unistd::setsid()?;
            let has_terminal = kind == Kind::WithTerminal;
            // SAFETY: this request takes a number, not a pointer.
            if has_terminal && unsafe { libc::ioctl(libc::STDIN_FILENO, libc::TIOCSCTTY, 0) } < 0 {
                return Err(io::Error::last_os_error());
            }
            // testbed ignores these, so that a write that fails gives an error.
            restore_default(Signal::SIGPIPE)?;
            restore_default(Signal::SIGXFSZ)?;
            SigSet::empty().thread_set_mask()?;
            set_niceness(setup.niceness);
            Ok(rights.assume(account.as_ref(), machine.privileged)?)
        };
        let mut environment = environment::of(machine, &setup.caller);
        environment.extend(variables.iter().map(|(name, value)| (name.into(), value.into())));
        // SAFETY: `prepare` only makes system calls.
        unsafe { launch(arguments, &environment, prepare) }
    }
}
