//! The coordinator's end of one agent's connection.

use std::fs::File;
use std::io::{self, ErrorKind, Write};
use std::net::{IpAddr, TcpStream};
use std::path::PathBuf;
use std::sync::mpsc::{self, Receiver, Sender};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::time::Duration;

use testbed_director::Notice;
use testbed_engine::core::SILENCE;
use testbed_engine::run::backend::Received;
use testbed_host::clock::HostTime;
use testbed_host::relay::Relays;
use testbed_host::secret::Secret;
use testbed_host::{HostError, Result, Step};
use testbed_results::metrics::Traffic;
use testbed_sandbox::Report;
use tokio::sync::mpsc::UnboundedSender;

use super::connection::{self, Incoming, Outgoing};
use super::message::{Answer, FromAgent, Hello, ToAgent};

/// What the threads that listen to the agents have in common.
pub(super) struct Exchange {
    pub secret: Secret,
    /// By node.
    pub logs: Vec<PathBuf>,
    pub folder: PathBuf,
    pub received: UnboundedSender<Received>,
    /// Each agent that joins, or `None` for a caller without the secret.
    pub arrivals: Sender<Option<Remote>>,
}

#[derive(Default)]
pub(super) struct State {
    pub traffic: Traffic,
    /// The worst so far.
    pub clock_error: Duration,
    /// The first thing that went wrong.
    pub failure: Option<HostError>,
    pub is_lost: bool,
    /// An archive of the nodes' folders.
    pub folders: Option<File>,
}

#[derive(Clone, Default)]
pub(super) struct SharedState(Arc<Mutex<State>>);

impl SharedState {
    pub fn get(&self) -> MutexGuard<'_, State> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

pub(super) struct Remote {
    pub hello: Hello,
    /// The agent's address, and ours as the agent knows it.
    pub addresses: [IpAddr; 2],
    pub connection: Outgoing,
    pub relays: Relays,
    pub state: SharedState,
    answers: Receiver<Result<Answer>>,
}

impl Remote {
    /// The answer to its oldest open call.
    pub fn answer(&self) -> Result<Answer> {
        let answer = self
            .answers
            .recv()
            .map_err(|_| self.state.get().failure.clone().expect("a lost agent has failed"))?;
        answer.map_err(|error| on_machine(&self.hello.name, error))
    }
}

impl Drop for Remote {
    fn drop(&mut self) {
        self.connection.close();
    }
}

pub(super) fn on_machine(name: &str, error: HostError) -> HostError {
    HostError { what: format!("on {name}: {error}"), ..error }
}

/// Listens to a caller until its connection ends.
pub(super) fn listen(stream: TcpStream, exchange: &Exchange) {
    let greet = || {
        let addresses = [stream.peer_addr()?.ip(), stream.local_addr()?.ip()];
        let (mut incoming, connection) = connection::open(stream, &exchange.secret, false)?;
        loop {
            match incoming.receive()?.0 {
                FromAgent::Ping { sent, .. } => {
                    _ = connection.send(&ToAgent::Pong { sent, at: HostTime::now() }, &[]);
                }
                FromAgent::Hello(hello) => return io::Result::Ok((addresses, incoming, connection, hello)),
                _ => {}
            }
        }
    };
    // Once every agent has joined, nobody waits for arrivals.
    let Ok((addresses, incoming, connection, hello)) = greet() else {
        return drop(exchange.arrivals.send(None));
    };
    let (answered, answers) = mpsc::channel();
    let relayed = connection.clone();
    let relays = Relays::new(move |about, bytes| relayed.send(&ToAgent::Relay(about), bytes));
    let name = hello.name.clone();
    let state = SharedState::default();
    let remote = Remote {
        hello,
        addresses,
        connection: connection.clone(),
        relays: relays.clone(),
        state: state.clone(),
        answers,
    };
    let _ = exchange.arrivals.send(Some(remote));
    Listener { name, incoming, connection, relays, state, answered, exchange }.run();
}

struct Listener<'a> {
    name: String,
    incoming: Incoming,
    connection: Outgoing,
    relays: Relays,
    state: SharedState,
    answered: Sender<Result<Answer>>,
    exchange: &'a Exchange,
}

impl Listener<'_> {
    fn run(mut self) {
        let error = loop {
            match self.incoming.receive() {
                Ok((message, bytes)) => self.take(message, bytes).unwrap_or_else(|error| self.fail(error)),
                Err(error) => break error,
            }
        };
        let name = &self.name;
        self.state.get().is_lost = true;
        self.connection.close();
        self.fail(match error.kind() {
            ErrorKind::WouldBlock => {
                HostError::new(format!("the agent on {name} has not been heard for {} s", SILENCE.as_secs()))
                    .remedy("see whether that machine, or the network to it, is down")
            }
            _ => HostError::new(format!("the agent on {name} has gone"))
                .remedy("see whether the job was cancelled or ran out of time or memory"),
        });
    }

    fn fail(&self, error: HostError) {
        let first = self.state.get().failure.get_or_insert(error).clone();
        // The run may be over.
        let _ = self.exchange.received.send(Err(first));
    }

    fn take(&self, message: FromAgent, bytes: Vec<u8>) -> Result<()> {
        match message {
            FromAgent::Ping { sent, clock_error } => {
                self.connection.send(&ToAgent::Pong { sent, at: HostTime::now() }, &[]);
                let mut state = self.state.get();
                state.clock_error = state.clock_error.max(clock_error);
            }
            FromAgent::Hello(_) => {}
            FromAgent::Answer(answer) => {
                let _ = self.answered.send(answer);
            }
            FromAgent::Received(node, port, report) => {
                if let Some(Report { notice: Notice::ExecEnded { id, .. }, .. }) = report {
                    self.relays.close(id);
                }
                let _ = self.exchange.received.send(Ok((node, port, report)));
            }
            FromAgent::Traffic(traffic) => self.state.get().traffic = traffic,
            FromAgent::Log(node) => {
                let log = File::options().create(true).append(true).open(&self.exchange.logs[node.index()]);
                log.and_then(|mut log| log.write_all(&bytes)).step("write a node's log")?;
            }
            FromAgent::Folders => {
                let mut state = self.state.get();
                let file =
                    state.folders.take().map_or_else(|| tempfile::tempfile_in(&self.exchange.folder), Ok);
                file.and_then(|file| state.folders.insert(file).write_all(&bytes))
                    .step("collect the nodes' folders")?;
            }
            FromAgent::Relay(about) => self.relays.take(about, bytes),
            FromAgent::Failed(error) => return Err(on_machine(&self.name, error)),
        }
        Ok(())
    }
}
