//! The commands that act on a live run, or ask about one that has ended.

mod follow;
mod forward;
mod logs;
mod ps;
mod trail;
mod wait;
mod which;

use std::io::{self, IsTerminal};
use std::os::fd::AsFd;

use testbed_engine::run::control::{Reply, Request};
use testbed_host::Step;
use testbed_sandbox::Attachment;

pub(super) use self::forward::Forward;
pub(super) use self::logs::{Logs, last_moments};
pub(super) use self::ps::Ps;
pub(super) use self::trail::{Detached, Trail};
pub(super) use self::wait::{Down, WaitForEnd};
use self::which::RunChoice;
use super::terminal::Terminal;
use super::{SUCCESS, Status};

#[derive(clap::Args)]
pub(super) struct Exec {
    #[command(flatten)]
    which: RunChoice,
    /// The node to run it in
    node: String,
    /// The program and its arguments [default: your shell]
    #[arg(trailing_var_arg = true)]
    command: Vec<String>,
}

impl Exec {
    pub fn run(mut self) -> Status {
        let mut live = self.which.connect()?;
        if self.command.is_empty() {
            self.command.push(std::env::var("SHELL").unwrap_or_else(|_| "/bin/sh".to_owned()));
        }
        let request = |attachment| Request::Exec {
            node: self.node.clone(),
            arguments: self.command.clone(),
            attachment,
        };
        if io::stdin().is_terminal() && io::stdout().is_terminal() {
            let (terminal, inner) = Terminal::open().step("open a terminal")?;
            live.client.tell(&request(Attachment::Terminal), &[inner.as_fd(); 3])?;
            terminal.relay_until(&mut live.client)?;
        } else {
            live.client.tell(
                &request(Attachment::Streams),
                &[io::stdin().as_fd(), io::stdout().as_fd(), io::stderr().as_fd()],
            )?;
        }
        match live.reply(None)? {
            Reply::Exited(status) => Ok(status as u8),
            other => anyhow::bail!("the run answered {other:?}"),
        }
    }
}

#[derive(clap::Args)]
pub(super) struct Inject {
    // Not a doc comment, in which rustdoc would take the brackets for a link.
    #[arg(
        help = "A timeline entry without `at`, like 'crash: peers-3' or 'partition: [[a], rest], for: 10s'"
    )]
    fault: String,
    #[command(flatten)]
    which: RunChoice,
}

impl Inject {
    pub fn run(self) -> Status {
        self.which.connect()?.ask(&Request::Inject(self.fault))?;
        Ok(SUCCESS)
    }
}
