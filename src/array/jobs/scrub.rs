//! Scrub: reading everything that is stored, and repairing the blocks that are wrong.

use std::rc::Rc;
use std::slice::from_ref;

use bytes::Bytes;
use futures_util::future::try_join_all;
use futures_util::{StreamExt, TryStreamExt, stream};

use super::JobKind;
use crate::array::batch::Change;
use crate::array::column::{Blocks, Column, Solution};
use crate::array::error::{Error, refuse};
use crate::array::loss::Effort;
use crate::array::map::IN_USE;
use crate::array::members::Writes;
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
    /// Take blocks that are beyond repair as the members hold them, right or wrong.
    pub accept_damaged: bool,
}

/// What is known of a scrub that began in this run of the server.
#[derive(Clone, Copy, Default)]
pub(in crate::array) struct Run {
    job: u64,
    /// The consent to this does not outlast a restart.
    accept_damaged: bool,
    list_overflows: u64,
}

/// What came of one window.
#[derive(Default)]
struct Findings {
    counts: ScrubCounts,
    /// Blocks that are to be taken as they stand, by address.
    accepted: Vec<(u64, Bytes)>,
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
        ScrubOptions { check_only, zero_holes, accept_damaged }: ScrubOptions,
    ) -> Result<JobId, Error> {
        self.check_changeable()?;
        if self.members.record().scrub.is_some() {
            return refuse(
                "a scrub is under way already",
                "wait for it with `stripewise job wait`, or cancel it",
            );
        }
        let relocating = self.members.disks().into_iter().find(|it| it.relocations.count() > 0);
        if let Some(disk) = relocating.filter(|_| zero_holes && !check_only) {
            return refuse(
                format!(
                    "{} keeps blocks that refuse writes where md would not find them",
                    disk.path()
                ),
                "replace it first",
            );
        }
        let id = self.members.edit(|record| {
            let (job, zero_holes) = (record.new_job(true), zero_holes && !check_only);
            record.scrub =
                Some(Scrub { job, check_only, zero_holes, counts: ScrubCounts::default() });
            JobId(job.id)
        });
        let list_overflows = self.counters.list_overflows.get();
        let accept_damaged = accept_damaged && !check_only;
        self.jobs.scrub.set(Run { job: id.0, accept_damaged, list_overflows });
        self.members.unless_failed(self.members.commit()).await?;
        Ok(id)
    }

    pub(super) async fn scrub_step(self: &Rc<Self>, most: u64) -> Result<u64, IoError> {
        let Some(scrub) = self.members.record().scrub else { return Ok(0) };
        let run = Some(self.jobs.scrub.get()).filter(|run| run.job == scrub.job.id);
        if scrub.job.cursor == 0 {
            // A damaged block that a client has rewritten is damaged until it is destaged.
            self.drain().await?;
        }
        let Some(slice) =
            self.next_slice(scrub.job.cursor, if scrub.zero_holes { 0 } else { IN_USE }, most)
        else {
            run.into_iter().for_each(|run| self.review_list(run.list_overflows));
            if scrub.check_only { self.settle().await } else { self.renew_metadata().await }?;
            self.members.edit(|record| record.scrub = None);
            self.end_job(JobKind::Scrub, scrub.job, None, scrub.counts);
            return self.members.commit().await.map(|()| 0);
        };
        let accepts = run.is_some_and(|run| run.accept_damaged);
        let lock = match accepts {
            true => self.lock_for_writing(from_ref(&slice)).await,
            false => self.lock_shared(from_ref(&slice)).await,
        };
        let entries = self.table.entries(from_ref(&slice)).await?;
        self.table.verify(&entries).await?;
        let windows = stream::iter(self.windows(&slice));
        let windows = windows.map(|window| self.scrub_window(window, scrub, accepts));
        let found: Vec<Findings> = windows.buffer_unordered(WINDOWS_AT_ONCE).try_collect().await?;
        let counts = found.iter().map(|it| it.counts).fold(scrub.counts, sum);
        let accepted = found.into_iter().flat_map(|it| it.accepted);
        self.write_changes(&lock, accepted.map(|(at, block)| (at, Change::Carried(block)))).await?;
        let job = crate::format::Job { cursor: slice.end, ..scrub.job };
        self.members.edit(|record| record.scrub = Some(Scrub { job, counts, ..scrub }));
        self.unsettled.record_changed.set(true);
        self.members.changed.notify();
        Ok(slice.end - slice.start)
    }

    async fn scrub_window(
        self: &Rc<Self>,
        window: Window,
        scrub: Scrub,
        accepts: bool,
    ) -> Result<Findings, IoError> {
        let entries = self.table.entries(window.addresses().runs()).await?;
        let wanted = |column: &Column| {
            scrub.zero_holes || column.entries.iter().any(|&entry| entry != Entry::HOLE)
        };
        let fetched = self.fetch_window(&window, &entries, all_roles, wanted).await;
        let (mut read, mut troubled) = (Vec::new(), Vec::new());
        for column in window.columns(&entries).filter(wanted) {
            let raw = column.raw(&fetched);
            match column.solve(&raw) {
                solution if solution.is_complete() && !self.read_failed(&column, &raw) => {
                    read.push((column, (raw, solution)))
                }
                _ => troubled.push(column),
            }
        }
        let again =
            try_join_all(troubled.iter().map(|it| self.read_column(it, Effort::Utmost))).await?;
        read.extend(troubled.into_iter().zip(again.into_iter().map(Into::into)));

        let (mut found, mut blanks) = (Findings::default(), Writes::new());
        for (mut column, (raw, mut solution)) in read {
            if !scrub.check_only && column.entries.contains(&Entry::UNKNOWN) {
                let restored = self.restore_entries(&mut column, &entries, &raw);
                found.counts.mismatches += restored;
                found.counts.repaired += restored;
                solution = column.solve(&raw);
            }
            self.account(&column, (&raw, &solution), accepts, &mut found);
            let faults = self.faults(&column, &raw, &solution);
            found.counts.mismatches += faults.len() as u64;
            if !scrub.check_only {
                found.counts.repaired += faults.len() as u64;
                self.repair(&column, &raw, faults).await?;
            }
            let stale = |role: &usize| {
                !column.stores(*role) && raw[*role].as_deref() != Some(zero_slice(BLOCK))
            };
            // What lies under a lost block is kept, in case it is to be accepted.
            if scrub.zero_holes && !column.entries.contains(&Entry::LOST) {
                blanks.extend(
                    column.roles().filter(stale).map(|role| (column.place(role), zeros(BLOCK))),
                );
            }
        }
        self.members.write(blanks).await?;
        Ok(found)
    }

    /// Counts the blocks of a column that are beyond repair, and keeps the list of them.
    fn account(
        &self,
        column: &Column,
        (raw, solution): (&Blocks, &Solution),
        accepts: bool,
        found: &mut Findings,
    ) {
        let mut stands =
            if accepts { column.as_it_stands(raw, &solution.data) } else { Vec::new() };
        let mut count = |accepted: bool| {
            let (repaired, unrecoverable) = (accepted.into(), (!accepted).into());
            found.counts =
                sum(found.counts, ScrubCounts { mismatches: 1, repaired, unrecoverable });
        };
        for (role, block) in solution.data.iter().enumerate() {
            let address = column.address(role);
            if block.is_none() || column.entries[role] == Entry::LOST {
                count(stands.iter().any(|(accepted, _)| *accepted == role));
                self.note_damage(address);
            } else {
                self.clear_damage(address..address + BLOCK64);
            }
        }
        if solution.in_doubt {
            count(accepts);
            let stored = solution
                .data
                .iter()
                .enumerate()
                .filter(|(role, _)| accepts && column.stores(*role));
            stands.extend(stored.filter_map(|(role, block)| Some((role, block.clone()?))));
            tracing::warn!(
                address = column.address(0),
                "members disagree, and without checksums nothing shows which is right"
            );
        }
        found
            .accepted
            .extend(stands.into_iter().map(|(role, block)| (column.address(role), block)));
    }
}
