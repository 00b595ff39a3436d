//! Takes the host's messages, and acts as its live commands' client on the guest's own control socket.

use std::collections::HashMap;
use std::os::fd::AsFd;
use std::path::Path;
use std::sync::Arc;
use std::{io, thread};

use nix::sys::signal::{SigSet, Signal, kill};
use nix::sys::socket::{setsockopt, sockopt};
use nix::sys::time::TimeVal;
use nix::unistd::getpid;
use testbed_engine::run::control::{Client, Reply};
use testbed_host::relay::{Relays, Side, make_streams};
use testbed_sandbox::{Caller, Channel};

use crate::mailbox::{FromGuest, Mailbox, ToGuest};

struct Bridge {
    outbox: Arc<Mailbox<FromGuest>>,
    relays: Relays,
    clients: HashMap<u64, Arc<Channel>>,
}

/// Must come before any other thread starts, so that all leave the kernel's signal to this one.
pub(super) fn start(folder: &Path, outbox: Arc<Mailbox<FromGuest>>) -> io::Result<()> {
    let doorbell = SigSet::from(Signal::SIGUSR1);
    let inbox = Mailbox::of(folder);
    let relayed = Arc::clone(&outbox);
    doorbell.thread_block()?;
    let relays = Relays::new(move |about, bytes| relayed.send(&FromGuest::Relay(about), bytes).is_ok());
    let mut bridge = Bridge { outbox, relays, clients: HashMap::new() };
    let serve = move || {
        while doorbell.wait().is_ok() {
            while let Ok(Some((message, attached))) = inbox.receive() {
                // Once the run is ending its socket is gone. The client sees the end of the run.
                let _ = bridge.take(message, attached);
            }
        }
    };
    thread::Builder::new().spawn(serve).map(drop)
}

impl Bridge {
    fn take(&mut self, message: ToGuest, attached: Vec<u8>) -> io::Result<()> {
        match message {
            ToGuest::Interrupt => kill(getpid(), Signal::SIGINT)?,
            ToGuest::Relay(about) => self.relays.take(about, attached),
            ToGuest::Closed { client } => {
                self.relays.close(client);
                self.clients.remove(&client).inspect(|channel| channel.shut_down());
            }
            ToGuest::Request { client, request, has_streams, terminal } => {
                let mut streams = Vec::new();
                if has_streams {
                    let [ours, theirs] = make_streams(terminal)?;
                    self.relays.open(client, ours, Side::Command, || streams = theirs);
                }
                self.channel_of(client)?
                    .send(&request, &streams.iter().map(AsFd::as_fd).collect::<Vec<_>>())?;
            }
        }
        Ok(())
    }

    fn channel_of(&mut self, client: u64) -> io::Result<Arc<Channel>> {
        if let Some(channel) = self.clients.get(&client) {
            return Ok(Arc::clone(channel));
        }
        let connected = Client::to_all(&Caller::detect()).pop().ok_or(io::ErrorKind::NotConnected)?;
        let channel = Arc::new(Channel::from(connected.as_fd().try_clone_to_owned()?));
        // A command may run for any length of virtual time before its reply.
        setsockopt(&*channel, sockopt::ReceiveTimeout, &TimeVal::new(0, 0))?;
        let replies = Arc::clone(&channel);
        let outbox = Arc::clone(&self.outbox);
        let relays = self.relays.clone();
        thread::Builder::new().spawn(move || {
            while let Ok(Some((reply, _))) = replies.receive() {
                if matches!(reply, Reply::Exited(_)) {
                    relays.drain(client);
                }
                outbox.send(&FromGuest::Reply { client, reply }, &[]).ok()?;
            }
            Some(())
        })?;
        self.clients.insert(client, Arc::clone(&channel));
        Ok(channel)
    }
}
