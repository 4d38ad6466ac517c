//! Scrub: reading everything that is stored, and repairing the blocks that are wrong.

use std::cell::Cell;
use std::ops::Range;
use std::slice::from_ref;

use bytes::Bytes;
use futures_util::future::try_join_all;
use futures_util::{StreamExt, TryStreamExt, stream};

use super::job::{Job, Step, next_slice, progress_at, renew_metadata};
use super::report::JobId;
use crate::array::checksums::{IN_USE, LONGEST_RUN};
use crate::array::error::{Error, IoError, refuse};
use crate::array::members::{Effort, Progress, Writes};
use crate::array::parts::Parts;
use crate::array::stripes::{Blocks, Column, ReadLock, Solution, Update, Window, all_roles};
use crate::base::BLOCK;
use crate::base::buffer::{zero_slice, zeros};
use crate::base::position::{Address, Run};
use crate::base::task::Uncancelled;
use crate::format::page::{Entry, REGION};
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

pub struct Scrubber {
    parts: Parts,
    begun: Cell<Begun>,
    /// A scrub, and the address up to which it has checked the table.
    verified: Cell<(u64, Address)>,
}

/// What is known of a scrub that began in this run of the server.
#[derive(Clone, Copy, Default)]
struct Begun {
    job: u64,
    /// The consent to this does not outlast a restart.
    accept_damaged: bool,
    list_overflows: u64,
    doubts: u64,
}

/// What came of one window.
#[derive(Default)]
struct Findings {
    counts: ScrubCounts,
    /// Blocks that are to be taken as they stand, by address.
    accepted: Vec<(Address, Bytes)>,
}

fn sum(one: ScrubCounts, other: ScrubCounts) -> ScrubCounts {
    ScrubCounts {
        mismatches: one.mismatches + other.mismatches,
        repaired: one.repaired + other.repaired,
        unrecoverable: one.unrecoverable + other.unrecoverable,
    }
}

/// The marks of the regions that it reads.
fn marks(scrub: &Scrub) -> u8 {
    if scrub.zero_holes { 0 } else { IN_USE }
}

impl Job for Scrubber {
    async fn step(&self, task: Uncancelled, most: u64) -> Result<Step, IoError> {
        let Parts { members, checksums, logs, stripes, .. } = &self.parts;
        let mut scrub = members.record().scrub.expect("it is running");
        let begun = Some(self.begun.get()).filter(|it| it.job == scrub.job.id);
        if scrub.job.cursor == 0 {
            // A damaged block that a client has rewritten is damaged until it is destaged.
            logs.drain().await?;
        }
        let Some(slice) = next_slice(&self.parts, Address(scrub.job.cursor), marks(&scrub), most)
        else {
            begun.into_iter().for_each(|it| checksums.review_list(it.list_overflows));
            if scrub.check_only { logs.settle().await } else { renew_metadata(&self.parts).await }?;
            begun.into_iter().for_each(|it| checksums.confirm(it.doubts));
            if scrub.zero_holes {
                members.hand_over();
            }
            members.note(Progress::ScrubEnded);
            return Ok(Step::Ended(scrub.counts));
        };
        self.verify_table(scrub.job.id, &slice).await?;
        let found = if begun.is_some_and(|it| it.accept_damaged) {
            let lock = stripes.lock_for_writing(task, from_ref(&slice)).await;
            let mut found = self.check((task, &lock), &slice, scrub, true).await?;
            let accepted = found.iter_mut().flat_map(|it| it.accepted.drain(..));
            stripes.update(&lock, accepted.map(|(at, block)| (at, Update::Carried(block)))).await?;
            found
        } else {
            self.check((task, &stripes.lock_shared(from_ref(&slice)).await), &slice, scrub, false)
                .await?
        };
        scrub.counts = found.iter().map(|it| it.counts).fold(scrub.counts, sum);
        scrub.job.cursor = slice.end.0;
        members.note(Progress::Scrubbed(scrub));
        Ok(Step::Covered(slice.length()))
    }

    fn progress(&self) -> (u64, u64) {
        let scrub = self.parts.members.record().scrub;
        scrub.map_or((0, 0), |it| progress_at(&self.parts, Address(it.job.cursor), marks(&it)))
    }
}

impl Scrubber {
    pub fn new(parts: &Parts) -> Self {
        Self { parts: parts.clone(), begun: Cell::default(), verified: Cell::default() }
    }

    /// Puts a scrub in the record. It waits its turn behind any rebuild or reshape.
    pub fn start(&self, options: ScrubOptions) -> Result<JobId, Error> {
        let (Parts { members, checksums, .. }, check_only) = (&self.parts, options.check_only);
        let [zero_holes, accept_damaged] =
            [options.zero_holes, options.accept_damaged].map(|it| it && !check_only);
        if members.record().scrub.is_some() {
            return refuse(
                "a scrub is under way already",
                "wait for it with `stripewise job wait`, or cancel it",
            );
        }
        let mut devices = members.statuses(|_| zero_holes).into_iter();
        if let Some(device) = devices.find(|it| it.relocated_blocks > 0) {
            let why = format!(
                "{} keeps blocks that refuse writes where md would not find them",
                device.path
            );
            return refuse(why, "replace it first");
        }
        members.note(Progress::ScrubStarted { check_only, zero_holes });
        let job = members.record().scrub.expect("it has just started").job.id;
        self.begun.set(Begun {
            job,
            accept_damaged,
            list_overflows: checksums.counts().list_overflows.get(),
            doubts: checksums.counts().doubts.get(),
        });
        Ok(JobId(job))
    }

    /// Checks the table's pages for a slice, and far past it while the members' arms are there.
    async fn verify_table(&self, job: u64, slice: &Range<Address>) -> Result<(), IoError> {
        let (Parts { members, checksums, .. }, (of, done)) = (&self.parts, self.verified.get());
        let start = if of == job { done.max(slice.start) } else { slice.start };
        if of != job {
            // It may have waited behind a job that gave cause for doubt.
            self.begun.set(Begun { doubts: checksums.counts().doubts.get(), ..self.begun.get() });
        }
        if start < slice.end {
            let end = (start + LONGEST_RUN as u64 * REGION).max(slice.end);
            let run = start..end.min(members.record().end().max(slice.end));
            checksums.verify(&checksums.entries(from_ref(&run)).await?).await?;
            self.verified.set((job, run.end));
        }
        Ok(())
    }

    async fn check(
        &self,
        held: (Uncancelled, &ReadLock),
        slice: &Range<Address>,
        scrub: Scrub,
        accepts: bool,
    ) -> Result<Vec<Findings>, IoError> {
        let _in_one_run = self.parts.checksums.entries(from_ref(slice)).await?;
        let windows = stream::iter(Window::over(&self.parts.members.record(), slice));
        let windows = windows.map(|window| self.check_window(held, window, scrub, accepts));
        windows.buffer_unordered(WINDOWS_AT_ONCE).try_collect().await
    }

    async fn check_window(
        &self,
        (task, lock): (Uncancelled, &ReadLock),
        window: Window,
        scrub: Scrub,
        accepts: bool,
    ) -> Result<Findings, IoError> {
        let (Parts { members, checksums, .. }, healer) = (&self.parts, self.parts.stripes.healer());
        let entries = checksums.entries(window.addresses().runs()).await?;
        let wanted = |column: &Column| {
            scrub.zero_holes || column.entries.iter().any(|&entry| entry != Entry::HOLE)
        };
        let fetched =
            window.fetch(members, checksums, &window.reads(&entries, all_roles, wanted)).await;
        let (mut read, mut troubled) = (Vec::new(), Vec::new());
        for column in window.columns(&entries).filter(wanted) {
            let raw = column.raw(&fetched);
            let solution = column.solve(&raw);
            let would_be_accepted =
                accepts && (solution.in_doubt || column.entries.contains(&Entry::LOST));
            if !solution.is_complete()
                || column.read_failed(&raw, members.health())
                || would_be_accepted
            {
                troubled.push(column);
            } else {
                read.push((column, (raw, solution, false)));
            }
        }
        let reread = async |column| match accepts {
            true => healer.read_steadily(lock, column).await,
            false => Ok((healer.read(lock, column, Effort::Utmost).await?, false)),
        };
        let again = try_join_all(troubled.iter().map(reread)).await?;
        let again = again.into_iter().map(|(it, is_steady)| (it.raw, it.solution, is_steady));
        read.extend(troubled.into_iter().zip(again));

        let (mut found, mut blanks) = (Findings::default(), Writes::new());
        for (mut column, (raw, mut solution, may_accept)) in read {
            if !scrub.check_only && column.entries.contains(&Entry::UNKNOWN) {
                let restored = healer.restore_entries(lock, &mut column, &entries, &raw);
                found.counts.mismatches += restored;
                found.counts.repaired += restored;
                solution = column.solve(&raw);
            }
            self.account(&column, (&raw, &solution), may_accept, &mut found);
            let faults = healer.faults(&column, &raw, &solution);
            found.counts.mismatches += faults.len() as u64;
            if !scrub.check_only {
                found.counts.repaired += faults.len() as u64;
                healer.repair((task, lock), &column, &raw, faults).await?;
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
        members.write(blanks).await?;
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
                self.parts.checksums.note_damage(address);
            } else {
                self.parts.checksums.clear_damage(address.block());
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
                address = %column.address(0),
                "members disagree, and without checksums nothing shows which is right"
            );
        }
        found
            .accepted
            .extend(stands.into_iter().map(|(role, block)| (column.address(role), block)));
    }
}
