//! Re-reference distances, sampled by watching a few blocks until a request touches them again.

use super::Tally;
use crate::model::reuse::distance_group;

const MOST_WATCHED: usize = 512;
/// One request in so many has a block watched while there is room, and one in so many takes the
/// place of another when there is none. The second sets how long a distance can still be seen.
const ODDS_WITH_ROOM: u32 = 8;
const ODDS_WHEN_FULL: u32 = 1024;

pub(super) struct Watches {
    /// Sorted.
    addresses: Vec<u64>,
    /// For each address, the bytes that had been accessed when its watch began.
    since: Vec<u64>,
    accessed: u64,
    requests_to_skip: u32,
    random: fastrand::Rng,
}

impl Watches {
    pub fn new() -> Self {
        Self {
            addresses: Vec::with_capacity(MOST_WATCHED),
            since: Vec::with_capacity(MOST_WATCHED),
            accessed: 0,
            requests_to_skip: 0,
            random: fastrand::Rng::with_seed(0),
        }
    }

    pub fn see(&mut self, address: u64, length: u64, tally: &mut Tally) {
        let end = address.saturating_add(length);
        let first = self.addresses.partition_point(|&watched| watched < address);
        while self.addresses.get(first).is_some_and(|&watched| watched < end) {
            tally.reused[self.remove(first)] += 1.0;
        }
        self.accessed = self.accessed.wrapping_add(length);
        match self.requests_to_skip.checked_sub(1) {
            Some(left) => self.requests_to_skip = left,
            None => self.watch(address, end, tally),
        }
    }

    /// The distance groups that the open watches have reached without seeing a re-reference.
    pub fn open(&self) -> impl Iterator<Item = usize> {
        self.since.iter().map(|&since| distance_group(self.accessed.wrapping_sub(since)))
    }

    fn watch(&mut self, start: u64, end: u64, tally: &mut Tally) {
        let full = self.addresses.len() == MOST_WATCHED;
        if full {
            // A victim chosen at random says nothing of when it would have been used again, which
            // is what keeps the estimate unbiased.
            let victim = self.random.usize(..MOST_WATCHED);
            tally.abandoned[self.remove(victim)] += 1.0;
        }
        let address = self.random.u64(start..=end.saturating_sub(1).max(start));
        let at = self.addresses.partition_point(|&watched| watched < address);
        self.addresses.insert(at, address);
        self.since.insert(at, self.accessed);
        let odds = if full { ODDS_WHEN_FULL } else { ODDS_WITH_ROOM };
        self.requests_to_skip = self.random.u32(..2 * odds);
    }

    fn remove(&mut self, at: usize) -> usize {
        self.addresses.remove(at);
        distance_group(self.accessed.wrapping_sub(self.since.remove(at)))
    }
}
