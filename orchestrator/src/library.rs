//! The library's API. It drives the `testbed` program, since a run must fork and enter namespaces, which a
//! test's process with its many threads cannot do.

use std::ffi::OsString;
use std::io::Read;
use std::path::{Path, PathBuf};
use std::process::{Child, Command, Stdio};

use serde_json::Value;
use tempfile::TempDir;
use testbed_results::folder::{DETACHED_LOG, SUMMARY};
use testbed_results::metrics::lookup;

/// How long a network that is dropped has to end, before it is killed.
const WIND_DOWN: std::time::Duration = std::time::Duration::from_secs(60);

/// Why a network could not be started, disturbed or stopped.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    /// The scenario or the fault is wrong. The text says where, and what to do.
    #[error("{0}")]
    Input(String),
    /// This host cannot do it. The text says why, and what to do.
    #[error("{0}")]
    Host(String),
    /// The `testbed` program could not be run, or its results could not be read.
    #[error("cannot use the testbed program: {0}; install it, or name it in TESTBED_PROGRAM")]
    Program(#[from] std::io::Error),
}

fn complaint(output: &std::process::Output) -> Error {
    let text = String::from_utf8_lossy(&output.stderr).trim().to_owned();
    if output.status.code() == Some(2) { Error::Input(text) } else { Error::Host(text) }
}

/// A network that has yet to be started. See [`Network::from_file`].
#[derive(Debug)]
#[must_use]
pub struct Builder {
    program: OsString,
    file: PathBuf,
    /// For a scenario that is in no file.
    text: Option<String>,
    out: Option<PathBuf>,
    arguments: Vec<String>,
}

impl Builder {
    /// Gives one of the scenario's params another value.
    pub fn set(mut self, name: &str, value: impl std::fmt::Display) -> Self {
        self.arguments.push(format!("--set={name}={value}"));
        self
    }

    /// Uses this seed in place of the scenario's.
    pub fn seed(mut self, seed: u64) -> Self {
        self.arguments.retain(|argument| !argument.starts_with("--seed="));
        self.arguments.push(format!("--seed={seed}"));
        self
    }

    /// Keeps the results in this new or empty folder. Otherwise they go when the network does.
    pub fn out(self, folder: impl Into<PathBuf>) -> Self {
        Self { out: Some(folder.into()), ..self }
    }

    /// Uses this `testbed` program. Otherwise it is the one that `TESTBED_PROGRAM` names,
    /// or the one on the `PATH`.
    pub fn program(self, path: impl Into<OsString>) -> Self {
        Self { program: path.into(), ..self }
    }

    /// Builds the network, and returns once it is up. The nodes' programs may still be starting.
    pub fn start(mut self) -> Result<Network, Error> {
        let scratch = tempfile::tempdir()?;
        if let Some(text) = &self.text {
            self.file = scratch.path().join(&self.file);
            std::fs::write(&self.file, text)?;
        }
        let folder = std::path::absolute(self.out.unwrap_or_else(|| scratch.path().join("results")))?;
        let mut command = Command::new(&self.program);
        command
            .args(["up", "--tethered", "--quiet", "--out"])
            .arg(&folder)
            .args(self.arguments)
            .arg("--")
            .arg(self.file);
        let mut child =
            command.stdin(Stdio::piped()).stdout(Stdio::piped()).stderr(Stdio::piped()).spawn()?;
        let mut said = Vec::new();
        child.stdout.take().expect("it was piped").read_to_end(&mut said)?;
        if said.first() != Some(&0) {
            return Err(complaint(&child.wait_with_output()?));
        }
        Ok(Network { program: self.program, child, folder, _scratch: scratch })
    }
}

/// A live run. It ends when this is dropped, or when the process ends in any way.
#[derive(Debug)]
pub struct Network {
    program: OsString,
    child: Child,
    folder: PathBuf,
    _scratch: TempDir,
}

impl Network {
    /// The network of a scenario file.
    pub fn from_file(path: impl Into<PathBuf>) -> Builder {
        let program = std::env::var_os("TESTBED_PROGRAM").unwrap_or_else(|| "testbed".into());
        Builder { program, file: path.into(), text: None, out: None, arguments: Vec::new() }
    }

    /// The network of a scenario's text. Paths in it must be absolute.
    pub fn from_yaml(text: impl Into<String>) -> Builder {
        Builder { text: Some(text.into()), ..Self::from_file("scenario.yaml") }
    }

    fn testbed(&self, verb: &str) -> Command {
        let mut command = Command::new(&self.program);
        command.args([verb, "--run", &self.child.id().to_string(), "--"]);
        command
    }

    /// A command that runs `program` inside a node. Its arguments, streams and exit status are the program's;
    /// its environment and folder are the node's.
    pub fn command(&self, node: &str, program: &str) -> Command {
        let mut command = self.testbed("exec");
        command.args([node, program]);
        command
    }

    /// Applies a fault, written as for `testbed inject`: `crash: peers-3`, or
    /// `partition: [[a], rest], for: 10s`.
    pub fn inject(&self, fault: &str) -> Result<(), Error> {
        let output = self.testbed("inject").arg(fault).output()?;
        if output.status.success() { Ok(()) } else { Err(complaint(&output)) }
    }

    /// The run's folder, where `logs/NODE.log` grows as the run goes on.
    pub fn folder(&self) -> &Path {
        &self.folder
    }

    /// Ends the run now.
    pub fn stop(self) -> Result<Summary, Error> {
        let down = self.testbed("down").output()?;
        // A run that has ended by itself cannot be told to, but has left its summary.
        if down.status.code() == Some(3) && !self.folder.join(SUMMARY).exists() {
            return Err(complaint(&down));
        }
        self.wait()
    }

    /// Waits until the scenario's `stop` ends the run.
    pub fn wait(mut self) -> Result<Summary, Error> {
        let _tether = self.child.stdin.take();
        let status = self.child.wait()?;
        if !matches!(status.code(), Some(0 | 1)) {
            let log = std::fs::read_to_string(self.folder.join(DETACHED_LOG)).unwrap_or_default();
            return Err(Error::Host(format!("the run ended with {status}: {}", log.trim())));
        }
        Ok(Summary(
            serde_json::from_slice(&std::fs::read(self.folder.join(SUMMARY))?)
                .map_err(std::io::Error::from)?,
        ))
    }
}

impl Drop for Network {
    fn drop(&mut self) {
        // Waiting closes its standard input, which ends it.
        let _ = testbed_host::patience::wait(&mut self.child, WIND_DOWN);
    }
}

/// A run's `summary.json`. It displays as that file.
#[derive(Clone, Debug)]
pub struct Summary(Value);

impl Summary {
    /// Whether the run ended as planned, with no failed node and every expectation met.
    pub fn passed(&self) -> bool {
        self.0["passed"] == true
    }

    /// Whether the host kept up with the model, so that the figures can be trusted.
    pub fn is_faithful(&self) -> bool {
        self.0["fidelity"]["verdict"] == "faithful"
    }

    /// The number at a dotted path, like `completion_s.p99` or `drops.partition`.
    pub fn number(&self, path: &str) -> Option<f64> {
        lookup(&self.0, path)?.as_f64()
    }
}

impl std::fmt::Display for Summary {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        write!(f, "{:#}", self.0)
    }
}
