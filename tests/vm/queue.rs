//! Devices, daemons and namespaces that go while frames are queued. A queued frame holds no reference to its device,
//! so a fault here may crash the kernel, which is why only the VM runs these.

use aya::util::KernelVersion;
use nix::sys::signal::Signal;

use crate::bursts::{Bursts, POLL};
use crate::deliveries::Deliveries;
use crate::endpoints::{ENDPOINTS, Endpoints, FAR_PEERS, prepare_for_bursts};
use crate::support::*;

scenarios! {
    [(xdp, "xdp", V4)]
    interfaces_may_vanish_under_a_full_queue,
    the_daemon_may_reload_and_die_under_a_full_queue,
    the_namespaces_may_go_under_a_full_queue,
}

const OUTPUTS: u16 = 256;
const LEN: usize = 100;
/// The numbers of the datagrams that only fill the queue.
const FILLER: std::ops::Range<u32> = 0..16 * POLL;

/// An agent whose group comes in by `eth0`, and leaves in many tunnels by `eth1`.
struct FanOut {
    bursts: Bursts,
    /// The number of the next datagram that is looked for.
    next: u32,
    endpoints: Endpoints,
    agent: Agent,
}

impl FanOut {
    fn new(site: &Site) -> Result<Self> {
        let agent = site.agent(1, FAR_PEERS)?;
        let endpoints = Endpoints::behind(site, &agent, &agent.router)?;
        prepare_for_bursts(site, &agent, "eth1")?;
        endpoints.add(&agent, 0..OUTPUTS, GROUP)?;
        Ok(Self { bursts: Bursts::new(&site.source, GROUP)?, next: FILLER.end, endpoints, agent })
    }

    fn fill_queue(&self) -> Result<()> {
        let before = drops(&self.agent.daemon, "queue_full")?;
        wait_until("the queue is full", || {
            self.bursts.send(FILLER, LEN)?;
            Ok(drops(&self.agent.daemon, "queue_full")? > before)
        })?;
        // The queue has drained while the counter was read.
        self.bursts.send(FILLER, LEN)
    }

    /// Waits until the group flows again, and then judges one burst where it can be kept whole: since Linux 6.5,
    /// and on the machine whose NICs keep up with its one processor.
    fn assert_recovers(&mut self, site: &Site) -> Result<()> {
        let mut deliveries = Deliveries::watch(site, &self.endpoints)?;
        let probe = self.next;
        // TC is attached first, and may take the first datagrams.
        wait_until("the group flows to every endpoint, by XDP", || {
            self.bursts.send(probe..probe + 1, LEN)?;
            let has_come = (0..OUTPUTS).all(|endpoint| deliveries.of(endpoint, GROUP).contains(&probe));
            Ok(has_come && row(&self.agent.daemon, GROUP)?["path"] == "xdp")
        })?;
        let burst = probe + 1..probe + 1 + POLL;
        self.next = burst.end;
        if KernelVersion::current().unwrap() >= KernelVersion::new(6, 5, 0)
            && aya::util::online_cpus().unwrap().len() == 1
        {
            self.bursts.send(burst.clone(), LEN)?;
            deliveries.assert_whole(0..OUTPUTS, GROUP, burst)?;
        }
        assert_eq!(row(&self.agent.daemon, GROUP)?["path"], "xdp");
        Ok(())
    }

    fn replace_interface(&self, site: &Site, interface: &str, address: &str) -> Result<()> {
        let Agent { daemon, router } = &self.agent;
        let is_missing = || anyhow::Ok(daemon.status()?["interfaces"].to_string().contains("missing"));
        let (port, segment) =
            if interface == "eth0" { (&router.uplink, &site.backbone) } else { (&router.downlink, &router.link) };
        port.remove()?;
        wait_until("the interface is missed", is_missing)?;
        site.lab.connect_nic(&router.host, interface, address, segment)?;
        wait_until("the interface is found", || Ok(!is_missing()?))
    }
}

fn interfaces_may_vanish_under_a_full_queue(site: &Site) -> Result<()> {
    let mut fan_out = FanOut::new(site)?;
    fan_out.fill_queue()?;
    fan_out.replace_interface(site, "eth0", "198.18.0.1/24")?;
    fan_out.assert_recovers(site)?;

    fan_out.fill_queue()?;
    fan_out.replace_interface(site, "eth1", "198.18.1.1/24")?;
    prepare_for_bursts(site, &fan_out.agent, "eth1")?;
    fan_out.agent.router.host.add_route(ENDPOINTS, "eth1", Some("198.18.1.99"))?;
    fan_out.assert_recovers(site)
}

fn the_daemon_may_reload_and_die_under_a_full_queue(site: &Site) -> Result<()> {
    let mut fan_out = FanOut::new(site)?;
    fan_out.fill_queue()?;
    fan_out.agent.daemon.process.signal(Signal::SIGHUP)?;
    wait_until("it has reloaded", || Ok(fan_out.agent.daemon.counter("reloads_total", &["applied"])? == 1))?;
    fan_out.assert_recovers(site)?;

    fan_out.fill_queue()?;
    fan_out.agent.daemon.restart(Signal::SIGKILL)?;
    fan_out.assert_recovers(site)?;

    fan_out.fill_queue()?;
    assert!(fan_out.agent.daemon.stop()?.success());
    let links = fan_out.agent.router.host.netlink().links()?;
    assert!(!links.iter().any(|link| link.name.starts_with("roamcast")), "{links:?}");
    Ok(())
}

/// The daemon is killed, and nothing detaches its programs before the kernel destroys their devices.
fn the_namespaces_may_go_under_a_full_queue(site: &Site) -> Result<()> {
    // A NIC would outlast its namespace.
    site.lab.use_veths();
    let fan_out = FanOut::new(site)?;
    let uplink = fan_out.agent.router.uplink.ifindex;
    fan_out.fill_queue()?;
    drop(fan_out);
    wait_until("the agent's devices are gone", || {
        Ok(site.lab.switches.netlink().links()?.iter().all(|link| link.ifindex != uplink))
    })
}
