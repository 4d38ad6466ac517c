//! Temporal locality: how soon a load returns to the same data, and what that means for a cache.

use serde::{Deserialize, Serialize};

use crate::base::BLOCK64;

/// Distances are grouped by doubling, from one block up to 2 TiB.
pub const DISTANCES: usize = 30;

/// The group of a re-reference distance: the bytes accessed between two uses of one block.
pub fn distance_group(bytes: u64) -> usize {
    let blocks = bytes.div_ceil(BLOCK64).max(1);
    ((blocks - 1).checked_ilog2().map_or(0, |log| log as usize + 1)).min(DISTANCES - 1)
}

/// The longest distance in a group.
pub fn group_limit(group: usize) -> u64 {
    BLOCK64 << group
}

/// For each group of distances, the share of accesses whose data has not been used again by then.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct ReuseCurve(pub [f64; DISTANCES]);

impl ReuseCurve {
    /// The curve of independent requests over areas given as (share of requests, bytes).
    pub fn of_areas(areas: &[(f64, f64)]) -> Self {
        Self(std::array::from_fn(|group| {
            let distance = group_limit(group) as f64;
            areas.iter().map(|(share, bytes)| share * (-distance / bytes.max(1.0)).exp()).sum()
        }))
    }

    /// The share of accesses whose data is used again within `distance` bytes.
    pub fn within(&self, distance: u64) -> f64 {
        1.0 - self.0[distance_group(distance)]
    }

    /// The share of accesses that a cache of the `size` bytes most recently used would serve.
    ///
    /// An access brings in new data only if it is not a repeat, so the area under the curve is
    /// the distinct data seen. A block is evicted at the distance where that fills the cache.
    pub fn hit_rate(&self, size: f64) -> f64 {
        let (mut room, mut start, mut unseen) = (size, 0.0, 1.0);
        for (group, &next) in self.0.iter().enumerate() {
            let end = group_limit(group) as f64;
            let distinct = (end - start) * (unseen + next) / 2.0;
            if distinct > room {
                return 1.0 - (unseen + (next - unseen) * room / distinct);
            }
            (room, start, unseen) = (room - distinct, end, next);
        }
        1.0 - unseen
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_even_load_hits_in_proportion_to_what_fits() {
        let curve = ReuseCurve::of_areas(&[(1.0, 1e9)]);
        for (size, expected) in [(0.0, 0.0), (1e8, 0.1), (5e8, 0.5), (2e9, 1.0)] {
            assert!((curve.hit_rate(size) - expected).abs() < 0.03, "{size}");
        }
    }

    #[test]
    fn a_hot_spot_that_fits_is_served_from_the_cache() {
        let curve = ReuseCurve::of_areas(&[(0.8, 1e7), (0.2, 1e12)]);
        assert!((curve.hit_rate(1e8) - 0.8).abs() < 0.01);
    }
}
