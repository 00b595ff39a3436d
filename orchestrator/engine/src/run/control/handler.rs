//! Answers the requests that reach a live run.

use std::os::fd::{AsFd, OwnedFd};
use std::rc::Rc;

use testbed_director::journal::seconds;
use testbed_director::{Activity, Director, Stage};
use testbed_emulator::NodeId;
use testbed_host::Step;
use testbed_input::{Problem, Result, Source, Yaml};
use testbed_model::fault::{Action, Effect, Entry, Outage};
use testbed_model::plan::Plan;
use testbed_results::folder::Folder;
use testbed_results::metrics::Ending;
use testbed_sandbox::{Attachment, Channel, ToInit};
use tokio::io::unix::AsyncFd;

use super::{Call, InForce, Reply, Request, RunFacts};
use crate::run::machines::Machines;

/// A command that a client is attached to.
struct AttachedCommand {
    id: u64,
    node: NodeId,
    client: Rc<AsyncFd<Channel>>,
}

pub(in crate::run) struct Handler<'a> {
    plan: &'a Plan,
    folder: &'a Folder,
    attached: Vec<AttachedCommand>,
    pub waiting_for_the_end: Vec<Channel>,
    /// The timeline stands still.
    pub is_held: bool,
}

/// A client that has gone needs no reply.
fn reply(client: &AsyncFd<Channel>, reply: &Reply) {
    let _ = client.get_ref().send(reply, &[]);
}

impl<'a> Handler<'a> {
    pub fn new(plan: &'a Plan, folder: &'a Folder) -> Self {
        Self { plan, folder, attached: Vec::new(), waiting_for_the_end: Vec::new(), is_held: false }
    }

    pub fn answer(
        &mut self,
        mut call: Call,
        director: &mut Director<'_, Machines<'_>>,
    ) -> testbed_host::Result<()> {
        let Some((request, fds)) = call.request.take() else {
            for AttachedCommand { id, node, .. } in
                self.attached.extract_if(.., |command| Rc::ptr_eq(&command.client, &call.client))
            {
                director.stage.send(node, ToInit::HangUp { id }, &[])?;
            }
            return Ok(());
        };
        let answer = match request {
            Request::Describe => Ok(Reply::Run(RunFacts {
                name: self.plan.scenario.name.clone(),
                pid: std::process::id(),
                folder: Folder::at(&self.folder.shown).path,
                elapsed_s: seconds(director.stage.now()),
                is_held: self.is_held,
            })),
            Request::Nodes(first) => {
                Ok(Reply::nodes(&director.journal.ledger, first, |node| director.state_of(node)))
            }
            Request::InForce => Ok(Reply::InForce(InForce::all_of(director))),
            Request::Inject(_) if self.is_held => {
                Err(Problem::new("the run is held, so no fault can happen")
                    .help("look at it with `exec`, `logs` and `ps`"))
            }
            Request::Exec { node, arguments, attachment } => {
                match self.exec(&call, &node, arguments, attachment, &fds, director) {
                    Ok(()) => return Ok(()),
                    Err(problem) => Err(problem),
                }
            }
            Request::Inject(text) => {
                read_fault(&text).and_then(|entry| self.inject(&call, &Rc::new(entry), director))
            }
            Request::Down => {
                director.end(Ending::Stopped);
                self.waiting_for_the_end
                    .push(call.client.as_fd().try_clone_to_owned().step("keep a connection")?.into());
                Ok(Reply::Done)
            }
        };
        // A fault that is due now is in force by the time its client hears back.
        if !self.is_held {
            director.keep_time()?;
        }
        director.stage.flush()?;
        reply(&call.client, &answer.unwrap_or_else(|problem| Reply::Refused(problem.in_full())));
        Ok(())
    }

    fn inject(
        &self,
        call: &Call,
        entry: &Rc<Entry>,
        director: &mut Director<'_, Machines<'_>>,
    ) -> Result<Reply> {
        let steps = director.unroll(entry)?;
        crate::support(self.plan).try_for_each(|support| support.check_steps(self.plan, &steps))?;
        for step in &steps {
            step.commands().flat_map(|(nodes, _)| nodes).try_for_each(|&node| self.may_exec(call, node))?;
            // An outage that ends by itself starts its nodes again.
            if let Action::Start(nodes)
            | Action::Restart(nodes)
            | Action::Begin(
                _,
                Effect::Outage(Outage::Stop | Outage::Kill | Outage::Crash | Outage::PowerCut, nodes),
            ) = &step.action
                && (!matches!(step.action, Action::Begin(..))
                    || entry.choices.iter().any(|choice| choice.lasts.is_some()))
            {
                nodes.iter().try_for_each(|&node| self.may_exec(call, node))?;
            }
        }
        director.inject(entry, steps);
        Ok(Reply::Done)
    }

    /// Owning a run that was started with sudo is not the same as having sudo now.
    fn may_exec(&self, call: &Call, node: NodeId) -> Result<()> {
        let group = self.plan.group_of(node);
        if group.may_be_root() && nix::unistd::geteuid().is_root() && !call.is_root {
            let name = &self.plan.node(node).name;
            let why = if group.privileged {
                "is privileged"
            } else if group.image.is_some() {
                "runs in an image"
            } else {
                "has a `user`"
            };
            return Err(
                Problem::new(format!("{name} {why}, so root would start a program there")).help("use sudo")
            );
        }
        Ok(())
    }

    fn exec(
        &mut self,
        call: &Call,
        name: &str,
        arguments: Vec<String>,
        attachment: Attachment,
        fds: &[OwnedFd],
        director: &mut Director<'_, Machines<'_>>,
    ) -> Result<()> {
        let node = self.plan.node_named(name)?;
        self.may_exec(call, node)?;
        if arguments.is_empty() && !matches!(attachment, Attachment::Port(_)) {
            return Err(Problem::new("there is no command to run"));
        }
        let id = director.stage.new_exec_id();
        let fds = fds.iter().map(AsFd::as_fd).collect::<Vec<_>>();
        if !director.is_plugged(node)
            || director.stage.send(node, ToInit::Exec { id, arguments, attachment }, &fds) != Ok(true)
        {
            return Err(Problem::new(format!("{name} is offline"))
                .help(format!("bring it back with `testbed inject 'start: {name}'`")));
        }
        self.attached.push(AttachedCommand { id, node, client: Rc::clone(&call.client) });
        Ok(())
    }

    pub fn exec_ended(&mut self, id: u64, status: i32) {
        for command in self.attached.extract_if(.., |command| command.id == id) {
            reply(&command.client, &Reply::Exited(status));
        }
    }
}

/// Takes a timeline entry with or without its braces.
fn read_fault(text: &str) -> Result<Entry> {
    let parse = |text: &str| Yaml::parse(&Source::inline("fault", text));
    let yaml = parse(text).ok().filter(Yaml::is_map).map_or_else(|| parse(&format!("{{ {text} }}")), Ok)?;
    Entry::injected(&yaml)
}
