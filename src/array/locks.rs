//! Locks on addresses. A writer locks whole bands, so a reader need lock only what it reads to
//! keep every block that its data could be rebuilt from still.

use std::ops::Range;
use std::rc::Rc;

use super::{Array, IoError};
use crate::base::range_lock::RangeGuard;
use crate::raid::{Spans, overlapping};

/// Holds until its last clone is dropped.
#[derive(Clone)]
pub struct Lock(Option<Rc<RangeGuard>>);

impl Lock {
    /// False only for a reader that was let past a writer that waits for space.
    pub fn is_held(&self) -> bool {
        self.0.is_some()
    }
}

/// The parts of sorted `ranges` that lie within `bounds`.
pub fn clip(ranges: &[Range<u64>], bounds: &Range<u64>) -> Spans {
    let mut parts = Spans::default();
    for range in overlapping(ranges, bounds) {
        parts.push(range.start.max(bounds.start)..range.end.min(bounds.end));
    }
    parts
}

pub fn round_out(range: &Range<u64>, step: u64) -> Range<u64> {
    range.start / step * step..range.end.next_multiple_of(step)
}

impl Array {
    /// Every address that shares redundancy with one in the sorted `ranges`.
    pub(super) fn bands(&self, ranges: &[Range<u64>]) -> Spans {
        let extents = self.extents();
        let mut bands = Vec::new();
        for extent in &extents {
            let band = extent.shape.geometry.band();
            bands.extend(
                clip(ranges, &extent.range).runs().iter().map(|range| round_out(range, band)),
            );
        }
        // Where a reshape's two shapes overlap, their bands are chained to each other.
        if let [low, high] = &extents[..]
            && high.range.start < low.range.end
        {
            let overlap = high.range.start..low.range.end;
            let seam = round_out(&overlap, low.shape.geometry.band()).start
                ..round_out(&overlap, high.shape.geometry.band()).end;
            if !overlapping(ranges, &seam).is_empty() {
                bands.push(seam);
            }
        }
        bands.into_iter().collect()
    }

    /// Keeps writers out of sorted ranges.
    pub(super) async fn lock_shared(&self, ranges: &[Range<u64>]) -> Lock {
        Lock(Some(Rc::new(self.locks.shared(ranges).await)))
    }

    /// Keeps writers out of sorted ranges for a client's read. A writer that waits for space may
    /// hold them for ever; checksums or full health then vouch for a read without the lock.
    pub async fn lock_for_reading(&self, ranges: &[Range<u64>]) -> Result<Lock, IoError> {
        tokio::select! {
            biased;
            lock = self.lock_shared(ranges) => return Ok(lock),
            () = self.members.changed.when(|| self.members.is_starved()) => {}
        }
        let record = self.members.record();
        let vouched = record.checksums || (record.reshape.is_none() && record.missing().is_empty());
        if vouched { Ok(Lock(None)) } else { Err(IoError::Blocked) }
    }

    /// Keeps everybody else out of the bands of sorted ranges.
    pub async fn lock_for_writing(&self, ranges: &[Range<u64>]) -> Lock {
        loop {
            let bands = self.bands(ranges);
            let guard = self.locks.exclusive(bands.runs()).await;
            // A reshape may have moved them meanwhile.
            if self.bands(ranges) == bands {
                return Lock(Some(Rc::new(guard)));
            }
        }
    }

    /// Waits for all that is under way, and keeps everybody out.
    pub(super) async fn lock_everything(&self) -> Lock {
        Lock(Some(Rc::new(self.locks.exclusive(std::slice::from_ref(&(0..u64::MAX))).await)))
    }
}
