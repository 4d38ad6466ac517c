//! The account of blocks that cannot be read.
//!
//! The record lists the first few ranges, for people. What the engine goes by is a mark on each
//! region concerned, of which there can be any number.

use std::ops::Range;
use std::slice::from_ref;

use rangemap::RangeSet;

use super::Array;
use super::column::Column;
use super::locks::clip;
use super::map::regions_of;
use super::members::add;
use crate::base::BLOCK64;
use crate::format::MAX_DAMAGED;
use crate::format::page::{REGION, mark};
use crate::raid::Spans;

impl Array {
    /// The listed blocks among sorted ranges. Their columns' parity may never have been written,
    /// so they leave the list only by way of a full look at the column.
    pub(super) fn damaged_among(&self, ranges: &[Range<u64>]) -> Spans {
        let damaged = &self.members.record().damaged;
        damaged
            .iter()
            .flat_map(|&(start, end)| clip(ranges, &(start..end)).runs().to_vec())
            .collect()
    }

    pub(super) fn lists_damage_in(&self, column: &Column) -> bool {
        let listed = |&(start, end): &(u64, u64)| {
            (0..column.entries.len()).any(|role| (start..end).contains(&column.address(role)))
        };
        self.members.record().damaged.iter().any(listed)
    }

    /// Whether a column may have a damaged block, and so may lack parity.
    pub(super) fn may_be_damaged(&self, column: &Column) -> bool {
        self.table.map.has(column.address(0) / REGION, mark::DAMAGED)
    }

    /// Notes that a block cannot be read.
    pub(super) fn note_damage(&self, address: u64) {
        let (block, first) = (address..address + BLOCK64, self.members.record().damaged.is_empty());
        self.mark_damage(&block);
        if self.damaged_among(from_ref(&block)).is_empty() {
            add(&self.counters.unrecoverable_blocks, 1);
            self.edit_damage(|damaged| damaged.insert(block));
        }
        if first {
            let detail = format!("the block at {address} cannot be recovered; see status");
            self.members.announce("data-damaged", None, detail);
        }
    }

    /// Takes a range off that account, once it has been healed or written.
    pub(super) fn clear_damage(&self, range: Range<u64>) {
        let touched = |&(start, end): &(u64, u64)| start < range.end && range.start < end;
        if self.members.record().damaged.iter().any(touched) {
            self.edit_damage(|damaged| damaged.remove(range.clone()));
            self.bands(from_ref(&range)).runs().iter().for_each(|run| self.review_marks(run));
        }
    }

    fn mark_damage(&self, range: &Range<u64>) {
        let bands = self.bands(from_ref(range));
        let regions = bands.runs().iter().flat_map(regions_of);
        regions.for_each(|region| self.table.map.set(region, mark::DAMAGED, true));
    }

    /// Makes the marks of a range agree with the list. If that is cut short, none is cleared.
    pub(super) fn review_marks(&self, range: &Range<u64>) {
        let (listed, complete) = {
            let record = self.members.record();
            (record.damaged.clone(), !record.extras.damage_unlisted)
        };
        if complete {
            regions_of(range).for_each(|region| self.table.map.set(region, mark::DAMAGED, false));
        }
        listed
            .into_iter()
            .for_each(|(start, end)| self.mark_damage(&(start..end.min(self.size()))));
    }

    /// Takes the list for complete again if there was no more damage than it holds between the
    /// start of a scrub, when `overflows` was read, and its end.
    pub(super) fn review_list(&self, overflows: u64) {
        if self.counters.list_overflows.get() == overflows {
            self.members.edit(|record| record.extras.damage_unlisted = false);
            self.review_marks(&(0..self.size()));
        }
    }

    fn edit_damage(&self, change: impl FnOnce(&mut RangeSet<u64>)) {
        self.members.edit(|record| {
            let mut damaged = record.damaged.iter().map(|&(start, end)| start..end).collect();
            change(&mut damaged);
            record.damaged = damaged.into_iter().map(|range| (range.start, range.end)).collect();
            if record.damaged.len() > MAX_DAMAGED {
                record.damaged.truncate(MAX_DAMAGED);
                record.extras.damage_unlisted = true;
                add(&self.counters.list_overflows, 1);
            }
        });
        self.unsettled.record_changed.set(true);
        self.members.changed.notify();
    }
}
