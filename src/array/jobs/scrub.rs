//! Scrub: reading everything that is stored, and repairing the blocks that are wrong.

use std::rc::Rc;

use futures_util::{StreamExt, TryStreamExt, stream};

use super::JobKind;
use crate::array::column::Column;
use crate::array::error::{Error, refuse};
use crate::array::io::Writes;
use crate::array::map::IN_USE;
use crate::array::survey::{Window, all_roles};
use crate::array::{Array, IoError, JobId};
use crate::base::buffer::{zero_slice, zeros};
use crate::base::{BLOCK, BLOCK64};
use crate::format::page::Entry;
use crate::format::{Scrub, ScrubCounts};

const WINDOWS_AT_ONCE: usize = 3;

#[derive(Clone, Copy, Debug, Default)]
pub struct ScrubOptions {
    /// Count what is wrong, and repair none of it.
    pub check_only: bool,
    /// Also make the members hold zeros wherever the array does without storing them, so that
    /// software that knows nothing of holes reads the same.
    pub zero_holes: bool,
}

fn sum(one: ScrubCounts, other: ScrubCounts) -> ScrubCounts {
    ScrubCounts {
        mismatches: one.mismatches + other.mismatches,
        repaired: one.repaired + other.repaired,
        unrecoverable: one.unrecoverable + other.unrecoverable,
    }
}

impl Array {
    /// Starts a scrub. It waits its turn behind any rebuild or reshape.
    pub async fn scrub(
        self: &Rc<Self>,
        ScrubOptions { check_only, zero_holes }: ScrubOptions,
    ) -> Result<JobId, Error> {
        self.check_changeable()?;
        if self.members.record().scrub.is_some() {
            return refuse(
                "a scrub is under way already",
                "wait for it with `stripewise job wait`, or cancel it",
            );
        }
        let id = self.members.edit(|record| {
            let (job, zero_holes) = (record.new_job(true), zero_holes && !check_only);
            record.scrub =
                Some(Scrub { job, check_only, zero_holes, counts: ScrubCounts::default() });
            JobId(job.id)
        });
        self.members.commit().await?;
        Ok(id)
    }

    pub(super) async fn scrub_step(self: &Rc<Self>, most: u64) -> Result<u64, IoError> {
        let Some(scrub) = self.members.record().scrub else { return Ok(0) };
        if scrub.job.cursor == 0 {
            // A damaged block that a client has rewritten is damaged until it is destaged.
            self.drain().await?;
        }
        let Some(slice) =
            self.next_slice(scrub.job.cursor, if scrub.zero_holes { 0 } else { IN_USE }, most)
        else {
            if scrub.check_only { self.settle().await } else { self.renew_metadata().await }?;
            self.members.edit(|record| record.scrub = None);
            self.end_job(JobKind::Scrub, scrub.job, None, scrub.counts);
            return self.members.commit().await.map(|()| 0);
        };
        let _lock = self.lock_shared(std::slice::from_ref(&slice)).await;
        self.table.verify(&self.table.entries(std::slice::from_ref(&slice)).await?).await?;
        let windows =
            stream::iter(self.windows(&slice)).map(|window| self.scrub_window(window, scrub));
        let counts: Vec<ScrubCounts> =
            windows.buffer_unordered(WINDOWS_AT_ONCE).try_collect().await?;
        let (job, counts) = (
            crate::format::Job { cursor: slice.end, ..scrub.job },
            counts.into_iter().fold(scrub.counts, sum),
        );
        self.members.edit(|record| record.scrub = Some(Scrub { job, counts, ..scrub }));
        self.unsettled.record_changed.set(true);
        self.members.changed.notify();
        Ok(slice.end - slice.start)
    }

    async fn scrub_window(
        self: &Rc<Self>,
        window: Window,
        scrub: Scrub,
    ) -> Result<ScrubCounts, IoError> {
        let entries = self.table.entries(window.addresses().runs()).await?;
        let wanted = |column: &Column| {
            scrub.zero_holes || column.entries.iter().any(|&entry| entry != Entry::HOLE)
        };
        let fetched = self.fetch_window(&window, &entries, all_roles, wanted).await;
        let (mut counts, mut blanks) = (ScrubCounts::default(), Writes::new());
        for column in window.columns(&entries).filter(wanted) {
            let mut raw = column.raw(&fetched);
            let mut solution = column.solve(&raw);
            if self.read_failed(&column, &raw) {
                (raw, solution) = self.read_column(&column).await?;
            }
            for (role, block) in solution.data.iter().enumerate() {
                let address = column.address(role);
                if block.is_none() || column.entries[role] == Entry::LOST {
                    counts =
                        sum(counts, ScrubCounts { mismatches: 1, repaired: 0, unrecoverable: 1 });
                    self.note_damage(address);
                } else {
                    self.clear_damage(address..address + BLOCK64);
                }
            }
            if solution.in_doubt {
                counts = sum(counts, ScrubCounts { mismatches: 1, repaired: 0, unrecoverable: 1 });
                tracing::warn!(
                    address = column.address(0),
                    "members disagree, and without checksums nothing shows which is right"
                );
            }
            let faults = self.faults(&column, &raw, &solution);
            counts.mismatches += faults.len() as u64;
            if !scrub.check_only {
                counts.repaired += faults.len() as u64;
                self.repair(&column, &raw, faults).await?;
            }
            let stale = |role: &usize| {
                !column.stores(*role) && raw[*role].as_deref() != Some(zero_slice(BLOCK))
            };
            if scrub.zero_holes {
                blanks.extend(
                    column.roles().filter(stale).map(|role| (column.place(role), zeros(BLOCK))),
                );
            }
        }
        self.members.write(blanks).await?;
        Ok(counts)
    }
}
