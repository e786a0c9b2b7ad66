//! Routers on numbered LANs in virtual time. A router's interface has the number of its LAN.

use std::collections::{BTreeMap, VecDeque};
use std::net::{IpAddr, Ipv6Addr};
use std::time::Duration;

use ipnet::IpNet;
use roamcast_wire::pim::{Message, all_routers};
use roamcast_wire::{Mac, SourceFilter};

use crate::Route;
use crate::context::Context;
use crate::pim::{Flow, Output, Pim, PimConfig, PimInterface};
use crate::{InterfaceId, Now, Rejection, Time};

/// The host on LAN 0 that sends.
pub const SENDER: u8 = 100;

pub struct Node {
    pub pim: Pim,
    pub cx: Context,
    lans: Vec<u8>,
    routes: Vec<Route>,
    /// The routes are more specific than the prefixes of its LANs.
    pub has_host_route: bool,
    prefixes: Vec<(InterfaceId, IpNet)>,
    members: Vec<u8>,
    /// The forwarding, as far as the outputs have reported it.
    pub accept: Option<InterfaceId>,
    flow: Option<Flow>,
}

#[derive(Clone, Debug)]
pub struct Sent {
    pub at: Time,
    pub by: u8,
    pub lan: u8,
    from: IpAddr,
    pub to: Option<(IpAddr, Mac)>,
    pub message: Message,
}

pub struct Network {
    ipv6: bool,
    pub config: PimConfig,
    pub now: Time,
    pub nodes: BTreeMap<u8, Node>,
    pub log: Vec<Sent>,
    /// The next message of each of these kinds is lost.
    pub lose: Vec<&'static str>,
    pub sending: bool,
    in_flight: VecDeque<Sent>,
    seed: u64,
}

pub fn id(lan: u8) -> InterfaceId {
    InterfaceId(lan.into())
}

pub fn mac(lan: u8, host: u8) -> Mac {
    Mac([2, 0, 0, 0, lan, host])
}

pub fn in_both_families(test: impl Fn(&mut Network)) {
    for (ipv6, seed) in (0..8).map(|run| (run % 2 == 1, run * 100)) {
        test(&mut Network {
            ipv6,
            config: PimConfig::default(),
            now: Time::default(),
            nodes: BTreeMap::new(),
            log: Vec::new(),
            lose: Vec::new(),
            sending: false,
            in_flight: VecDeque::new(),
            seed,
        });
    }
}

impl Node {
    /// The kernel's answer.
    fn routes_to(&self, source: IpAddr) -> Vec<Route> {
        match self.prefixes.iter().find(|(_, prefix)| prefix.contains(&source) && !self.has_host_route) {
            Some(&(interface, prefix)) => {
                vec![Route { interface, next_hop: None, prefix_len: prefix.prefix_len(), preference: 0, metric: 0 }]
            }
            None => self.routes.clone(),
        }
    }
}

impl Network {
    pub fn global(&self, lan: u8, host: u8) -> IpAddr {
        let six = Ipv6Addr::new(0x2001, 0xdb8, lan.into(), 0, 0, 0, 0, host.into());
        if self.ipv6 { six.into() } else { [10, 0, lan, host].into() }
    }

    /// The source address of a router's PIM messages.
    pub fn local(&self, lan: u8, host: u8) -> IpAddr {
        if self.ipv6 { Ipv6Addr::new(0xfe80, 0, 0, 0, 0, 0, 0, host.into()).into() } else { self.global(lan, host) }
    }

    pub fn source(&self) -> IpAddr {
        self.global(0, SENDER)
    }

    pub fn group(&self) -> IpAddr {
        if self.ipv6 { Ipv6Addr::new(0xff0e, 0, 0, 0, 0, 0, 0, 1).into() } else { [239, 1, 1, 1].into() }
    }

    pub fn interface(&self, lan: u8, host: u8) -> PimInterface {
        let prefix = IpNet::new(self.global(lan, host), if self.ipv6 { 64 } else { 24 }).unwrap();
        PimInterface { address: self.local(lan, host), prefixes: vec![prefix] }
    }

    /// Starts or restarts a router. Its route to the sender is a LAN, a next hop and a metric.
    pub fn start(&mut self, router: u8, lans: &[u8], route: Option<(u8, u8, u32)>) {
        self.seed += 1;
        let (pim, cx) = (Pim::new(self.config), Context::new(Now::default(), self.seed));
        let prefixes = lans.iter().map(|&lan| (id(lan), self.interface(lan, router).prefixes[0])).collect();
        let node = Node {
            pim,
            cx,
            lans: lans.to_vec(),
            routes: vec![],
            has_host_route: false,
            prefixes,
            members: vec![],
            accept: None,
            flow: None,
        };
        self.nodes.insert(router, node);
        self.route(router, route);
        for &lan in lans {
            let interface = self.interface(lan, router);
            self.with(router, |pim, cx| pim.set_interface(cx, id(lan), Some(interface)));
        }
    }

    pub fn route(&mut self, router: u8, route: Option<(u8, u8, u32)>) {
        self.routes(router, route.as_slice());
    }

    pub fn routes(&mut self, router: u8, routes: &[(u8, u8, u32)]) {
        let routes = routes.iter().map(|&(lan, via, metric)| Route {
            interface: id(lan),
            next_hop: Some(self.global(lan, via)),
            prefix_len: 16,
            preference: 1,
            metric,
        });
        self.nodes.get_mut(&router).unwrap().routes = routes.collect();
        self.with(router, |pim, _| pim.routes_changed());
    }

    pub fn members(&mut self, router: u8, lans: &[u8]) {
        self.nodes.get_mut(&router).unwrap().members = lans.to_vec();
        let (group, links) = (self.group(), lans.iter().map(|lan| (id(*lan), SourceFilter::ANY)).collect());
        self.with(router, |pim, cx| pim.set_members(cx, group, links, SourceFilter::NONE));
    }

    /// Lets the routers exchange Hellos, and then starts the sender.
    pub fn begin(&mut self) {
        self.run(11);
        self.log.clear();
        self.sending = true;
    }

    /// The copies that each LAN carried, of one datagram a second.
    pub fn run(&mut self, seconds: u32) -> [u32; 6] {
        let mut copies = [0; 6];
        for _ in 0..seconds {
            if self.sending {
                self.send_datagram(0, SENDER, &mut copies);
            }
            self.deliver();
            let end = self.now + Duration::from_secs(1);
            while let Some((at, router)) = self.next_deadline().filter(|(at, _)| *at <= end) {
                self.now = self.now.max(at);
                self.with(router, |_, _| {});
            }
            self.now = end;
        }
        copies
    }

    pub fn send_datagram(&mut self, lan: u8, host: u8, copies: &mut [u32; 6]) {
        let (source, group) = (self.source(), self.group());
        let mut frames = VecDeque::from([(lan, host, 8)]);
        while let Some((lan, by, ttl)) = frames.pop_front() {
            copies[usize::from(lan)] += 1;
            for router in self.routers_on(lan, by) {
                self.step(router, |pim, cx| pim.datagram(cx, source, group, id(lan), mac(lan, by), ttl));
                let node = &self.nodes[&router];
                let Some(flow) = node.flow.as_ref().filter(|_| node.accept == Some(id(lan)) && ttl > 1) else {
                    continue;
                };
                let serves = |out: u8| out != lan && node.members.contains(&out) && !flow.lost.contains(&id(out));
                let outgoing = node.lans.iter().filter(|out| flow.routers.contains(&id(**out)) || serves(**out));
                frames.extend(outgoing.map(|out| (*out, router, ttl - 1)));
            }
        }
    }

    /// Sends a message for a host that is none of the routers.
    pub fn inject(&mut self, lan: u8, by: u8, message: Message) {
        self.in_flight.push_back(Sent { at: self.now, by, lan, from: self.local(lan, by), to: None, message });
        self.deliver();
    }

    pub fn with(&mut self, router: u8, event: impl FnOnce(&mut Pim, &mut Context)) {
        self.step(router, event);
        self.deliver();
    }

    pub fn flow(&self, router: u8) -> Flow {
        self.nodes[&router].pim.flows(self.group()).next().expect("the router has an entry")
    }

    pub fn sent(&self, router: u8, kind: &str) -> Vec<&Sent> {
        self.log.iter().filter(|sent| sent.by == router && sent.message.kind() == kind).collect()
    }

    pub fn rejected(&self, router: u8, why: Rejection) -> u64 {
        self.nodes[&router].cx.stats.rejected.get(&why).copied().unwrap_or(0)
    }

    fn next_deadline(&self) -> Option<(Time, u8)> {
        self.nodes.iter().filter_map(|(router, node)| Some((node.pim.deadline()?, *router))).min()
    }

    fn routers_on(&self, lan: u8, except: u8) -> Vec<u8> {
        self.nodes.iter().filter(|(n, node)| **n != except && node.lans.contains(&lan)).map(|(n, _)| *n).collect()
    }

    fn step(&mut self, by: u8, event: impl FnOnce(&mut Pim, &mut Context)) {
        let node = self.nodes.get_mut(&by).unwrap();
        node.cx.now.time = self.now;
        event(&mut node.pim, &mut node.cx);
        while node.pim.deadline().is_some_and(|at| at <= self.now) {
            for output in node.pim.poll(&mut node.cx) {
                match output {
                    Output::FindRoute(source) => {
                        let routes = node.routes_to(source);
                        node.pim.set_route(&mut node.cx, source, routes.into_iter().collect());
                    }
                    Output::Accept { interface, .. } => node.accept = interface,
                    Output::Changed(group) => node.flow = node.pim.flows(group).next(),
                    Output::Send { interface, from, to, message } => {
                        let sent = Sent { at: self.now, by, lan: interface.0 as u8, from, to, message };
                        self.log.push(sent.clone());
                        self.in_flight.push_back(sent);
                    }
                }
            }
        }
    }

    fn deliver(&mut self) {
        while let Some(Sent { by, lan, from, to, message, .. }) = self.in_flight.pop_front() {
            if let Some(lost) = self.lose.iter().position(|kind| *kind == message.kind()) {
                self.lose.remove(lost);
                continue;
            }
            let destination = to.map_or(all_routers(from), |(address, _)| address);
            let bytes = message.emit(from, destination);
            for router in self.routers_on(lan, by) {
                if to.is_none_or(|(_, to)| to == mac(lan, router)) {
                    let message = Message::parse(&bytes, from, destination).unwrap().unwrap();
                    self.step(router, |pim, cx| pim.receive(cx, id(lan), from, mac(lan, by), message));
                }
            }
        }
    }
}
