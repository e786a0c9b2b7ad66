//! Any number of other agents that subscribe to an agent's groups, all played by one host.

use std::net::UdpSocket;
use std::ops::Range;
use std::sync::{Mutex, MutexGuard, PoisonError};

use roamcast_lab::site::Router;
use roamcast_lab::topology::Port;
use roamcast_linux::device::{Offload, set_offload};
use roamcast_wire::peer::{Body, Message, Record};
use roamcast_wire::{PORT, SourceFilter, Timestamp};

use crate::packets::{now, peer_security};
use crate::support::*;

pub const ENDPOINTS: &str = "198.19.0.0/16";
/// Makes the endpoints an agent's peers.
pub const FAR_PEERS: &str =
    "[[agent.peer]]\naddress = \"198.19.0.0/16\"\nspi = 300\nkey = \"hex:aaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaa\"";
/// No more messages are sent at once than the agent's socket holds.
const MESSAGES: usize = 100;

pub struct Endpoints {
    /// Where the tunnels lead.
    pub port: Port,
    host: Host,
    socket: UdpSocket,
    agent: IpAddr,
    _turn: MutexGuard<'static, ()>,
}

/// Lets one scenario at a time fill rings with copies.
///
/// A veth's ring is emptied by a softirq, whose budget of 300 frames a CPU shares among the devices of all namespaces.
/// With two fan-outs on one CPU, a ring gets less of that than a worker puts into it.
pub fn take_turn_to_fan_out() -> MutexGuard<'static, ()> {
    static TURN: Mutex<()> = Mutex::new(());
    TURN.lock().unwrap_or_else(PoisonError::into_inner)
}

pub fn endpoint(number: u16) -> Ipv4Addr {
    Ipv4Addr::from_bits(Ipv4Addr::new(198, 19, 0, 0).to_bits() + u32::from(number))
}

impl Endpoints {
    /// The tunnels leave by the agent's uplink, whose MTU the endpoints share.
    pub fn on_backbone(site: &Site, agent: &Agent) -> Result<Self> {
        let host = site.lab.host("sink")?;
        let port = site.lab.connect(&host, "eth0", "198.18.0.99/24", &site.backbone)?;
        set_mtu(site, &host, "eth0", &port, agent.router.host.link("eth0")?.mtu)?;
        agent.router.host.add_route(ENDPOINTS, "eth0", Some("198.18.0.99"))?;
        Self::new(site, agent, host, port)
    }

    /// The tunnels end on the link of a router, which may be the agent's own.
    pub fn behind(site: &Site, agent: &Agent, router: &Router) -> Result<Self> {
        let host = site.lab.host("sink")?;
        let address = format!("198.18.{}.99", router.number);
        let port = site.lab.connect(&host, "eth0", &format!("{address}/24"), &router.link)?;
        router.host.add_route(ENDPOINTS, "eth1", Some(&address))?;
        if router.number != agent.router.number {
            agent.router.host.add_route(ENDPOINTS, "eth0", Some(&router.address.to_string()))?;
        }
        Self::new(site, agent, host, port)
    }

    fn new(site: &Site, agent: &Agent, host: Host, port: Port) -> Result<Self> {
        // Otherwise IPv6 would answer the tunnels with errors.
        execute(&host, &text_in_family(host.family, &format!("ip route add blackhole {ENDPOINTS}")))?;
        agent.daemon.status()?;
        let (socket, agent) = (sender(&site.source)?, in_family(host.family, agent.router.address));
        Ok(Self { port, host, socket, agent, _turn: take_turn_to_fan_out() })
    }

    /// Subscribes the endpoints, and waits until the group has their tunnels too.
    pub fn add(&self, agent: &Agent, numbers: Range<u16>, group: SocketAddrV4) -> Result<()> {
        let mut expected = outputs(agent, group)?;
        let numbers = Vec::from_iter(numbers);
        // The first goes alone, since few may wait for the agent's address to be resolved.
        let (first, rest) = numbers.split_at(numbers.len().min(1));
        for batch in [first].into_iter().chain(rest.chunks(MESSAGES)) {
            batch.iter().try_for_each(|number| self.subscribe(*number, &[group]))?;
            expected += batch.len();
            await_outputs(agent, group, expected)?;
        }
        await_next_hops(agent)
    }

    pub fn subscribe(&self, number: u16, groups: &[SocketAddrV4]) -> Result<()> {
        self.tell(number, groups, |group| Record::Subscribe {
            group,
            filter: SourceFilter::ANY,
            forward: true,
            callback: true,
            for_site: false,
            lifetime: 300,
        })
    }

    pub fn unsubscribe(&self, number: u16, groups: &[SocketAddrV4]) -> Result<()> {
        self.tell(number, groups, |group| Record::Unsubscribe { group })
    }

    fn tell(&self, number: u16, groups: &[SocketAddrV4], record: impl Fn(IpAddr) -> Record) -> Result<()> {
        let family = self.host.family;
        let message = Message {
            from: in_family(family, endpoint(number)),
            to: self.agent,
            incarnation: Timestamp(1),
            id: now(),
            body: Body::Update(groups.iter().map(|group| record(in_family(family, *group.ip()))).collect()),
        };
        self.socket.send_to(&message.emit(&peer_security()), (self.agent, PORT))?;
        Ok(())
    }
}

fn outputs(agent: &Agent, group: SocketAddrV4) -> Result<usize> {
    Ok(row(&agent.daemon, group)?["outputs"].as_array().map_or(0, Vec::len))
}

#[track_caller]
pub fn await_outputs(agent: &Agent, group: SocketAddrV4, count: usize) -> Result<()> {
    wait_until(&format!("{group} has {count} outputs"), || Ok(outputs(agent, group)? == count))
}

#[track_caller]
pub fn await_next_hops(agent: &Agent) -> Result<()> {
    wait_until("the next hops are resolved", || {
        Ok(agent.daemon.show("peers")?.iter().all(|peer| !peer["next_hop"].is_null()))
    })
}

/// Waits until the backbone's switch sends the group to an agent that has joined it.
#[track_caller]
pub fn await_tree(site: &Site, group: SocketAddrV4) -> Result<()> {
    let entry = format!("grp {} ", in_family(site.lab.family, *group.ip()));
    wait_until("the tree has the group", || {
        Ok(execute(&site.lab.switches, "bridge mdb show dev backbone")?.contains(&entry))
    })
}

/// Of both ends of a cable.
pub fn set_mtu(site: &Site, host: &Host, interface: &str, port: &Port, mtu: u32) -> Result<()> {
    site.lab.switches.change(&port.name, LinkChange::Mtu(mtu))?;
    host.change(interface, LinkChange::Mtu(mtu))
}

/// Lets an agent's interface take bursts with no loss in the lab's own cable.
///
/// TC needs a qdisc behind the ring, as a NIC has. XDP needs the far end to be polled by the CPU that sends. The
/// daemon's own packets would have another CPU poll it, so they bypass the ring, as a veth with offloads lets them.
pub fn prepare_for_bursts(site: &Site, agent: &Agent, interface: &str) -> Result<()> {
    let host = &agent.router.host;
    if site.mode == "tc" {
        Ok(host.netlink().add_queue(interface, 1 << 16)?)
    } else if agent.router.uplink.is_nic() {
        Ok(())
    } else {
        host.enter(|| Ok(set_offload(interface, Offload::TransmitChecksum, true)?))
    }
}

/// Has a host take its frames from a ring, as from a NIC. A veth otherwise uses the backlog of whichever CPU sends,
/// and two backlogs keep no order.
pub fn receive_by_ring(site: &Site, host: &Host, interface: &str, port: &Port) -> Result<()> {
    if port.is_nic() {
        return Ok(());
    }
    host.enter(|| Ok(set_offload(interface, Offload::GenericReceive, true)?))?;
    site.lab.switches.enter(|| Ok(set_offload(&port.name, Offload::TransmitChecksum, false)?))
}
