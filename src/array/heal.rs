//! The slow path for a column that failed a read or a checksum: read all of it, and mend it.

use std::ops::Range;
use std::rc::Rc;

use bytes::Bytes;
use futures_util::future::join_all;
use rangemap::RangeSet;

use super::column::{Blocks, Column, Solution};
use super::disk::add;
use super::locks::clip;
use super::{Array, IoError};
use crate::base::{BLOCK, BLOCK64};
use crate::format::MAX_DAMAGED;
use crate::raid::Spans;

/// Reads of a block before it counts as unreadable.
const READ_ATTEMPTS: usize = 3;
/// A member is failed once this many rewrites in a row leave their block unreadable.
const HOPELESS: u32 = 16;

impl Array {
    /// Reads each block of a column on its own, so that an error costs that block alone.
    pub(super) async fn read_column(
        &self,
        column: &Column<'_>,
    ) -> Result<(Blocks, Solution), IoError> {
        let (mut raw, mut attempts): (Blocks, _) = (column.roles().map(|_| None).collect(), 0);
        loop {
            let read = async |(role, block): (usize, &mut Option<Bytes>)| {
                *block = self.members.read(column.place(role).access(BLOCK as u32)).await;
            };
            join_all(raw.iter_mut().enumerate().filter(|(_, block)| block.is_none()).map(read))
                .await;
            self.members.alive()?;
            let solution = column.solve(&raw);
            attempts += 1;
            if solution.is_complete() || attempts == READ_ATTEMPTS {
                return Ok((raw, solution));
            }
        }
    }

    /// What members in sync hold wrongly or could not read, with what it should be.
    pub(super) fn faults(
        &self,
        column: &Column,
        raw: &Blocks,
        solution: &Solution,
    ) -> Vec<(usize, Bytes)> {
        let health = self.members.health();
        let corrections = column.corrections(raw, &solution.data);
        corrections
            .filter(|(role, _)| !solution.in_doubt && health.can_read(column.place(*role).slot))
            .collect()
    }

    /// Rewrites faulty blocks. The caller holds a lock that keeps writers out of the column, and
    /// must not be dropped. No log is needed: a torn repair is no worse than the fault.
    pub(super) async fn repair(
        &self,
        column: &Column<'_>,
        raw: &Blocks,
        faults: Vec<(usize, Bytes)>,
    ) -> Result<(), IoError> {
        if faults.is_empty() || self.settings.read_only {
            return Ok(());
        }
        self.members
            .write(
                faults.iter().map(|(role, block)| (column.place(*role), block.clone())).collect(),
            )
            .await?;
        add(&self.counters.repaired_blocks, faults.len() as u64);
        for (role, _) in faults {
            let place = column.place(role);
            let Some(disk) = self.members.route(place.slot).reader.clone() else { continue };
            if raw[role].is_some() {
                add(&disk.counts.wrong_blocks, 1);
            } else if self.members.read(place.access(BLOCK as u32)).await.is_some() {
                disk.failed_repairs.set(0);
            } else if disk.failed_repairs.replace(disk.failed_repairs.get() + 1) >= HOPELESS
                && self.members.can_spare(disk.id)
            {
                self.members.fail(&disk, "blocks stay unreadable after they are rewritten");
            }
            if self.counters.repaired_blocks.get().is_power_of_two() {
                let so_far = self.counters.repaired_blocks.get();
                tracing::warn!(
                    member = disk.path(),
                    place.offset,
                    so_far,
                    "repaired a block from redundancy"
                );
            }
        }
        Ok(())
    }

    /// Reads a column and repairs it, under the rules of [`Self::repair`].
    pub(super) async fn heal(self: &Rc<Self>, column: &Column<'_>) -> Result<Solution, IoError> {
        let (raw, solution) = self.read_column(column).await?;
        self.repair(column, &raw, self.faults(column, &raw, &solution)).await?;
        Ok(solution)
    }

    /// The listed blocks among sorted ranges. Their columns' parity may never have been written,
    /// so they leave the list only by way of a full look at the column.
    pub(super) fn damaged_among(&self, ranges: &[Range<u64>]) -> Spans {
        let damaged = &self.members.record().damaged;
        damaged
            .iter()
            .flat_map(|&(start, end)| clip(ranges, &(start..end)).runs().to_vec())
            .collect()
    }

    pub(super) fn has_damage(&self, column: &Column) -> bool {
        let listed = |&(start, end): &(u64, u64)| {
            (0..column.entries.len()).any(|role| (start..end).contains(&column.address(role)))
        };
        self.members.record().damaged.iter().any(listed)
    }

    /// Lists a block as unreadable, for status.
    pub(super) fn note_damage(&self, address: u64) {
        let listed = |&(start, end): &(u64, u64)| (start..end).contains(&address);
        let (known, first) = {
            let damaged = &self.members.record().damaged;
            (damaged.iter().any(listed), damaged.is_empty())
        };
        if !known {
            add(&self.counters.unrecoverable_blocks, 1);
            self.edit_damage(|damaged| damaged.insert(address..address + BLOCK64));
        }
        if first {
            let detail =
                format!("the block at {address} cannot be recovered; status lists all such");
            self.members.announce("data-damaged", None, detail);
        }
    }

    /// Takes a range off that list, once it has been healed or written.
    pub(super) fn clear_damage(&self, range: Range<u64>) {
        let touched = |&(start, end): &(u64, u64)| start < range.end && range.start < end;
        if self.members.record().damaged.iter().any(touched) {
            self.edit_damage(|damaged| damaged.remove(range));
        }
    }

    fn edit_damage(&self, change: impl FnOnce(&mut RangeSet<u64>)) {
        self.members.edit(|record| {
            let mut damaged = record.damaged.iter().map(|&(start, end)| start..end).collect();
            change(&mut damaged);
            record.damaged = damaged
                .into_iter()
                .take(MAX_DAMAGED)
                .map(|range| (range.start, range.end))
                .collect();
        });
        self.unsettled.record_changed.set(true);
        self.members.changed.notify();
    }
}
