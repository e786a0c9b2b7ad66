//! A bond as an agent's uplink.

use crate::support::*;

scenarios!([(ipv4, "auto", V4), (ipv6, "auto", V6)] a_failover_keeps_the_groups_flowing);

/// The switch sends a group only to the port that has reported it, and asks only every two minutes.
fn a_failover_keeps_the_groups_flowing(site: &Site) -> Result<()> {
    site.lab.use_veths();
    let router = site.router(1)?;
    let (host, backup) = (&router.host.clone(), site.lab.cable(&router.host, "eth2")?);
    backup.plug(&site.backbone)?;
    execute(host, "ip link add bond0 up type bond mode active-backup miimon 20; ip address flush eth0")?;
    execute(host, "for member in eth0 eth2; do ip link set $member down; ip link set $member master bond0; done")?;
    execute(host, "ip link set bond0 type bond active_slave eth0")?;
    host.add_address("bond0", "198.18.0.1/24")?;
    let daemon = Daemon::start(&site.lab, host, &site.agent_config(1, "").replace("eth0", "bond0"))?;
    daemon.status()?;
    let receiver = Receiver::open(&site.fixed_host(&router, 50)?, GROUP)?;
    let stream = Stream::start(&site.source, GROUP, 1000)?;
    assert_flows(&receiver, &stream);
    let group = row(&daemon, GROUP)?;
    assert!(group["path"] == "tc" && group["reason"].as_str().unwrap().contains("bond0: it is a bond"), "{group}");
    assert_eq!(daemon.status()?["interfaces"][0]["path"], "tc");

    // The repeat of the first report would hide a missing one.
    stream.run_for(1500)?;
    router.uplink.unplug()?;
    assert_flows(&receiver, &stream);
    // Both ports now get the group, and the backup member's frames must not count.
    router.uplink.plug(&site.backbone)?;
    wait_until("the first member is back", || {
        Ok(execute(host, "ip link set bond0 type bond active_slave eth0").is_ok())
    })?;
    assert_flows(&receiver, &stream);
    Ok(())
}
