//! Scenarios against the real binary and the real kernel. They need root, and fail without it.

#[macro_use]
mod runs;

mod batches;
mod bench;
mod colocated;
mod datagrams;
mod demo;
mod doctor;
mod duplication;
mod fingerprints;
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
mod sightings;
mod simulator;
mod soak;
mod sources;
mod strangers;
mod strategies;
mod support;
mod two_interfaces;
mod unicast;
