//! Runs scenarios and reads what they leave.

use std::cell::RefCell;
use std::os::unix::fs::PermissionsExt;
use std::os::unix::process::CommandExt;
use std::path::{Path, PathBuf};
use std::process::{Child, Command, Output, Stdio};
use std::rc::{Rc, Weak};
use std::sync::atomic::{AtomicUsize, Ordering};
use std::sync::{Arc, OnceLock, PoisonError, RwLock, RwLockReadGuard, RwLockWriteGuard};
use std::time::{Duration, Instant};
use std::{env, fs};

use nix::sys::signal::{Signal, kill};
use nix::unistd::Pid;
use serde_json::Value;
use tempfile::TempDir;

/// The user that tests become when they need one who is not root.
pub const NOBODY: u32 = 65_534;

/// Says why a test does nothing, past the harness's capture, and returns from it.
macro_rules! skip {
    ($($why:tt)*) => {{
        use std::io::Write;
        let test = std::thread::current().name().unwrap_or_default().to_owned();
        let _ = writeln!(std::io::stderr(), "skipped {test}: {}", format_args!($($why)*));
        return;
    }};
}
pub(crate) use skip;

/// Skips a test for want of a tool that `make test` installs. In CI that is a failure.
macro_rules! skip_without {
    ($($what:tt)*) => {{
        assert!(std::env::var_os("CI").is_none(), "CI lacks {}", format_args!($($what)*));
        crate::support::skip!("it needs {}", format_args!($($what)*))
    }};
}
pub(crate) use skip_without;

/// Most tests mostly wait, and share the machine. Those that load it, or time it, take it whole.
static MACHINE: RwLock<()> = RwLock::new(());

enum Claim {
    Shared(#[expect(dead_code, reason = "held")] RwLockReadGuard<'static, ()>),
    Whole(#[expect(dead_code, reason = "held")] RwLockWriteGuard<'static, ()>),
}

thread_local! {
    /// A test's labs share one claim. A second would queue behind any test that wants the whole machine,
    /// which in turn waits for the first.
    static CLAIM: RefCell<Weak<Claim>> = RefCell::default();
}

/// A test's own folder and its claim on the machine.
pub struct Lab {
    folder: Arc<TempDir>,
    program: PathBuf,
    user: Option<u32>,
    env: Vec<(&'static str, String)>,
    _claim: Rc<Claim>,
}

pub const ISOLATIONS: [&str; 2] = ["separate", "shared"];

/// A scenario in which a node `a` runs a shell line to its end.
pub fn one_node(line: &str) -> String {
    let node = serde_json::json!({ "run": line, "complete": "exit" });
    format!("nodes: {{ a: {node} }}\nstop: {{ when: complete, timeout: 10m }}")
}

pub fn repository() -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).parent().unwrap().to_owned()
}

/// A file among the real ones that other people wrote, which are kept outside the repository.
///
/// `None` if there is no such folder. A folder that is named, or there, must have the file.
pub fn shared_data(name: &str) -> Option<PathBuf> {
    let beside = Some(repository().join("../shared/data")).filter(|folder| folder.exists());
    let path = env::var_os("TESTBED_TEST_DATA").map(PathBuf::from).or(beside)?.join(name);
    assert!(path.exists(), "{} is missing", path.display());
    Some(path)
}

pub fn is_root() -> bool {
    nix::unistd::geteuid().is_root()
}

pub fn is_installed(program: &str) -> bool {
    env::split_paths(&env::var_os("PATH").unwrap()).any(|folder| folder.join(program).exists())
}

/// The engine that the conformance and fault tests are to use.
pub fn engine() -> String {
    env::var("TESTBED_TEST_ENGINE").unwrap_or_else(|_| "core".to_owned())
}

/// Whether they are to use the virtual clock. `scripts/test-engines` sets both.
pub fn is_virtual() -> bool {
    env::var("TESTBED_TEST_CLOCK").is_ok_and(|clock| clock == "virtual")
}

/// `make test` has built it. Labs have caches of their own, so they are told where it is.
pub fn guest_kernel() -> &'static str {
    static PATH: OnceLock<String> = OnceLock::new();
    PATH.get_or_init(|| {
        output_of(Command::new(env!("CARGO_BIN_EXE_testbed")).args(["kernel", "build"])).trim().to_owned()
    })
}

/// How many of Slurm's machines they are to use. `scripts/test-slurm` sets it.
pub fn slurm_machines() -> Option<String> {
    env::var("TESTBED_TEST_SLURM").ok()
}

/// Runs another program, which must succeed, and returns what it printed.
#[track_caller]
pub fn output_of(command: &mut Command) -> String {
    Said::from(command.output().unwrap()).expect(0, &[]).out.clone()
}

pub fn wait_until(what: &str, mut is_so: impl FnMut() -> bool) {
    let deadline = Instant::now() + Duration::from_secs(60);
    while !is_so() {
        assert!(Instant::now() < deadline, "gave up waiting until {what}");
        std::thread::sleep(Duration::from_millis(10));
    }
}

pub fn signal(child: &Child, signal: Signal) {
    kill(Pid::from_raw(child.id() as i32), signal).unwrap();
}

#[track_caller]
pub fn assert_within(what: &str, value: f64, low: f64, high: f64) {
    assert!((low..=high).contains(&value), "{what} is {value}, not from {low} to {high}");
}

/// Asserts that a time or a rate is from the `fastest` that the model allows to the `slowest` that a sound
/// engine gives.
///
/// A busy host can slow a run in real time by any amount, so there only the first limit holds.
#[track_caller]
pub fn assert_pace(what: &str, value: f64, fastest: f64, slowest: f64) {
    let slowest = if is_virtual() { slowest } else { (slowest - fastest) * f64::INFINITY };
    assert_within(what, value, fastest.min(slowest), fastest.max(slowest));
}

impl Lab {
    pub fn new() -> Self {
        let share = || Rc::new(Claim::Shared(MACHINE.read().unwrap_or_else(PoisonError::into_inner)));
        Self::with(CLAIM.with_borrow(Weak::upgrade).unwrap_or_else(share))
    }

    pub fn alone() -> Self {
        if is_virtual() {
            return Self::new();
        }
        Self::with(Rc::new(Claim::Whole(MACHINE.write().unwrap_or_else(PoisonError::into_inner))))
    }

    fn with(claim: Rc<Claim>) -> Self {
        CLAIM.set(Rc::downgrade(&claim));
        let folder = Arc::new(tempfile::tempdir().unwrap());
        fs::set_permissions(folder.path(), fs::Permissions::from_mode(0o777)).unwrap();
        let lab = Self {
            folder,
            program: env!("CARGO_BIN_EXE_testbed").into(),
            user: None,
            env: Vec::new(),
            _claim: claim,
        };
        if is_virtual() { lab.with_kernel() } else { lab }
    }

    /// Copies the programs to where another user can run them.
    fn install(&mut self) {
        // By `cp`: a child that another test forked while we wrote would keep the file busy.
        let programs = [env!("CARGO_BIN_EXE_testbed"), env!("CARGO_BIN_EXE_testbed-node")];
        assert!(Command::new("cp").args(programs).arg(self.folder.path()).status().unwrap().success());
        self.program = self.path("testbed");
        self.env.push(("PATH", "/usr/sbin:/usr/bin:/sbin:/bin".to_owned()));
    }

    pub fn without_root(mut self) -> Self {
        if is_root() {
            self.install();
            self.user = Some(NOBODY);
        }
        self
    }

    /// As sudo leaves a process that [`NOBODY`] started.
    pub fn through_sudo(mut self) -> Self {
        self.install();
        self.env.extend(["SUDO_UID", "SUDO_GID"].map(|name| (name, NOBODY.to_string())));
        self
    }

    /// Its runs may use the virtual clock.
    pub fn with_kernel(self) -> Self {
        assert!(Command::new("cp").arg(guest_kernel()).arg(self.path("linux")).status().unwrap().success());
        let copy = self.path("linux");
        self.with_env("TESTBED_KERNEL", copy.to_str().unwrap())
    }

    pub fn with_env(mut self, name: &'static str, value: &str) -> Self {
        self.env.push((name, value.to_owned()));
        self
    }

    pub fn path(&self, name: &str) -> PathBuf {
        self.folder.path().join(name)
    }

    pub fn write(&self, name: &str, content: impl AsRef<[u8]>) -> PathBuf {
        fs::write(self.path(name), content).unwrap();
        self.path(name)
    }

    /// Builds `fixtures/NAME.c` into the lab's folder.
    pub fn compile(&self, name: &str, options: &[&str]) {
        let source = repository().join(format!("orchestrator/tests/system/fixtures/{name}.c"));
        output_of(
            Command::new("cc")
                .args(["-O2", "-pthread"])
                .args(options)
                .arg("-o")
                .arg(self.path(name))
                .arg(source),
        );
    }

    /// Builds the replicated store of `tests/store` into the lab's folder,
    /// with `store.yaml` for scenarios to extend.
    pub fn with_store(self) -> Self {
        let source = repository().join("orchestrator/tests/store");
        let mut cc = Command::new("cc");
        cc.args(["-static", "main.c", "client.c", "server.c", "log.c", "-o"]).arg(self.path("store"));
        output_of(cc.current_dir(&source));
        fs::copy(source.join("store.yaml"), self.path("store.yaml")).unwrap();
        self.with_kernel()
    }

    pub fn command(&self, arguments: &[&str]) -> Command {
        let mut command = Command::new(&self.program);
        command.args(arguments).current_dir(self.folder.path()).stdin(Stdio::null()).env_remove("SUDO_UID");
        command
            .env_remove("GITHUB_STEP_SUMMARY")
            .env("XDG_CACHE_HOME", self.path("cache"))
            .envs(self.env.iter().cloned());
        if let Some(user) = self.user {
            command.uid(user).gid(user);
        }
        command
    }

    pub fn testbed(&self, arguments: &[&str]) -> Said {
        Said::from(self.command(arguments).output().unwrap())
    }

    /// Starts a scenario, given as its text or as the name of a bundled one.
    pub fn start(&self, scenario: &str, arguments: &[&str]) -> Running {
        static RUNS: AtomicUsize = AtomicUsize::new(0);
        let number = RUNS.fetch_add(1, Ordering::Relaxed);
        let file = match scenario.contains(':') {
            true => self.write(&format!("test{number}.yaml"), scenario),
            false => {
                let copy = self.path(&format!("topologies{number}"));
                assert!(
                    Command::new("cp")
                        .arg("-r")
                        .arg(repository().join("topologies"))
                        .arg(&copy)
                        .status()
                        .unwrap()
                        .success()
                );
                copy.join(format!("{scenario}.yaml"))
            }
        };
        let folder = self.path(&format!("run{number}"));
        let mut command = self.command(&["up", file.to_str().unwrap(), "--out", folder.to_str().unwrap()]);
        let child = command.args(arguments).stdout(Stdio::piped()).stderr(Stdio::piped()).spawn().unwrap();
        Running { child: Some(child), results: Results { folder, file, _lab: Arc::clone(&self.folder) } }
    }

    pub fn up(&self, scenario: &str, arguments: &[&str]) -> Run {
        self.start(scenario, arguments).finish()
    }

    /// Runs a scenario that must pass, on the engine and the clock under test.
    pub fn pass(&self, scenario: &str) -> Run {
        let place = slurm_machines()
            .map_or_else(|| format!("--engine={}", engine()), |count| format!("--slurm={count}"));
        self.up(scenario, &[&place, if is_virtual() { "--clock=virtual" } else { "--clock=real" }]).passed()
    }

    /// Runs a shell line that must succeed, in a node `a` on the virtual clock.
    #[track_caller]
    pub fn run_exactly(&self, line: &str) -> Run {
        self.up(&one_node(line), &["--clock=virtual"]).passed()
    }

    /// Runs a scenario that must pass on the virtual clock, with each of [`ISOLATIONS`] side by side.
    pub fn pass_in_both_isolations(&self, scenario: &str, arguments: &[&str]) -> [Run; 2] {
        let start = |kind| {
            self.start(&format!("{scenario}\nclock: virtual\nguest: {{ isolation: {kind} }}"), arguments)
        };
        ISOLATIONS.map(start).map(|running| running.finish().passed())
    }

    /// Runs a scenario that must pass, on the engine under test and the virtual clock.
    pub fn pass_exactly(scenario: &str) -> Run {
        Self::new().with_kernel().up(scenario, &["--engine", &engine(), "--clock=virtual"]).passed()
    }
}

/// What a command printed, and how it ended.
#[derive(Debug)]
pub struct Said {
    pub status: Option<i32>,
    pub out: String,
    pub err: String,
}

impl From<Output> for Said {
    fn from(output: Output) -> Self {
        let [out, err] =
            [output.stdout, output.stderr].map(|bytes| String::from_utf8_lossy(&bytes).into_owned());
        Self { status: output.status.code(), out, err }
    }
}

impl Said {
    #[track_caller]
    pub fn expect(&self, status: i32, phrases: &[&str]) -> &Self {
        assert_eq!(self.status, Some(status), "\n{}{}", self.out, self.err);
        for phrase in phrases {
            assert!(
                self.out.contains(phrase) || self.err.contains(phrase),
                "`{phrase}` is missing from\n{}{}",
                self.out,
                self.err
            );
        }
        self
    }

    #[track_caller]
    pub fn json(&self) -> Value {
        serde_json::from_str(&self.expect(0, &[]).out).unwrap()
    }
}

/// A run's folder, and the scenario that it came from.
#[derive(Clone)]
pub struct Results {
    pub folder: PathBuf,
    pub file: PathBuf,
    _lab: Arc<TempDir>,
}

impl Results {
    pub fn has(&self, name: &str) -> bool {
        self.folder.join(name).exists()
    }

    #[track_caller]
    pub fn read(&self, name: &str) -> String {
        fs::read_to_string(self.folder.join(name))
            .unwrap_or_else(|error| panic!("cannot read {name}: {error}"))
    }

    #[track_caller]
    pub fn log(&self, node: &str) -> String {
        self.read(&format!("logs/{node}.log"))
    }

    pub fn summary(&self) -> Value {
        serde_json::from_str(&self.read("summary.json")).unwrap()
    }

    /// The number at a dotted path in the summary.
    #[track_caller]
    pub fn figure(&self, path: &str) -> f64 {
        let summary = self.summary();
        path.split('.')
            .fold(&summary, |value, key| &value[key])
            .as_f64()
            .unwrap_or_else(|| panic!("no {path} in {summary:#}"))
    }

    pub fn events(&self, kind: &str) -> Vec<Value> {
        let log = self.read("events.jsonl");
        log.lines()
            .filter_map(|line| serde_json::from_str::<Value>(line).ok())
            .filter(|event| event["event"] == kind)
            .collect()
    }

    /// When `node` first had an event of this kind.
    #[track_caller]
    pub fn time_of(&self, kind: &str, node: &str) -> f64 {
        self.events(kind)
            .iter()
            .find(|event| event["node"] == node)
            .unwrap_or_else(|| panic!("{node} had no {kind}"))["t"]
            .as_f64()
            .unwrap()
    }

    pub fn table(&self, name: &str) -> Vec<std::collections::HashMap<String, String>> {
        csv::Reader::from_path(self.folder.join(name)).unwrap().deserialize().map(Result::unwrap).collect()
    }

    /// A figure of one pipe in `links.csv`.
    pub fn pipe(&self, from: &str, to: &str, column: &str) -> f64 {
        self.table("links.csv").iter().find(|row| row["from"] == from && row["to"] == to).unwrap()[column]
            .parse()
            .unwrap()
    }

    /// The round trips in a log of ping, in milliseconds.
    pub fn round_trips(&self, node: &str) -> Vec<f64> {
        self.log(node)
            .lines()
            .filter_map(|line| line.split_once("time=")?.1.split(' ').next()?.parse().ok())
            .collect()
    }

    /// The JSON that a node printed.
    #[track_caller]
    pub fn json(&self, node: &str) -> Value {
        let log = self.log(node);
        serde_json::Deserializer::from_str(&log[log.find('{').unwrap_or(0)..])
            .into_iter()
            .next()
            .and_then(Result::ok)
            .unwrap_or_else(|| panic!("{node} printed {log}"))
    }
}

/// A run under way. It is killed if the test ends first.
pub struct Running {
    child: Option<Child>,
    pub results: Results,
}

impl Running {
    pub fn child(&self) -> &Child {
        self.child.as_ref().unwrap()
    }

    pub fn wait_for(&self, kind: &str, count: usize) {
        wait_until(&format!("there are {count} {kind} events"), || {
            self.results.has("events.jsonl") && self.results.events(kind).len() >= count
        });
    }

    pub fn finish(mut self) -> Run {
        Run {
            said: self.child.take().unwrap().wait_with_output().unwrap().into(),
            results: self.results.clone(),
        }
    }
}

impl Drop for Running {
    fn drop(&mut self) {
        if let Some(mut child) = self.child.take() {
            let _ = child.kill().and_then(|()| child.wait());
        }
    }
}

pub struct Run {
    pub said: Said,
    results: Results,
}

impl Run {
    #[track_caller]
    pub fn passed(self) -> Self {
        self.said.expect(0, &[]);
        self
    }
}

impl std::ops::Deref for Run {
    type Target = Results;

    fn deref(&self) -> &Results {
        &self.results
    }
}

pub fn median(mut values: Vec<f64>) -> f64 {
    values.sort_by(f64::total_cmp);
    values[values.len() / 2]
}
