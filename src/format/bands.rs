//! Which addresses share redundancy, in the shapes that a record describes.

use std::ops::Range;

use super::ArrayRecord;
use crate::base::position::{Address, round_out};
use crate::raid::{Spans, overlapping};

impl ArrayRecord {
    pub fn end(&self) -> Address {
        Address(self.size)
    }

    /// Every address that shares redundancy with one in the sorted `ranges`.
    pub fn bands(&self, ranges: &[Range<Address>]) -> Spans<Address> {
        let extents = self.extents();
        let mut bands = Vec::new();
        for extent in &extents {
            let (band, parts) = (extent.shape.geometry.band(), Spans::clip(ranges, &extent.range));
            bands.extend(parts.runs().iter().map(|range| round_out(range, band)));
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

    /// The largest part of `range` that shares no redundancy with the rest of the array.
    pub fn whole_bands(&self, range: Range<Address>) -> Range<Address> {
        let (extents, last) = (self.extents(), self.end());
        let split_band = |address: Address| {
            let mut holders =
                extents.iter().filter(|it| it.range.contains(&address) && address != last);
            holders.find_map(|it| {
                Some(it.shape.geometry.band()).filter(|band| !address.is_multiple_of(*band))
            })
        };
        let (mut start, mut end) = (range.start, range.end);
        while let Some(band) = split_band(start) {
            start = start.round_up(band).min(last);
        }
        while let Some(band) = split_band(end) {
            end = end.round_down(band);
        }
        if start < end { start..end } else { range.end..range.end }
    }
}
