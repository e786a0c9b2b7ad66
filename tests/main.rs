//! Scenarios against the real binary and the real kernel. They need root, and fail without it.

/// Runs each scenario with native XDP and with TC alone. One marked `alone` has the CPUs to itself.
macro_rules! on_both_paths {
    ($($scenarios:tt)*) => {
        scenarios!([(xdp, "xdp", V4), (tc, "tc", V4)] $($scenarios)*);
    };
}

/// The same, in IPv4 and in IPv6.
macro_rules! in_both_families {
    ($($scenarios:tt)*) => {
        scenarios!([(xdp, "xdp", V4), (tc, "tc", V4), (xdp_ipv6, "xdp", V6), (tc_ipv6, "tc", V6)] $($scenarios)*);
    };
}

/// For those in which the family matters to the controller alone: IPv6 takes one path.
macro_rules! once_more_in_ipv6 {
    ($($scenarios:tt)*) => {
        scenarios!([(xdp, "xdp", V4), (tc, "tc", V4), (xdp_ipv6, "xdp", V6)] $($scenarios)*);
    };
}

macro_rules! in_ipv6 {
    ($($scenarios:tt)*) => {
        scenarios!([(xdp, "xdp", V6), (tc, "tc", V6)] $($scenarios)*);
    };
}

macro_rules! scenarios {
    ($runs:tt $($name:ident $(($alone:ident))?),* $(,)?) => {$(
        mod $name {
            scenarios!(@each $runs, $name, stringify!($($alone)?) == "alone");
        }
    )*};
    (@each [$(($test:ident, $mode:literal, $family:ident)),*], $name:ident, $alone:expr) => {$(
        #[test]
        fn $test() {
            crate::support::run($mode, roamcast_wire::Family::$family, $alone, super::$name);
        }
    )*};
}

mod batches;
mod colocated;
mod datagrams;
mod demo;
mod doctor;
mod duplication;
mod floods;
mod interfaces;
mod ipv6;
mod membership;
mod monitoring;
mod mutations;
mod nearby;
mod observing;
mod other_software;
mod package;
mod packets;
mod pim;
mod providers;
mod reloads;
mod restarts;
mod roaming;
mod scopes;
mod simulator;
mod soak;
mod sources;
mod strangers;
mod strategies;
mod support;
mod two_interfaces;
mod unicast;
