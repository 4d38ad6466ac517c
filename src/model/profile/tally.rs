//! The counters of a profile. They are floating-point so that they can fade.

use serde::{Deserialize, Serialize};

use crate::model::reuse::DISTANCES;

/// Histograms have two bins for each doubling, and end at 2^16.
pub(super) const BINS: usize = 32;

pub(super) fn bin(value: u64) -> usize {
    let log = value.max(1).ilog2() as usize;
    let upper_half = log.checked_sub(1).map_or(0, |shift| (value >> shift) as usize & 1);
    (2 * log + upper_half).min(BINS - 1)
}

/// Requests of one direction and one bin of sizes.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
pub(super) struct SizeBin {
    pub requests: f64,
    pub bytes: f64,
    /// The sum of the trailing zero bits of their addresses.
    pub zero_bits: f64,
    /// How many began at a multiple of their own size.
    pub self_aligned: f64,
}

/// Arrivals that found one bin of queue depths, themselves included.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
pub(super) struct DepthBin {
    pub arrivals: f64,
    pub depth: f64,
}

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Tally {
    /// Reads, then writes, by their size in sectors.
    pub(super) sizes: [[SizeBin; BINS]; 2],
    pub(super) depths: [DepthBin; BINS],
    /// Seconds from each arrival to the next, without the idle spells.
    pub(super) active_time: f64,
    /// The requests that were timed, each counted for those it stands for, and their seconds.
    pub(super) timed: f64,
    pub(super) response_time: f64,
    /// Requests that began where an earlier one ended.
    pub(super) continuations: f64,
    /// Runs that reached a second request.
    pub(super) runs: f64,
    /// For continuations, the sum of how many requests ago their predecessor came.
    pub(super) run_gaps: f64,
    /// Requests that made the same jump as the one before.
    pub(super) strides: f64,
    /// Watched blocks by the distance at which they were used again, or were given up on.
    pub(super) reused: [f64; DISTANCES],
    pub(super) abandoned: [f64; DISTANCES],
    /// Requests, and the sum of their addresses and of the squares of those.
    pub(super) address_moments: [f64; 3],
}

impl Tally {
    pub fn requests(&self) -> f64 {
        self.sizes.iter().flatten().map(|bin| bin.requests).sum()
    }

    pub fn bytes(&self) -> f64 {
        self.sizes.iter().flatten().map(|bin| bin.bytes).sum()
    }

    /// Seconds during which requests were arriving.
    pub fn active_time(&self) -> f64 {
        self.active_time
    }

    /// Multiplies every count by `keep`, then adds those of `other`.
    pub fn fade_and_add(&mut self, keep: f64, other: &Self) {
        for (mine, theirs) in self.counters().zip(other.clone().counters()) {
            *mine = *mine * keep + *theirs;
        }
    }

    /// Whether counting could have produced it.
    pub fn is_sound(&self) -> bool {
        self.clone().counters().all(|count| (0.0..1e70).contains(count))
    }

    fn counters(&mut self) -> impl Iterator<Item = &mut f64> {
        let sizes = self.sizes.iter_mut().flatten().flat_map(|bin| {
            [&mut bin.requests, &mut bin.bytes, &mut bin.zero_bits, &mut bin.self_aligned]
        });
        let depths = self.depths.iter_mut().flat_map(|bin| [&mut bin.arrivals, &mut bin.depth]);
        let totals = [
            &mut self.active_time,
            &mut self.timed,
            &mut self.response_time,
            &mut self.continuations,
            &mut self.runs,
            &mut self.run_gaps,
            &mut self.strides,
        ];
        let arrays = self.reused.iter_mut().chain(&mut self.abandoned);
        sizes.chain(depths).chain(totals).chain(arrays).chain(&mut self.address_moments)
    }
}
