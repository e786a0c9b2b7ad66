//! When a node moves, and where to.

use std::time::Duration;

use fastrand::Rng;

use crate::parameters::{Mobility, Parameters};
use crate::topology::{Point, Topology, distance};

/// A tiny step, in cells, that takes a point on a border across it.
const NUDGE: f64 = 1e-9;

/// One node's movement, which depends on nothing that the agents do.
pub(crate) struct Trajectory {
    pub lan: usize,
    home: usize,
    rng: Rng,
    position: Point,
    waypoint: Point,
    /// The node's speed, in cells a second.
    pub speed: f64,
}

/// What all trajectories share.
pub(crate) struct MobilityModel<'a> {
    pub parameters: &'a Parameters,
    pub topology: &'a Topology,
    /// The LANs that take visitors.
    pub open: &'a [usize],
}

impl Trajectory {
    /// Under `random` the node starts where it might be at any later time, and otherwise at home.
    pub fn new(model: &MobilityModel<'_>, home: usize, rng: Rng) -> Self {
        let position = model.topology.position(home);
        let mut trajectory = Self { lan: home, home, rng, position, waypoint: position, speed: 1.0 };
        if model.parameters.mobility == Mobility::Random {
            trajectory.lan = trajectory.anywhere(model);
        }
        trajectory
    }

    /// Returns how long the node stays. [`Trajectory::lan`] is then the next LAN, which may be the same.
    pub fn advance(&mut self, model: &MobilityModel<'_>) -> Duration {
        let Parameters { mobility, stay, reach, .. } = *model.parameters;
        let (seconds, lan) = match mobility {
            Mobility::Waypoint => self.walk(model),
            Mobility::Random => (self.exponential(stay), self.anywhere(model)),
            Mobility::Nearby => {
                let [x, y] = model.topology.position(self.lan);
                let radius = reach * self.rng.f64().sqrt();
                let angle = std::f64::consts::TAU * self.rng.f64();
                (self.exponential(stay), model.topology.lan_at([x + radius * angle.cos(), y + radius * angle.sin()]))
            }
        };
        self.lan = lan;
        Duration::try_from_secs_f64(seconds).unwrap_or(Duration::MAX)
    }

    fn exponential(&mut self, mean: Duration) -> f64 {
        -mean.as_secs_f64() * (1.0 - self.rng.f64()).ln()
    }

    fn anywhere(&mut self, model: &MobilityModel<'_>) -> usize {
        if self.rng.f64() < model.parameters.at_home {
            return self.home;
        }
        let mut draws = std::iter::repeat_with(|| model.open[self.rng.usize(..model.open.len())]);
        draws.find(|lan| *lan != self.home).unwrap_or(self.home)
    }

    /// Random waypoint with no pause: goes on to the next border of a cell, or to the waypoint if that is nearer.
    fn walk(&mut self, model: &MobilityModel<'_>) -> (f64, usize) {
        if self.position == self.waypoint {
            self.waypoint = model.topology.anywhere(&mut self.rng);
            self.speed = model.parameters.speed * (1.0 - self.rng.f64());
        }
        let left = distance(self.position, self.waypoint);
        let heading = [0, 1].map(|axis| (self.waypoint[axis] - self.position[axis]) / left);
        let to_border = |axis: usize| {
            let within = self.position[axis].fract();
            (if heading[axis] > 0.0 { 1.0 - within } else { within }) / heading[axis].abs()
        };
        let step = (to_border(0).min(to_border(1)) + NUDGE).min(left);
        self.position =
            if step == left { self.waypoint } else { [0, 1].map(|axis| self.position[axis] + step * heading[axis]) };
        (step / self.speed, model.topology.lan_at(self.position))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn walk(parameters: &Parameters) -> Vec<(Duration, usize)> {
        let (topology, open) = (Topology::mesh(400, Duration::ZERO), Vec::from_iter(0..400));
        let model = MobilityModel { parameters, topology: &topology, open: &open };
        let mut trajectory = Trajectory::new(&model, 0, Rng::with_seed(1));
        (0..20_000).map(|_| (trajectory.advance(&model), trajectory.lan)).collect()
    }

    #[test]
    fn a_waypoint_walk_passes_through_every_cell_on_its_way() {
        let steps = walk(&Parameters { mobility: Mobility::Waypoint, ..Parameters::default() });
        assert!(steps.windows(2).all(|pair| [0, 1, 20].contains(&pair[0].1.abs_diff(pair[1].1))));
        assert!(steps.iter().map(|(_, lan)| lan).collect::<std::collections::BTreeSet<_>>().len() > 390);
    }

    #[test]
    fn random_moves_keep_the_mean_stay_and_the_share_at_home() {
        let stay = Duration::from_secs(50);
        let steps = walk(&Parameters { mobility: Mobility::Random, stay, at_home: 0.3, ..Parameters::default() });
        let mean = steps.iter().map(|(stay, _)| stay.as_secs_f64()).sum::<f64>() / 20_000.0;
        let at_home = steps.iter().filter(|(_, lan)| *lan == 0).count() as f64 / 20_000.0;
        assert!((mean - 50.0).abs() < 1.5 && (at_home - 0.3).abs() < 0.01, "{mean} {at_home}");
    }
}
