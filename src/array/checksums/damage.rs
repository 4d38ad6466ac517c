//! The account of blocks that cannot be read.
//!
//! The record lists the first few ranges, for people. What the engine goes by is a mark on each
//! region concerned, of which there can be any number.

use std::ops::Range;
use std::slice::from_ref;

use rangemap::RangeSet;

use super::Checksums;
use super::map::regions_of;
use crate::array::event::EventKind;
use crate::array::members::Progress;
use crate::base::position::Address;
use crate::format::MAX_DAMAGED;
use crate::format::page::mark;
use crate::raid::Spans;

impl Checksums {
    /// The listed blocks among sorted ranges. Their columns' parity may never have been written,
    /// so they leave the list only by way of a full look at the column.
    pub fn listed_among(&self, ranges: &[Range<Address>]) -> Spans<Address> {
        let damaged = &self.members.record().damaged;
        damaged
            .iter()
            .flat_map(|&(start, end)| Spans::clip(ranges, &(start..end)).runs().to_vec())
            .collect()
    }

    pub fn is_listed(&self, range: &Range<Address>) -> bool {
        self.members
            .record()
            .damaged
            .iter()
            .any(|&(start, end)| start < range.end && range.start < end)
    }

    /// Whether a band of this range may have a damaged block, and so may lack parity.
    pub fn may_be_damaged(&self, range: &Range<Address>) -> bool {
        self.map.any(range, mark::DAMAGED)
    }

    /// Whether a start after a crash could find blocks listed that have been mended.
    pub fn has_unrecorded_mends(&self) -> bool {
        self.members.record().floor < self.mended_in.get()
    }

    /// Notes that a block cannot be read.
    pub fn note_damage(&self, address: Address) {
        let first = self.members.record().damaged.is_empty();
        self.mark_damage(&address.block());
        if !self.is_listed(&address.block()) {
            self.counts.damaged_blocks.add(1);
            self.edit_list(|damaged| damaged.insert(address.block()));
        }
        if first {
            let detail = format!("the block at {address} cannot be recovered; see status");
            self.members.announce(EventKind::DataDamaged, None, detail);
        }
    }

    /// Takes a range off that account, once it has been healed or written.
    pub fn clear_damage(&self, range: Range<Address>) {
        if self.is_listed(&range) {
            self.edit_list(|damaged| damaged.remove(range.clone()));
            self.mended_in.set(self.members.record().generation + 1);
            let bands = self.members.record().bands(from_ref(&range));
            bands.runs().iter().for_each(|run| self.review_marks(run));
        }
    }

    /// Takes the list for complete again if there was no more damage than it holds between the
    /// start of a scrub, when `overflows` was read, and its end.
    pub fn review_list(&self, overflows: u64) {
        if self.counts.list_overflows.get() == overflows {
            let (listed, end) =
                (self.members.record().damaged.clone(), self.members.record().end());
            self.members.note(Progress::Damage { listed, unlisted: false });
            self.review_marks(&(Address::ZERO..end));
        }
    }

    fn mark_damage(&self, range: &Range<Address>) {
        let bands = self.members.record().bands(from_ref(range));
        let regions = bands.runs().iter().flat_map(regions_of);
        regions.for_each(|region| self.map.set(region, mark::DAMAGED, true));
    }

    pub(super) fn mark_listed_damage(&self) {
        let record = self.members.record();
        record
            .damaged
            .iter()
            .for_each(|&(start, end)| self.mark_damage(&(start..end.min(record.end()))));
    }

    /// Makes the marks of a range agree with the list. If that is cut short, none is cleared.
    fn review_marks(&self, range: &Range<Address>) {
        if !self.members.record().extras.damage_unlisted {
            regions_of(range).for_each(|region| self.map.set(region, mark::DAMAGED, false));
            self.mark_listed_damage();
        }
    }

    fn edit_list(&self, change: impl FnOnce(&mut RangeSet<Address>)) {
        let mut damaged =
            self.members.record().damaged.iter().map(|&(start, end)| start..end).collect();
        change(&mut damaged);
        let overflows = damaged.len() > MAX_DAMAGED;
        self.counts.list_overflows.add(overflows.into());
        let listed = damaged.into_iter().take(MAX_DAMAGED).map(|it| (it.start, it.end)).collect();
        let unlisted = overflows || self.members.record().extras.damage_unlisted;
        self.members.note(Progress::Damage { listed, unlisted });
    }
}
