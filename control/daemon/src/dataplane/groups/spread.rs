//! Spreads a wide group's outputs over several workers.
//!
//! An output keeps its worker for as long as it is in the group, since another worker's copies could overtake.

use std::collections::{BTreeMap, BTreeSet};

use roamcast_abi::Queue;
use roamcast_protocol::forwarding::{GroupRoute, Target};

/// The worker of each output that is not the first worker's.
#[derive(Default)]
pub(crate) struct Spread(BTreeMap<Target, u8>);

impl Spread {
    pub fn worker(&self, target: &Target) -> u8 {
        self.0.get(target).copied().unwrap_or_default()
    }

    /// Gives each new output to the worker that has the fewest, among as many as `most` allows for it.
    pub fn follow(&mut self, old: &GroupRoute, new: &GroupRoute, most: impl Fn(&Target) -> usize) {
        if self.0.is_empty() && new.iter().all(|feed_route| feed_route.outputs.len() <= Queue::NARROW) {
            return;
        }
        let [old, new] = [old, new].map(targets);
        self.0.retain(|target, _| new.contains(target));
        let mut loads = vec![0_usize; new.len().div_ceil(Queue::NARROW).min(u8::MAX.into())];
        for target in old.intersection(&new) {
            loads.get_mut(usize::from(self.worker(target))).into_iter().for_each(|load| *load += 1);
        }
        for target in new.difference(&old) {
            let allowed = (0..=u8::MAX).zip(&mut loads).take(most(target));
            let Some((worker, load)) = allowed.min_by_key(|(_, load)| **load) else { continue };
            *load += 1;
            self.0.extend((worker != 0).then_some((**target, worker)));
        }
    }
}

fn targets(route: &GroupRoute) -> BTreeSet<&Target> {
    route.iter().flat_map(|feed_route| feed_route.outputs.iter()).map(|(target, _)| target).collect()
}

#[cfg(test)]
mod tests {
    use std::net::Ipv4Addr;
    use std::ops::Range;

    use roamcast_protocol::forwarding::{Feed, FeedRoute, Hop, Ttl, Tunnel};
    use roamcast_wire::SourceFilter;

    use super::*;

    fn target(number: u32) -> Target {
        Hop::Tunnel(Tunnel::between(Ipv4Addr::LOCALHOST.into(), Ipv4Addr::from_bits(number).into())).into()
    }

    fn route(numbers: Range<u32>) -> GroupRoute {
        vec![FeedRoute::new(Feed::Tree, Ttl::Decrement, numbers.map(|n| (target(n), SourceFilter::ANY)).collect())]
    }

    #[test]
    fn a_growing_group_is_spread_evenly_and_no_output_moves() {
        let mut spread = Spread::default();
        let workers =
            |spread: &Spread, numbers: Range<u32>| numbers.map(|n| spread.worker(&target(n))).collect::<Vec<_>>();
        (0..256).for_each(|count| spread.follow(&route(0..count), &route(0..count + 1), |_| 2));
        assert_eq!(workers(&spread, 0..256), [[0; 128], [1; 128]].concat());

        spread.follow(&route(0..256), &route(100..600), |_| 2);
        assert_eq!(workers(&spread, 100..256), [&[0; 28][..], &[1; 128]].concat());
        assert_eq!(workers(&spread, 100..600).iter().filter(|worker| **worker == 1).count(), 250);

        spread.follow(&route(100..600), &route(127..129), |_| 2);
        assert_eq!(workers(&spread, 127..130), [0, 1, 0]);
    }
}
