//! Agents and nodes together, in virtual time.

mod harness;
mod journal;
mod nearby;
mod peers;
mod property;
mod providers;
mod registration;
mod reports;
mod selection;
mod standard;
mod takeover;
mod topology;
mod traffic;
