//! Requests to the kernel's routing subsystem, one at a time, in the namespace of the socket.
//!
//! The messages are rtnetlink's. Its connection needs an async runtime, which a node's init lacks.

use std::io;
use std::net::{IpAddr, Ipv4Addr};
use std::os::fd::{AsRawFd, BorrowedFd, OwnedFd};
use std::time::{Duration, Instant};

use nix::sys::socket::{self, AddressFamily, MsgFlags, NetlinkAddr, SockFlag, SockProtocol, SockType};
use rtnetlink::packet_core::{
    NLM_F_ACK, NLM_F_CREATE, NLM_F_REPLACE, NLM_F_REQUEST, NLMSG_DONE, NLMSG_ERROR, NetlinkBuffer,
    NetlinkSerializable, NlasIterator,
};
use rtnetlink::packet_route::address::{AddressAttribute, AddressFlags, AddressMessage};
use rtnetlink::packet_route::link::{
    AfSpecInet6, AfSpecUnspec, In6AddrGenMode, InfoData, InfoKind, InfoVeth, LinkAttribute,
};
use rtnetlink::packet_route::neighbour::{
    NeighbourAddress, NeighbourAttribute, NeighbourMessage, NeighbourState,
};
use rtnetlink::packet_route::route::{RouteAttribute, RouteMetric, RouteType};
use rtnetlink::packet_route::rule::{RuleAction, RuleAttribute, RuleMessage};
use rtnetlink::packet_route::{self, RouteNetlinkMessage};
use rtnetlink::{LinkMessageBuilder, LinkUnspec, LinkVeth, RouteMessageBuilder};
use testbed_model::plan::address::{self, GATEWAY, Mac};

/// With its headers, an aggregate of this size fits a slot of the core's ring.
const LARGEST_AGGREGATE: u32 = 65_000;
pub const LOOPBACK: u32 = 1;
/// The size of `nlmsghdr`.
const HEADER: usize = 16;
/// The size of `ifinfomsg`.
const LINK_INFO: usize = 16;

/// The destinations that a route is for, and the table that it is in.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Prefix {
    pub table: u32,
    pub address: Ipv4Addr,
    pub length: u8,
}

impl Prefix {
    pub const MAIN_TABLE: u32 = 254;
    /// For the packets that a hub makes itself, where it also forwards.
    pub const HUBS_OWN_TABLE: u32 = 100;
    /// The emulated network.
    pub const NETWORK: Self = Self::new(address::NETWORK);

    pub const fn new((address, length): (Ipv4Addr, u8)) -> Self {
        Self { table: Self::MAIN_TABLE, address, length }
    }

    pub fn host(address: Ipv4Addr) -> Self {
        Self::new((address, 32))
    }

    pub fn in_table(self, table: u32) -> Self {
        Self { table, ..self }
    }

    fn route(self) -> RouteMessageBuilder<Ipv4Addr> {
        RouteMessageBuilder::<Ipv4Addr>::new()
            .table_id(self.table)
            .destination_prefix(self.address, self.length)
    }
}

/// A route of either version of IP.
pub struct Route<'a> {
    pub address: IpAddr,
    pub length: u8,
    pub table: u32,
    /// The interface that it leads out of.
    pub index: u32,
    pub via: Option<IpAddr>,
    pub congestion_control: Option<&'a str>,
}

impl Route<'_> {
    pub fn to_host(address: IpAddr, index: u32) -> Self {
        let length = if address.is_ipv4() { 32 } else { 128 };
        Self { address, length, table: Prefix::MAIN_TABLE, index, via: None, congestion_control: None }
    }
}

/// What the kernel says of an interface.
pub struct Link {
    pub index: u32,
    pub is_up: bool,
    is_operational: bool,
    pub mac: Mac,
}

impl Link {
    fn read(body: &[u8]) -> Option<Self> {
        let (info, attributes) = body.split_first_chunk::<LINK_INFO>()?;
        let [_, index, flags, _] = std::array::from_fn(|word| u32::from_ne_bytes(info.as_chunks().0[word]));
        let find = |kind| NlasIterator::new(attributes).flatten().find(|attribute| attribute.kind() == kind);
        Some(Self {
            index,
            is_up: flags & libc::IFF_UP as u32 != 0,
            is_operational: find(libc::IFLA_OPERSTATE)?.value() == [libc::IF_OPER_UP as u8],
            mac: find(libc::IFLA_ADDRESS)?.value().try_into().ok()?,
        })
    }
}

/// One end of a veth pair.
pub struct End<'a> {
    pub name: &'a str,
    pub index: u32,
    pub mac: Mac,
    pub mtu: Option<u32>,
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

    /// A socket for [`Self::next_link`].
    pub fn watch_links() -> nix::Result<Self> {
        let this = Self::open()?;
        socket::bind(this.0.as_raw_fd(), &NetlinkAddr::new(0, libc::RTMGRP_LINK as u32)).map(|()| this)
    }

    fn receive(&self) -> nix::Result<Vec<u8>> {
        let mut bytes =
            vec![0; socket::recv(self.0.as_raw_fd(), &mut [], MsgFlags::MSG_PEEK | MsgFlags::MSG_TRUNC)?];
        socket::recv(self.0.as_raw_fd(), &mut bytes, MsgFlags::empty()).map(|_| bytes)
    }

    /// Waits for news of an interface. There is none in a message of another kind, or if some were missed.
    pub fn next_link(&self) -> nix::Result<Option<Link>> {
        let bytes = match self.receive() {
            Err(nix::Error::ENOBUFS | nix::Error::EINTR) => return Ok(None),
            received => received?,
        };
        let message = NetlinkBuffer::new_checked(&bytes[..]).ok();
        let news = message.filter(|message| message.message_type() == libc::RTM_NEWLINK);
        Ok(news.and_then(|news| Link::read(news.payload())))
    }

    fn send(&self, kind: u16, flags: u16, body: &[u8]) -> nix::Result<()> {
        let mut bytes = vec![0; HEADER + body.len()];
        let mut request = NetlinkBuffer::new(&mut bytes);
        request.set_length((HEADER + body.len()) as u32);
        request.set_message_type(kind);
        request.set_flags(NLM_F_REQUEST | NLM_F_ACK | flags);
        request.payload_mut().copy_from_slice(body);
        socket::send(self.0.as_raw_fd(), &bytes, MsgFlags::empty()).map(drop)
    }

    /// Sends a message of type `kind`, and returns the type and body of each reply that comes
    /// before its acknowledgement.
    pub fn exchange(&self, kind: u16, flags: u16, body: &[u8]) -> io::Result<Vec<(u16, Vec<u8>)>> {
        self.send(kind, flags, body)?;
        let mut replies = Vec::new();
        loop {
            let bytes = self.receive()?;
            let mut rest = &bytes[..];
            while !rest.is_empty() {
                let reply = NetlinkBuffer::new_checked(rest).map_err(io::Error::other)?;
                rest = rest.get((reply.length() as usize).next_multiple_of(4)..).unwrap_or_default();
                match reply.message_type() {
                    NLMSG_ERROR | NLMSG_DONE => return outcome(reply.payload()).map(|()| replies),
                    kind => replies.push((kind, reply.payload().to_vec())),
                }
            }
        }
    }

    /// For a request whose only reply is its acknowledgement.
    fn request(&self, request: RouteNetlinkMessage, flags: u16) -> io::Result<()> {
        let mut body = vec![0; NetlinkSerializable::buffer_len(&request)];
        request.serialize(&mut body);
        self.send(NetlinkSerializable::message_type(&request), flags, &body)?;
        let mut start = [0; HEADER + size_of::<i32>()];
        socket::recv(self.0.as_raw_fd(), &mut start, MsgFlags::empty())?;
        outcome(&start[HEADER..])
    }

    fn create(&self, request: RouteNetlinkMessage) -> io::Result<()> {
        self.request(request, NLM_F_CREATE | NLM_F_REPLACE)
    }

    /// Makes a veth pair. `near` is up in this namespace; `far` is down in `far_namespace`.
    pub fn add_veth(&self, near: &End<'_>, far: &End<'_>, far_namespace: BorrowedFd<'_>) -> io::Result<()> {
        fn describe<T>(link: LinkMessageBuilder<T>, end: &End<'_>) -> LinkMessageBuilder<T> {
            let settings = [
                LinkAttribute::NumTxQueues(1),
                LinkAttribute::NumRxQueues(1),
                LinkAttribute::GsoMaxSize(LARGEST_AGGREGATE),
                LinkAttribute::Address(end.mac.into()),
            ];
            settings
                .into_iter()
                .chain(end.mtu.map(LinkAttribute::Mtu))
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
    }

    /// Linux notices a carrier in the background, which a busy host may put off. Until then the interface
    /// drops what is sent through it, and programs are told that it is not running. Newer kernels catch up
    /// as soon as they are asked.
    pub fn wait_until_operational(&self, index: u32) -> io::Result<()> {
        let question = [0, index, 0, 0].map(u32::to_ne_bytes);
        let is_operational =
            |(_, body): &(_, Vec<u8>)| Link::read(body).is_some_and(|link| link.is_operational);
        let deadline = Instant::now() + Duration::from_secs(60);
        while !self.exchange(libc::RTM_GETLINK, 0, question.as_flattened())?.iter().any(is_operational) {
            if Instant::now() > deadline {
                return Err(io::ErrorKind::TimedOut.into());
            }
            std::thread::sleep(Duration::from_millis(1));
        }
        Ok(())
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

    /// Adds an address without a route for its prefix, since no address is ever resolved.
    pub fn add_address(
        &self,
        index: u32,
        address: IpAddr,
        length: u8,
        broadcast: Option<Ipv4Addr>,
    ) -> io::Result<()> {
        let mut message = AddressMessage::default();
        message.header.family = family_of(address);
        message.header.index = index;
        message.header.prefix_len = length;
        // Without `Nodad` an IPv6 address could not be used for a second,
        // while the node listened for another that has it.
        let flags = AddressFlags::Noprefixroute
            | if address.is_ipv6() { AddressFlags::Nodad } else { AddressFlags::empty() };
        message.attributes = vec![AddressAttribute::Local(address), AddressAttribute::Flags(flags)];
        message.attributes.extend(broadcast.map(AddressAttribute::Broadcast));
        self.create(RouteNetlinkMessage::NewAddress(message))
    }

    /// Says who is at the other end of an interface.
    pub fn add_neighbour(&self, index: u32, mac: Mac) -> io::Result<()> {
        self.set_neighbour(index, GATEWAY.into(), mac)
    }

    /// A permanent entry does not count against the neighbour table that all namespaces share.
    pub fn set_neighbour(&self, index: u32, address: IpAddr, mac: Mac) -> io::Result<()> {
        let mut neighbour = NeighbourMessage::default();
        neighbour.header.family = family_of(address);
        neighbour.header.ifindex = index;
        neighbour.header.state = NeighbourState::Permanent;
        let address = match address {
            IpAddr::V4(address) => NeighbourAddress::Inet(address),
            IpAddr::V6(address) => NeighbourAddress::Inet6(address),
        };
        neighbour.attributes =
            vec![NeighbourAttribute::Destination(address), NeighbourAttribute::LinkLayerAddress(mac.into())];
        self.create(RouteNetlinkMessage::NewNeighbour(neighbour))
    }

    /// Has TCP over IPv4 fail at once where only the default route would take it.
    pub fn refuse_tcp_by_default_route(&self) -> io::Result<()> {
        let all_but_default =
            vec![RuleAttribute::Table(Prefix::MAIN_TABLE), RuleAttribute::SuppressPrefixLen(0)];
        let rules = [(RuleAction::ToTable, all_but_default), (RuleAction::Unreachable, Vec::new())];
        // Just ahead of the rule for the main table, so that a program's own come first.
        (32_764..).zip(rules).try_for_each(|(priority, (action, attributes))| {
            let mut rule = RuleMessage::default();
            rule.header.family = packet_route::AddressFamily::Inet;
            rule.header.action = action;
            rule.attributes = attributes;
            rule.attributes.extend([
                RuleAttribute::Priority(priority),
                RuleAttribute::IpProtocol(packet_route::IpProtocol::Tcp),
            ]);
            self.create(RouteNetlinkMessage::NewRule(rule))
        })
    }

    /// Has packets that come in on the interface `name` routed by `table`, or stops that.
    pub fn set_rule(&self, name: &str, table: u32, is_on: bool) -> io::Result<()> {
        let mut rule = RuleMessage::default();
        rule.header.family = packet_route::AddressFamily::Inet;
        rule.header.action = RuleAction::ToTable;
        rule.attributes = vec![
            RuleAttribute::Priority(1),
            RuleAttribute::Iifname(name.to_owned()),
            RuleAttribute::Table(table),
        ];
        if is_on {
            self.create(RouteNetlinkMessage::NewRule(rule))
        } else {
            self.request(RouteNetlinkMessage::DelRule(rule), 0)
        }
    }

    /// Drops packets for `prefix` without a word to their sender.
    pub fn set_blackhole(&self, prefix: Prefix) -> io::Result<()> {
        self.create(RouteNetlinkMessage::NewRoute(prefix.route().kind(RouteType::BlackHole).build()))
    }

    pub fn remove_route(&self, prefix: Prefix) -> io::Result<()> {
        self.request(RouteNetlinkMessage::DelRoute(prefix.route().build()), 0)
    }

    /// Adds or replaces a route out of interface `index`.
    pub fn set_route(&self, prefix: Prefix, index: u32, congestion_control: Option<&str>) -> io::Result<()> {
        let Prefix { table, address, length } = prefix;
        self.add_route(&Route {
            address: address.into(),
            length,
            table,
            index,
            via: Some(GATEWAY.into()),
            congestion_control,
        })
    }

    pub fn add_route(&self, route: &Route<'_>) -> io::Result<()> {
        let builder =
            RouteMessageBuilder::<IpAddr>::new().table_id(route.table).output_interface(route.index);
        let builder =
            builder.destination_prefix(route.address, route.length).and_then(|builder| match route.via {
                Some(via) if via.is_ipv4() => builder.onlink().gateway(via),
                Some(via) => builder.gateway(via),
                None => Ok(builder),
            });
        let mut message = builder.map_err(io::Error::other)?.build();
        let algorithm = route.congestion_control.map(|name| RouteMetric::CcAlgo(name.to_owned()));
        message.attributes.extend(algorithm.map(|algorithm| RouteAttribute::Metrics(vec![algorithm])));
        self.create(RouteNetlinkMessage::NewRoute(message))
    }
}

fn outcome(acknowledgement: &[u8]) -> io::Result<()> {
    match acknowledgement.first_chunk().map(|code| i32::from_ne_bytes(*code)) {
        Some(code @ ..0) => Err(io::Error::from_raw_os_error(-code)),
        _ => Ok(()),
    }
}

fn family_of(address: IpAddr) -> packet_route::AddressFamily {
    if address.is_ipv4() { packet_route::AddressFamily::Inet } else { packet_route::AddressFamily::Inet6 }
}

impl From<OwnedFd> for Netlink {
    fn from(socket: OwnedFd) -> Self {
        Self(socket)
    }
}

impl From<Netlink> for OwnedFd {
    fn from(netlink: Netlink) -> Self {
        netlink.0
    }
}

/// The name of the hub's end of a node's cable.
pub fn port_name(port: u32) -> String {
    format!("port{port}")
}
