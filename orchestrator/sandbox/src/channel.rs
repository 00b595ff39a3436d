//! Whole messages, with descriptors, between processes.
#![allow(unsafe_code)]

use std::cell::RefCell;
use std::fs::File;
use std::io::{self, IoSlice, IoSliceMut};
use std::os::fd::{AsFd, AsRawFd, BorrowedFd, FromRawFd, OwnedFd, RawFd};
use std::os::unix::fs::FileExt;

use nix::errno::Errno;
use nix::fcntl::{FcntlArg, fcntl};
use nix::sys::memfd::{MFdFlags, memfd_create};
use nix::sys::socket::{
    self, AddressFamily, ControlMessage, ControlMessageOwned, MsgFlags, SockFlag, SockType,
};
use serde::Serialize;
use serde::de::DeserializeOwned;
use tokio::io::Interest;
use tokio::io::unix::AsyncFd;

/// A message and the descriptors that came with it, or `None` once the other end has closed.
type Received<T> = io::Result<Option<(T, Vec<OwnedFd>)>>;

/// A message must fit the socket's buffer, so a longer one than this travels in a file in memory.
const LONGEST_DATAGRAM: usize = 64 * 1024;
const LONGEST_MESSAGE: u64 = 256 << 20;
/// What is sent in its place. No JSON is like it.
const IN_LAST_DESCRIPTOR: &[u8] = b"@";

/// A connected `SOCK_SEQPACKET` socket that carries JSON.
#[derive(Debug)]
pub struct Channel(OwnedFd);

impl Channel {
    pub fn pair() -> nix::Result<(Self, Self)> {
        let (a, b) =
            socket::socketpair(AddressFamily::Unix, SockType::SeqPacket, None, SockFlag::SOCK_CLOEXEC)?;
        Ok((Self(a), Self(b)))
    }

    /// Takes the next connection of a listening socket.
    pub fn accept(listener: &impl AsRawFd) -> nix::Result<Self> {
        let fd = socket::accept4(listener.as_raw_fd(), SockFlag::SOCK_CLOEXEC)?;
        // SAFETY: the kernel has just made this descriptor, and nothing else knows it.
        Ok(Self(unsafe { OwnedFd::from_raw_fd(fd) }))
    }

    pub fn send(&self, message: &impl Serialize, fds: &[BorrowedFd<'_>]) -> io::Result<()> {
        let bytes = serde_json::to_vec(message)?;
        let parcel = (bytes.len() > LONGEST_DATAGRAM).then(|| wrap(&bytes)).transpose()?;
        let bytes = if parcel.is_some() { IN_LAST_DESCRIPTOR } else { &bytes };
        let fds: Vec<_> =
            fds.iter().map(AsRawFd::as_raw_fd).chain(parcel.as_ref().map(AsRawFd::as_raw_fd)).collect();
        let rights = [ControlMessage::ScmRights(&fds)];
        let control = &rights[..usize::from(!fds.is_empty())];
        retry(|| {
            socket::sendmsg::<()>(
                self.as_raw_fd(),
                &[IoSlice::new(bytes)],
                control,
                MsgFlags::MSG_NOSIGNAL,
                None,
            )
        })
        .map_err(name_timeout)?;
        Ok(())
    }

    pub fn receive<T: DeserializeOwned>(&self) -> Received<T> {
        self.receive_with(MsgFlags::empty()).map_err(name_timeout)
    }

    /// Registers the channel with the runtime, for [`Self::receive_async`].
    pub fn watch(self) -> io::Result<AsyncFd<Self>> {
        // SAFETY: a channel owns its descriptor, and never changes or closes it before it is dropped.
        Ok(unsafe { AsyncFd::register_with_interest(self, Interest::READABLE) }?)
    }

    pub async fn receive_async<T: DeserializeOwned>(channel: &AsyncFd<Self>) -> Received<T> {
        channel.async_io(Interest::READABLE, |channel| channel.receive_with(MsgFlags::MSG_DONTWAIT)).await
    }

    fn receive_with<T: DeserializeOwned>(&self, flags: MsgFlags) -> Received<T> {
        thread_local! {
            /// An init inherits the keeper's, and comes to own no more of it than it has used.
            static BUFFER: RefCell<Vec<u8>> = RefCell::new(vec![0; LONGEST_DATAGRAM]);
        }
        BUFFER.with_borrow_mut(|buffer| {
            let mut receive = || self.receive_into(buffer, flags);
            // A peer that closed without reading everything is reported once, ahead of what it sent.
            let (length, mut fds) = retry(|| {
                receive().or_else(|error| if error == Errno::ECONNRESET { receive() } else { Err(error) })
            })?;
            let message = match &buffer[..length] {
                [] => return Ok(None),
                IN_LAST_DESCRIPTOR => {
                    serde_json::from_slice(&unwrap(&fds.pop().ok_or(io::ErrorKind::InvalidData)?.into())?)
                }
                bytes => serde_json::from_slice(bytes),
            };
            Ok(Some((message?, fds)))
        })
    }

    /// Returns the message's length, and its descriptors.
    fn receive_into(&self, buffer: &mut [u8], flags: MsgFlags) -> nix::Result<(usize, Vec<OwnedFd>)> {
        let mut slices = [IoSliceMut::new(buffer)];
        let mut control = nix::cmsg_space!([RawFd; 4]);
        let flags = flags | MsgFlags::MSG_CMSG_CLOEXEC;
        let message = socket::recvmsg::<()>(self.as_raw_fd(), &mut slices, Some(&mut control), flags)?;
        let mut fds = Vec::new();
        for control in message.cmsgs()? {
            if let ControlMessageOwned::ScmRights(received) = control {
                // SAFETY: the kernel has just made these descriptors, and nothing else knows them.
                fds.extend(received.into_iter().map(|fd| unsafe { OwnedFd::from_raw_fd(fd) }));
            }
        }
        Ok((message.bytes, fds))
    }

    /// Lets the other end see the end of the channel, whoever else holds this one.
    pub fn shut_down(&self) {
        // The call fails only if the other end has gone already.
        let _ = socket::shutdown(self.as_raw_fd(), socket::Shutdown::Both);
    }
}

fn wrap(message: &[u8]) -> io::Result<File> {
    let parcel = File::from(memfd_create(c"message", MFdFlags::MFD_CLOEXEC)?);
    parcel.write_all_at(message, 0).map(|()| parcel)
}

fn unwrap(parcel: &File) -> io::Result<Vec<u8>> {
    // Only a file in memory has seals. To read any other that a client sent could take for ever.
    fcntl(parcel, FcntlArg::F_GET_SEALS)?;
    let mut message = vec![0; parcel.metadata()?.len().min(LONGEST_MESSAGE) as usize];
    parcel.read_exact_at(&mut message, 0).map(|()| message)
}

/// A call that waits gives up only at the socket's time limit.
fn name_timeout(error: impl Into<io::Error>) -> io::Error {
    match error.into() {
        error if error.kind() == io::ErrorKind::WouldBlock => {
            io::Error::new(io::ErrorKind::TimedOut, "the process has stopped answering")
        }
        error => error,
    }
}

fn retry<T>(mut call: impl FnMut() -> nix::Result<T>) -> nix::Result<T> {
    loop {
        match call() {
            Err(Errno::EINTR) => {}
            result => return result,
        }
    }
}

impl From<OwnedFd> for Channel {
    fn from(socket: OwnedFd) -> Self {
        Self(socket)
    }
}

impl From<Channel> for OwnedFd {
    fn from(channel: Channel) -> Self {
        channel.0
    }
}

impl AsFd for Channel {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.0.as_fd()
    }
}

impl AsRawFd for Channel {
    fn as_raw_fd(&self) -> RawFd {
        self.0.as_raw_fd()
    }
}
