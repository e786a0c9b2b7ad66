//! Fan-out under load, where the kernel batches frames and the outputs keep changing.

use std::collections::BTreeMap;
use std::sync::atomic::{AtomicBool, Ordering};

use roamcast_wire::Mac;
use roamcast_wire::extension::Extensions;
use roamcast_wire::registration::Code;

use crate::bursts::*;
use crate::deliveries::Deliveries;
use crate::endpoints::*;
use crate::packets::*;
use crate::support::*;

on_both_paths! {
    each_endpoint_gets_exactly_its_own_datagrams,
    a_group_has_more_than_a_thousand_outputs,
    full_polls_at_high_fan_out_arrive_whole,
    a_tunnel_with_no_route_costs_the_others_nothing,
}

scenarios! {
    [(xdp, "xdp", V4)]
    a_last_output_that_takes_no_copy_holds_up_no_other,
    so_they_do_from_two_cpus,
    what_a_full_ring_refuses_is_counted,
}

fn a_tunnel_with_no_route_costs_the_others_nothing(site: &Site) -> Result<()> {
    let agent = site.agent(1, FAR_PEERS)?;
    let endpoints = Endpoints::on_backbone(site, &agent)?;
    execute(&agent.router.host, &format!("ip route add unreachable {}", endpoint(2)))?;
    endpoints.add(&agent, 1..2, GROUP)?;
    [2, 3].into_iter().try_for_each(|number| endpoints.subscribe(number, &[GROUP]))?;
    await_outputs(&agent, GROUP, 3)?;
    await_tree(site, GROUP)?;
    let mut deliveries = Deliveries::watch(site, &endpoints)?;
    let bursts = Bursts::new(&site.source, GROUP)?;
    wait_until("the last tunnel has its next hop", || {
        bursts.send(0..1, 100)?;
        Ok(!deliveries.of(3, GROUP).is_empty())
    })?;
    bursts.send(1..2, 100)?;
    deliveries.assert_whole(3..4, GROUP, 1..2)?;

    let unrouted = drops(&agent.daemon, "no_route")?;
    bursts.send(2..12, 100)?;
    bursts.send(12..22, filling(Family::V4, 1500))?;
    [1..2, 3..4].into_iter().try_for_each(|routed| deliveries.assert_whole(routed, GROUP, 1..22))?;
    assert_eq!(drops(&agent.daemon, "no_route")?, unrouted + 20);
    assert_path(site, &agent);
    Ok(())
}

/// The kernel hands frames to a driver sixteen at a time, and flushes it only with the last of them.
fn a_last_output_that_takes_no_copy_holds_up_no_other(site: &Site) -> Result<()> {
    let agent = site.agent(1, FAR_PEERS)?;
    let endpoints = Endpoints::behind(site, &agent, &agent.router)?;
    prepare_for_bursts(site, &agent, "eth1")?;
    execute(&agent.router.host, &format!("ip route add unreachable {}", endpoint(16)))?;
    endpoints.add(&agent, 0..16, GROUP)?;
    endpoints.subscribe(16, &[GROUP])?;
    await_outputs(&agent, GROUP, 17)?;
    await_tree(site, GROUP)?;
    let mut deliveries = Deliveries::watch(site, &endpoints)?;
    Bursts::new(&site.source, GROUP)?.send(0..1, 100)?;
    deliveries.assert_whole(0..16, GROUP, 0..1)
}

/// A number from the status of the thread that polls an interface.
fn napi_status(interface: &str, field: &str) -> Result<u64> {
    let statuses =
        std::fs::read_dir("/proc")?.filter_map(|entry| std::fs::read_to_string(entry.ok()?.path().join("status")).ok());
    let mut own = statuses.filter(|status| status.starts_with(&format!("Name:\tnapi/{interface}-")));
    let status = own.next().ok_or(anyhow::anyhow!("the NAPI thread of {interface} is not to be seen"))?;
    Ok(status.lines().find_map(|line| line.strip_prefix(field)).unwrap().trim().parse()?)
}

/// How often that thread has gone to sleep.
fn polls(interface: &str) -> Result<u64> {
    napi_status(interface, "voluntary_ctxt_switches:")
}

/// Puts that thread on the caller's CPU, where it waits for the caller to sleep. It otherwise may wake for each frame.
fn poll_between_bursts(host: &Host, interface: &str) -> Result<()> {
    let (napi, cpu) = (napi_status(interface, "Pid:")?, nix::sched::sched_getcpu()?);
    let own = nix::unistd::gettid();
    execute(host, &format!("taskset -pc {cpu} {own} && taskset -pc {cpu} {napi} && chrt --batch -p 0 {napi}")).map(drop)
}

/// All of it arrives on the uplink. Tunnels leave by the same device, and the rest by the link.
fn each_endpoint_gets_exactly_its_own_datagrams(site: &Site) -> Result<()> {
    const ROUNDS: u32 = 3000;
    let [agent, other] = [site.agent(1, FAR_PEERS)?, site.agent(2, "")?];
    let endpoints = Endpoints::on_backbone(site, &agent)?;
    let mut deliveries = Deliveries::watch(site, &endpoints)?;
    if site.mode == "tc" {
        prepare_for_bursts(site, &agent, "eth0")?;
    }
    let subscribers = [(group(2), 1..6), (group(3), 4..7), (group(4), 7..8)];
    for (group, numbers) in subscribers.clone() {
        endpoints.add(&agent, numbers, group)?;
    }
    // A node that is away, a visitor with a tunnelled group, and a fixed member of a group that is also tunnelled on.
    let (away, care_of) = (Ipv4Addr::new(198, 18, 1, 10), Ipv4Addr::new(198, 18, 0, 99));
    let extensions = Extensions { groups: Some([].into()), ..Default::default() };
    assert_eq!(
        Puppet::remote(site, &agent)?.register(signed(&request(site, 10, care_of), &extensions), 64)?,
        Code::ACCEPTED
    );
    let visitor = Member::at(site, &other, 10, &agent)?;
    let to_visitor = SocketAddrV4::new(visitor.node.address, 6000);
    let (unicast, fixed) = (
        Receiver::open(&visitor.node.host, to_visitor)?,
        Receiver::open(&site.fixed_host(&agent.router, 50)?, group(2))?,
    );
    await_outputs(&agent, group(2), 6)?;
    await_feeds(&agent, &["198.18.0.2"])?;
    await_next_hops(&agent)?;

    // Under a name of its own, by which its thread can be found. NAPI runs only with XDP or GRO.
    let name = format!("b{}", nix::unistd::gettid());
    receive_by_ring(site, &agent.router.host, "eth0", &agent.router.uplink)?;
    agent.daemon.process.signal(nix::sys::signal::Signal::SIGSTOP)?;
    agent.router.host.change("eth0", LinkChange::Name(&name))?;
    site.lab.thread_napi(&agent.router.host, &name)?;
    agent.router.host.change(&name, LinkChange::Name("eth0"))?;
    agent.daemon.process.signal(nix::sys::signal::Signal::SIGCONT)?;
    agent.daemon.status()?;

    let (injector, to, done) =
        (Injector::on(&site.source, "eth0")?, mac(&agent.router.host, "eth0"), AtomicBool::new(false));
    let round = |n: u32| {
        let datagram = |to: SocketAddrV4| udp(SOURCE, to, &n.to_be_bytes(), |_| {});
        let tunnelled =
            |to: SocketAddrV4| ip::encapsulate(other.router.address.into(), agent.router.address.into(), &datagram(to));
        let multicast = |group: SocketAddrV4| (Mac::of_group((*group.ip()).into()), datagram(group));
        let unicast =
            [datagram(SocketAddrV4::new(away, 1)), tunnelled(GROUP), tunnelled(to_visitor)].map(|packet| (to, packet));
        let mut packets = [unicast, [2, 3, 4].map(|n| multicast(group(n)))].concat();
        fastrand::Rng::with_seed(n.into()).shuffle(&mut packets);
        packets
    };
    poll_between_bursts(&agent.router.host, &name)?;
    let polls_before = polls(&name)?;
    std::thread::scope(|scope| {
        scope.spawn(|| {
            for turn in (0..100_000_u32).take_while(|_| !done.load(Ordering::Relaxed)) {
                let change = if turn % 2 == 0 { Endpoints::subscribe } else { Endpoints::unsubscribe };
                change(&endpoints, 20 + (turn % 3) as u16, &[group(2 + (turn % 3) as u8)]).unwrap();
                std::thread::sleep(Duration::from_millis(1));
            }
        });
        let sent = (0..ROUNDS).step_by(5).try_for_each(|first| {
            (first..first + 5)
                .flat_map(round)
                .collect::<Vec<_>>()
                .iter()
                .try_for_each(|(to, packet)| injector.packet(*to, packet))?;
            // No more than the rings hold.
            wait_until("the burst is through", || Ok(unicast.arrivals().len() as u32 >= first + 5))
        });
        done.store(true, Ordering::Relaxed);
        sent
    })?;
    let polls = polls(&name)? - polls_before;
    println!("{} frames in {polls} polls", 6 * ROUNDS);
    assert!(polls < u64::from(6 * ROUNDS) / 2, "the frames did not come in batches");

    let all: Vec<u32> = (0..ROUNDS).collect();
    let mut expected: BTreeMap<_, _> = subscribers
        .into_iter()
        .flat_map(|(group, numbers)| numbers.map(move |n| (endpoint(n).into(), (*group.ip()).into())))
        .map(|key| (key, &all))
        .collect();
    expected.insert((care_of.into(), away.into()), &all);
    wait_until("the last has arrived", || {
        Ok(expected.keys().all(|key| deliveries.all().get(key).is_some_and(|got| got.contains(&(ROUNDS - 1)))))
    })?;
    let mut received = deliveries.all().clone();
    for turn in 0..3 {
        let got = received.remove(&(endpoint(20 + turn).into(), (*group(2 + turn as u8).ip()).into())).unwrap();
        assert!(got.len() < all.len() && is_increasing(&got), "a changing endpoint got {got:?}");
    }
    assert!(
        received.iter().eq(expected.iter().map(|(key, all)| (key, *all))),
        "{:?}",
        received.iter().map(|(key, got)| (key, got.len())).collect::<Vec<_>>()
    );
    for receiver in [&visitor.receiver, &unicast, &fixed] {
        wait_until("the last has arrived", || Ok(receiver.arrivals().len() >= all.len()))?;
        assert_eq!(receiver.reception(0..ROUNDS), Reception::default());
    }
    assert_path(site, &agent);
    Ok(())
}

/// An agent whose [`GROUP`] goes into this many tunnels.
fn fan_out(site: &Site, outputs: u16) -> Result<(Agent, Endpoints)> {
    let agent = site.agent(1, FAR_PEERS)?;
    let endpoints = Endpoints::on_backbone(site, &agent)?;
    prepare_for_bursts(site, &agent, "eth0")?;
    receive_by_ring(site, &agent.router.host, "eth0", &agent.router.uplink)?;
    endpoints.add(&agent, 0..outputs, GROUP)?;
    await_tree(site, GROUP)?;
    Ok((agent, endpoints))
}

fn a_group_has_more_than_a_thousand_outputs(site: &Site) -> Result<()> {
    const OUTPUTS: u16 = 1100;
    let (agent, endpoints) = fan_out(site, OUTPUTS)?;
    let mut deliveries = Deliveries::watch(site, &endpoints)?;
    Bursts::new(&site.source, GROUP)?.send(0..2, 100)?;

    deliveries.assert_whole(0..OUTPUTS, GROUP, 0..2)?;
    assert_eq!(row(&agent.daemon, GROUP)?["path"], site.mode);
    assert_eq!(agent.daemon.counter("forwarded_packets_total", &[site.mode])?, 2);
    Ok(())
}

fn full_polls_at_high_fan_out_arrive_whole(site: &Site) -> Result<()> {
    let (agent, endpoints) = fan_out(site, 64)?;
    let mut deliveries = Deliveries::take_from(site, &agent.router.uplink)?;
    let bursts = Bursts::new(&site.source, GROUP)?;
    let full_size = filling(site.lab.family, 1500);
    let mut sent = 0;
    for outputs in [64, 260] {
        endpoints.add(&agent, 64..outputs, GROUP)?;
        // One poll, part of one, two in a row, and datagrams that each tunnel must fragment.
        for (count, len) in [(POLL, 1000), (6, 1316), (2 * POLL, 100), (POLL, full_size)] {
            bursts.send(sent..sent + count, len)?;
            deliveries.assert_whole(0..outputs, GROUP, sent..sent + count)?;
            sent += count;
        }
    }
    assert!(deliveries.all().values().all(|numbers| is_increasing(numbers)));
    assert_eq!(row(&agent.daemon, GROUP)?["path"], site.mode);
    assert_eq!(agent.daemon.counter("forwarded_packets_total", &[site.mode])?, u64::from(sent));
    for name in ["slow_path_packets_total", "interface_transmit_drops_total"] {
        assert_eq!(agent.daemon.counter(name, &[])?, 0, "{name}");
    }
    Ok(())
}

/// A large group is spread over the CPUs where the device has a queue for each.
fn so_they_do_from_two_cpus(site: &Site) -> Result<()> {
    site.lab.use_two_queues();
    full_polls_at_high_fan_out_arrive_whole(site)
}

/// The far end has a thread of its own, which cannot run while the queue's worker has their CPU.
fn what_a_full_ring_refuses_is_counted(site: &Site) -> Result<()> {
    const OUTPUTS: u16 = 64;
    const SENT: u32 = 4 * POLL;
    let (agent, endpoints) = fan_out(site, OUTPUTS)?;
    let mut deliveries = Deliveries::watch(site, &endpoints)?;
    site.lab.thread_napi(&site.lab.switches, &agent.router.uplink.name)?;
    roamcast_lab::pin(0);
    poll_between_bursts(&site.lab.switches, &agent.router.uplink.name)?;
    let refusals = || agent.daemon.counter("interface_transmit_drops_total", &["eth0"]);
    let before = refusals()?;
    Bursts::new(&site.source, GROUP)?.send(0..SENT, 1000)?;

    let copies = u64::from(SENT) * u64::from(OUTPUTS);
    wait_until("every copy has come or was refused", || Ok(deliveries.copies() + refusals()? - before >= copies))?;
    let refused = refusals()? - before;
    assert!(refused > 0, "the ring did not fill");
    assert_eq!(deliveries.copies() + refused, copies);
    assert!(deliveries.all().values().all(|numbers| is_increasing(numbers)));
    assert_eq!(agent.daemon.counter("forwarded_packets_total", &["xdp"])?, u64::from(SENT));
    Ok(())
}
