//! Something that comes true inside a node: what makes it ready or complete, and what a `wait` waits for.

use std::fmt;
use std::path::PathBuf;
use std::time::Duration;

use serde::{Deserialize, Serialize};
use testbed_input::Shape::{List, Scalar};
use testbed_input::shape::{self, NUMBER, TEXT, TIME};
use testbed_input::{Fields, FromYaml, Key, Reader, Result, Section, Yaml};

use crate::command::Command;

/// As for a health check in Docker.
const DEFAULT_ATTEMPT: Duration = Duration::from_secs(30);

pub(crate) const PORT: Key = Key("port", NUMBER, "the node listens on this TCP or UDP port");
pub(crate) const LOG: Key = Key("log", Scalar("regular expression"), "a line of the node's output matches");
pub(crate) const FILE: Key = Key("file", shape::FILE, "this file exists, counting from the node's folder");
pub(crate) const HTTP: Key =
    Key("http", Scalar("URL"), "a GET from inside the node is answered with a status from 200 to 299");
pub(crate) const RUN: Key =
    Key("run", List(&TEXT), "this command succeeds inside the node; it is tried until it does");
pub(crate) const INTERVAL: Key = Key(
    "interval",
    TIME,
    "the pause between two attempts of `run`; by default 2% of the time so far, from 25ms to 1s",
);
pub(crate) const ATTEMPT: Key =
    Key("attempt", TIME, "how long one attempt of `run` may take before it is killed; 30s by default");

pub static CONDITION: Section =
    Section { name: "a condition", keys: &[PORT, LOG, FILE, HTTP, RUN, INTERVAL, ATTEMPT] };

/// `C` is how a command is given: as the scenario has it, or as the arguments for one node.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Condition<C = Command> {
    /// The node's own event of that name.
    Event,
    Start,
    /// The node's program ends with status 0.
    Exit,
    Port(u16),
    Log(String),
    File(PathBuf),
    Http(String),
    Run(C, Retry),
}

/// How a command is tried until it succeeds.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Retry {
    interval: Option<Duration>,
    pub attempt: Duration,
    /// The first attempt is the only one.
    pub is_once: bool,
}

impl Retry {
    pub(crate) fn once(attempt: Duration) -> Self {
        Self { interval: None, attempt, is_once: true }
    }

    /// By default the pauses grow, so that a short wait is timed finely and a long one costs little.
    pub fn pause_after(&self, waited: Duration) -> Duration {
        self.interval.unwrap_or((waited / 50).clamp(Duration::from_millis(25), Duration::from_secs(1)))
    }
}

impl Condition {
    pub(crate) fn from_fields(fields: Fields<'_>) -> Result<Self> {
        let readers: [(_, Option<Reader<Self>>); 5] = [
            ("port", Some(|port| Ok(Self::Port(port.integer(1..=65_535)? as u16)))),
            ("log", Some(|pattern| read_regex(pattern).and_then(|_| pattern.read().map(Self::Log)))),
            ("file", Some(|path| Ok(Self::File(path.text()?.into())))),
            ("http", Some(read_url)),
            ("run", None),
        ];
        match fields.choose(&readers)? {
            (Some(read), value) => {
                fields.forbid(&["interval", "attempt"], "without `run`").and_then(|()| read(value))
            }
            (None, command) => {
                let time = |key| fields.get(key).map(Yaml::period).transpose();
                let retry = Retry {
                    interval: time("interval")?,
                    attempt: time("attempt")?.unwrap_or(DEFAULT_ATTEMPT),
                    is_once: false,
                };
                Ok(Self::Run(command.read()?, retry))
            }
        }
    }

    pub fn command(&self) -> Option<&Command> {
        if let Self::Run(command, _) = self { Some(command) } else { None }
    }

    /// The condition for one node, which has arguments and paths of its own.
    pub fn resolve(
        &self,
        arguments: impl Fn(&Command) -> Vec<String>,
        fill: impl Fn(&str) -> String,
    ) -> Condition<Vec<String>> {
        match self {
            Self::Event => Condition::Event,
            Self::Start => Condition::Start,
            Self::Exit => Condition::Exit,
            Self::Port(port) => Condition::Port(*port),
            Self::Log(pattern) => Condition::Log(pattern.clone()),
            Self::File(path) => Condition::File(fill(&path.to_string_lossy()).into()),
            Self::Http(url) => Condition::Http(url.clone()),
            Self::Run(command, retry) => Condition::Run(arguments(command), *retry),
        }
    }
}

/// Completes "waiting for ...".
impl fmt::Display for Condition {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Event => f.write_str("its own event"),
            Self::Start => f.write_str("its program to start"),
            Self::Exit => f.write_str("its program to exit"),
            Self::Port(port) => write!(f, "port {port} to open"),
            Self::Log(pattern) => write!(f, "a line that matches `{pattern}`"),
            Self::File(path) => write!(f, "the file {}", path.display()),
            Self::Http(url) => write!(f, "{url} to answer"),
            Self::Run(command, _) => write!(f, "`{command}` to succeed"),
        }
    }
}

impl FromYaml for Condition {
    fn from_yaml(yaml: &Yaml) -> Result<Self> {
        if !yaml.is_map() {
            let word = yaml.choice(
                "a condition",
                &[("event", &Self::Event), ("start", &Self::Start), ("exit", &Self::Exit)],
            );
            let help = "write exit, start, event, { port: N }, { log: REGEX }, { file: PATH }, { http: URL } \
                or { run: COMMAND }";
            return word.cloned().map_err(|problem| problem.help(help));
        }
        Self::from_fields(yaml.fields(&CONDITION)?)
    }
}

pub(crate) fn read_regex(pattern: &Yaml) -> Result<regex::bytes::Regex> {
    regex::bytes::Regex::new(pattern.text()?)
        .map_err(|error| pattern.problem("this is not a regular expression").help(error.to_string()))
}

fn read_url(url: &Yaml) -> Result<Condition> {
    if url::Url::parse(url.text()?).is_ok_and(|url| url.scheme() == "http") {
        return url.read().map(Condition::Http);
    }
    Err(url.problem("this is not a plain HTTP address").help("write it like http://localhost:8080/health"))
}
