//! The strategies, and their own settings.

use std::time::Duration;

/// Defines an enum whose variants have names in the configuration.
macro_rules! choice {
    ($(#[$doc:meta])* $name:ident { $($(#[$variant_meta:meta])* $variant:ident = $text:literal,)* }) => {
        $(#[$doc])*
        #[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
        pub enum $name {
            $($(#[$variant_meta])* $variant,)*
        }

        impl $name {
            pub const NAMES: &[(&str, Self)] = &[$(($text, Self::$variant),)*];

            pub fn name(self) -> &'static str {
                match self {
                    $(Self::$variant => $text,)*
                }
            }
        }
    };
}

choice! {
    /// Where a visitor's groups come from.
    Strategy {
        /// From designated home agents, in one copy for all visitors.
        #[default]
        Mom = "mom",
        /// From the multicast tree, joined on arrival.
        Remote = "remote",
        /// From each node's home agent, in a copy for that node (RFC 5944 §4.4).
        Bidirectional = "bidirectional",
        /// From the agent on the tree that gave them to the node last, its forwarder.
        Mma = "mma",
        /// As under `mma`, and from the tree for a node that is expected to stay.
        Predictive = "predictive",
        /// From the tree, which is held after the node has left. Its forwarder bridges the join.
        Locality = "locality",
    }
}

choice! {
    /// Which forwarder serves, when a node names another than the agent's.
    ForwarderChoice {
        /// The forwarder that serves already.
        #[default]
        Oldest = "oldest",
        /// The forwarder with the shorter round trip.
        Closest = "closest",
        /// The forwarder that the latest node to arrive names.
        Newcomer = "newcomer",
    }
}

choice! {
    /// When an agent with a forwarder joins the tree as well.
    Joining {
        /// For a node that asks, or under `predictive` is expected to stay.
        #[default]
        OnRequest = "on-request",
        Always = "always",
        /// Not even when there is no forwarder: a visitor's home agent is then asked to be one.
        Never = "never",
    }
}

choice! {
    /// How a visitor's own datagrams reach the tree under `locality`.
    SourcePath {
        /// At this agent, in packets from this agent to the group, which other agents decapsulate.
        #[default]
        Encapsulate = "encapsulate",
        /// At its home agent, as under the other strategies.
        ReverseTunnel = "reverse-tunnel",
    }
}

choice! {
    /// What is done with a second provider's datagrams.
    Redundancy {
        /// The first copy from any provider is delivered.
        #[default]
        Merge = "merge",
        /// The second provider's datagrams are cached, and delivered only once the primary falls silent.
        Standby = "standby",
    }
}

choice! {
    /// Which home agents are designated.
    Selection {
        /// The home agents that have had members here longest.
        #[default]
        Age = "age",
        /// The home agents with the most members here.
        Visitors = "visitors",
        /// The home agents with the shortest round trip.
        RoundTrip = "rtt",
    }
}

#[derive(Clone, Copy, Debug)]
pub struct MomConfig {
    /// How many home agents forward each group.
    pub providers: usize,
    pub redundancy: Redundancy,
    pub selection: Selection,
    /// How long the tree or another router may be silent before tunnels resume.
    pub native_timeout: Duration,
}

#[derive(Clone, Copy, Debug)]
pub struct MmaConfig {
    pub selection: ForwarderChoice,
    pub join: Joining,
    /// A forwarder that brings nothing for this long may have lost the tree.
    pub silence_timeout: Duration,
}

#[derive(Clone, Copy, Debug)]
pub struct LocalityConfig {
    /// γ: what leaving the tree and joining it again costs, in datagrams.
    pub tree_change_cost: u32,
    /// The longest hold, which applies to a group that is slow or silent.
    pub max_hold: Duration,
    /// v: how long a forwarder bridges a join.
    pub tunnel_time: Duration,
    /// The share of the useful datagrams that holding may cost before the links count as only passed through.
    pub max_overhead: f64,
    pub sources: SourcePath,
}

/// How a node expects its next stay from its last ones.
#[derive(Clone, Copy, Debug)]
pub struct PredictionConfig {
    /// The paper's n: how many past stays are used.
    pub stays: usize,
    /// β: the weight of the mean of the earlier stays, against the last.
    pub weight: f64,
    /// The paper's T_th. If it is set, the node decides on the join, and not its agent.
    pub threshold: Option<Duration>,
    /// A node that knows its speed calls for the tree below this, and not above it.
    pub speed_threshold: Option<f64>,
}

impl Strategy {
    /// Whether the strategy gets groups from forwarders.
    pub fn is_nearby(self) -> bool {
        matches!(self, Self::Mma | Self::Predictive | Self::Locality)
    }
}

impl Default for MomConfig {
    fn default() -> Self {
        let (redundancy, selection) = Default::default();
        Self { providers: 2, redundancy, selection, native_timeout: Duration::from_secs(1) }
    }
}

impl Default for MmaConfig {
    fn default() -> Self {
        Self {
            selection: ForwarderChoice::default(),
            join: Joining::default(),
            silence_timeout: Duration::from_secs(30),
        }
    }
}

impl Default for LocalityConfig {
    fn default() -> Self {
        Self {
            tree_change_cost: 4000,
            max_hold: Duration::from_secs(600),
            tunnel_time: Duration::from_secs(10),
            max_overhead: 0.3,
            sources: SourcePath::default(),
        }
    }
}

impl Default for PredictionConfig {
    fn default() -> Self {
        Self { stays: 4, weight: 0.5, threshold: None, speed_threshold: None }
    }
}
