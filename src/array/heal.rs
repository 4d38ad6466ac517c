//! The slow path for a column that failed a read or a checksum: read all of it, and mend it.

use bytes::Bytes;
use futures_util::future::join_all;

use super::column::{Blocks, Column, Solution};
use super::loss::{Effort, Finding};
use super::members::{Departure, ReadError, add};
use super::salvage::entry_of;
use super::table::Entries;
use super::{Array, IoError};
use crate::base::{BLOCK, BLOCK64};

/// A member is failed once this many rewrites in a row leave their block unreadable.
const HOPELESS: u32 = 16;

/// What came of reading a column.
pub(super) struct Reading {
    pub raw: Blocks,
    pub solution: Solution,
    /// How hard the blocks that are not in the solution were tried for.
    pub effort: Effort,
}

impl From<Reading> for (Blocks, Solution) {
    fn from(reading: Reading) -> Self {
        (reading.raw, reading.solution)
    }
}

impl Array {
    /// Reads each block of a column on its own, so that an error costs that block alone.
    pub(super) async fn read_column(
        &self,
        column: &Column<'_>,
        effort: Effort,
    ) -> Result<Reading, IoError> {
        let mut raw: Blocks = column.roles().map(|_| None).collect();
        let mut solution = column.solve(&raw);
        let attempt = async || {
            let access = |role: usize| column.place(role).access(BLOCK as u32);
            let reads = join_all(column.roles().map(|role| self.members.read(access(role)))).await;
            let mut unreadable = reads.contains(&Err(ReadError::Unreadable));
            let reads = reads.into_iter().zip(&raw).map(|(new, old)| new.ok().or(old.clone()));
            raw = reads.collect();
            solution = column.solve(&raw);
            if !solution.is_complete() && self.members.record().checksums {
                // A member that is catching up may be out of date, but the checksums would show it.
                let lacking = column.roles().filter(|&role| raw[role].is_none()).map(access);
                let lacking: Vec<_> =
                    lacking.filter(|it| self.members.route(it.slot).returning.is_some()).collect();
                let fetched = self.members.fetch_returning(&lacking).await;
                unreadable |= lacking.iter().any(|it| fetched.block(it.place()).is_none());
                solution = column.solve(&column.filled(&raw, &fetched));
            }
            Ok(match solution.is_complete() {
                true => Finding::Whole,
                false if unreadable => Finding::Unreadable,
                false => Finding::Wrong,
            })
        };
        effort.spend(&self.members, attempt).await?;
        Ok(Reading { raw, solution, effort })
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
            } else if self.members.read(place.access(BLOCK as u32)).await.is_ok() {
                disk.failed_repairs.set(0);
            } else if disk.failed_repairs.replace(disk.failed_repairs.get() + 1) >= HOPELESS
                && self.members.can_spare(disk.id)
            {
                let why = "blocks stay unreadable after they are rewritten";
                self.members.expel(&disk, why, Departure::Fault);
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

    /// Gives a column's unknown blocks their entries again if redundancy confirms them, and
    /// returns how many. The caller holds a lock that keeps writers out of the column.
    pub(super) fn restore_entries(
        &self,
        column: &mut Column,
        entries: &Entries,
        raw: &Blocks,
    ) -> u64 {
        let confirmed = column.confirmed(raw).unwrap_or_default();
        for (role, block) in &confirmed {
            let address = column.address(*role);
            column.entries[*role] = entry_of(block, self.members.record().checksums);
            self.table.set(entries, address, column.entries[*role]);
            self.clear_damage(address..address + BLOCK64);
        }
        confirmed.len() as u64
    }

    /// Makes every effort to read a column, and repairs it under the rules of [`Self::repair`].
    pub(super) async fn heal(
        &self,
        column: &mut Column<'_>,
        entries: &Entries,
    ) -> Result<Reading, IoError> {
        let mut reading = self.read_column(column, Effort::Utmost).await?;
        if self.restore_entries(column, entries, &reading.raw) > 0 {
            reading.solution = column.solve(&reading.raw);
        }
        let Reading { raw, solution, .. } = &reading;
        self.repair(column, raw, self.faults(column, raw, solution)).await?;
        Ok(reading)
    }
}
