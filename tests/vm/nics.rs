//! What a NIC does otherwise than a veth.

use roamcast_lab::pin;

use crate::bursts::*;
use crate::deliveries::Deliveries;
use crate::endpoints::*;
use crate::support::*;

scenarios! {
    [(xdp, "xdp", V4)]
    any_cpu_may_receive,
    what_the_driver_refuses_is_counted,
}

/// Has the interrupts of all NICs go to one CPU.
fn steer_interrupts(cpu: usize) -> Result<()> {
    for line in std::fs::read_to_string("/proc/interrupts")?.lines().filter(|line| line.contains("-input.")) {
        let irq = line.split(':').next().unwrap().trim();
        std::fs::write(format!("/proc/irq/{irq}/smp_affinity_list"), cpu.to_string())?;
    }
    Ok(())
}

/// The NIC has one queue, and so only the first CPU may send. The second passes everything to it, even a lone frame.
fn any_cpu_may_receive(site: &Site) -> Result<()> {
    let agent = site.agent(1, FAR_PEERS)?;
    assert!(agent.router.uplink.is_nic() && aya::util::online_cpus().unwrap().len() > 1);
    let endpoints = Endpoints::behind(site, &agent, &agent.router)?;
    let mut deliveries = Deliveries::watch(site, &endpoints)?;
    let bursts = Bursts::new(&site.source, GROUP)?;
    pin(0);
    let (mut sent, mut subscribed) = (0, 0);
    for outputs in [1, 20] {
        endpoints.add(&agent, subscribed..outputs, GROUP)?;
        subscribed = outputs;
        await_tree(site, GROUP)?;
        for cpu in [1, 0, 1] {
            steer_interrupts(cpu)?;
            // No more than a ring holds, since the emulator empties that in its own time.
            for (count, len) in [(1, 100), (10, 1316), (5, filling(Family::V4, 1500))] {
                bursts.send(sent..sent + count, len)?;
                deliveries.assert_whole(0..outputs, GROUP, sent..sent + count)?;
                sent += count;
            }
        }
    }
    assert_eq!(agent.daemon.counter("forwarded_packets_total", &["xdp"])?, u64::from(sent));
    let doctor = String::from_utf8(agent.daemon.execute("doctor")?.stdout)?;
    assert!(doctor.contains("1 for 2 CPUs") && doctor.contains("XDP does not wait for the link"), "{doctor}");
    Ok(())
}

/// The far end stops taking frames, and so the ring fills. virtio-net leaves that out of the interface's statistics.
fn what_the_driver_refuses_is_counted(site: &Site) -> Result<()> {
    let agent = site.agent(1, FAR_PEERS)?;
    let endpoints = Endpoints::behind(site, &agent, &agent.router)?;
    endpoints.add(&agent, 0..1, group(1))?;
    endpoints.add(&agent, 0..4, group(2))?;
    [1, 2].into_iter().try_for_each(|n| await_tree(site, group(n)))?;
    let refused = || agent.daemon.counter("interface_transmit_drops_total", &["eth1"]);
    let uncounted = || anyhow::Ok(refused()? - agent.router.host.link("eth1")?.transmit_drops);
    // Spare frames that the devmap's program drops are no refusals.
    Bursts::new(&site.source, group(2))?.send(0..10, filling(Family::V4, 1500))?;
    wait_until("they are forwarded", || Ok(row(&agent.daemon, group(2))?["forwarded"] == 10))?;
    assert_eq!(uncounted()?, 0);

    agent.router.downlink.unplug()?;
    let [direct, queued] = [1, 2].map(|n| Bursts::new(&site.source, group(n)).unwrap());
    wait_until("the ring is full", || {
        (0..20).try_for_each(|_| queued.send(0..POLL, 100))?;
        Ok(uncounted()? > 0)
    })?;
    for (bursts, copies) in [(&direct, 10), (&queued, 40)] {
        let before = wait_for("all before is settled", || {
            Ok(Some(uncounted()?).filter(|count| uncounted().ok() == Some(*count)))
        })?;
        bursts.send(0..10, 100)?;
        wait_until("each copy is counted", || Ok(uncounted()? >= before + copies))?;
        assert_eq!(uncounted()?, before + copies);
    }
    Ok(())
}
