//! `testbed forward`.

use std::io::{self, ErrorKind};
use std::net::{Ipv4Addr, Shutdown, TcpListener, TcpStream};
use std::os::fd::AsFd;
use std::thread;
use std::time::Duration;

use nix::poll::{PollFd, PollFlags, poll};
use testbed_engine::run::control::{Client, Reply, Request};
use testbed_host::Step;
use testbed_host::stream::pump;
use testbed_input::{Problem, one_of};
use testbed_sandbox::Attachment;

use super::which::RunChoice;
use crate::cli::{SUCCESS, Status, print, warn};

#[derive(clap::Args)]
pub(in crate::cli) struct Forward {
    /// The node whose port to reach
    node: String,
    /// Its TCP port, and the host's [default: the same if that is free, or else any]
    #[arg(value_name = "PORT[:HOST_PORT]", value_parser = ports)]
    ports: (u16, Option<u16>),
    #[command(flatten)]
    which: RunChoice,
}

fn ports(text: &str) -> Result<(u16, Option<u16>), &'static str> {
    let (own, hosts) = text.split_once(':').map_or((text, None), |(own, hosts)| (own, Some(hosts)));
    let own = own.parse().ok().filter(|&port| port != 0);
    own.zip(hosts.map(str::parse).transpose().ok())
        .ok_or("write it like 80 or 80:8080, with the node's port first")
}

impl Forward {
    pub fn run(self) -> Status {
        const PULSE_MS: u16 = 1000;
        let mut live = self.which.connect()?;
        let (port, _) = self.ports;
        let nodes = live.nodes()?;
        if !nodes.iter().any(|node| node.name.eq_ignore_ascii_case(&self.node)) {
            let help = one_of(&self.node, nodes.iter().map(|node| &*node.name));
            return Err(Problem::new(format!("there is no node `{}`", self.node)).help(help).into());
        }
        let listener = self.listen()?;
        let address = listener.local_addr().step("listen")?;
        print(format_args!("http://{address}/ leads to port {port} of {}, until Ctrl-C\n", self.node))?;
        loop {
            let mut fds =
                [listener.as_fd(), live.client.as_fd()].map(|fd| PollFd::new(fd, PollFlags::POLLIN));
            // A signal only makes it look early.
            let _ = poll(&mut fds, PULSE_MS);
            let [has_visitor, has_ended] = fds.map(|fd| fd.any() == Some(true));
            if has_ended {
                warn("the run has ended");
                return Ok(SUCCESS);
            }
            live.client.check_pulse()?;
            if has_visitor
                && let Ok((visitor, _)) = listener.accept()
                && let Some(client) = live.client.another()
            {
                let request = Request::Exec {
                    node: self.node.clone(),
                    arguments: Vec::new(),
                    attachment: Attachment::Port(port),
                };
                thread::spawn(move || {
                    relay(client, &request, visitor).inspect_err(|error| warn(&format!("{error:#}")))
                });
            }
        }
    }

    fn listen(&self) -> Result<TcpListener, Problem> {
        let bind = |port| TcpListener::bind((Ipv4Addr::LOCALHOST, port));
        match self.ports {
            (port, None) => bind(port).or_else(|_| bind(0)),
            (_, Some(port)) => bind(port),
        }
        .map_err(|error| {
            let help = if error.kind() == ErrorKind::PermissionDenied {
                "choose one above 1023"
            } else {
                "choose another, or 0 for any"
            };
            Problem::new(format!("cannot listen on that port of the host: {error}")).help(help)
        })
    }
}

/// Carries one connection, through pipes, which are all that can be passed to another machine.
fn relay(mut client: Client, request: &Request, mut visitor: TcpStream) -> anyhow::Result<()> {
    let ((input, mut towards), (mut from, output)) = (io::pipe()?, io::pipe()?);
    client.tell(request, &[input.as_fd(), output.as_fd(), io::stderr().as_fd()])?;
    drop((input, output));
    visitor.set_nodelay(true)?;
    let mut asking = visitor.try_clone()?;
    thread::spawn(move || pump(&mut asking, &mut towards));
    // Either side may leave without a goodbye, and that is theirs to mind.
    let _ = pump(&mut from, &mut visitor).and(visitor.shutdown(Shutdown::Both));
    drop(from);
    match client.has_word(Duration::from_secs(1)).then(|| client.reply(None)).transpose()? {
        Some(Some(Reply::Refused(why))) => Err(Problem::new(why).into()),
        _ => Ok(()),
    }
}
