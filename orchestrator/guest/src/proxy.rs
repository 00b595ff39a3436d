//! Passes live commands from the host's control socket to the guest, and their replies back.

use std::collections::{BTreeMap, BTreeSet};
use std::io;
use std::os::fd::AsFd;
use std::path::Path;
use std::rc::Rc;
use std::sync::Arc;

use testbed_engine::run::control::{Call, Reply, Request};
use testbed_host::relay::{Relays, Side, make_raw};
use testbed_sandbox::{Attachment, Channel};
use tokio::io::unix::AsyncFd;

use super::mailbox::{Mailbox, ToGuest};
use super::status::StatusPage;

type Post = dyn Fn(&ToGuest, &[u8]) -> io::Result<()> + Send + Sync;

pub(super) struct Proxy {
    post: Arc<Post>,
    pub relays: Relays,
    clients: BTreeMap<u64, Rc<AsyncFd<Channel>>>,
    /// Those of them that the guest has heard of.
    introduced: BTreeSet<u64>,
    connections: u64,
    /// Whether any request has reached the guest.
    pub has_passed_on: bool,
}

impl Proxy {
    pub fn new(mailbox: &Path, status: Arc<StatusPage>) -> Self {
        let mailbox = Mailbox::of(mailbox);
        let post: Arc<Post> =
            Arc::new(move |message, attached| status.ring(mailbox.send(message, attached)?));
        let relayed = Arc::clone(&post);
        let relays = Relays::new(move |about, bytes| relayed(&ToGuest::Relay(about), bytes).is_ok());
        Self {
            post,
            relays,
            clients: BTreeMap::new(),
            introduced: BTreeSet::new(),
            connections: 0,
            has_passed_on: false,
        }
    }

    pub fn send(&self, message: &ToGuest) -> io::Result<()> {
        (self.post)(message, &[])
    }

    /// The guest hears nothing of a request for which `answer` has a reply.
    pub fn pass_on(&mut self, call: Call, answer: impl FnOnce(&Request) -> Option<Reply>) -> io::Result<()> {
        let known = self.clients.iter().find(|(_, client)| Rc::ptr_eq(client, &call.client));
        let client = known.map_or(self.connections, |(&number, _)| number);
        self.connections += 1;
        let Some((request, streams)) = call.request else {
            self.relays.close(client);
            self.clients.remove(&client);
            return self.introduced.take(&client).map_or(Ok(()), |_| self.send(&ToGuest::Closed { client }));
        };
        self.clients.insert(client, call.client);
        if let Some(reply) = answer(&request) {
            self.reply(client, &reply);
            return Ok(());
        }
        self.has_passed_on = true;
        self.introduced.insert(client);
        let is_terminal = matches!(request, Request::Exec { attachment: Attachment::Terminal, .. });
        let terminal = streams.first().filter(|_| is_terminal).and_then(|input| make_raw(input.as_fd()).ok());
        let has_streams = streams.len() == 3;
        let mut sent = Ok(());
        let send = || sent = self.send(&ToGuest::Request { client, request, has_streams, terminal });
        if has_streams {
            self.relays.open(client, streams, Side::Client, send)
        } else {
            send()
        }
        sent
    }

    pub fn has_command_under_way(&self) -> bool {
        !self.introduced.is_empty()
    }

    pub fn reply(&self, client: u64, reply: &Reply) {
        // A client that has gone needs no reply.
        let _ = self.clients.get(&client).map(|client| client.get_ref().send(reply, &[]));
    }

    /// The connections that are still open.
    pub fn into_clients(self) -> impl Iterator<Item = Channel> {
        self.clients.into_values().filter_map(|client| Some(client.as_fd().try_clone_to_owned().ok()?.into()))
    }
}
