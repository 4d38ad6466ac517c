//! Trims that cover only part of a band. They wait here until their neighbours follow. No I/O.
//!
//! Making holes of part of a band would cost more I/O than writing it, and a trim allows its range to
//! keep what it holds.

use std::cell::RefCell;
use std::ops::Range;

use rangemap::RangeSet;

use crate::base::position::Address;

/// Bounds their memory. Forgetting one costs only the space that it would have freed.
const MOST_RANGES: usize = 1 << 16;

#[derive(Default)]
pub struct Trimmed(RefCell<RangeSet<Address>>);

impl Trimmed {
    /// Adds a range that is not empty, and returns the whole run that it is now part of.
    pub fn add(&self, range: Range<Address>) -> Range<Address> {
        let mut ranges = self.0.borrow_mut();
        if ranges.len() >= MOST_RANGES {
            let shortest = ranges.iter().map(|it| it.end - it.start).min().unwrap_or(0);
            *ranges =
                ranges.iter().filter(|it| it.end - it.start > 2 * shortest).cloned().collect();
        }
        ranges.insert(range.clone());
        ranges.get(&range.start).cloned().unwrap_or(range)
    }

    /// For a range that is being written, or has become holes.
    pub fn forget(&self, range: &Range<Address>) {
        let mut ranges = self.0.borrow_mut();
        if !ranges.is_empty() && !range.is_empty() {
            ranges.remove(range.clone());
        }
    }
}
