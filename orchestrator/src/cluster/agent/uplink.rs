//! An agent's connection to the coordinator, with the threads that keep it alive and keep its clock.

use std::net::{IpAddr, TcpStream};
use std::os::fd::OwnedFd;
use std::str::FromStr;
use std::sync::{Arc, Mutex, PoisonError};
use std::thread;
use std::time::Duration;

use testbed_engine::core::SILENCE;
use testbed_host::clock::{Clock, HostTime};
use testbed_host::relay::{Relays, Side, make_streams};
use testbed_host::secret::Secret;
use testbed_host::{HostError, Result, Step};
use testbed_sandbox::{Attachment, ToInit};
use tokio::sync::mpsc::{UnboundedReceiver, unbounded_channel};

use crate::cluster::clock::{Estimate, PING_PERIOD};
use crate::cluster::connection::{self, Outgoing};
use crate::cluster::message::{AgentSetup, FromAgent, Hello, ToAgent};

pub(super) fn variable<T: FromStr>(name: &str) -> Result<T> {
    let value = std::env::var(name).ok().and_then(|value| value.parse().ok());
    value.ok_or_else(|| HostError::new(format!("{name} is not set as srun sets it")))
}

pub(super) struct Inbound {
    pub message: ToAgent,
    pub bytes: Vec<u8>,
    /// For a command that someone is attached to: its input, output and errors.
    pub streams: Vec<OwnedFd>,
}

/// An agent's connection to the coordinator.
pub(super) struct Uplink {
    pub connection: Outgoing,
    pub relays: Relays,
    pub clock: Clock,
    pub secret: Secret,
}

impl Uplink {
    /// Says `hello` once the clock is known. The messages end when the connection does.
    pub fn open(
        AgentSetup { secret, port }: AgentSetup,
        hello: Hello,
    ) -> Result<(Self, UnboundedReceiver<Inbound>)> {
        let address = (variable::<IpAddr>("SLURM_LAUNCH_NODE_IPADDR")?, port).into();
        let (mut incoming, connection) = TcpStream::connect_timeout(&address, SILENCE)
            .and_then(|stream| connection::open(stream, &secret, true))
            .step(format_args!("reach the coordinator at {address}"))?;
        let relayed = connection.clone();
        let relays = Relays::new(move |about, bytes| relayed.send(&FromAgent::Relay(about), bytes));
        let session =
            Self { connection: connection.clone(), relays: relays.clone(), clock: Clock::default(), secret };

        let clock = session.clock.clone();
        let error = Arc::new(Mutex::new(None));
        let (sender, inbox) = unbounded_channel();
        let found_error = Arc::clone(&error);
        let mut estimate = Estimate::default();
        thread::spawn(move || {
            while let Ok((message, bytes)) = incoming.receive() {
                let mut streams = Vec::new();
                match message {
                    ToAgent::Pong { sent, at } => {
                        estimate.add(sent, at, HostTime::now());
                        if let Some((error, offset)) = estimate.best() {
                            clock.set_offset(offset);
                            *found_error.lock().unwrap_or_else(PoisonError::into_inner) = Some(error);
                        }
                        continue;
                    }
                    ToAgent::Relay(about) => {
                        relays.take(about, bytes);
                        continue;
                    }
                    // Here and now, since the command's input comes right behind.
                    ToAgent::Order { order: ToInit::Exec { id, attachment, .. }, terminal, .. }
                        if attachment != Attachment::Log =>
                    {
                        let Ok([ours, theirs]) = make_streams(terminal) else { return };
                        relays.open(id, ours, Side::Command, || streams = theirs);
                    }
                    _ => {}
                }
                if sender.send(Inbound { message, bytes, streams }).is_err() {
                    return;
                }
            }
        });
        let mut hello = Some(hello);
        thread::spawn(move || {
            loop {
                let error = *error.lock().unwrap_or_else(PoisonError::into_inner);
                hello
                    .take_if(|_| error.is_some())
                    .map(|hello| connection.send(&FromAgent::Hello(hello), &[]));
                if !connection.send(
                    &FromAgent::Ping { sent: HostTime::now(), clock_error: error.unwrap_or_default() },
                    &[],
                ) {
                    return;
                }
                thread::sleep(if error.is_some() { PING_PERIOD } else { Duration::from_millis(1) });
            }
        });
        Ok((session, inbox))
    }
}
