//! One packet socket for all the hub's interfaces: a shared ring in, `sendmmsg` out.
#![allow(unsafe_code)]

use std::io;
use std::mem::{size_of, zeroed};
use std::num::NonZeroUsize;
use std::os::fd::{AsFd, AsRawFd, BorrowedFd, OwnedFd};
use std::ptr::NonNull;
use std::sync::atomic::{AtomicU32, Ordering};

use nix::errno::Errno;
use nix::sys::mman::{MapFlags, ProtFlags, mmap, munmap};

use super::packet::VIRTIO_HEADER;
use crate::host::{Result, Step};

/// The most frames in one system call.
pub(super) const BATCH: usize = 32;
const FRAME_SIZE: usize = 2048;
const FRAMES_PER_BLOCK: usize = 32;
/// Several times the largest window that TCP sends in one go.
pub(super) const FRAMES: usize = 16_384;
const RING_SIZE: usize = FRAMES * FRAME_SIZE;
/// Where a frame's `sockaddr_ll` is.
const ADDRESS_OFFSET: usize = size_of::<libc::tpacket2_hdr>().next_multiple_of(libc::TPACKET_ALIGNMENT);
const IPV4: u16 = (libc::ETH_P_IP as u16).to_be();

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
    next: usize,
}

// SAFETY: the mapping belongs to this value alone, and no thread has a part in it.
unsafe impl Send for PacketSocket {}

fn set_option<T>(socket: &OwnedFd, option: libc::c_int, value: &T) -> nix::Result<()> {
    // SAFETY: the pointer and the length are those of `value`.
    let status = unsafe {
        libc::setsockopt(
            socket.as_raw_fd(),
            libc::SOL_PACKET,
            option,
            std::ptr::from_ref(value).cast(),
            size_of::<T>() as _,
        )
    };
    Errno::result(status).map(drop)
}

fn address(port: u32) -> libc::sockaddr_ll {
    // SAFETY: the structure is plain numbers.
    let blank: libc::sockaddr_ll = unsafe { zeroed() };
    libc::sockaddr_ll {
        sll_family: libc::AF_PACKET as u16,
        sll_protocol: IPV4,
        sll_ifindex: port as i32,
        ..blank
    }
}

impl PacketSocket {
    pub fn new(socket: OwnedFd) -> Result<Self> {
        let request = libc::tpacket_req {
            tp_block_size: (FRAME_SIZE * FRAMES_PER_BLOCK) as u32,
            tp_block_nr: (FRAMES / FRAMES_PER_BLOCK) as u32,
            tp_frame_size: FRAME_SIZE as u32,
            tp_frame_nr: FRAMES as u32,
        };
        // Version 3 hands frames over by the block, up to a millisecond late.
        set_option(&socket, libc::PACKET_VERSION, &(libc::tpacket_versions::TPACKET_V2 as libc::c_int))
            .and_then(|()| set_option(&socket, libc::PACKET_VNET_HDR, &1_i32))
            .and_then(|()| set_option(&socket, libc::PACKET_QDISC_BYPASS, &1_i32))
            .and_then(|()| set_option(&socket, libc::PACKET_RX_RING, &request))
            .step("set up the packet ring")?;
        let length = NonZeroUsize::new(RING_SIZE).expect("the ring has a size");
        // SAFETY: a new mapping at an address of the kernel's choosing overlaps nothing.
        let ring = unsafe {
            mmap(None, length, ProtFlags::PROT_READ | ProtFlags::PROT_WRITE, MapFlags::MAP_SHARED, &socket, 0)
        };
        let this = Self { ring: ring.step("map the packet ring")?.cast(), socket, next: 0 };

        let every_port = address(0);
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
        // SAFETY: `next` is below `FRAMES`, so the offset is inside the mapping.
        unsafe { self.ring.add(self.next * FRAME_SIZE) }
    }

    /// The word by which the kernel and we hand the next frame to each other.
    fn status(&self) -> &AtomicU32 {
        // SAFETY: a frame starts with its status, aligned, and the mapping lives as long as `self`.
        unsafe { self.frame().cast().as_ref() }
    }

    pub fn has_arrival(&self) -> bool {
        self.status().load(Ordering::Acquire) & libc::TP_STATUS_USER != 0
    }

    /// Shows `take` the next frame, if there is one, and gives it back to the kernel.
    pub fn receive<T>(&mut self, take: impl FnOnce(Arrival<'_>) -> T) -> Option<T> {
        if !self.has_arrival() {
            return None;
        }
        // SAFETY: the frame is ours until its status is reset, and the kernel has filled in a header
        // and an address at these aligned offsets.
        let (header, from, frame) = unsafe {
            let frame = self.frame();
            let from = frame.add(ADDRESS_OFFSET).cast::<libc::sockaddr_ll>().read();
            (
                frame.cast::<libc::tpacket2_hdr>().read(),
                from,
                std::slice::from_raw_parts(frame.as_ptr(), FRAME_SIZE),
            )
        };
        let start = usize::from(header.tp_mac);
        let taken = take(Arrival {
            port: from.sll_ifindex as u32,
            stamp: u64::from(header.tp_sec) * 1_000_000_000 + u64::from(header.tp_nsec),
            bytes: &frame[start - VIRTIO_HEADER..start + header.tp_snaplen as usize],
        });
        self.status().store(libc::TP_STATUS_KERNEL, Ordering::Release);
        self.next = (self.next + 1) % FRAMES;
        Some(taken)
    }

    /// Sends up to [`BATCH`] frames, each to its port, and returns how many the kernel refused.
    pub fn send<'a>(&self, frames: impl Iterator<Item = (u32, &'a [u8])>) -> u64 {
        // SAFETY: these structures are plain numbers and pointers, for which zero is a value.
        let (mut parts, mut messages): ([(libc::sockaddr_ll, libc::iovec); BATCH], [libc::mmsghdr; BATCH]) =
            unsafe { zeroed() };
        let mut count = 0;
        for (((to, data), message), (port, frame)) in parts.iter_mut().zip(&mut messages).zip(frames) {
            (*to, *data) = (
                address(port),
                libc::iovec { iov_base: frame.as_ptr().cast_mut().cast(), iov_len: frame.len() },
            );
            let header = &mut message.msg_hdr;
            (header.msg_name, header.msg_namelen) =
                (std::ptr::from_mut(to).cast(), size_of::<libc::sockaddr_ll>() as _);
            (header.msg_iov, header.msg_iovlen) = (data, 1);
            count += 1;
        }
        let (mut next, mut refused) = (0, 0);
        while next < count {
            let rest = &mut messages[next..count];
            // SAFETY: each message points into `parts` and at a frame, all of which outlive the call.
            let sent = unsafe {
                libc::sendmmsg(
                    self.socket.as_raw_fd(),
                    rest.as_mut_ptr(),
                    rest.len() as _,
                    libc::MSG_DONTWAIT as _,
                )
            };
            // The call stops at the first frame that fails. That one is not tried again: the kernel
            // has dropped it, and a retry could only deliver it out of its time.
            let sent = sent.max(0) as usize;
            let failed = usize::from(sent < rest.len());
            (next, refused) = (next + sent + failed, refused + failed as u64);
        }
        refused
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

impl Drop for PacketSocket {
    fn drop(&mut self) {
        // SAFETY: this is the mapping made in `new`, and no reference into it outlives a call.
        let _ = unsafe { munmap(self.ring.cast(), RING_SIZE) };
    }
}
