//! Packet sockets for all the hub's interfaces: shared rings in, `sendmmsg` out.
#![allow(unsafe_code)]

use std::io;
use std::mem::{size_of, zeroed};
use std::num::NonZeroUsize;
use std::os::fd::{AsFd, AsRawFd, BorrowedFd, OwnedFd, RawFd};
use std::ptr::NonNull;
use std::sync::atomic::{AtomicU32, Ordering};

use nix::errno::Errno;
use nix::poll::PollFd;
use nix::sys::mman::{MapFlags, ProtFlags, mmap, munmap};
use nix::sys::time::TimeSpec;
use testbed_host::{Result, Step};
use tokio::io::Interest;
use tokio::io::unix::AsyncFd;

use super::packet::{IP, LONGEST_FRAME, VIRTIO_HEADER};

/// The most frames in one system call.
pub(super) const BATCH: usize = 32;
/// `PACKET_IGNORE_OUTGOING`: what the hub itself sends is not shown.
const IGNORE_OUTGOING: libc::c_int = 23;
/// The guest kernel's own system call: `sendmmsg`, and if all was sent, `ppoll`.
const SEND_AND_WAIT: libc::c_long = 0x7e57;
const BLOCK_SIZE: usize = 1 << 16;
/// Several times the largest window that TCP sends in one go.
const RING_SIZE: usize = 32 << 20;
/// Where a frame's `sockaddr_ll` is.
const ADDRESS_OFFSET: usize = size_of::<libc::tpacket2_hdr>().next_multiple_of(libc::TPACKET_ALIGNMENT);

/// Which frames a socket takes. A ring's slots are all of one size, so each size needs a ring.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum FrameFilter {
    Everything,
    /// Frames that fit the wire.
    Packets,
    /// Frames that are longer than the wire allows.
    Aggregates,
}

impl FrameFilter {
    const fn slot_size(self) -> usize {
        if matches!(self, Self::Aggregates) { BLOCK_SIZE } else { 2048 }
    }

    pub const fn slots(self) -> usize {
        RING_SIZE / self.slot_size()
    }

    /// A classic BPF program that looks at a frame's length.
    fn filter(self) -> [libc::sock_filter; 4] {
        let step = |code: u32, jf, k| libc::sock_filter { code: code as u16, jt: 0, jf, k };
        let keep_if = |is_kept| step(libc::BPF_RET | libc::BPF_K, 0, if is_kept { u32::MAX } else { 0 });
        [
            step(libc::BPF_LD | libc::BPF_W | libc::BPF_LEN, 0, 0),
            step(libc::BPF_JMP | libc::BPF_JGT | libc::BPF_K, 1, (LONGEST_FRAME - VIRTIO_HEADER) as u32),
            keep_if(self != Self::Packets),
            keep_if(self != Self::Aggregates),
        ]
    }
}

/// A frame in the ring.
pub(super) struct Arrival<'a> {
    /// The index of the interface that it came in on.
    pub port: u32,
    /// When the kernel saw it, in nanoseconds on the real-time clock.
    pub stamp: u64,
    pub bytes: &'a [u8],
}

pub(super) struct PacketSocket {
    socket: OwnedFd,
    ring: NonNull<u8>,
    catch: FrameFilter,
    /// The offset of the next slot.
    next: usize,
}

// SAFETY: the mapping belongs to this value alone, and no thread has a part in it.
unsafe impl Send for PacketSocket {}

fn set_option<T>(socket: &OwnedFd, level: libc::c_int, option: libc::c_int, value: &T) -> nix::Result<()> {
    // SAFETY: the pointer and the length are those of `value`.
    let status = unsafe {
        libc::setsockopt(
            socket.as_raw_fd(),
            level,
            option,
            std::ptr::from_ref(value).cast(),
            size_of::<T>() as _,
        )
    };
    Errno::result(status).map(drop)
}

fn address(port: u32, protocol: u16) -> libc::sockaddr_ll {
    // SAFETY: the structure is plain numbers.
    let blank: libc::sockaddr_ll = unsafe { zeroed() };
    libc::sockaddr_ll {
        sll_family: libc::AF_PACKET as u16,
        sll_protocol: protocol.to_be(),
        sll_ifindex: port as i32,
        ..blank
    }
}

impl PacketSocket {
    pub fn new(socket: OwnedFd, catch: FrameFilter, takes_any_protocol: bool) -> Result<Self> {
        let request = libc::tpacket_req {
            tp_block_size: BLOCK_SIZE as u32,
            tp_block_nr: (RING_SIZE / BLOCK_SIZE) as u32,
            tp_frame_size: catch.slot_size() as u32,
            tp_frame_nr: catch.slots() as u32,
        };
        let mut filter = catch.filter();
        let program = libc::sock_fprog { len: filter.len() as u16, filter: filter.as_mut_ptr() };
        let set = |option, value: libc::c_int| set_option(&socket, libc::SOL_PACKET, option, &value);
        // Version 3 hands frames over by the block, up to a millisecond late.
        set(libc::PACKET_VERSION, libc::tpacket_versions::TPACKET_V2 as _)
            .and_then(|()| set(libc::PACKET_VNET_HDR, 1))
            .and_then(|()| set(libc::PACKET_QDISC_BYPASS, 1))
            .and_then(|()| set(IGNORE_OUTGOING, 1))
            .and_then(|()| set_option(&socket, libc::SOL_SOCKET, libc::SO_ATTACH_FILTER, &program))
            .and_then(|()| set_option(&socket, libc::SOL_PACKET, libc::PACKET_RX_RING, &request))
            .step("set up the packet ring")?;
        let length = NonZeroUsize::new(RING_SIZE).expect("the ring has a size");
        // SAFETY: a new mapping at an address of the kernel's choosing overlaps nothing.
        let ring = unsafe {
            mmap(None, length, ProtFlags::PROT_READ | ProtFlags::PROT_WRITE, MapFlags::MAP_SHARED, &socket, 0)
        };
        let this = Self { ring: ring.step("map the packet ring")?.cast(), socket, catch, next: 0 };

        let every_port = address(0, if takes_any_protocol { libc::ETH_P_ALL } else { libc::ETH_P_IP } as u16);
        // SAFETY: the pointer and the length are those of `every_port`.
        let status = unsafe {
            libc::bind(
                this.socket.as_raw_fd(),
                (&raw const every_port).cast(),
                size_of::<libc::sockaddr_ll>() as _,
            )
        };
        Errno::result(status).step("bind the packet socket")?;
        Ok(this)
    }

    fn frame(&self) -> NonNull<u8> {
        // SAFETY: `next` is below `RING_SIZE`, so the offset is inside the mapping.
        unsafe { self.ring.add(self.next) }
    }

    /// The word by which the kernel and we hand the next frame to each other.
    fn status(&self) -> &AtomicU32 {
        // SAFETY: a frame starts with its status, aligned, and the mapping lives as long as `self`.
        unsafe { self.frame().cast().as_ref() }
    }

    fn has_arrival(&self) -> bool {
        self.status().load(Ordering::Acquire) & libc::TP_STATUS_USER != 0
    }

    /// The next frame, if there is one.
    #[inline]
    pub fn peek(&self) -> Option<Arrival<'_>> {
        if !self.has_arrival() {
            return None;
        }
        // SAFETY: the slot is ours until its status is reset, which takes `&mut self`, and the kernel has
        // filled in a header and an address at these aligned offsets.
        let (header, from, slot) = unsafe {
            let slot = self.frame();
            let from = slot.add(ADDRESS_OFFSET).cast::<libc::sockaddr_ll>().read();
            (
                slot.cast::<libc::tpacket2_hdr>().read(),
                from,
                std::slice::from_raw_parts(slot.as_ptr(), self.catch.slot_size()),
            )
        };
        let start = usize::from(header.tp_mac);
        // A frame that did not fit its slot is cut short, but still longer than the wire allows.
        let length = VIRTIO_HEADER + header.tp_snaplen as usize;
        Some(Arrival {
            port: from.sll_ifindex as u32,
            stamp: u64::from(header.tp_sec) * 1_000_000_000 + u64::from(header.tp_nsec),
            bytes: &slot[start - VIRTIO_HEADER..][..length],
        })
    }

    /// Shows `take` the next frame, if there is one, and gives it back to the kernel.
    #[inline]
    pub fn receive<T>(&mut self, take: impl FnOnce(Arrival<'_>) -> T) -> Option<T> {
        let taken = take(self.peek()?);
        self.status().store(libc::TP_STATUS_KERNEL, Ordering::Release);
        self.next = (self.next + self.catch.slot_size()) % RING_SIZE;
        Some(taken)
    }

    /// Registers the socket with the runtime.
    pub fn watch(self) -> io::Result<AsyncFd<Self>> {
        // SAFETY: the socket owns its descriptor, and never changes or closes it before it is dropped.
        Ok(unsafe { AsyncFd::register_with_interest(self, Interest::READABLE) }?)
    }

    pub fn transmitter(&self) -> Result<Transmitter> {
        self.socket.try_clone().map(Transmitter).step("share the packet socket")
    }

    /// How many frames found the ring full since the last call.
    pub fn take_drops(&self) -> io::Result<u64> {
        let mut statistics = libc::tpacket_stats { tp_packets: 0, tp_drops: 0 };
        let mut length = size_of::<libc::tpacket_stats>() as libc::socklen_t;
        // SAFETY: the pointer and the length are those of `statistics`.
        let status = unsafe {
            libc::getsockopt(
                self.socket.as_raw_fd(),
                libc::SOL_PACKET,
                libc::PACKET_STATISTICS,
                (&raw mut statistics).cast(),
                &raw mut length,
            )
        };
        Errno::result(status)?;
        Ok(statistics.tp_drops.into())
    }
}

impl AsFd for PacketSocket {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.socket.as_fd()
    }
}

impl AsRawFd for PacketSocket {
    fn as_raw_fd(&self) -> RawFd {
        self.socket.as_raw_fd()
    }
}

impl Drop for PacketSocket {
    fn drop(&mut self) {
        // SAFETY: this is the mapping made in `new`, and no reference into it outlives a call.
        let _ = unsafe { munmap(self.ring.cast(), RING_SIZE) };
    }
}

/// The sending half of a packet socket. Threads may each have one.
pub(super) struct Transmitter(OwnedFd);

/// The arguments of a `ppoll`, for the guest kernel to make as part of a send.
pub(super) struct ThenWait<'a, 'fd> {
    pub fds: &'a mut [PollFd<'fd>],
    pub time: TimeSpec,
}

impl Transmitter {
    /// Sends up to [`BATCH`] frames, each to its port, and returns how many the kernel refused.
    pub fn send<'a>(&self, frames: impl Iterator<Item = (u32, &'a [u8])>) -> u64 {
        self.send_with(frames, |socket, messages, count| {
            // SAFETY: `send_with` vouches for the messages.
            unsafe { libc::sendmmsg(socket, messages, count as _, libc::MSG_DONTWAIT as _) }.into()
        })
    }

    /// Sends frames and then waits, in a guest. If a frame is refused, the call may return without waiting.
    pub fn send_and_wait<'a>(
        &self,
        frames: impl Iterator<Item = (u32, &'a [u8])>,
        ThenWait { fds, mut time }: ThenWait<'_, '_>,
    ) -> u64 {
        self.send_with(frames, |socket, messages, count| {
            // SAFETY: as above. `PollFd` and `TimeSpec` have the layout of the kernel's structures.
            unsafe {
                libc::syscall(
                    SEND_AND_WAIT,
                    socket,
                    messages,
                    count,
                    fds.as_mut_ptr(),
                    fds.len(),
                    &raw mut time,
                )
            }
        })
    }

    /// `call` gets so many messages, which are valid until it returns, and says how many have gone.
    /// It is made even for none.
    fn send_with<'a>(
        &self,
        frames: impl Iterator<Item = (u32, &'a [u8])>,
        mut call: impl FnMut(RawFd, *mut libc::mmsghdr, usize) -> libc::c_long,
    ) -> u64 {
        // SAFETY: these structures are plain numbers and pointers, for which zero is a value.
        let (mut parts, mut messages): ([(libc::sockaddr_ll, libc::iovec); BATCH], [libc::mmsghdr; BATCH]) =
            unsafe { zeroed() };
        let mut count = 0;
        for (((to, data), message), (port, frame)) in parts.iter_mut().zip(&mut messages).zip(frames) {
            *to = address(port, u16::from_be_bytes([frame[IP - 2], frame[IP - 1]]));
            *data = libc::iovec { iov_base: frame.as_ptr().cast_mut().cast(), iov_len: frame.len() };
            let header = &mut message.msg_hdr;
            header.msg_name = std::ptr::from_mut(to).cast();
            header.msg_namelen = size_of::<libc::sockaddr_ll>() as _;
            (header.msg_iov, header.msg_iovlen) = (data, 1);
            count += 1;
        }
        let (mut next, mut refused) = (0, 0);
        loop {
            let rest = &mut messages[next..count];
            let sent = call(self.0.as_raw_fd(), rest.as_mut_ptr(), rest.len());
            // The call stops at the first frame that fails. That one is not tried again: the kernel
            // has dropped it, and a retry could only deliver it out of its time.
            let sent = sent.max(0) as usize;
            let failed = usize::from(sent < rest.len());
            next = next + sent + failed;
            refused += failed as u64;
            if next == count {
                return refused;
            }
        }
    }
}
