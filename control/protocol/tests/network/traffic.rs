//! Where datagrams would go, judged only by the routes that machines installed and the reports they sent.

use std::net::IpAddr;

use roamcast_protocol::InterfaceId;
use roamcast_protocol::forwarding::{Feed, FeedRole, FeedRoute, Hop, LANES, Target, Tunnel};
use roamcast_wire::SourceFilter;
use roamcast_wire::link::{Content, Frame, Packet, Payload};
use roamcast_wire::membership::{Message, Record, RecordKind};

use crate::harness::{Id, Kernel, Network, Role};
use crate::topology::{GROUP, Link, SOURCES, address, in_family, mac};

impl Network {
    pub fn measure(&mut self, agent: Id, group: IpAddr) -> [u64; LANES] {
        let (mut counts, asked) = self.hosts[agent].kernel.counts.get(&group).copied().unwrap_or_default();
        let each = (self.now.as_millis() - asked.as_millis()) as u64;
        for feed_route in self.feed_routes(agent, group) {
            if let Some(lane) = feed_route.lane {
                let sources = self.sending.iter().filter(|source| self.brings(agent, feed_route.feed, group, **source));
                counts[usize::from(lane)] += each * sources.count() as u64;
            }
        }
        self.hosts[agent].kernel.counts.insert(group, (counts, self.now));
        counts
    }

    pub fn is_served(&self, node: Id) -> bool {
        self.receives(node, GROUP, SOURCES[0])
    }

    pub fn receives(&self, node: Id, group: IpAddr, source: IpAddr) -> bool {
        let arrives = |port| [false, true].into_iter().any(|side| self.arrives(node, port, side, group, source));
        (0..self.hosts[node].ports.len()).any(arrives) && self.hosts[node].kernel.groups.contains_key(&group)
    }

    /// Whether a source comes to a node's port: in a copy from its home agent, or else on the link.
    fn arrives(&self, node: Id, port: usize, from_home: bool, group: IpAddr, source: IpAddr) -> bool {
        let host = &self.hosts[node];
        let Role::Node(config) = &host.role else { panic!("{node} is not a node") };
        let (own, home) = (config.home_address.addr(), self.agent_at(config.home_agent).unwrap());
        host.ports[port].is_some_and(|link| {
            if !from_home {
                return self.reaches(link, group, source);
            }
            let neighbour = Hop::Neighbour(link.interface, mac(node, port));
            let hop = if link.agent == home { neighbour } else { self.tunnel(home, link.agent) };
            let visit = self.hosts[link.agent].kernel.hosts.get(&own).and_then(|route| route.visit);
            let own_tunnel = host
                .kernel
                .routes
                .addresses
                .get(&InterfaceId(port))
                .map(|own| Tunnel::between(config.home_agent, *own));
            own_tunnel.is_some_and(|tunnel| self.sends(home, Hop::Tunnel(tunnel).into(), group, source))
                || visit == Some(neighbour) && self.sends(home, Target { node: Some(own), ..hop.into() }, group, source)
        })
    }

    /// Whether a link's agent puts a source of the group on it.
    pub fn reaches(&self, link: Link, group: IpAddr, source: IpAddr) -> bool {
        self.sends(link.agent, Hop::Link(link.interface).into(), group, source)
    }

    /// Whether `from` is set to tunnel [`GROUP`] to `to`.
    pub fn tunnels(&self, from: Id, to: Id) -> bool {
        self.targets(from, GROUP).any(|target| target.hop == self.tunnel(from, to))
    }

    pub fn feed_routes(&self, id: Id, group: IpAddr) -> &[FeedRoute] {
        self.hosts[id].kernel.groups.get(&group).map_or(&[], Vec::as_slice)
    }

    pub fn targets(&self, agent: Id, group: IpAddr) -> impl Iterator<Item = Target> {
        self.feed_routes(agent, group)
            .iter()
            .flat_map(|feed_route| feed_route.outputs.iter())
            .map(|(target, _)| *target)
    }

    /// Whether a datagram that enters by `feed` can pass through tunnels for ever.
    pub fn loops(&self, agent: Id, feed: Feed, group: IpAddr, hops: usize) -> bool {
        let feed_routes = self.feed_routes(agent, group).iter().filter(|feed_route| feed_route.feed == feed);
        let mut outputs =
            feed_routes.flat_map(|feed_route| feed_route.outputs.iter().chain(feed_route.exclusive.iter()));
        hops > self.hosts.len()
            || outputs.any(|(target, _)| match target.hop {
                Hop::Tunnel(out) if target.node.is_none() => self.agent_at(out.remote).is_some_and(|next| {
                    self.loops(next, Feed::Tunnel(Tunnel::between(out.remote, out.local)), group, hops + 1)
                }),
                // What the tree is given comes back to every agent that has joined it.
                Hop::Link(InterfaceId::UPLINK) => feed != Feed::Local,
                _ => false,
            })
    }

    fn tunnel(&self, from: Id, to: Id) -> Hop {
        Hop::Tunnel(Tunnel::between(in_family(self.family, address(from)), in_family(self.family, address(to))))
    }

    fn sends(&self, agent: Id, target: Target, group: IpAddr, source: IpAddr) -> bool {
        self.feed_routes(agent, group).iter().any(|feed_route| {
            !matches!(feed_route.role, FeedRole::Standby(_))
                && feed_route.outputs.iter().any(|(output, filter)| *output == target && filter.admits(source))
                && self.brings(agent, feed_route.feed, group, source)
        })
    }

    pub fn brings(&self, agent: Id, feed: Feed, group: IpAddr, source: IpAddr) -> bool {
        let host = &self.hosts[agent];
        match feed {
            Feed::Tree => host.on_tree && host.kernel.upstream.get(&group).is_some_and(|filter| filter.admits(source)),
            Feed::Tunnel(Tunnel { remote, .. }) => self
                .agent_at(remote)
                .is_some_and(|peer| self.sends(peer, self.tunnel(peer, agent).into(), group, source)),
            Feed::Attachment { index, home_side } => host.kernel.routes.attachments[usize::from(index)]
                .is_some_and(|(port, _)| self.arrives(agent, port.0, home_side, group, source)),
            _ => false,
        }
    }
}

impl Kernel {
    /// As a router would that has only this host on its link.
    pub fn note_report(&mut self, frame: Frame) {
        let Content::Ip(Packet { payload: Payload::Membership(message), .. }) = frame.content else { return };
        let records = match message {
            Message::Report(records) => records,
            Message::Join(_, group) => return drop(self.upstream.insert(group, SourceFilter::ANY)),
            Message::Leave(group) => return drop(self.upstream.remove(&group)),
            Message::Query(_) => return,
        };
        for Record { kind, group, sources } in records {
            let filter = self.upstream.entry(group).or_default();
            match kind {
                RecordKind::IsInclude | RecordKind::ToInclude => *filter = SourceFilter::Include(sources),
                RecordKind::IsExclude | RecordKind::ToExclude => *filter = SourceFilter::Exclude(sources),
                RecordKind::Allow => filter.merge(&SourceFilter::Include(sources)),
                RecordKind::Block => sources.into_iter().for_each(|source| filter.block(source)),
            }
        }
        self.upstream.retain(|_, filter| !filter.is_none());
    }
}
