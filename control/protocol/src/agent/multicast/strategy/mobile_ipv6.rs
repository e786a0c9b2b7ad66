//! Bettstetter, Riedl and Geßler: Mobile IPv6 with PIM-DM and MLD.
//!
//! The paper's two ways to receive are those that Mobile IP offers in either family. An agent's strategy imposes one on
//! its visitors, and an IPv6 node with no agent on its link chooses for itself.
//!
//! | The paper | An agent's `strategy` | A node's key | In `node/attachment.rs` |
//! |---|---|---|---|
//! | Local membership on the foreign link | `remote` | `receive = "local"` | `report` |
//! | Through the home agent's tunnel | `bidirectional` | `receive = "tunnel"` | `lists_groups`, `tunnels_reports` |
//! | Sending on the foreign link, or through the tunnel | | `send` | `multicast_hop` |
//!
//! The floods, prunes and asserts that the paper analyses are those of [`crate::pim`].

use roamcast_wire::extension::Service;

use super::mma::{Bridge, Join, Rule};

/// The agent joins the tree for each visitor, and nothing bridges the join delay.
pub(super) const LOCAL_MEMBERSHIP: Rule = Rule { join: Join::Now, bridge: Bridge::None };

/// The home agent is asked for nothing beyond the standard, and so tunnels a copy to each node. The foreign agent has
/// no state for the group.
pub(super) const TUNNEL_SERVICE: Option<Service> = None;
