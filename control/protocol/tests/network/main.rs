//! Agents and nodes together, in virtual time.

mod advertisements;
mod bystander;
mod fallback;
mod harness;
mod journal;
mod nearby;
mod peers;
mod plain_hosts;
mod property;
mod providers;
mod queriers;
mod registration;
mod replay;
mod reports;
mod routers;
mod selection;
mod standard;
mod standby;
mod takeover;
mod topology;
mod traffic;
