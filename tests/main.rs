//! Scenarios against the real binary and the real kernel. They need root, and fail without it.

/// Runs each scenario with native XDP and with TC alone. One marked `alone` has the CPUs to itself.
macro_rules! on_both_paths {
    ($($name:ident $(($alone:ident))?),* $(,)?) => {$(
        mod $name {
            #[test]
            fn xdp() {
                crate::support::run("xdp", stringify!($($alone)?) == "alone", super::$name);
            }

            #[test]
            fn tc() {
                crate::support::run("tc", stringify!($($alone)?) == "alone", super::$name);
            }
        }
    )*};
}

mod batches;
mod colocated;
mod datagrams;
mod demo;
mod duplication;
mod interfaces;
mod membership;
mod mutations;
mod nearby;
mod observing;
mod other_software;
mod packets;
mod providers;
mod roaming;
mod scopes;
mod simulator;
mod sources;
mod strangers;
mod strategies;
mod support;
mod two_interfaces;
mod unicast;
