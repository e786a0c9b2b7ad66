//! Real daemons and real packets in network namespaces.
//!
//! The namespaces have no names and no link to the machine's own network. They end with the process
//! that made them, however it ends, and so do the daemons.

pub mod approaches;
pub mod bench;
pub mod capture;
pub mod demo;
pub mod etcd;
mod nics;
pub mod plan;
pub mod process;
pub mod site;
mod startup;
pub mod topology;
pub mod traffic;
pub mod tun;
pub mod upstream;
pub mod wait;
pub mod wire;
mod worker;

pub use worker::pin;
