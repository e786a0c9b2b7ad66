//! The state that the event loop provides for metrics and `roamcast show`.

use std::time::Duration;

use anyhow::Result;
use prometheus::{Histogram, HistogramOpts};
use roamcast_abi::Counter;
use roamcast_config::Config;
use roamcast_linux::netlink::Link;
use roamcast_protocol::view::View;

use super::activity::Activity;
use crate::cluster;
use crate::dataplane::Dataplane;

/// The daemon at one moment.
pub(crate) struct DaemonState<'a> {
    pub config: &'a Config,
    /// The state machine's UDP port.
    pub port: Option<u16>,
    pub uptime: Duration,
    pub view: Box<dyn View + 'a>,
    pub dataplane: &'a Dataplane,
    pub slow_path: &'a SlowPathCounters,
    pub handoffs: &'a Handoffs,
    pub activity: &'a Activity,
    pub reloads: &'a Reloads,
    pub store_failures: u64,
    pub store_rewrites: u64,
    pub cluster: Option<cluster::Status>,
    pub problems: Vec<String>,
    pub links: Vec<Link>,
}

#[derive(Default)]
pub(crate) struct Reloads {
    pub applied: u64,
    pub refused: u64,
    /// The times that the programs have been loaded again.
    pub program_loads: u64,
}

#[derive(Default)]
pub(crate) struct SlowPathCounters {
    /// Packets that the dataplane handed over to be sent.
    pub sent: Counter,
    /// Packets handed to the dataplane.
    pub received: Counter,
}

pub(crate) struct Handoffs(pub(super) Histogram);

impl Handoffs {
    pub fn new() -> Result<Self> {
        let help = "Handoff time: on a node from link up, and on a foreign agent from the request, to the accepted registration";
        let buckets = vec![0.0005, 0.001, 0.002, 0.005, 0.01, 0.02, 0.05, 0.1, 0.2, 0.5, 1.0, 2.0, 5.0];
        Ok(Self(Histogram::with_opts(HistogramOpts::new("roamcast_handoff_seconds", help).buckets(buckets))?))
    }

    pub fn observe(&self, took: Duration) {
        self.0.observe(took.as_secs_f64());
    }
}
