//! A host's processes: the first as its node's program, and the others as steps of the timeline.

use serde_json::Value;
use testbed_input::{Result, Yaml};

use super::folder::WAY_UP;
use super::{path, seconds};
use crate::import::draft::{Draft, Keys, Set, literal, time, words};
use crate::import::keys::Unread;

const PROJECT: &str = "$TESTBED_DIR/";

/// How a process is expected to end.
#[derive(Clone, Copy, PartialEq)]
enum Ending {
    Success,
    Running,
    Other,
}

pub(super) struct Process {
    program: String,
    /// As Shadow would pass them.
    arguments: Vec<String>,
    /// Where it starts, counting from the node's folder.
    pub work_folder: Option<String>,
    environment: Vec<(String, String)>,
    pub start: f64,
    /// When, and by which signal.
    shutdown: Option<(f64, String)>,
    ending: Ending,
}

impl Process {
    pub fn read(host: &str, process: &Yaml, draft: &mut Draft) -> Result<Self> {
        let mut keys = Unread::new(process)?;
        let written = keys.need("path")?;
        let program = match written.text()? {
            text if text.starts_with("~/") => path(written)?.to_string_lossy().into_owned(),
            text if text.contains('/') && !text.starts_with('/') => {
                format!("{PROJECT}{}", text.trim_start_matches("./"))
            }
            text => text.to_owned(),
        };
        let arguments = keys.take("args").map(words).transpose()?.unwrap_or_default();
        let variables = keys.take("environment").map(Yaml::entries).transpose()?.unwrap_or_default();
        let signal = keys.take("shutdown_signal").map_or(Ok("SIGTERM"), Yaml::text)?.to_owned();
        let ending = match keys.take("expected_final_state") {
            Some(state) if state.as_text() == Some("running") => Ending::Running,
            Some(state) if state.get("exited").and_then(Yaml::as_text) != Some("0") => Ending::Other,
            _ => Ending::Success,
        };
        let process = Self {
            program,
            arguments,
            work_folder: None,
            environment: variables
                .iter()
                .map(|(key, value)| Ok((key.read()?, value.read()?)))
                .collect::<Result<_>>()?,
            start: seconds(keys.take("start_time"))?.unwrap_or(0.0),
            shutdown: seconds(keys.take("shutdown_time"))?.map(|at| (at, signal)),
            ending,
        };
        match ending {
            Ending::Success => {}
            Ending::Running => draft.note(
                host,
                "`expected_final_state: running` has no equivalent: a program that fails ends the run, and \
                 one that succeeds does not",
            ),
            Ending::Other => draft
                .note(host, "its `expected_final_state` has no equivalent: the process may end in any way"),
        }
        keys.report(host, &[], draft);
        Ok(process)
    }

    pub fn arguments(&self) -> impl Iterator<Item = &str> {
        self.arguments.iter().chain(self.environment.iter().map(|(_, value)| value)).map(String::as_str)
    }

    pub fn has_dollars(&self) -> bool {
        self.arguments().any(|word| word.contains('$'))
    }

    pub fn needs_folder(&self) -> bool {
        self.program.starts_with(PROJECT) || self.arguments().any(|word| word.contains(WAY_UP))
    }

    /// The command, with `env` and `timeout` in front for what is still to be seen to.
    fn command(self) -> Vec<String> {
        let timeout = self.shutdown.into_iter().flat_map(|(at, signal)| {
            // To `timeout`, zero means never.
            [
                "timeout".to_owned(),
                "--preserve-status".to_owned(),
                format!("--signal={signal}"),
                (at - self.start).max(1e-3).to_string(),
            ]
        });
        let folder = self.work_folder.map(|folder| format!("--chdir={folder}"));
        let env = (folder.is_some() || !self.environment.is_empty()).then(|| "env".to_owned());
        let variables = self.environment.iter().map(|(key, value)| format!("{key}={}", rebased(value)));
        let words = std::iter::once(self.program).chain(self.arguments.iter().map(|word| rebased(word)));
        timeout.chain(env).chain(folder).chain(variables).chain(words).collect()
    }

    /// As the node's own program. A fault and `env` apply to a whole node,
    /// so they serve only if it `is_alone`.
    pub fn run(mut self, host: &str, is_alone: bool, group: &mut Keys, draft: &mut Draft) {
        let start = self.start;
        let ending = self.ending;
        let mut is_stopped = false;
        if is_alone {
            // Nothing is filled into `env`, so a path that needs the project's folder stays in the command.
            let plain = self.environment.extract_if(.., |(_, value)| !value.contains(WAY_UP));
            group.set("env", plain.map(|(key, value)| (key, literal(&value).into())).collect::<Keys>());
            for (signal, fault) in [("SIGTERM", "stop"), ("SIGKILL", "kill")] {
                if let Some((at, _)) = self.shutdown.take_if(|(_, own)| own == signal) {
                    draft.add_step(at, fault, draft.group(host).into());
                    is_stopped = true;
                }
            }
        }
        group.set("run", self.command());
        group.set("start", (start > 0.0).then(|| time(start)));
        group.set("ready", "start");
        // Shadow connects standard input to /dev/null, and standard output to a file.
        group.set("terminal", false);
        if ending == Ending::Success && is_stopped {
            draft.note(host, "how its process ends after the shutdown signal is not checked");
        } else if ending == Ending::Success {
            // Shadow fails a simulation at whose end such a process still runs.
            draft.must_complete = true;
        }
        group.set("complete", (ending == Ending::Success && !is_stopped).then_some("exit"));
        group.set("may_fail", (ending == Ending::Other).then_some(true));
    }

    pub fn exec(self, host: &str, draft: &mut Draft) {
        let start = self.start;
        let mut exec = Keys::new();
        exec.set("node", draft.group(host));
        let expect = match self.ending {
            Ending::Success => Some("success"),
            // This fails the run if the process does, and lets it last until the end.
            Ending::Running => None,
            Ending::Other => Some("any"),
        };
        exec.set("run", self.command());
        exec.set("expect", expect);
        draft.add_step(start, "exec", Value::from(exec));
    }
}

/// The word with each path that leads up to Shadow's own folder made to lead to the scenario's.
fn rebased(word: &str) -> String {
    let mut parts = word.split(WAY_UP);
    let first = parts.next().unwrap_or_default().to_owned();
    parts.fold(first, |before, after| {
        let way = if before.ends_with('/') { WAY_UP } else { PROJECT };
        format!("{before}{way}{after}")
    })
}
