//! The programs that the benchmarks run as nodes. Each goes on until it is stopped.

use std::io::{self, Read, Write};
use std::net::{Ipv4Addr, TcpListener, TcpStream, UdpSocket};
use std::time::{Duration, Instant};

use rand::{Rng, RngExt, SeedableRng};
use testbed_host::{Result, Step};
use testbed_model::plan::Stream;

const PORT: u16 = 9;
const BURST: u32 = 10;
/// The other nodes get this long to start, or their kernels would answer with errors.
const GRACE: Duration = Duration::from_secs(2);

#[derive(clap::Subcommand)]
pub enum Load {
    /// Send so many 64-byte datagrams a second to random peers, ten at a time, and read what comes
    Chatter { rate: f64 },
    /// Read one TCP stream
    Sink,
    /// Write to a sink
    Stream { to: String },
}

impl Load {
    pub fn run(self) -> Result<()> {
        let mut buffer = vec![0; 1 << 17];
        let work = || match self {
            Self::Chatter { rate } => chatter(rate),
            Self::Sink => {
                let listener = TcpListener::bind((Ipv4Addr::UNSPECIFIED, PORT))?;
                println!(r#"{{"event":"ready"}}"#);
                let (mut stream, _) = listener.accept()?;
                while stream.read(&mut buffer).is_ok_and(|length| length > 0) {}
                Ok(())
            }
            Self::Stream { to } => {
                let mut stream = TcpStream::connect((to, PORT))?;
                while stream.write_all(&buffer).is_ok() {}
                Ok(())
            }
        };
        // The addresses that these use mean something else on a real network.
        variable("TESTBED_NODE").and_then(|_| work()).step("load the network")
    }
}

fn variable(name: &str) -> io::Result<String> {
    std::env::var(name).map_err(|_| io::Error::other("this runs only as a node of a scenario"))
}

fn chatter(rate: f64) -> io::Result<()> {
    let peers = std::fs::read_to_string(variable("TESTBED_PEERS")?)?;
    let peers: Vec<Ipv4Addr> =
        peers.lines().filter_map(|line| line.split('\t').nth(1)?.parse().ok()).collect();
    let mut rng = Stream::seed_from_u64(variable("TESTBED_NODE_SEED")?.parse().map_err(io::Error::other)?);
    let socket = UdpSocket::bind((Ipv4Addr::UNSPECIFIED, PORT))?;
    socket.set_nonblocking(true)?;
    let period = Duration::try_from_secs_f64(f64::from(BURST) / rate).map_err(io::Error::other)?;
    let mut next = Instant::now() + GRACE + period.mul_f64(rng.random());
    loop {
        std::thread::sleep(next.saturating_duration_since(Instant::now()));
        next += period;
        for _ in 0..BURST {
            // This crate is not optimised, and a fairer draw would take the processors from the network under
            // test.
            socket.send_to(&[0; 64], (peers[rng.next_u32() as usize % peers.len()], PORT))?;
        }
        while socket.recv(&mut [0; 64]).is_ok() {}
    }
}
