//! Where the LANs are, and how long a packet takes from one to another.

use std::time::Duration;

use fastrand::Rng;

pub(crate) type Point = [f64; 2];

/// A square of cells, filled row by row with a LAN each.
pub struct Topology {
    /// The position of each LAN, in cells.
    positions: Vec<Point>,
    side: usize,
    delay: Duration,
    is_mesh: bool,
}

impl Topology {
    /// Each LAN lies anywhere in its cell, and `delay` is that of one cell's width, in a straight line.
    pub(crate) fn plane(lans: usize, delay: Duration, rng: &mut Rng) -> Self {
        let mut plane = Self { is_mesh: false, ..Self::mesh(lans, delay) };
        plane.positions.as_flattened_mut().iter_mut().for_each(|coordinate| *coordinate += rng.f64() - 0.5);
        plane
    }

    /// Every packet takes `delay`, wherever it goes.
    pub fn mesh(lans: usize, delay: Duration) -> Self {
        let side = (lans as f64).sqrt().ceil() as usize;
        let positions = (0..lans).map(|lan| [lan % side, lan / side].map(|cell| cell as f64 + 0.5)).collect();
        Self { positions, side, delay, is_mesh: true }
    }

    pub(crate) fn lans(&self) -> usize {
        self.positions.len()
    }

    pub(crate) fn position(&self, lan: usize) -> Point {
        self.positions[lan]
    }

    /// The last LAN also covers the cells that a square has beyond it.
    pub(crate) fn lan_at(&self, point: Point) -> usize {
        let [column, row] = point.map(|coordinate| (coordinate as usize).min(self.side - 1));
        (row * self.side + column).min(self.lans() - 1)
    }

    pub(crate) fn anywhere(&self, rng: &mut Rng) -> Point {
        [self.side, self.lans().div_ceil(self.side)].map(|cells| rng.f64() * cells as f64)
    }

    pub(crate) fn cells_between(&self, from: usize, to: usize) -> f64 {
        distance(self.positions[from], self.positions[to])
    }

    pub(crate) fn delay(&self, from: usize, to: usize) -> Duration {
        if self.is_mesh {
            return self.delay;
        }
        Duration::from_nanos((self.delay.as_nanos() as f64 * self.cells_between(from, to)) as u64)
    }
}

pub(crate) fn distance([x, y]: Point, [to_x, to_y]: Point) -> f64 {
    ((to_x - x).powi(2) + (to_y - y).powi(2)).sqrt()
}
