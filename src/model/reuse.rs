//! Temporal locality: how soon a load returns to the same data.

use crate::base::BLOCK64;

/// Distances are grouped by doubling, from one block up to 2 TiB.
pub const DISTANCES: usize = 30;

/// The group of a re-reference distance: the bytes accessed between two uses of one block.
pub fn distance_group(bytes: u64) -> usize {
    let blocks = bytes.div_ceil(BLOCK64).max(1);
    ((blocks - 1).checked_ilog2().map_or(0, |log| log as usize + 1)).min(DISTANCES - 1)
}

/// For each group of distances, the share of accesses whose data has not been used again by then.
pub struct ReuseCurve(pub [f64; DISTANCES]);

impl ReuseCurve {
    /// The share of accesses whose data is used again within `distance` bytes.
    pub fn within(&self, distance: u64) -> f64 {
        1.0 - self.0[distance_group(distance)]
    }
}
