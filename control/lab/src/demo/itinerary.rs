//! Who goes where in the demo. Every strategy gets the same moves.

use std::fmt;

/// Datagrams a second.
pub const RATE: u32 = 1000;

/// For `predictive`: the nodes' first stay, at home, is shorter than this, and most of their second ones longer.
pub(super) const AGENT_KEYS: &str = "predictive.threshold = \"3s\"";
pub(super) const NODE_KEYS: &str = "prediction.stays = 1";

pub(super) const AGENTS: [&str; 5] = ["home-1", "home-2", "home-3", "visited-1", "visited-2"];
const HOME_1: usize = 0;
const HOME_2: usize = 1;
const HOME_3: usize = 2;
pub(super) const VISITED_1: usize = 3;
const VISITED_2: usize = 4;

/// Each node and its home.
pub(super) const NODES: [(&str, usize); 5] =
    [("a", HOME_1), ("b", HOME_2), ("c", HOME_2), ("d", HOME_2), ("e", HOME_3)];
const A: usize = 0;
const B: usize = 1;
const C: usize = 2;
const D: usize = 3;
const E: usize = 4;

#[derive(Clone, Copy)]
pub(super) enum Step {
    Move(usize, usize),
    /// The agent's uplink leads nowhere, and nothing tells it so.
    Cut(usize),
    Mend(usize),
}

/// Each step, the milliseconds of stream that follow it, and a remark.
pub(super) const STEPS: [(Step, u32, &str); 15] = [
    (Step::Move(A, VISITED_1), 200, ""),
    (Step::Move(B, VISITED_1), 200, ""),
    (Step::Move(C, VISITED_1), 200, ""),
    (Step::Move(D, VISITED_1), 200, ""),
    (Step::Move(E, VISITED_1), 800, ": five nodes from three homes are there"),
    (Step::Cut(HOME_1), 500, ""),
    (Step::Mend(HOME_1), 500, ""),
    (Step::Move(A, VISITED_2), 1000, ": home-1 has no node left at visited-1"),
    (Step::Move(B, VISITED_2), 200, ""),
    (Step::Move(C, VISITED_2), 200, ""),
    (Step::Move(D, VISITED_2), 800, ": nor has home-2"),
    (Step::Move(E, VISITED_2), 800, ""),
    (Step::Move(A, HOME_1), 200, ""),
    (Step::Move(B, HOME_2), 200, ""),
    (Step::Move(E, HOME_3), 200, ""),
];

impl fmt::Display for Step {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match *self {
            Self::Move(node, to) if NODES[node].1 == to => write!(f, "{} returns to {}", NODES[node].0, AGENTS[to]),
            Self::Move(node, to) => write!(f, "{} moves to {}", NODES[node].0, AGENTS[to]),
            Self::Cut(agent) => write!(f, "the uplink of {} fails", AGENTS[agent]),
            Self::Mend(agent) => write!(f, "the uplink of {} works again", AGENTS[agent]),
        }
    }
}
