//! What a node carries from one agent to the next: who gave it each group, and how long it tends to stay.

use std::collections::{BTreeMap, VecDeque};
use std::net::IpAddr;
use std::time::Duration;

use roamcast_wire::extension::Stay;
use roamcast_wire::{Memberships, Runs};

use crate::config::{NodeConfig, PredictionConfig};

#[derive(Default)]
pub(super) struct History {
    /// Only of groups that the node has joined.
    forwarders: BTreeMap<IpAddr, IpAddr>,
    /// The latest last.
    stays: VecDeque<Duration>,
}

impl History {
    pub fn learn(&mut self, groups: &Memberships, forwarders: Vec<(IpAddr, IpAddr)>) {
        self.forwarders.extend(forwarders.into_iter().filter(|(group, _)| groups.contains_key(group)));
    }

    pub fn assume_missing(&mut self, groups: &Memberships, forwarder: IpAddr) {
        groups.keys().for_each(|group| _ = self.forwarders.entry(*group).or_insert(forwarder));
    }

    pub fn keep_only(&mut self, groups: &Memberships) {
        self.forwarders.retain(|group, _| groups.contains_key(group));
    }

    pub fn forwarder(&self, group: IpAddr) -> Option<IpAddr> {
        self.forwarders.get(&group).copied()
    }

    pub fn forwarders(&self, groups: &Memberships) -> Runs<Option<IpAddr>> {
        Runs::new(None, groups.keys().map(|group| (*group, self.forwarder(*group))))
    }

    pub fn record_stay(&mut self, config: &PredictionConfig, stay: Duration) {
        self.stays.push_back(stay);
        self.stays.drain(..self.stays.len().saturating_sub(config.stays));
    }

    pub fn stay(&self, config: &NodeConfig) -> Stay {
        let expected = self.expected_stay(config.prediction.weight);
        let is_long = |threshold: Duration| expected.is_some_and(|expected| expected > threshold);
        Stay { join: config.join_tree.or(config.prediction.threshold.map(is_long)), expected }
    }

    /// T_E = β · mean(T_1 … T_(n−1)) + (1 − β) · T_n.
    fn expected_stay(&self, weight: f64) -> Option<Duration> {
        let (last, earlier) = (*self.stays.back()?, self.stays.len() - 1);
        let mean = self.stays.iter().take(earlier).sum::<Duration>().checked_div(earlier as u32).unwrap_or(last);
        Some(mean.mul_f64(weight) + last.mul_f64(1.0 - weight))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_expected_stay_weighs_the_last_against_the_mean_of_the_others() {
        let (mut history, config) = (History::default(), PredictionConfig { stays: 3, ..PredictionConfig::default() });
        assert_eq!(history.expected_stay(0.25), None);
        let expected = [100, 4, 8, 20].map(|seconds| {
            history.record_stay(&config, Duration::from_secs(seconds));
            history.expected_stay(0.25).unwrap().as_secs_f64()
        });
        assert_eq!(expected, [100.0, 28.0, 19.0, 16.5]);
    }
}
