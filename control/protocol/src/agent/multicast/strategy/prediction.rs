//! Suh, Kwon and Kim: MMA that joins the tree only for a node that is expected to stay.
//!
//! The node predicts its stay T_E, and its registration carries that to the agent. Either of them may hold the
//! threshold T_th. A node that knows its speed goes by that instead. All else is [`super::mma`].

use std::collections::VecDeque;
use std::time::Duration;

use roamcast_wire::extension::Stay;

use crate::config::{AgentConfig, NodeConfig, PredictionConfig};

#[derive(Default)]
pub(crate) struct Predictor {
    /// The last stays, the paper's T_1 to T_n.
    last: VecDeque<Duration>,
    pub speed: Option<f64>,
}

impl Predictor {
    pub fn record(&mut self, config: &PredictionConfig, stay: Duration) {
        self.last.push_back(stay);
        self.last.drain(..self.last.len().saturating_sub(config.stays));
    }

    /// What the node says of its next stay in a registration.
    pub fn predict(&self, config: &NodeConfig) -> Stay {
        let expected = self.expected(config.prediction.weight);
        // The paper has a node join above the threshold, but means the slow ones throughout.
        let is_slow = self.speed.zip(config.prediction.speed_threshold).map(|(speed, threshold)| speed < threshold);
        let join = config.prediction.threshold.map(|threshold| is_long(expected, threshold));
        Stay { join: config.join_tree.or(is_slow).or(join), expected }
    }

    /// T_E = β · mean(T_1 … T_(n−1)) + (1 − β) · T_n.
    fn expected(&self, weight: f64) -> Option<Duration> {
        let last = *self.last.back()?;
        let earlier = self.last.len() - 1;
        let mean = self.last.iter().take(earlier).sum::<Duration>().checked_div(earlier as u32).unwrap_or(last);
        Some(mean.mul_f64(weight) + last.mul_f64(1.0 - weight))
    }
}

/// Whether to join the tree for a visitor: the agent's decision, unless the node has made its own.
pub(super) fn calls_for_tree(config: &AgentConfig, stay: Stay) -> bool {
    stay.join.unwrap_or(is_long(stay.expected, config.stay_threshold))
}

/// Whether the expected stay exceeds the threshold: T_E > T_th.
fn is_long(expected: Option<Duration>, threshold: Duration) -> bool {
    expected.is_some_and(|expected| expected > threshold)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_expected_stay_weighs_the_last_against_the_mean_of_the_others() {
        let (mut stays, config) = (Predictor::default(), PredictionConfig { stays: 3, ..PredictionConfig::default() });
        assert_eq!(stays.expected(0.25), None);
        let expected = [100, 4, 8, 20].map(|seconds| {
            stays.record(&config, Duration::from_secs(seconds));
            stays.expected(0.25).unwrap().as_secs_f64()
        });
        assert_eq!(expected, [100.0, 28.0, 19.0, 16.5]);
    }
}
