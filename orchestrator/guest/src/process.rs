//! The guest as the host has it: the kernel's process, and the warden that clears up after it.
#![allow(unsafe_code)]

use std::env;
use std::fs::{self, File};
use std::io::{self, Write};
use std::os::fd::{AsFd, AsRawFd, RawFd};
use std::os::linux::net::SocketAddrExt;
use std::os::unix::fs::OpenOptionsExt;
use std::os::unix::net::{SocketAddr, UnixDatagram};
use std::os::unix::process::CommandExt;
use std::path::{Path, PathBuf};
use std::process::{Child, Command, ExitCode, Stdio};
use std::time::Duration;

use nix::errno::Errno;
use nix::sched::{CpuSet, sched_getaffinity, sched_getcpu, sched_setaffinity};
use nix::sys::memfd::{MFdFlags, memfd_create};
use nix::sys::prctl;
use nix::sys::resource::{Resource, getrlimit, setrlimit};
use nix::sys::signal::{Signal, kill, killpg};
use nix::sys::stat::{Mode, umask};
use nix::sys::statvfs::{FsFlags, statvfs};
use nix::sys::wait::{Id, WaitPidFlag, WaitStatus, waitid};
use nix::unistd::{self, AccessFlags, Pid, access};
use tempfile::TempDir;
use testbed_emulator::Bytes;
use testbed_host::{Result, Step, alias, remove, this_program};
use testbed_model::plan::Plan;

use super::kernel::Kernel;
use super::mailbox::{self, FOLDER_PREFIX, JOB, Job};
use super::status::{FIRST_UPTIME, StatusPage};
use super::view::{PROGRAMS, View};

/// The first argument that makes `testbed` a warden. The second is the folder that it is to remove.
pub const WARDEN_ARGUMENT: &str = "--watch-guest";
/// The first argument that `testbed` gets as the guest's first process.
pub const GUEST_ARGUMENT: &str = "--in-guest";
/// The kernel's descriptors. No path of the host's is on its command line, which programs can read.
const STATUS_PAGE: RawFd = 3;
const DISK: RawFd = 7;
const VIEW: RawFd = 8;

/// Processor time that the guest has taken of the host.
#[derive(Clone, Copy)]
pub(super) struct Load {
    /// By the kernel and all programs.
    pub in_all: Duration,
    /// By the process of the program that ran last. It is zero if that has ended, or if it is the kernel's
    /// own, which a program that computes soon leaves (kernel/resident.c).
    pub of_program: Duration,
}

/// Dropping this ends the guest, and waits until nothing is left of it.
pub(super) struct GuestProcess {
    kernel: Child,
    warden: Child,
    console: File,
    pub mailbox: TempDir,
    pub view: View,
    _processor: Option<UnixDatagram>,
}

impl GuestProcess {
    pub fn start(
        kernel: &Kernel,
        plan: &Plan,
        folder: &Path,
        status: &StatusPage,
        job: &Job,
        make_view: impl FnOnce(&Path) -> io::Result<View>,
    ) -> Result<Self> {
        // hostfs holds a descriptor for each file that is open in the guest, and each of its programs is a
        // process.
        for resource in [Resource::RLIMIT_NOFILE, Resource::RLIMIT_NPROC] {
            getrlimit(resource)
                .and_then(|(_, hard)| setrlimit(resource, hard, hard))
                .step("raise a resource limit")?;
        }
        let mailbox = mailbox::make_folder().step("make a folder for the guest's messages")?;
        let view = make_view(mailbox.path()).step("tell the guest where the host's files are")?;
        let mut warden = this_program();
        warden.arg(WARDEN_ARGUMENT).arg(mailbox.path());
        let mut warden = warden
            .stdin(Stdio::piped())
            .stdout(Stdio::null())
            .stderr(Stdio::null())
            .spawn()
            .step("start the guest's warden")?;
        let (cpu, processor) = claim_processor().unzip();
        // Not before there is a warden to remove it.
        let write_job = || fs::write(mailbox.path().join(JOB), serde_json::to_vec(job)?);
        match write_job().and_then(|()| launch(kernel, plan, folder, &view, status, cpu)) {
            Ok((kernel, console)) => {
                // Should the warden have died, the kernel still ends with this process.
                let _ = warden.stdin.as_mut().map(|warden| write!(warden, "{}", kernel.id()));
                Ok(Self { kernel, warden, console, mailbox, view, _processor: processor })
            }
            Err(error) => warden.wait().and(Err(error)).step("start the guest kernel"),
        }
    }

    fn pid(&self) -> Pid {
        Pid::from_raw(self.kernel.id() as i32)
    }

    /// It is left uncollected, so that its id stays its own until the warden has used it.
    pub fn has_ended(&self) -> bool {
        self.status() != Ok(WaitStatus::StillAlive)
    }

    pub fn fatal_signal(&self) -> Option<Signal> {
        if let Ok(WaitStatus::Signaled(_, signal, _)) = self.status() { Some(signal) } else { None }
    }

    fn status(&self) -> nix::Result<WaitStatus> {
        waitid(Id::Pid(self.pid()), WaitPidFlag::WEXITED | WaitPidFlag::WNOHANG | WaitPidFlag::WNOWAIT)
    }

    /// Brings the program that is running into the kernel, as a timer would on a real clock.
    pub fn interrupt(&self) {
        let _ = kill(self.pid(), Signal::SIGALRM);
    }

    /// Has the kernel look whether the program in this process of its own is spinning. The guest cannot tell
    /// that it has.
    pub fn ask_for_search(&self, process: i32) {
        let process = Pid::from_raw(process);
        if process.as_raw() > 0 && unistd::getsid(Some(process)) == Ok(self.pid()) {
            let _ = kill(process, Signal::SIGWINCH);
        }
    }

    /// Each address space of the guest's programs is a child of the kernel, and in its session.
    pub fn load(&self, program: i32) -> Load {
        let kernel = self.kernel.id().to_string();
        let ticks = |process: PathBuf| {
            let facts = fs::read_to_string(process.join("stat")).ok()?;
            let fields: Vec<_> = facts.rsplit_once(") ")?.1.split(' ').collect();
            // Its session; then its own times, and those of its children that have ended.
            (*fields.get(3)? == kernel).then(|| {
                fields.iter().skip(11).take(4).filter_map(|ticks| ticks.parse::<u64>().ok()).sum::<u64>()
            })
        };
        let processes = fs::read_dir("/proc").into_iter().flatten().flatten().map(|entry| entry.path());
        let time = |ticks: u64| Duration::from_millis(10 * ticks);
        let own_process = (program != self.pid().as_raw()).then(|| format!("/proc/{program}").into());
        Load {
            in_all: time(processes.filter_map(ticks).sum()),
            of_program: time(own_process.and_then(ticks).unwrap_or(0)),
        }
    }

    /// What the kernel has printed.
    pub fn console(&self) -> String {
        String::from_utf8_lossy(&fs::read(alias(&self.console)).unwrap_or_default()).into_owned()
    }
}

impl Drop for GuestProcess {
    fn drop(&mut self) {
        // Waiting closes the warden's standard input.
        let _ = self.warden.wait();
        let _ = self.kernel.kill().and_then(|()| self.kernel.wait());
    }
}

/// Outlives `testbed`, even when that is killed. Its standard input has the kernel's id, and ends when the
/// guest is to.
pub fn warden_main() -> ExitCode {
    let _ = unistd::setsid();
    let kernel = io::read_to_string(io::stdin()).ok().and_then(|id| id.parse().ok()).map(Pid::from_raw);
    // The kernel leads a group of its own from its first moments on.
    let _ = kernel.map(|kernel| (kill(kernel, Signal::SIGKILL), killpg(kernel, Signal::SIGKILL)));
    let is_mailbox = |folder: &PathBuf| {
        folder.file_name().is_some_and(|name| name.to_string_lossy().starts_with(FOLDER_PREFIX))
    };
    let Some(folder) = env::args_os().nth(2).map(PathBuf::from).filter(is_mailbox) else {
        return ExitCode::FAILURE;
    };
    // A write that was under way may still add a file.
    for _ in 0..100 {
        if remove(&folder).is_ok() {
            return ExitCode::SUCCESS;
        }
        std::thread::sleep(Duration::from_millis(10));
    }
    ExitCode::FAILURE
}

/// Returns the kernel's process, and its console.
fn launch(
    kernel: &Kernel,
    plan: &Plan,
    folder: &Path,
    view: &View,
    status: &StatusPage,
    cpu: Option<usize>,
) -> io::Result<(Child, File)> {
    let memory = plan.guest_memory();
    let console = File::from(memfd_create("console", MFdFlags::MFD_CLOEXEC)?);
    let mut command = Command::new(&kernel.path);
    command.args([
        format!("mem={}M", memory.0 >> 20),
        format!(
            "time-travel-start={}",
            (plan.scenario.guest.date.as_nanosecond() - FIRST_UPTIME.as_nanos() as i128).max(0)
        ),
        format!("testbed.seed={}", plan.scenario.seed),
        format!("testbed.processor={}", plan.scenario.guest.processor.name()),
        format!("testbed.isolation={}", plan.scenario.guest.isolation.name()),
        format!("init={PROGRAMS}/testbed"),
    ]);
    // `uml_dir` is a place where the kernel cannot leave its file of process ids.
    command
        .args(
            "time-travel=inf-cpu rootfstype=hostfs rw quiet con=null stderr=1 console=stderr \
        uml_dir=/proc umid=testbed --"
                .split(' '),
        )
        .arg(GUEST_ARGUMENT);
    // Linux 6.12 forks itself for each program, and unmaps the page in which the C library keeps its
    // restartable sequences. The kernel's memory lies where the library's heap would, so all that the library
    // allocates must be mapped elsewhere.
    command
        .env_clear()
        .env("GLIBC_TUNABLES", "glibc.pthread.rseq=0:glibc.malloc.mmap_threshold=0")
        .env("TMPDIR", memory_folder(memory, folder))
        .stdin(Stdio::null())
        .stdout(console.try_clone()?)
        .stderr(console.try_clone()?);

    let disk = tempfile::tempfile_in(folder)?;
    let given = [(status.as_fd(), STATUS_PAGE), (disk.as_fd(), DISK), (view.as_fd(), VIEW)]
        .map(|(from, to)| (from.as_raw_fd(), to));
    let prepare = move || {
        // By way of higher numbers, since one may now be where another is to go.
        // SAFETY: these calls take only numbers.
        let spare =
            given.map(|(from, to)| (unsafe { libc::fcntl(from, libc::F_DUPFD_CLOEXEC, VIEW + 1) }, to));
        for (from, to) in spare {
            // SAFETY: as above. Nothing in the child uses what is replaced.
            Errno::result(unsafe { libc::dup2(from, to) })?;
        }
        setrlimit(Resource::RLIMIT_CORE, 0, 0)?;
        // The guest applies its own.
        umask(Mode::empty());
        let mut only = CpuSet::new();
        let _ = cpu.map(|cpu| only.set(cpu).and_then(|()| sched_setaffinity(Pid::from_raw(0), &only)));
        Ok(prctl::set_pdeathsig(Signal::SIGTERM)?)
    };
    // SAFETY: the closure only makes system calls.
    unsafe { command.pre_exec(prepare) };
    Ok((command.spawn()?, console))
}

/// The kernel and its programs only ever take turns, which is much quicker on one processor. Guests keep out
/// of each other's way by an abstract socket for each.
fn claim_processor() -> Option<(usize, UnixDatagram)> {
    let allowed = sched_getaffinity(Pid::from_raw(0)).ok()?;
    let here = sched_getcpu().ok()?;
    let mut cpus = (here..CpuSet::count()).chain(0..here).filter(|&cpu| allowed.is_set(cpu) == Ok(true));
    let claim =
        |cpu| UnixDatagram::bind_addr(&SocketAddr::from_abstract_name(format!("testbed-guest/{cpu}"))?);
    cpus.find_map(|cpu| Some((cpu, claim(cpu).ok()?))).or_else(|| Some((here, UnixDatagram::unbound().ok()?)))
}

/// The guest's memory is a file without a name, in a folder that allows programs. Only what it uses takes
/// room.
fn memory_folder(memory: Bytes, run: &Path) -> PathBuf {
    let room = |folder: &PathBuf| {
        let facts = statvfs(folder).ok().filter(|facts| !facts.flags().contains(FsFlags::ST_NOEXEC));
        let facts = facts.filter(|_| access(folder, AccessFlags::W_OK).is_ok());
        facts.map_or(0, |facts| (facts.blocks_available() * facts.fragment_size()).min(memory.0))
    };
    // The memory holds the caller's environment. Where a file cannot be made without a name, as on NFS, it
    // would show in the results.
    let is_nameless = File::options().write(true).custom_flags(libc::O_TMPFILE).open(run).is_ok();
    let folders = is_nameless.then(|| run.to_owned()).into_iter().chain([env::temp_dir(), "/dev/shm".into()]);
    folders.max_by_key(room).unwrap_or_default()
}
