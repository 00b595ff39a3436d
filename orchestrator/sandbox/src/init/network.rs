//! A node's interface, with its addresses, routes and settings.

use std::fs::{self, File};
use std::io::{self, Write};
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};
use std::os::fd::AsFd;

use testbed_host::{HostError, Result, Step, read_number};
use testbed_model::plan::address::{
    self, GATEWAY, GATEWAY_MAC, GATEWAY_V6, Mac, NETWORK, PRIVATE, broadcast_of, is_within,
};

use crate::Machine;
use crate::message::Interface;
use crate::netlink::{End, LOOPBACK, Netlink, Prefix, Route, port_name};

/// Kernels with tunnel modules loaded put interfaces of their own in every new namespace, from 2 on.
const ETH0: u32 = 32;
/// The hub's own stack takes the frames that are sent to this, and so leaves the rest to the core.
const HUB_MAC: Mac = [2, 0, 0, 0, 0, 3];
/// The hub's end takes a frame of any size, so that the core can count one that is too big.
const LARGEST_MTU: u32 = 65_535;

/// Both ends of a node's veth pair.
pub(super) struct Cable {
    hub: Netlink,
    node: Netlink,
    port: u32,
    interface: Interface,
    name_server: IpAddr,
    has_link_local: bool,
}

/// Each node has a `/proc` of its own. Writing through a shared one gets slower with every namespace.
fn set(name: &str, value: &str) -> io::Result<()> {
    File::options().write(true).open(format!("/proc/sys/{name}"))?.write_all(value.as_bytes())
}

fn gateway_for(address: IpAddr) -> IpAddr {
    if address.is_ipv4() { GATEWAY.into() } else { GATEWAY_V6.into() }
}

impl Cable {
    /// The caller must be in the node's namespaces.
    pub fn connect(hub: Netlink, machine: &Machine, name_server: IpAddr) -> Result<Self> {
        let node = Netlink::open().step("open a netlink socket")?;
        let interface = machine.interface.clone();
        // Discovery on a LAN uses it even where no IPv6 is routed, and some programs give up without it.
        let has_link_local = interface.addresses.iter().any(IpAddr::is_ipv6)
            || (interface.is_on_lan
                && read_number("/proc/sys/net/ipv6/conf/default/disable_ipv6") == Some(0));
        let this = Self { hub, node, port: machine.port, interface, name_server, has_link_local };
        this.lay()?;
        this.set_defaults(machine.privileged)?;
        this.bring_up().step("bring its interfaces up")?;
        this.add_addresses().map_err(|error| match this.has_link_local {
            true => error.remedy("this kernel may have IPv6 switched off; use `ip: v4`"),
            false => error,
        })?;
        this.add_neighbours(this.interface.mac).step("tell it its neighbours")?;
        this.add_routes().map_err(|error| {
            let available =
                fs::read_to_string("/proc/sys/net/ipv4/tcp_available_congestion_control").unwrap_or_default();
            error.remedy(format!(
                "set `network.congestion_control` to one that this kernel has ({}), or load its module",
                available.trim()
            ))
        })?;
        this.route_back().step("connect it to the name server")?;
        for (name, value) in &machine.sysctls {
            set(name, value).step(format_args!("set {} to `{value}`", name.replace('/', "."))).map_err(
                |error| {
                    error.remedy(
                        "check the name and the value; a setting that all namespaces share must be made \
                    on the host",
                    )
                },
            )?;
        }
        Ok(this)
    }

    fn hub_mac(&self) -> Mac {
        if self.interface.is_routed { GATEWAY_MAC } else { HUB_MAC }
    }

    fn lay(&self) -> Result<()> {
        let Interface { mac, sends_aggregates, is_routed, .. } = self.interface;
        let namespace = File::open("/proc/self/ns/net").step("open its network namespace")?;
        let mtu = (!is_routed).then_some(LARGEST_MTU);
        let near = End { name: &port_name(self.port), index: self.port, mac: self.hub_mac(), mtu };
        let far = End { name: "eth0", index: ETH0, mac, mtu: None };
        let no_veth = |error: HostError| error.remedy("the kernel needs veth: try `sudo modprobe veth`");
        self.hub.add_veth(&near, &far, namespace.as_fd()).step("create a veth pair").map_err(no_veth)?;
        super::offload::switch_off(sends_aggregates).step("switch its offloads off")?;
        self.node.silence_ipv6(ETH0).step("set up its interface")?;
        if is_routed {
            // The hub's answer would come before `connect` can hear it,
            // and the program would wait for a second.
            self.node.refuse_tcp_by_default_route().step("add a routing rule")?;
        }
        Ok(())
    }

    fn set_defaults(&self, is_privileged: bool) -> Result<()> {
        // In a user namespace only the caller's own group has a number.
        let group = nix::unistd::getegid();
        let ping = "net/ipv4/ping_group_range";
        set(ping, "0 2147483647")
            .or_else(|_| set(ping, &format!("{group} {group}")))
            .step("allow ping sockets")?;
        if self.has_link_local {
            // Without this setting the node would ask for a router for ever.
            // If there is no IPv6, adding an address says so.
            let _ = set("net/ipv6/conf/eth0/accept_ra", "0");
        }
        if is_privileged {
            // With these settings the core hears of a new MAC address at once.
            let _ = set("net/ipv6/conf/eth0/ndisc_notify", "1");
            set("net/ipv4/conf/eth0/arp_notify", "1").step("set up its interface")?;
        }
        let Some(buffers) = self.interface.tcp_buffers else { return Ok(()) };
        set("net/ipv4/tcp_wmem", &format!("4096 16384 {}", buffers.send_bytes))
            .and_then(|()| set("net/ipv4/tcp_rmem", &format!("4096 131072 {}", buffers.receive_bytes)))
            .step("give TCP the buffers that its paths need")
    }

    fn bring_up(&self) -> io::Result<()> {
        self.node.set_up(LOOPBACK)?;
        self.node.set_up(ETH0)?;
        self.node.wait_until_operational(ETH0)?;
        self.hub.wait_until_operational(self.port)
    }

    fn add_addresses(&self) -> Result<()> {
        let Interface { addresses, mac, is_on_lan, .. } = &self.interface;
        let link_local = self.has_link_local.then(|| address::link_local(*mac).into());
        addresses.iter().copied().chain(link_local).try_for_each(|address| {
            let (length, broadcast) = match address {
                // The members of a LAN need not have neighbouring addresses, so theirs is the whole network.
                IpAddr::V4(own) if *is_on_lan => {
                    match [NETWORK, PRIVATE].into_iter().find(|&subnet| is_within(subnet, own)) {
                        Some(subnet) => (subnet.1, Some(broadcast_of(subnet))),
                        None => (32, Some(Ipv4Addr::BROADCAST)),
                    }
                }
                IpAddr::V4(_) => (32, None),
                IpAddr::V6(own) => (if own.is_unicast_link_local() { 64 } else { 128 }, None),
            };
            self.node
                .add_address(ETH0, address, length, broadcast)
                .step(format_args!("give it the address {address}"))
        })
    }

    /// One address of each version that the node has.
    fn versions(&self) -> impl Iterator<Item = IpAddr> {
        let all = [IpAddr::from(Ipv4Addr::UNSPECIFIED), Ipv6Addr::UNSPECIFIED.into()];
        all.into_iter()
            .filter(|any| self.interface.addresses.iter().any(|own| own.is_ipv4() == any.is_ipv4()))
    }

    fn add_neighbours(&self, own: Mac) -> io::Result<()> {
        let mut gateways =
            std::iter::once(GATEWAY.into()).chain(self.has_link_local.then_some(GATEWAY_V6.into()));
        gateways.try_for_each(|gateway| self.node.set_neighbour(ETH0, gateway, GATEWAY_MAC))?;
        self.node.set_neighbour(ETH0, self.name_server, self.hub_mac())?;
        self.hub.set_neighbour(self.port, gateway_for(self.name_server), own)
    }

    fn add_routes(&self) -> Result<()> {
        let algorithm = &self.interface.congestion_control;
        let mut destinations: Vec<_> = self.versions().map(|any| (any, 0)).collect();
        destinations.extend(self.interface.is_routed.then_some((NETWORK.0.into(), NETWORK.1)));
        let link = Ipv6Addr::new(0xfe80, 0, 0, 0, 0, 0, 0, 0);
        destinations.extend(self.has_link_local.then_some((link.into(), 64)));
        let through_gateway = |(address, length)| Route {
            length,
            via: Some(gateway_for(address)),
            congestion_control: Some(algorithm),
            ..Route::to_host(address, ETH0)
        };
        let mut routes =
            destinations.into_iter().map(through_gateway).chain([Route::to_host(self.name_server, ETH0)]);
        routes
            .try_for_each(|route| self.node.add_route(&route))
            .step(format_args!("add a route with TCP's `{algorithm}`"))
    }

    /// Lets the hub's own packets reach the node.
    fn route_back(&self) -> io::Result<()> {
        let table = if self.interface.is_routed { Prefix::HUBS_OWN_TABLE } else { Prefix::MAIN_TABLE };
        let mut own =
            self.interface.addresses.iter().filter(|own| own.is_ipv4() == self.name_server.is_ipv4());
        own.try_for_each(|&own| {
            self.hub.add_route(&Route {
                via: Some(gateway_for(own)),
                table,
                ..Route::to_host(own, self.port)
            })
        })
    }

    /// Does from now on what a machine's network manager does. Linux forgets an interface's routes when it
    /// goes down, and its neighbours when it gets another MAC address.
    pub fn maintain(self) -> io::Result<()> {
        let changes = Netlink::watch_links()?;
        let mut was_up = true;
        let maintain = move || {
            while let Ok(news) = changes.next_link() {
                if let Some(link) = news.filter(|link| link.index == ETH0) {
                    // The program is in charge, and may have changed things again by now.
                    if link.is_up {
                        let _ = self.add_neighbours(link.mac);
                    }
                    if !std::mem::replace(&mut was_up, link.is_up) && link.is_up {
                        let _ = self.add_addresses().and(self.add_routes());
                    }
                }
            }
        };
        std::thread::Builder::new().spawn(maintain).map(drop)
    }
}
