//! What `roamcast node` asks of an agent.

use std::net::IpAddr;

use roamcast_config::nodes::NodeEntry;
use serde::{Deserialize, Serialize};

/// The most nodes in one order or one answer, so that handoffs get their turn in between.
pub const BATCH: usize = 1000;

#[derive(Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Order {
    /// Gives each node its keys, beside any that it has. `to_come` more nodes are to follow.
    Add { nodes: Vec<NodeEntry>, to_come: usize },
    /// Removes the nodes, or only their keys with this SPI.
    Remove { nodes: Vec<IpAddr>, spi: Option<u32> },
    /// Lists the nodes from the one after this.
    List { after: Option<IpAddr> },
}
