//! The node's end of `testbed forward`: one connection to one of its ports, joined to two streams.

use std::fs::File;
use std::io::{self, Write};
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, Shutdown, TcpStream};
use std::os::fd::{AsFd, OwnedFd};
use std::thread;
use std::time::Duration;

use testbed_director::Notice;
use testbed_host::clock::HostTime;
use testbed_host::stream::pump;
use testbed_host::{Result, Step};

use super::Init;
use crate::{Channel, Report};

const CONNECT_WITHIN: Duration = Duration::from_secs(5);

impl Init<'_> {
    /// Forwards a connection to `port`, and reports its end like a command's. `streams` carry what is sent,
    /// what is received, and error messages.
    pub(super) fn forward(&self, id: u64, port: u16, streams: [OwnedFd; 3]) -> Result<()> {
        let [input, output, mut complaints] = streams.map(File::from);
        let channel = Channel::from(self.channel.as_fd().try_clone_to_owned().step("forward a port")?);
        // A server may listen on any one of these alone.
        let mut addresses = vec![Ipv4Addr::LOCALHOST.into(), Ipv6Addr::LOCALHOST.into()];
        addresses.extend(&self.machine.interface.addresses);
        let name = self.machine.name.clone();
        let serve = move || {
            let status = match join(&addresses, port, input, output) {
                Ok(()) => 0,
                Err(error) => {
                    // The status says as much, should this not get through.
                    let _ = writeln!(complaints, "testbed: cannot reach port {port} of {name}: {error}");
                    1
                }
            };
            let _ =
                channel.send(&Report { at: HostTime::now(), notice: Notice::ExecEnded { id, status } }, &[]);
        };
        thread::Builder::new().spawn(serve).map(drop).step("forward a port")
    }
}

/// Returns once the server has sent its last, or nobody is left to read it.
fn join(addresses: &[IpAddr], port: u16, mut input: File, mut output: File) -> io::Result<()> {
    let connect =
        |&address: &IpAddr| TcpStream::connect_timeout(&(address, port).into(), CONNECT_WITHIN).ok();
    let mut server = addresses.iter().find_map(connect).ok_or(io::ErrorKind::ConnectionRefused)?;
    server.set_nodelay(true)?;
    let mut towards = server.try_clone()?;
    thread::Builder::new().spawn(move || {
        let _ = pump(&mut input, &mut towards);
        towards.shutdown(Shutdown::Write)
    })?;
    // Either side may leave without a goodbye, and that is theirs to mind.
    let _ = pump(&mut server, &mut output).and(server.shutdown(Shutdown::Both));
    Ok(())
}
