//! Indices into a BPF array, which are not reused while a program may still be reading them.

use std::collections::VecDeque;
use std::ops::Range;
use std::time::{Duration, Instant};

use anyhow::{Result, anyhow};
use range_alloc::RangeAllocator;
use roamcast_protocol::view::Table;

/// A datagram uses an entry until it has left the queue, which takes 0.1 to 0.5 s when that is full. The rest
/// is for a worker that has to share its CPU.
const QUARANTINE: Duration = Duration::from_secs(1);
/// The quarantine that applies when no other index is free.
pub(crate) const SHORTEST_QUARANTINE: Duration = Duration::from_millis(200);

pub(crate) struct Pool {
    name: &'static str,
    free: RangeAllocator<u32>,
    retired: VecDeque<(Instant, Range<u32>)>,
    in_use: usize,
}

impl Pool {
    pub fn new(name: &'static str, indices: Range<u32>) -> Self {
        Self { name, free: RangeAllocator::new(indices), retired: VecDeque::new(), in_use: 0 }
    }

    /// The first of `count` consecutive indices.
    pub fn take(&mut self, count: u32) -> Result<u32> {
        while let Some((_, range)) = self.retired.pop_front_if(|(since, _)| since.elapsed() >= QUARANTINE) {
            self.free.free_range(range);
        }
        loop {
            if let Ok(range) = self.free.allocate_range(count) {
                self.in_use += range.len();
                return Ok(range.start);
            }
            let hopeless = self.in_use + count as usize > self.free.initial_range().len();
            let (since, range) = self
                .retired
                .pop_front_if(|_| !hopeless)
                .ok_or(anyhow!("the table of {} is full; see [limits]", self.name))?;
            std::thread::sleep(SHORTEST_QUARANTINE.saturating_sub(since.elapsed()));
            self.free.free_range(range);
        }
    }

    pub fn retire(&mut self, first: u32, count: u32) {
        self.in_use -= count as usize;
        self.retired.push_back((Instant::now(), first..first + count));
    }

    pub fn table(&self) -> Table {
        Table { name: self.name, entries: self.in_use, limit: self.free.initial_range().len() }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_retired_index_is_used_last_and_a_full_pool_says_so() {
        let mut pool = Pool::new("outputs", 0..4);
        assert_eq!(pool.take(2).unwrap(), 0);
        pool.retire(0, 2);
        assert_eq!(pool.take(2).unwrap(), 2);
        assert_eq!(pool.take(2).unwrap(), 0);
        assert_eq!(pool.take(1).unwrap_err().to_string(), "the table of outputs is full; see [limits]");
    }
}
