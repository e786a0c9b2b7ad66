//! The metrics. They are read afresh for each scrape, and `roamcast show counters` lists the same.

use std::net::IpAddr;

use anyhow::Result;
use prometheus::proto::MetricFamily;
use prometheus::{Encoder, IntCounterVec, IntGaugeVec, Opts, Registry, TextEncoder};
use roamcast_abi::{Counter, FragmentCounters, Reason};
use roamcast_linux::netlink::Link;
use roamcast_protocol::view::History;
use roamcast_protocol::{InterfaceId, Rejection};

use super::state::DaemonState;
use crate::cluster::Duty;
use crate::kernel_state::veth;

pub(super) fn text(state: &DaemonState<'_>) -> Result<Vec<u8>> {
    let mut text = Vec::new();
    TextEncoder::new().encode(&gather(state)?, &mut text)?;
    Ok(text)
}

pub(super) fn gather(state: &DaemonState<'_>) -> Result<Vec<MetricFamily>> {
    let metrics = Metrics(Registry::new());
    metrics.dataplane(state)?;
    metrics.control(state)?;
    metrics.replay(state)?;
    metrics.process(state)?;
    metrics.cluster(state)?;
    metrics.0.register(Box::new(state.handoffs.0.clone()))?;
    Ok(metrics.0.gather())
}

struct Metrics(Registry);

impl Metrics {
    fn dataplane(&self, DaemonState { config, dataplane, slow_path, links, .. }: &DaemonState<'_>) -> Result<()> {
        let totals = dataplane.counters.totals();
        self.traffic(
            "forwarded",
            "Datagrams forwarded, each counted once however many copies it made",
            ["path"],
            [(["xdp"], totals.xdp), (["tc"], totals.tc)],
        )?;
        let drops = Reason::ALL.iter().map(|reason| ([reason.name()], dataplane.counters.drops(*reason)));
        self.traffic("dropped", "Datagrams that were not forwarded", ["reason"], drops)?;
        let slow = [(["out"], slow_path.sent), (["in"], slow_path.received)];
        self.traffic("slow_path", "Packets that passed through the controller", ["direction"], slow)?;

        let FragmentCounters { fragmented, reassembled, unmatched } = dataplane.counters.fragments();
        self.traffic("fragmented", "Copies that the dataplane sent in fragments", [], [([""; 0], fragmented)])?;
        self.traffic("reassembled", "Packets that the dataplane joined from fragments", [], [([""; 0], reassembled)])?;
        let help = "Fragments of tunnel packets that were left to the kernel, and so to the slow path";
        self.counter("unmatched_fragments", help, [], [([""; 0], unmatched.packets)])?;

        let tree = dataplane.hops.tree_traffic();
        let help = "Visitors' datagrams in packets to their group: this agent's own, and other agents' that it opened";
        self.traffic("encapsulated", help, ["direction"], [(["out"], tree.sent), (["in"], tree.received)])?;

        let groups = dataplane.groups.traffic();
        let received = groups.iter().map(|(group, traffic)| ([group.to_string()], traffic.received));
        self.traffic("group_received", "A group's datagrams from all feeds, duplicates included", ["group"], received)?;
        let forwarded = groups.iter().flat_map(|(group, traffic)| {
            [("xdp", traffic.xdp), ("tc", traffic.tc)]
                .map(|(path, counter)| ([group.to_string(), path.to_owned()], counter))
        });
        self.traffic("group_forwarded", "A group's datagrams that were forwarded", ["group", "path"], forwarded)?;
        let peers = dataplane.hops.traffic();
        self.traffic(
            "peer_sent",
            "Tunnel packets sent",
            ["peer"],
            peers.iter().map(|(peer, traffic)| ([peer.to_string()], traffic.sent)),
        )?;
        self.traffic(
            "peer_received",
            "Tunnel packets received",
            ["peer"],
            peers.iter().map(|(peer, traffic)| ([peer.to_string()], traffic.received)),
        )?;

        let help =
            "Entries of the dedup table pushed out early, which may let a duplicate through; raise limits.sightings";
        self.counter("sightings_evicted", help, [], [([""; 0], totals.dedup_evictions)])?;
        self.counter("table_refusals", "Changes that a full BPF table refused", [], [([""; 0], dataplane.refusals)])?;
        let is_ours = |link: &&Link| {
            dataplane.ports.find(link.ifindex).is_some()
                || link.ifindex == dataplane.ports.tap().ifindex
                || veth::names(config.family()).contains(&link.name.as_str())
        };
        let drops = links
            .iter()
            .filter(is_ours)
            .map(|link| ([&link.name], link.transmit_drops + dataplane.ports.refusals(link.ifindex)));
        self.counter(
            "interface_transmit_drops",
            "Frames that the device itself dropped, as for a full transmit ring",
            ["interface"],
            drops,
        )?;
        let xdp = dataplane.ports.iter().map(|(_, port)| {
            (
                [&port.name],
                port.device.as_ref().is_some_and(|device| device.state.capabilities.no_xdp_in.is_none()).into(),
            )
        });
        self.gauge("interface_xdp", "Whether native XDP is attached", ["interface"], xdp)
    }

    fn control(&self, DaemonState { config, view, dataplane, .. }: &DaemonState<'_>) -> Result<()> {
        let stats = view.stats();
        let rejected = Rejection::ALL.iter().map(|why| ([why.name()], stats.rejected.get(why).copied().unwrap_or(0)));
        self.counter("rejected_messages", "Control messages that changed nothing", ["reason"], rejected)?;
        let replies = stats
            .registrations
            .iter()
            .map(|((role, code), count)| ([(*role).to_owned(), code.number(config.family()).to_string()], *count));
        self.counter(
            "registrations",
            "Registration replies by their code; 0 is acceptance",
            ["role", "code"],
            replies,
        )?;
        self.counter("failovers", "Standby providers that took over", [], [([""; 0], stats.failovers)])?;
        let changes = [(["join"], stats.tree_joins), (["leave"], stats.tree_leaves)];
        self.counter("tree_changes", "Groups joined and left on the uplink", ["change"], changes)?;
        let help = "Changes of the agent that a group's visitors get it from";
        self.counter("feed_handoffs", help, [], [([""; 0], stats.feed_handoffs)])?;
        if let Some(routing) = view.routing() {
            self.counter("pim_messages", "PIM messages sent and received", ["direction", "kind"], routing.messages)?;
            let count = |id: InterfaceId| routing.neighbours.iter().filter(|(on, ..)| *on == id).count();
            let neighbours = dataplane.ports.iter().map(|(id, port)| ([&port.name], count(id)));
            self.gauge("pim_neighbours", "The other PIM routers on a link", ["interface"], neighbours)?;
        }
        let tables = [view.tables(), dataplane.tables()].concat();
        self.gauge(
            "table_entries",
            "Entries in use",
            ["table"],
            tables.iter().map(|table| ([table.name], table.entries)),
        )?;
        self.gauge(
            "table_limit",
            "The most entries allowed",
            ["table"],
            tables.iter().map(|table| ([table.name], table.limit)),
        )
    }

    fn replay(&self, DaemonState { view, .. }: &DaemonState<'_>) -> Result<()> {
        let stats = view.stats().replay;
        let help = "Datagrams that an agent has sent again after a node's outage, or that a node has got that way";
        self.counter("replayed_packets", help, [], [([""; 0], stats.replayed)])?;
        let help = "Replays that an agent could not make whole, or outages that left a node a gap in a group";
        self.counter("replay_gaps", help, [], [([""; 0], stats.gaps)])?;
        let missed = [(["evicted"], stats.evicted), (["unrecorded"], stats.unrecorded)];
        let help = "Datagrams that the history lacks: for limits.history, or since the controller fell behind";
        self.counter("history_missed_packets", help, ["reason"], missed)?;
        let histories = view.histories();
        let column =
            |value: fn(&History) -> usize| histories.iter().map(move |own| ([own.group.to_string()], value(own)));
        let help = "A group's history on an agent, or what waits for a replay to end on a node";
        self.gauge("history_bytes", help, ["group"], column(|own| own.held_bytes))?;
        let help = "How far back an agent's history is complete, or how far a node's sockets are behind";
        self.gauge("history_milliseconds", help, ["group"], column(|own| own.held_ms as usize))
    }

    fn process(
        &self,
        DaemonState { reloads, store_failures, store_rewrites, problems, .. }: &DaemonState<'_>,
    ) -> Result<()> {
        let outcomes = [(["applied"], reloads.applied), (["refused"], reloads.refused)];
        self.counter("reloads", "Readings of the configuration file since the first", ["outcome"], outcomes)?;
        let help = "Times that the store under state-dir was damaged, or could not be read or written";
        self.counter("store_failures", help, [], [([""; 0], *store_failures)])?;
        let help = "Times that the store has been written anew";
        self.counter("store_rewrites", help, [], [([""; 0], *store_rewrites)])?;
        let help = "Times that the programs were loaded again, for a reload or to make room for nodes";
        self.counter("program_loads", help, [], [([""; 0], reloads.program_loads)])?;
        let healthy = [([""; 0], problems.is_empty().into())];
        self.gauge("healthy", "Whether /health finds no problem", [], healthy.into_iter())
    }

    fn cluster(&self, DaemonState { config, cluster, .. }: &DaemonState<'_>) -> Result<()> {
        let Some((config, status)) = config.cluster.as_ref().zip(cluster.as_ref()) else { return Ok(()) };
        let serves =
            |own: &IpAddr| ([config.name.clone(), own.to_string()], (status.duty == Duty::Serving(*own)).into());
        let help = "Whether this member serves an address of its cluster";
        self.gauge("cluster_serving", help, ["cluster", "address"], config.addresses.iter().map(serves))?;
        let has_etcd = [([""; 0], status.has_etcd.into())];
        self.gauge("cluster_etcd_up", "Whether a member of etcd answers with a quorum", [], has_etcd.into_iter())?;
        let unsaved = [([""; 0], status.unsaved)];
        self.gauge("cluster_unsaved_records", "Records that wait to be written to etcd", [], unsaved.into_iter())?;
        self.counter(
            "cluster_takeovers",
            "Times that this member has begun to serve",
            [],
            [([""; 0], status.takeovers)],
        )
    }

    fn traffic<L: AsRef<str> + std::fmt::Debug, const N: usize>(
        &self,
        name: &str,
        help: &str,
        labels: [&str; N],
        samples: impl IntoIterator<Item = ([L; N], Counter)>,
    ) -> Result<()> {
        let samples: Vec<([L; N], Counter)> = samples.into_iter().collect();
        let column = |value: fn(&Counter) -> u64| {
            samples.iter().map(move |(labels, counter)| (labels.each_ref(), value(counter)))
        };
        self.counter(&format!("{name}_packets"), help, labels, column(|counter| counter.packets))?;
        self.counter(
            &format!("{name}_bytes"),
            &format!("{help}, in bytes from the IP header on"),
            labels,
            column(|counter| counter.bytes),
        )
    }

    fn counter<L: AsRef<str> + std::fmt::Debug, const N: usize>(
        &self,
        name: &str,
        help: &str,
        labels: [&str; N],
        samples: impl IntoIterator<Item = ([L; N], u64)>,
    ) -> Result<()> {
        let family = IntCounterVec::new(Opts::new(format!("roamcast_{name}_total"), help), &labels)?;
        samples.into_iter().for_each(|(labels, value)| family.with_label_values(&labels).inc_by(value));
        Ok(self.0.register(Box::new(family))?)
    }

    fn gauge<L: AsRef<str> + std::fmt::Debug, const N: usize>(
        &self,
        name: &str,
        help: &str,
        labels: [&str; N],
        samples: impl Iterator<Item = ([L; N], usize)>,
    ) -> Result<()> {
        let family = IntGaugeVec::new(Opts::new(format!("roamcast_{name}"), help), &labels)?;
        samples.for_each(|(labels, value)| family.with_label_values(&labels).set(value as i64));
        Ok(self.0.register(Box::new(family))?)
    }
}
