//! Requests to the kernel's routing subsystem, one at a time, in the namespace of the socket.
//!
//! The messages are rtnetlink's. Its connection needs an async runtime, which a node's init lacks.

use std::io;
use std::net::Ipv4Addr;
use std::os::fd::{AsRawFd, BorrowedFd, OwnedFd};

use nix::sys::socket::{self, AddressFamily, MsgFlags, SockFlag, SockProtocol, SockType};
use rtnetlink::packet_core::{
    NLM_F_ACK, NLM_F_CREATE, NLM_F_REPLACE, NLM_F_REQUEST, NetlinkMessage, NetlinkPayload,
};
use rtnetlink::packet_route::link::{
    AfSpecInet6, AfSpecUnspec, In6AddrGenMode, InfoData, InfoKind, InfoVeth, LinkAttribute,
};
use rtnetlink::packet_route::neighbour::{
    NeighbourAddress, NeighbourAttribute, NeighbourMessage, NeighbourState,
};
use rtnetlink::packet_route::route::{RouteAttribute, RouteMetric};
use rtnetlink::packet_route::{self, RouteNetlinkMessage};
use rtnetlink::{AddressMessageBuilder, LinkMessageBuilder, LinkUnspec, LinkVeth, RouteMessageBuilder};

pub type Mac = [u8; 6];

/// Every cable has these two addresses, so that no address is ever resolved.
pub const NODE_MAC: Mac = [2, 0, 0, 0, 0, 1];
pub const GATEWAY_MAC: Mac = [2, 0, 0, 0, 0, 2];

/// One end of a veth pair.
pub struct End<'a> {
    pub name: &'a str,
    pub index: u32,
    pub mac: Option<Mac>,
}

pub struct Netlink(OwnedFd);

impl Netlink {
    /// A socket for the calling thread's network namespace.
    pub fn open() -> nix::Result<Self> {
        socket::socket(
            AddressFamily::Netlink,
            SockType::Raw,
            SockFlag::SOCK_CLOEXEC,
            SockProtocol::NetlinkRoute,
        )
        .map(Self)
    }

    /// Sends a request and returns the replies that come before its acknowledgement.
    pub fn request(&self, request: RouteNetlinkMessage, flags: u16) -> io::Result<Vec<RouteNetlinkMessage>> {
        let mut message = NetlinkMessage::from(request);
        message.header.flags = NLM_F_REQUEST | NLM_F_ACK | flags;
        message.finalize();
        let mut bytes = vec![0; message.buffer_len()];
        message.serialize(&mut bytes);
        socket::send(self.0.as_raw_fd(), &bytes, MsgFlags::empty())?;

        let mut replies = Vec::new();
        loop {
            bytes.resize(
                socket::recv(self.0.as_raw_fd(), &mut [], MsgFlags::MSG_PEEK | MsgFlags::MSG_TRUNC)?,
                0,
            );
            socket::recv(self.0.as_raw_fd(), &mut bytes, MsgFlags::empty())?;
            let mut rest = &bytes[..];
            while !rest.is_empty() {
                let reply =
                    NetlinkMessage::<RouteNetlinkMessage>::deserialize(rest).map_err(io::Error::other)?;
                rest = rest.get((reply.header.length as usize).next_multiple_of(4)..).unwrap_or_default();
                match reply.payload {
                    NetlinkPayload::InnerMessage(inner) => replies.push(inner),
                    NetlinkPayload::Error(error) if error.code.is_some() => return Err(error.to_io()),
                    _ => return Ok(replies),
                }
            }
        }
    }

    fn create(&self, request: RouteNetlinkMessage) -> io::Result<()> {
        self.request(request, NLM_F_CREATE | NLM_F_REPLACE).map(drop)
    }

    /// Makes a veth pair. `near` is up in this namespace; `far` is down in `far_namespace`.
    pub fn add_veth(&self, near: &End<'_>, far: &End<'_>, far_namespace: BorrowedFd<'_>) -> io::Result<()> {
        fn describe<T>(link: LinkMessageBuilder<T>, end: &End<'_>) -> LinkMessageBuilder<T> {
            // One segment at a time: with offloads, a single drop would take dozens of packets.
            let settings =
                [LinkAttribute::GsoMaxSegs(1), LinkAttribute::NumTxQueues(1), LinkAttribute::NumRxQueues(1)];
            let address = end.mac.map(|mac| LinkAttribute::Address(mac.into()));
            settings
                .into_iter()
                .chain(address)
                .fold(link.name(end.name).index(end.index), LinkMessageBuilder::append_extra_attribute)
        }
        let far = describe(LinkMessageBuilder::<LinkUnspec>::new(), far)
            .setns_by_fd(far_namespace.as_raw_fd())
            .build();
        let near = describe(LinkMessageBuilder::<LinkVeth>::new_with_info_kind(InfoKind::Veth), near);
        self.create(RouteNetlinkMessage::NewLink(
            near.set_info_data(InfoData::Veth(InfoVeth::Peer(far))).up().build(),
        ))
    }

    pub fn set_up(&self, index: u32) -> io::Result<()> {
        self.request(RouteNetlinkMessage::SetLink(LinkUnspec::new_with_index(index).up().build()), 0)
            .map(drop)
    }

    /// Keeps an interface from giving itself an IPv6 address, and from the chatter that goes with one.
    pub fn silence_ipv6(&self, index: u32) -> io::Result<()> {
        let mode = AfSpecUnspec::Inet6(vec![AfSpecInet6::AddrGenMode(In6AddrGenMode::None)]);
        let link =
            LinkUnspec::new_with_index(index).append_extra_attribute(LinkAttribute::AfSpecUnspec(vec![mode]));
        match self.request(RouteNetlinkMessage::SetLink(link.build()), 0) {
            Err(error) if error.raw_os_error() != Some(libc::EAFNOSUPPORT) => Err(error),
            _ => Ok(()),
        }
    }

    pub fn add_address(&self, index: u32, address: Ipv4Addr) -> io::Result<()> {
        self.create(RouteNetlinkMessage::NewAddress(
            AddressMessageBuilder::<Ipv4Addr>::new().index(index).address(address, 32).build(),
        ))
    }

    /// A permanent entry does not count against the neighbour table that all namespaces share.
    pub fn add_neighbour(&self, index: u32, address: Ipv4Addr, mac: Mac) -> io::Result<()> {
        let mut neighbour = NeighbourMessage::default();
        neighbour.header.family = packet_route::AddressFamily::Inet;
        neighbour.header.ifindex = index;
        neighbour.header.state = NeighbourState::Permanent;
        neighbour.attributes = vec![
            NeighbourAttribute::Destination(NeighbourAddress::Inet(address)),
            NeighbourAttribute::LinkLayerAddress(mac.into()),
        ];
        self.create(RouteNetlinkMessage::NewNeighbour(neighbour))
    }

    /// Adds or replaces a route through `gateway` on interface `index`.
    pub fn set_route(
        &self,
        (prefix, length): (Ipv4Addr, u8),
        index: u32,
        gateway: Ipv4Addr,
        congestion_control: Option<&str>,
    ) -> io::Result<()> {
        let route = RouteMessageBuilder::<Ipv4Addr>::new().destination_prefix(prefix, length);
        let mut route = route.gateway(gateway).output_interface(index).onlink().build();
        route.attributes.extend(
            congestion_control
                .map(|name| RouteAttribute::Metrics(vec![RouteMetric::CcAlgo(name.to_owned())])),
        );
        self.create(RouteNetlinkMessage::NewRoute(route))
    }
}
