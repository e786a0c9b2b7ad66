//! What these scenarios change in the lab's usual network, and watch in it.

use std::sync::atomic::{AtomicU32, Ordering};

use etherparse::IpNumber;
use roamcast_lab::topology::Port;

use crate::packets::captured;
use crate::support::*;

/// The backbone stands in for the multicast tree no longer.
pub fn flood_backbone(site: &Site) -> Result<()> {
    execute(&site.lab.switches, "ip link set backbone type bridge mcast_querier 0 mcast_snooping 0").map(drop)
}

/// A veth for a VPN or PPPoE to run over. Returns its name at both ends, and a number that no other has.
pub fn add_underlay(site: &Site, near: &Host, far: &Host) -> Result<(String, u32)> {
    static COUNT: AtomicU32 = AtomicU32::new(1);
    let number = COUNT.fetch_add(1, Ordering::Relaxed);
    let name = format!("under{number}");
    site.lab.pair((near, &name), (far, &name))?;
    // It is to carry no group but inside the link that it is for.
    [near, far].into_iter().try_for_each(|host| host.sysctl(&format!("ipv6/conf/{name}/disable_ipv6"), "1"))?;
    Ok((name, number))
}

/// Has the host's sockets join and send on this interface.
pub fn route_groups(host: &Host, interface: &str) -> Result<()> {
    let groups = host.family.pick("224.0.0.0/4", "multicast ff0e::/16 table local");
    execute(host, &format!("ip route replace {groups} dev {interface}")).map(drop)
}

/// Waits until the host on a port sends no datagram while the stream runs.
#[track_caller]
pub fn await_silence(site: &Site, port: &Port, stream: &Stream) -> Result<()> {
    let capture = Capture::start(&site.lab, Some(port))?;
    wait_until("it forwards nothing", || {
        capture.frames().clear();
        stream.run_for(100)?;
        Ok(captured(&capture, IpNumber::UDP).is_empty())
    })
}
