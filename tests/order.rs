//! A seeded property: whatever the sizes and however the outputs change, each output gets its datagrams in order.

use std::collections::BTreeSet;
use std::ops::Range;
use std::time::Instant;

use fastrand::Rng;

use crate::bursts::*;
use crate::deliveries::Deliveries;
use crate::endpoints::*;
use crate::support::*;

scenarios!([(xdp, "xdp", V4), (xdp_ipv6, "xdp", V6), (tc, "tc", V4)] at_an_mtu_of_1500);
scenarios!([(xdp, "xdp", V4), (xdp_ipv6, "xdp", V6)] on_a_raised_uplink_with_two_queues);
scenarios!([(xdp, "xdp", V4)] when_a_group_moves_to_tc_with_datagrams_queued);

const LINK_MTU: usize = 1400;
/// The outputs that stay throughout are the link, the tunnel to [`LASTING`], or both, by group.
const TO_LINK: SocketAddrV4 = group(1);
const TO_TUNNEL: SocketAddrV4 = group(2);
const TO_BOTH: SocketAddrV4 = group(3);
const GROUPS: [SocketAddrV4; 3] = [TO_LINK, TO_TUNNEL, TO_BOTH];
/// An endpoint in the middle, so that others come and go on either side of it.
const LASTING: u16 = 200;
const ALL_ENDPOINTS: Range<u16> = 0..400;
/// How many other endpoints each group has in turn: none, for direct sending, a few, over 16 and over 256.
const FAN_OUTS: [usize; 12] = [0, 1, 0, 3, 20, 0, 40, 270, 250, 300, 2, 0];
/// The most endpoints that come or go during one round of bursts.
const CHANGES: usize = 90;
/// The most copies that one burst makes, so that the capture can hold a round.
const COPIES: usize = 6000;

fn at_an_mtu_of_1500(site: &Site) -> Result<()> {
    check(site, 1500, 0x13_0001)
}

fn on_a_raised_uplink_with_two_queues(site: &Site) -> Result<()> {
    site.lab.use_two_queues();
    check(site, 1600, 0x13_0002)
}

/// A socket on the router joins the group, while a real-time thread keeps the worker from its CPU.
fn when_a_group_moves_to_tc_with_datagrams_queued(site: &Site) -> Result<()> {
    const OUTPUTS: u16 = 4;
    let agent = site.agent(1, FAR_PEERS)?;
    let (host, endpoints) = (&agent.router.host, Endpoints::on_backbone(site, &agent)?);
    endpoints.add(&agent, 0..OUTPUTS, GROUP)?;
    await_tree(site, GROUP)?;
    let mut deliveries = Deliveries::take_from(site, &agent.router.uplink)?;
    let (bursts, own) = (Bursts::new(&site.source, GROUP)?, Receiver::bind(host, GROUP)?);
    let mut sent = 0;
    std::thread::scope(|scope| {
        let blocker = scope.spawn(|| {
            roamcast_lab::pin(0);
            execute(host, &format!("chrt --fifo -p 1 {}", nix::unistd::gettid()))?;
            // Less than the time for which the old path may go on.
            let until = Instant::now() + Duration::from_millis(60);
            while Instant::now() < until {
                bursts.send(sent..sent + 1, 100)?;
                if sent == 0 {
                    own.socket.join_multicast_v4(GROUP.ip(), &agent.router.address)?;
                }
                sent += 1;
                let next = Instant::now() + Duration::from_millis(1);
                while Instant::now() < next {}
            }
            anyhow::Ok(())
        });
        blocker.join().unwrap()
    })?;
    deliveries.assert_whole(0..OUTPUTS, GROUP, 0..sent)?;
    wait_until("TC sends, and the socket gets its copy", || {
        bursts.send(sent..sent + 1, 100)?;
        Ok(!own.arrivals().is_empty())
    })
}

fn check(site: &Site, uplink_mtu: u32, seed: u64) -> Result<()> {
    let mut run = Run::new(site, uplink_mtu, seed)?;
    for fan_out in FAN_OUTS {
        while run.passing.len() != fan_out {
            // The daemon applies the changes while the bursts arrive.
            run.change_towards(fan_out)?;
            run.send_round()?;
        }
        for flow in &run.flows {
            await_outputs(&run.agent, flow.group, fan_out + if flow.group == TO_BOTH { 2 } else { 1 })?;
        }
        run.check_settled_round()?;
    }
    run.check_all();
    // In IPv6 the controller is handed what is too big for the link, to tell its sender.
    if site.lab.family == Family::V4 {
        assert_eq!(run.agent.daemon.counter("slow_path_packets_total", &[])?, 0);
    }
    assert_path(site, &run.agent);
    Ok(())
}

struct Run {
    rng: Rng,
    /// The payload lengths at which a datagram just fits a hop.
    limits: [usize; 3],
    flows: Vec<Flow>,
    /// The endpoints other than [`LASTING`] that are subscribed.
    passing: BTreeSet<u16>,
    deliveries: Deliveries,
    endpoints: Endpoints,
    agent: Agent,
}

/// One group's datagrams.
struct Flow {
    group: SocketAddrV4,
    bursts: Bursts,
    /// The length of each payload that was sent, by its number.
    lengths: Vec<usize>,
    on_link: Option<Receiver>,
}

impl Run {
    fn new(site: &Site, uplink_mtu: u32, seed: u64) -> Result<Self> {
        let family = site.lab.family;
        let router = site.router(1)?;
        set_mtu(site, &site.source, "eth0", &site.source_port, uplink_mtu)?;
        set_mtu(site, &router.host, "eth0", &router.uplink, uplink_mtu)?;
        set_mtu(site, &router.host, "eth1", &router.downlink, LINK_MTU as u32)?;
        // The sender would otherwise keep to the link's MTU.
        let ignore_errors = "chain in { type filter hook input priority 0; icmpv6 type packet-too-big drop; }";
        execute(&site.source, &format!("nft 'table ip6 filter {{ {ignore_errors}; }}'"))?;

        let agent = site.start(router, FAR_PEERS)?;
        let endpoints = Endpoints::on_backbone(site, &agent)?;
        ["eth0", "eth1"].iter().try_for_each(|interface| prepare_for_bursts(site, &agent, interface))?;
        receive_by_ring(site, &agent.router.host, "eth0", &agent.router.uplink)?;
        let listener = site.lab.host("listener")?;
        let port = site.lab.connect(&listener, "eth0", "198.18.1.50/24", &agent.router.link)?;
        listener.add_route("0.0.0.0/0", "eth0", Some("198.18.1.1"))?;
        receive_by_ring(site, &listener, "eth0", &port)?;
        let mut flows = Vec::new();
        for group in GROUPS {
            let on_link = (group != TO_TUNNEL).then(|| Receiver::open(&listener, group)).transpose()?;
            await_outputs(&agent, group, on_link.iter().count())?;
            if group != TO_LINK {
                endpoints.add(&agent, LASTING..LASTING + 1, group)?;
            }
            await_tree(site, group)?;
            flows.push(Flow { group, bursts: Bursts::new(&site.source, group)?, lengths: Vec::new(), on_link });
        }
        let uplink_mtu = uplink_mtu as usize;
        Ok(Self {
            rng: Rng::with_seed(seed + family.pick(0, 0x600)),
            limits: [LINK_MTU, uplink_mtu - family.header_len(), uplink_mtu].map(|mtu| filling(family, mtu)),
            flows,
            passing: BTreeSet::new(),
            deliveries: Deliveries::take_from(site, &agent.router.uplink)?,
            endpoints,
            agent,
        })
    }

    fn change_towards(&mut self, fan_out: usize) -> Result<()> {
        let count = fan_out.abs_diff(self.passing.len()).min(self.rng.usize(CHANGES / 2..=CHANGES));
        let is_growing = fan_out > self.passing.len();
        let candidates = ALL_ENDPOINTS.filter(|n| *n != LASTING && self.passing.contains(n) != is_growing);
        for endpoint in self.rng.choose_multiple(candidates, count) {
            if is_growing {
                self.passing.insert(endpoint);
                self.endpoints.subscribe(endpoint, &GROUPS)?;
            } else {
                self.passing.remove(&endpoint);
                self.endpoints.unsubscribe(endpoint, &GROUPS)?;
            }
        }
        Ok(())
    }

    /// Sends bursts to every group back to back, and waits until the lasting outputs have the last of them.
    fn send_round(&mut self) -> Result<()> {
        let mut turns = [0, 1, 2, self.rng.usize(..3)];
        self.rng.shuffle(&mut turns);
        for index in turns {
            let lengths = self.choose_burst();
            self.flows[index].send(&lengths)?;
        }
        for flow in &self.flows {
            let last = flow.lengths.len() as u32 - 1;
            if flow.group != TO_LINK {
                let what = format!("the lasting tunnel has datagram {last} of {}", flow.group);
                wait_until(&what, || Ok(self.deliveries.of(LASTING, flow.group).contains(&last)))?;
            }
            if let Some((receiver, last)) = flow.on_link.as_ref().zip(flow.for_link(&self.agent).pop()) {
                let what = format!("the link has datagram {last} of {}", flow.group);
                wait_until(&what, || Ok(receiver.arrivals().iter().any(|arrival| arrival.number() == Some(last))))?;
            }
        }
        Ok(())
    }

    /// The lengths of a run of equal datagrams and of one more, which may be shorter and must not overtake.
    fn choose_burst(&mut self) -> Vec<usize> {
        let mut pair = [self.choose_length(), self.choose_length()];
        pair.sort_unstable();
        let [short, long] = pair;
        let most = longest_burst(long).min(COPIES / (self.passing.len() + 1));
        let count = if self.rng.bool() { most } else { self.rng.usize(1..=most) };
        [vec![long; count - 1], vec![short]].concat()
    }

    fn choose_length(&mut self) -> usize {
        let longest = self.limits[2];
        match self.rng.usize(..4) {
            3 => self.rng.usize(4..=longest),
            index => {
                let offset = self.rng.choice([-8, -1, 0, 0, 1, 1, 7, 8, 9]).unwrap();
                self.limits[index].saturating_add_signed(offset).min(longest)
            }
        }
    }

    /// While the outputs stay as they are, the passing ones too get every datagram.
    fn check_settled_round(&mut self) -> Result<()> {
        let firsts: Vec<u32> = self.flows.iter().map(|flow| flow.lengths.len() as u32).collect();
        self.send_round()?;
        for (flow, first) in self.flows.iter().zip(firsts) {
            for endpoint in &self.passing {
                self.deliveries.assert_whole(*endpoint..endpoint + 1, flow.group, first..flow.lengths.len() as u32)?;
            }
        }
        Ok(())
    }

    fn check_all(&mut self) {
        for flow in &self.flows {
            let group = flow.group;
            if group != TO_LINK {
                let all = Vec::from_iter(0..flow.lengths.len() as u32);
                assert_eq!(self.deliveries.of(LASTING, group), all, "{group} in the lasting tunnel");
            }
            if let Some(receiver) = &flow.on_link {
                assert_eq!(numbers(receiver), flow.for_link(&self.agent), "{group} on the link");
            }
        }
        for (output, numbers) in self.deliveries.all() {
            assert!(is_increasing(numbers), "{output:?} got {numbers:?}");
        }
    }
}

impl Flow {
    fn send(&mut self, lengths: &[usize]) -> Result<()> {
        let numbers = self.lengths.len() as u32..;
        let payloads: Vec<Vec<u8>> = numbers.zip(lengths).map(|(number, len)| payload(number, *len)).collect();
        self.lengths.extend(lengths);
        self.bursts.send_together(&payloads)
    }

    /// The numbers that the link must get. An IPv6 router fragments nothing.
    fn for_link(&self, agent: &Agent) -> Vec<u32> {
        let longest = agent.daemon.family.pick(usize::MAX, filling(Family::V6, LINK_MTU));
        (0..).zip(&self.lengths).filter(|(_, len)| **len <= longest).map(|(number, _)| number).collect()
    }
}
