//! Has the kernel cut what a node sends into wire-sized packets before they leave it, but for the TCP
//! aggregates that the core can cut itself.
//!
//! Else one drop in the model would take dozens of packets. TCP still works on large buffers, as on any
//! host, which costs less than half as much as one segment at a time.
#![allow(unsafe_code)]

use std::os::fd::AsRawFd;
use std::os::unix::net::UnixDatagram;
use std::sync::OnceLock;

use nix::errno::Errno;

const GET_STRINGS: u32 = 0x1b;
const SET_FEATURES: u32 = 0x3b;
/// The set of strings that names the features, in the order of their bits.
const FEATURE_NAMES: u32 = 4;
const NAME_WORDS: usize = 8;
/// Kernels have 64 at most.
const MAX_FEATURES: usize = 512;

/// Makes an ethtool request of an interface. `words` must have room for the kernel's answer.
fn ethtool(interface: &str, words: &mut [u32]) -> std::io::Result<()> {
    let socket = UnixDatagram::unbound()?;
    // SAFETY: the structure is plain numbers and a pointer, for which zero is a value.
    let mut request: libc::ifreq = unsafe { std::mem::zeroed() };
    for (to, byte) in request.ifr_name.iter_mut().zip(interface.bytes()) {
        *to = byte as libc::c_char;
    }
    request.ifr_ifru.ifru_data = words.as_mut_ptr().cast();
    // SAFETY: the request and the words that it points at outlive the call.
    Errno::result(unsafe { libc::ioctl(socket.as_raw_fd(), libc::SIOCETHTOOL as _, &raw mut request) })?;
    Ok(())
}

fn is_unwanted(name: &[u32], keeps_tcp: bool) -> bool {
    let bytes: Vec<_> =
        name.iter().flat_map(|word| word.to_ne_bytes()).take_while(|&byte| byte != 0).collect();
    let is_kept = bytes == b"tx-generic-segmentation" || (keeps_tcp && bytes == b"tx-tcp-segmentation");
    bytes == b"tx-gso-list" || (bytes.ends_with(b"-segmentation") && !is_kept)
}

/// The requests without TCP's aggregates, and with them. They are the same for all interfaces.
fn requests() -> std::io::Result<&'static [Vec<u32>; 2]> {
    static KNOWN: OnceLock<[Vec<u32>; 2]> = OnceLock::new();
    if let Some(known) = KNOWN.get() {
        return Ok(known);
    }
    let mut answer = vec![0; 3 + MAX_FEATURES * NAME_WORDS];
    answer[..2].copy_from_slice(&[GET_STRINGS, FEATURE_NAMES]);
    ethtool("lo", &mut answer)?;
    let names: Vec<_> = answer[3..].chunks(NAME_WORDS).take(answer[2] as usize).collect();
    let request = |keeps_tcp| {
        // For each 32 features: those to change, and their new values.
        let changes = names.chunks(32).flat_map(|block| {
            let unwanted = block.iter().enumerate().filter(|(_, name)| is_unwanted(name, keeps_tcp));
            [unwanted.map(|(bit, _)| 1 << bit).sum(), 0]
        });
        [SET_FEATURES, names.len().div_ceil(32) as u32].into_iter().chain(changes).collect()
    };
    Ok(KNOWN.get_or_init(|| [false, true].map(request)))
}

/// For the keeper, so that its inits need not each ask the kernel. Should it fail, they do, and say why.
pub(crate) fn prepare() {
    let _ = requests();
}

/// Acts in the caller's network namespace.
pub(super) fn switch_off(keeps_tcp: bool) -> std::io::Result<()> {
    ethtool("eth0", &mut requests()?[usize::from(keeps_tcp)].clone())
}
