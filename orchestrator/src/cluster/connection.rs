//! A sealed TCP connection that carries whole messages, each with some bytes attached.

use std::io::{self, BufReader, Read, Write};
use std::net::{Shutdown, TcpStream};
use std::sync::{Arc, Mutex, PoisonError};

use serde::Serialize;
use serde::de::DeserializeOwned;
use testbed_engine::core::SILENCE;
use testbed_host::secret::{Key, Secret, TAG, random};

/// Until the other end has shown that it has the secret, it may send only this much.
const FIRST_FRAME: usize = 4096;

pub(super) struct Incoming {
    stream: BufReader<TcpStream>,
    key: Key,
    received: u64,
}

/// Clones share the connection, and their messages do not mix.
#[derive(Clone)]
pub(super) struct Outgoing(Arc<(TcpStream, Key, Mutex<u64>)>);

/// Both ends call this. Each adds a random number to the keys, so that nothing recorded can be played again.
pub(super) fn open(
    mut stream: TcpStream,
    secret: &Secret,
    is_agent: bool,
) -> io::Result<(Incoming, Outgoing)> {
    stream.set_nodelay(true)?;
    stream.set_read_timeout(Some(SILENCE))?;
    stream.set_write_timeout(Some(SILENCE))?;
    let ours = random::<16>();
    let mut theirs = [0; 16];
    stream.write_all(&ours)?;
    stream.read_exact(&mut theirs)?;
    let key = |from_agent: bool, first: &[u8], second: &[u8]| {
        secret.key(&[&[u8::from(from_agent)], first, second].concat())
    };
    let incoming = Incoming {
        stream: BufReader::new(stream.try_clone()?),
        key: key(!is_agent, &theirs, &ours),
        received: 0,
    };
    Ok((incoming, Outgoing(Arc::new((stream, key(is_agent, &ours, &theirs), Mutex::new(0))))))
}

impl Outgoing {
    /// A failure closes the connection, so whoever reads it hears of that too.
    pub fn send(&self, message: &impl Serialize, attached: &[u8]) -> bool {
        let (stream, key, sent) = &*self.0;
        let json = serde_json::to_vec(message).expect("a message is plain data");
        let [whole, first] =
            [4 + json.len() + attached.len() + TAG, json.len()].map(|length| (length as u32).to_le_bytes());
        let mut frame = [&whole[..], &first, &json, attached].concat();
        let mut sent = sent.lock().unwrap_or_else(PoisonError::into_inner);
        key.seal(*sent, &mut frame, 4);
        *sent += 1;
        (&*stream).write_all(&frame).inspect_err(|_| self.close()).is_ok()
    }

    pub fn close(&self) {
        // The call fails only if the connection is closed already.
        let _ = self.0.0.shutdown(Shutdown::Both);
    }
}

impl Incoming {
    pub fn receive<T: DeserializeOwned>(&mut self) -> io::Result<(T, Vec<u8>)> {
        let unsealed = || io::Error::new(io::ErrorKind::InvalidData, "a message lacked the run's secret");
        let mut length = [0; 4];
        let mut frame = Vec::new();
        self.stream.read_exact(&mut length)?;
        let length = u32::from_le_bytes(length) as usize;
        if self.received == 0 && length > FIRST_FRAME {
            return Err(unsealed());
        }
        if (&mut self.stream).take(length as u64).read_to_end(&mut frame)? < length {
            return Err(io::ErrorKind::UnexpectedEof.into());
        }
        let plain = self.key.open(self.received, &mut frame).and_then(<[u8]>::split_first_chunk);
        let parts =
            plain.and_then(|(&first, rest)| rest.split_at_checked(u32::from_le_bytes(first) as usize));
        let (json, attached) = parts.ok_or_else(unsealed)?;
        self.received += 1;
        Ok((serde_json::from_slice(json)?, attached.to_vec()))
    }
}

#[cfg(test)]
mod tests {
    use std::net::TcpListener;

    use super::*;

    #[test]
    fn only_a_holder_of_the_secret_is_heard() {
        let secret = Secret::random();
        let listener = TcpListener::bind("127.0.0.1:0").unwrap();
        let [friend, stranger] = [secret.clone(), Secret::random()].map(|theirs| {
            let stream = TcpStream::connect(listener.local_addr().unwrap()).unwrap();
            std::thread::spawn(move || open(stream, &theirs, true).unwrap().1.send(&"hello", b"more"));
            open(listener.accept().unwrap().0, &secret, false).unwrap().0.receive::<String>()
        });
        assert_eq!(friend.unwrap(), ("hello".to_owned(), b"more".to_vec()));
        assert_eq!(stranger.unwrap_err().kind(), io::ErrorKind::InvalidData);
    }
}
