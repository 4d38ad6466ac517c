//! The slow path for a column that failed a read or a checksum: read all of it, mend it, or give up.

use std::rc::Rc;

use bytes::Bytes;
use futures_util::future::join_all;

use super::column::{Blocks, Column, Solution};
use super::locks::ReadLock;
use super::witness::Witness;
use crate::array::checksums::{Checksums, Entries};
use crate::array::error::IoError;
use crate::array::members::{Effort, Fetched, Finding, Members, ReadError};
use crate::base::BLOCK;
use crate::base::buffer::zero_slice;
use crate::base::counter::Counter;
use crate::base::position::Address;
use crate::base::task::Uncancelled;
use crate::base::tuning::READINGS;
use crate::format::page::Entry;

pub struct Healer {
    members: Rc<Members>,
    checksums: Rc<Checksums>,
    read_only: bool,
    repaired: Counter,
    given_up: [Counter; Cause::Recovery as usize + 1],
}

/// What came of reading a column.
pub struct Reading {
    pub raw: Blocks,
    pub solution: Solution,
    /// What members that are catching up hold, as far as that was needed.
    pub returned: Fetched,
    /// How hard the blocks that are not in the solution were tried for.
    effort: Effort,
}

/// What could not go on while a block was neither readable nor lost.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Cause {
    Write,
    Rebuild,
    Reshape,
    Recovery,
}

/// The right to mark one block as lost. Only [`Healer::give_up`] grants it.
#[derive(Clone, Copy)]
pub struct Loss(Address);

impl Loss {
    pub fn address(self) -> Address {
        self.0
    }

    pub fn entry(self) -> Entry {
        Entry::LOST
    }
}

impl Healer {
    pub(super) fn new(members: &Rc<Members>, checksums: &Rc<Checksums>, read_only: bool) -> Self {
        let (members, checksums) = (members.clone(), checksums.clone());
        Self {
            members,
            checksums,
            read_only,
            repaired: Counter::default(),
            given_up: Default::default(),
        }
    }

    pub fn repaired_blocks(&self) -> u64 {
        self.repaired.get()
    }

    pub fn given_up(&self, cause: Cause) -> u64 {
        self.given_up[cause as usize].get()
    }

    /// Reads each block of a column on its own, so that an error costs that block alone.
    pub async fn read(
        &self,
        lock: &ReadLock,
        column: &Column<'_>,
        effort: Effort,
    ) -> Result<Reading, IoError> {
        self.gather(lock, column, effort, false).await
    }

    /// Makes every effort to read a column whose parity may not match its data.
    pub async fn read_torn(
        &self,
        lock: &ReadLock,
        column: &Column<'_>,
    ) -> Result<Reading, IoError> {
        self.gather(lock, column, Effort::Utmost, true).await
    }

    async fn gather(
        &self,
        lock: &ReadLock,
        column: &Column<'_>,
        effort: Effort,
        may_be_torn: bool,
    ) -> Result<Reading, IoError> {
        assert!(lock.guards(column), "a writer could be halfway through it");
        let mut raw: Blocks = column.roles().map(|_| None).collect();
        let (mut solution, mut returned) = (column.solve(&raw), Fetched::default());
        // No checksum proves a block whose entry is unknown, so there whole readings compete.
        let mut most_confirmed = (0, Blocks::new());
        let count_confirmed = |raw: &Blocks| column.confirmed(raw).map_or(0, |found| found.len());
        let checked = self.members.record().checksums;
        let witness = Witness::new(&self.members, !checked && effort == Effort::Utmost);
        // Nothing would show that what torn parity gives for a block is wrong.
        let needs_all_data = may_be_torn && !checked && column.stripe.has_parity();
        let lacks_data = |raw: &Blocks| {
            let mut data = 0..column.entries.len();
            needs_all_data && data.any(|role| column.stores(role) && raw[role].is_none())
        };
        let attempt = async || {
            let access = |role: usize| column.place(role).access(BLOCK as u32);
            let reads = join_all(column.roles().map(|role| witness.read(column.place(role)))).await;
            let mut unreadable = reads.contains(&Err(ReadError::Unreadable));
            for (role, new) in reads.into_iter().enumerate() {
                raw[role] = column.better(role, raw[role].take(), new.ok());
            }
            solution = column.solve(&raw);
            if (!solution.is_complete() || lacks_data(&raw))
                && (checked || effort == Effort::Utmost)
            {
                let lacks = |&role: &usize| {
                    raw[role].is_none() && self.members.is_catching_up(column.place(role).slot)
                };
                let lacking: Vec<usize> = column.roles().filter(lacks).collect();
                let reads: Vec<_> = lacking.iter().copied().map(access).collect();
                let fresh = witness.fetch_returning(&reads).await;
                let best = |&role: &usize| {
                    let [old, new] =
                        [&returned, &fresh].map(|it| it.share(column.place(role), BLOCK));
                    Some((column.place(role), column.better(role, old, new)?))
                };
                returned = lacking.iter().filter_map(best).collect();
                unreadable |= reads.iter().any(|it| returned.block(it.place()).is_none());
                // A member that is catching up may be out of date, which only checksums would show.
                if checked {
                    solution = column.solve(&column.filled(&raw, &returned));
                }
            }
            let confirmed = count_confirmed(&raw);
            // A copy that could not be read may be the one that disagrees.
            if !unreadable && confirmed > most_confirmed.0 {
                most_confirmed = (confirmed, raw.clone());
            }
            Ok(match solution.is_complete() {
                true if unreadable && lacks_data(&column.filled(&raw, &returned)) => {
                    Finding::Unreadable
                }
                true => Finding::Whole,
                false if unreadable => Finding::Unreadable,
                false if confirmed > 0 && confirmed == column.unknown_roles().len() => {
                    Finding::Whole
                }
                false => Finding::Wrong,
            })
        };
        effort.spend(&self.members, attempt).await?;
        if count_confirmed(&raw) < most_confirmed.0 {
            raw = most_confirmed.1;
            solution = column.solve(&raw);
        }
        Ok(Reading { raw, solution, returned, effort })
    }

    /// Reads a column until two readings in a row agree, for bytes that nothing else can vouch for.
    /// Says whether they did.
    pub async fn read_steadily(
        &self,
        lock: &ReadLock,
        column: &Column<'_>,
    ) -> Result<(Reading, bool), IoError> {
        let mut earlier = self.read(lock, column, Effort::Utmost).await?;
        for _ in 0..2 * READINGS {
            let reading = self.read(lock, column, Effort::Utmost).await?;
            if reading.raw == earlier.raw {
                return Ok((reading, true));
            }
            earlier = reading;
        }
        Ok((earlier, false))
    }

    /// What members in sync hold wrongly or could not read, with what it should be.
    pub fn faults(
        &self,
        column: &Column,
        raw: &Blocks,
        solution: &Solution,
    ) -> Vec<(usize, Bytes)> {
        let (health, corrections) =
            (self.members.health(), column.corrections(raw, &solution.data));
        let matters = |role: usize| !solution.in_doubt && health.can_read(column.place(role).slot);
        corrections.filter(|(role, _)| matters(*role)).collect()
    }

    /// Rewrites faulty blocks. No log is needed: a torn repair is no worse than the fault.
    pub async fn repair(
        &self,
        (_, lock): (Uncancelled, &ReadLock),
        column: &Column<'_>,
        raw: &Blocks,
        faults: Vec<(usize, Bytes)>,
    ) -> Result<(), IoError> {
        if faults.is_empty() || self.read_only {
            return Ok(());
        }
        assert!(lock.guards(column), "a writer could be halfway through it");
        let writes = faults.iter().map(|(role, block)| (column.place(*role), block.clone()));
        self.members.write(writes.collect()).await?;
        for (role, _) in faults {
            self.repaired.add(1);
            let (place, so_far) = (column.place(role), self.repaired.get());
            let member = self.members.note_repair(place, raw[role].is_some()).await;
            if so_far.is_power_of_two() {
                tracing::warn!(member, %place.offset, so_far, "repaired a block from redundancy");
            }
        }
        Ok(())
    }

    /// Gives a column's unknown blocks their entries again if redundancy confirms them, and
    /// returns how many.
    pub fn restore_entries(
        &self,
        lock: &ReadLock,
        column: &mut Column,
        entries: &Entries,
        raw: &Blocks,
    ) -> u64 {
        assert!(lock.guards(column), "a writer could be halfway through it");
        let confirmed = column.confirmed(raw).unwrap_or_default();
        for (role, block) in &confirmed {
            column.entries[*role] = match block == zero_slice(BLOCK) {
                true => Entry::HOLE,
                false => self.checksums.entry_for(crc32fast::hash(block)),
            };
            self.checksums.set(entries, column.address(*role), column.entries[*role]);
            self.checksums.clear_damage(column.address(*role).block());
        }
        confirmed.len() as u64
    }

    /// Makes every effort to read a column, and repairs it.
    pub async fn heal(
        &self,
        (task, lock): (Uncancelled, &ReadLock),
        column: &mut Column<'_>,
        entries: &Entries,
    ) -> Result<Reading, IoError> {
        let mut reading = self.read(lock, column, Effort::Utmost).await?;
        if self.restore_entries(lock, column, entries, &reading.raw) > 0 {
            reading.solution = column.solve(&reading.raw);
        }
        let Reading { raw, solution, .. } = &reading;
        self.repair((task, lock), column, raw, self.faults(column, raw, solution)).await?;
        Ok(reading)
    }

    /// Declares lost those of these roles that a reading could not recover.
    pub fn give_up(
        &self,
        column: &Column,
        reading: &Reading,
        roles: impl Iterator<Item = usize>,
        cause: Cause,
    ) -> Vec<Loss> {
        assert!(reading.effort == Effort::Utmost, "a passing fault could have caused this");
        let lost = roles.filter(|&role| reading.solution.data[role].is_none());
        let lost: Vec<Loss> = lost.map(|role| Loss(column.address(role))).collect();
        self.given_up[cause as usize].add(lost.len() as u64);
        lost.iter().for_each(|Loss(address)| tracing::debug!(%address, "gave up on a block"));
        lost
    }

    /// Whether a column has a member that has not shown what it holds, and may yet come back.
    pub fn awaits_member(&self, column: &Column) -> bool {
        column.roles().any(|role| self.members.is_awaited(column.place(role).slot))
    }
}
