//! The file's tables and keys. `docs/configuration.md` describes each.

use std::net::{IpAddr, SocketAddr};
use std::path::PathBuf;
use std::time::Duration;

use bytesize::ByteSize;
use ipnet::IpNet;
use roamcast_protocol::config::{MulticastPath, Strategy, TunnelMembership};
use roamcast_wire::Family;
use roamcast_wire::auth::Algorithm;
use toml::Spanned;

use super::cluster::Cluster;
use super::model::Mode;
use super::strategy::{Locality, Mma, Mom, Prediction, Predictive};
use super::values::{Delivery, HostOnLink, InterfaceName, LinkRole, Nai, Number, Preset, Routing, Secret, Text, Value};
use crate::table;

pub(super) struct Keying<'a> {
    pub spi: &'a Spanned<u32>,
    pub algorithm: Algorithm,
    pub key: Option<&'a Spanned<Secret>>,
    pub key_file: Option<&'a Spanned<String>>,
}

pub(super) trait Keyed {
    fn keying(&self) -> Keying<'_>;
}

table!(File {
    run_dir: Option<PathBuf>,
    state_dir: Option<PathBuf>,
    #[serde(default)]
    metrics: Metrics,
    #[serde(default)]
    dataplane: Dataplane,
    #[serde(default)]
    limits: Limits,
    agent: Option<Agent>,
    node: Option<Node>,
    cluster: Option<Cluster>,
});

table!(#[derive(Default)] Metrics {
    listen: Option<Text<Option<SocketAddr>>>,
});

table!(#[derive(Default)] Dataplane {
    mode: Option<Text<Mode>>,
    max_skew: Option<Value<Duration>>,
    cpus_per_group: Number,
    tunnel_mtu: Number,
    trace: Option<Value<IpNet>>,
});

table!(
    #[derive(Default)]
    Limits {
        nodes: Number,
        groups: Number,
        visitors: Number,
        listeners: Number,
        pending: Number,
        peers: Number,
        flows: Number,
        outputs: Number,
        sightings: Number,
        sources: Number,
        history: Option<Value<ByteSize>>,
    }
);

table!(Agent {
    address: Option<Value<IpAddr>>,
    family: Option<Value<Family>>,
    uplink: Value<InterfaceName>,
    strategy: Option<Text<Strategy>>,
    advertisement_interval: Option<Value<Duration>>,
    max_lifetime: Option<Value<Duration>>,
    replay_window: Option<Value<Duration>>,
    peer_timeout: Option<Value<Duration>>,
    nat_keepalive: Option<Value<Duration>>,
    #[serde(default)]
    scoped_groups: Vec<Value<IpNet>>,
    #[serde(default)]
    mom: Mom,
    #[serde(default)]
    mma: Mma,
    #[serde(default)]
    predictive: Predictive,
    #[serde(default)]
    locality: Locality,
    #[serde(default)]
    replay: Replay,
    #[serde(default)]
    range: Vec<Range>,
    routing: Option<Text<Routing>>,
    igmp: Option<Spanned<Membership>>,
    mld: Option<Spanned<Membership>>,
    pim: Option<Spanned<Pim>>,
    #[serde(default)]
    link: Vec<Link>,
    #[serde(default)]
    node: Vec<Host>,
    #[serde(default)]
    visitor: Vec<Host>,
    #[serde(default)]
    peer: Vec<Peer>,
    #[serde(default)]
    upstream: Vec<Spanned<Upstream>>,
});

table!(#[derive(Default)] Replay {
    longest: Option<Value<Duration>>,
    mbit_per_second: Number,
});

table!(Range {
    groups: Value<IpNet>,
    strategy: Text<Strategy>,
});

table!(Link {
    interface: Value<InterfaceName>,
    #[serde(default)]
    roles: Vec<Text<LinkRole>>,
    delivery: Option<Text<Delivery>>,
    unicast_listeners: Number,
    pim: Option<Spanned<bool>>,
});

table!(keyed Host {
    home_address: Value<IpAddr>,
    nai: Option<Value<Nai>>,
});

table!(keyed Peer {
    address: Value<IpNet>,
    groups: Option<Vec<Value<IpNet>>>,
});

table!(Upstream {
    groups: Option<Spanned<Vec<Value<IpNet>>>>,
    sources: Option<Spanned<Vec<Value<IpNet>>>>,
    peers: Option<Spanned<Vec<Value<IpAddr>>>>,
    interface: Option<Value<InterfaceName>>,
});

table!(keyed Node {
    interfaces: Spanned<Vec<Value<InterfaceName>>>,
    home_address: Value<HostOnLink>,
    home_agent: Value<IpAddr>,
    lifetime: Option<Value<Duration>>,
    reverse_tunnel: Option<Spanned<bool>>,
    home_scope: Option<bool>,
    simultaneous_bindings: Option<bool>,
    force_udp: Option<Spanned<bool>>,
    nai: Option<Value<Nai>>,
    receive: Option<Value<Option<MulticastPath>>>,
    send: Option<Value<MulticastPath>>,
    tunnel_membership: Option<Value<TunnelMembership>>,
    join_tree: Option<bool>,
    replay: Option<Value<Duration>>,
    #[serde(default)]
    prediction: Prediction,
    speed: Option<Spanned<Speed>>,
    #[serde(default)]
    foreign_agent: Vec<ForeignAgent>,
});

table!(Speed {
    gpsd: Option<Spanned<String>>,
    command: Option<Spanned<String>>,
});

table!(keyed ForeignAgent {
    address: Value<IpAddr>,
});

table!(#[derive(Default)] Membership {
    preset: Option<Text<Preset>>,
    version: Number,
    robustness: Number,
    query_interval: Option<Value<Duration>>,
    query_response_interval: Option<Value<Duration>>,
    last_member_interval: Option<Value<Duration>>,
    only_querier_forwards: Option<bool>,
});

table!(#[derive(Default)] Pim {
    hello_interval: Option<Value<Duration>>,
    triggered_hello_delay: Option<Value<Duration>>,
    override_interval: Option<Value<Duration>>,
    propagation_delay: Option<Value<Duration>>,
    prune_time: Option<Value<Duration>>,
    graft_retry: Option<Value<Duration>>,
    assert_time: Option<Value<Duration>>,
    source_lifetime: Option<Value<Duration>>,
    state_refresh: Option<bool>,
    state_refresh_interval: Option<Value<Duration>>,
});
