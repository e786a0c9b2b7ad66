//! What a trial measures.

macro_rules! measures {
    ($($variant:ident = $name:literal, $label:literal;)*) => {
        /// A measure of a trial. `docs/simulator.md` defines each.
        #[derive(Clone, Copy, Debug, PartialEq, Eq)]
        pub enum Measure {
            $($variant,)*
        }

        impl Measure {
            pub const NAMES: &[(&str, Self)] = &[$(($name, Self::$variant),)*];

            pub fn name(self) -> &'static str {
                Self::NAMES[self as usize].0
            }

            /// The measure's label on a plot's axis.
            pub fn label(self) -> &'static str {
                [$($label,)*][self as usize]
            }
        }
    };
}

measures! {
    NodesAway = "nodes_away", "nodes away from home";
    TunnelCopies = "tunnel_copies", "tunnel copies of each datagram";
    LansOnTree = "lans_on_tree", "LANs on the tree";
    PathStretch = "path_stretch", "path, relative to the shortest";
    DelayMs = "delay_ms", "delay, ms";
    MissedPercent = "missed_percent", "datagrams missed, %";
    Moves = "moves", "moves";
    FeedHandoffs = "feed_handoffs", "changes of forwarder or DMSP";
    Joins = "joins", "joins";
    WastedJoins = "wasted_joins", "wasted joins";
    ControlMessages = "control_messages", "messages between agents";
    MessageCost = "message_cost", "datagrams a second for each visited LAN";
    HomeMessageCost = "home_message_cost", "datagrams a second for each home LAN";
    TreeDelayMs = "tree_delay_ms", "delay on the tree, ms";
    TunnelDelayMs = "tunnel_delay_ms", "delay in tunnels, ms";
    CatchUpMs = "catch_up_ms", "catching up after link up, ms";
}

/// A trial's results, indexed by [`Measure`].
pub(crate) type Measures = [f64; Measure::NAMES.len()];
