//! How long a standby with many bindings takes to serve them.

use std::net::IpAddr;
use std::time::{Duration, SystemTime};

use anyhow::Result;
use etherparse::IpNumber;
use nix::sys::signal::Signal;
use roamcast_wire::ip;
use roamcast_wire::link::{Content, Frame, Packet, Payload};

use super::network::{AGENT, PROVIDERS};
use crate::capture::Capture;
use crate::process::Daemon;
use crate::topology::{Host, Lab, Segment};
use crate::traffic::Stream;
use crate::wait::{wait_for, wait_until};

/// A member that stands by, and the network on its uplink.
pub(super) struct Standby {
    daemon: Daemon,
    host: Host,
    uplink: Host,
}

impl Standby {
    /// Returns once it has all of the cluster's bindings.
    pub fn start(lab: &Lab, config: &str, etcd: &Segment, bindings: u32) -> Result<Self> {
        let [host, uplink] = [Host::new("standby")?, Host::new("uplink")?];
        lab.pair((&host, "eth0"), (&uplink, "eth0"))?;
        host.add_address("eth0", "198.18.0.12/24")?;
        PROVIDERS.iter().try_for_each(|address| uplink.add_address("eth0", &format!("{address}/24")))?;
        uplink.add_route("224.0.0.0/4", "eth0", None)?;
        lab.connect(&host, "eth1", "198.18.0.205/29", etcd)?;
        let daemon = Daemon::start(lab, &host, config)?;
        wait_until("the standby has etcd", || Ok(daemon.status()?["cluster"]["etcd"] == "up"))?;
        wait_until("the standby has the bindings", || {
            Ok(daemon.counter("table_entries", &["bindings"])? == u64::from(bindings))
        })?;
        Ok(Self { daemon, host, uplink })
    }

    /// Kills the member that serves, and moves the address. Returns the time from then until the standby has both joined
    /// `group` and tunnelled a datagram of it.
    pub fn time_takeover(&self, active: &Daemon, group: IpAddr) -> Result<Duration> {
        self.daemon.status()?;
        let _stream = Stream::start(&self.uplink, (group, 5000), 1000)?;
        let capture = Capture::arriving(&self.uplink, "eth0")?;
        active.process.signal(Signal::SIGKILL)?;
        let moved = SystemTime::UNIX_EPOCH.elapsed()?;
        self.host.add_address("eth0", &format!("{AGENT}/24"))?;

        let first = |what: &str, is_wanted: &dyn Fn(&[u8]) -> bool| {
            wait_for(what, || {
                Ok(capture.frames().iter().find(|frame| is_wanted(&frame.bytes)).map(|frame| frame.since_epoch))
            })
        };
        let tunnelled = first("the standby tunnels the group", &is_tunnelled)?;
        let joined = first("the standby joins the group", &|frame| joins(frame, group))?;
        Ok(tunnelled.max(joined).saturating_sub(moved))
    }
}

fn is_tunnelled(frame: &[u8]) -> bool {
    let packet = frame.get(14..).and_then(|packet| ip::parse(packet).ok());
    packet.is_some_and(|packet| packet.protocol == IpNumber::IPV4)
}

fn joins(frame: &[u8], group: IpAddr) -> bool {
    let Ok(Some(Frame { content: Content::Ip(Packet { payload, .. }), .. })) = Frame::parse(frame) else {
        return false;
    };
    matches!(payload, Payload::Membership(message) if message.joined().any(|joined| joined == group))
}
