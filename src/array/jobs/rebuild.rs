//! Rebuild: filling a new member, or one that was away, from the others.
//!
//! A target takes every client write from the moment that it is seated, so the job has only to
//! copy what was there before. It is not read until the job ends.

use std::rc::Rc;
use std::time::Duration;

use futures_util::{StreamExt, TryStreamExt, stream};
use tokio::time::Instant;
use uuid::Uuid;

use super::JobKind;
use crate::array::error::{Error, refuse};
use crate::array::io::Writes;
use crate::array::map::IN_USE;
use crate::array::survey::Window;
use crate::array::{Array, IoError};
use crate::base::BLOCK64;
use crate::base::buffer::prefetch_after;
use crate::format::page::mark;
use crate::format::{Job, ScrubCounts, Seat, Standing};
use crate::raid::{SlotSet, Spans, Stripe};

const CHECKPOINT_INTERVAL: Duration = Duration::from_secs(2);
const WINDOWS_AT_ONCE: usize = 4;

/// How far the job has got in memory. The record has how far it has got durably.
#[derive(Clone, Copy, Default)]
pub(in crate::array) struct Progress {
    /// The round of targets that this is about, and when its place was last saved.
    round: Option<(u64, Instant)>,
    cursor: u64,
    unrecoverable: u64,
}

impl Array {
    fn targets(&self) -> Vec<Seat> {
        self.members.record().seats.iter().filter(|seat| seat.is_target()).cloned().collect()
    }

    fn rebuild_progress(&self) -> Option<Progress> {
        let round = self.members.rebuild_round.get();
        Some(self.jobs.rebuild.get()).filter(|it| it.round.is_some_and(|(its, _)| its == round))
    }

    pub(super) fn rebuild_cursor(&self, job: Job) -> u64 {
        self.rebuild_progress().map_or(job.cursor, |progress| progress.cursor)
    }

    /// The marks of the regions that need copying.
    pub(super) fn rebuild_marks(&self) -> u8 {
        let from_scratch = self.targets().iter().any(|seat| seat.standing == Standing::Rebuilding);
        if from_scratch { IN_USE } else { IN_USE | mark::AWAY }
    }

    pub(super) async fn rebuild_step(self: &Rc<Self>, job: Job, most: u64) -> Result<u64, IoError> {
        let Some(mut progress) = self.rebuild_progress() else {
            // Work that was planned without the targets must be over, marked, and beyond repeating.
            let round = self.members.rebuild_round.get();
            drop(self.lock_everything().await);
            self.settle_fully().await?;
            self.jobs.rebuild.set(Progress {
                round: Some((round, Instant::now())),
                cursor: job.cursor,
                unrecoverable: 0,
            });
            return Ok(0);
        };
        let Some(slice) = self.next_slice(progress.cursor, self.rebuild_marks(), most) else {
            return self.finish_rebuild(job, progress).await.map(|()| 0);
        };
        let lock = self.lock_shared(std::slice::from_ref(&slice)).await;
        let windows = stream::iter(self.windows(&slice)).map(|window| self.rebuild_window(window));
        let mut unknown: Vec<u64> = windows.buffer_unordered(WINDOWS_AT_ONCE).try_concat().await?;
        drop(lock);
        // A checksum keeps a block that could not be computed from passing for data, and lets it
        // heal if the fault passes. Without one it has to be marked.
        if !unknown.is_empty() && !self.members.record().checksums {
            let blocks: Spans = unknown.iter().map(|&address| address..address + BLOCK64).collect();
            let lock = self.lock_for_writing(blocks.runs()).await;
            // A client may have rewritten some of them since the lock was let go.
            unknown = self.read_what_is_left(&lock, blocks.runs()).await?.missing;
            self.abandon(&lock, &unknown).await?;
        }
        unknown.iter().for_each(|&address| self.note_damage(address));
        progress.unrecoverable += unknown.len() as u64;
        progress.cursor = slice.end;
        self.jobs.rebuild.set(progress);
        if progress.round.is_some_and(|(_, saved)| saved.elapsed() >= CHECKPOINT_INTERVAL) {
            self.save_rebuild_progress().await?;
        }
        Ok(slice.end - slice.start)
    }

    /// Writes the targets' share of a window, and returns the blocks that cannot be recovered.
    async fn rebuild_window(self: &Rc<Self>, window: Window) -> Result<Vec<u64>, IoError> {
        let entries = self.table.entries(window.addresses().runs()).await?;
        let (targets, health) = (self.targets(), self.members.health());
        let slots: SlotSet = targets.iter().filter_map(|seat| seat.role.slot()).collect();
        let has_target =
            |stripe: &Stripe| stripe.places.iter().any(|place| slots.contains(place.slot));
        let wanted = |column: &crate::array::column::Column| {
            column
                .roles()
                .any(|role| slots.contains(column.stripe.places[role].slot) && column.stores(role))
        };
        let sources = |stripe: &Stripe| {
            stripe.recovery_roles(&health).ok().filter(|_| has_target(stripe)).unwrap_or_default()
        };
        let fetched = self.fetch_window(&window, &entries, sources, wanted).await;
        let (mut writes, mut unknown) = (Writes::new(), Vec::new());
        for column in window.columns(&entries).filter(wanted) {
            let raw = column.raw(&fetched);
            raw.iter().flatten().for_each(|block| prefetch_after(block));
            let mut solution = column.solve(&raw);
            if !solution.is_complete() {
                solution = self.heal(&column).await?;
                unknown.extend(
                    (0..solution.data.len())
                        .filter(|&role| solution.data[role].is_none())
                        .map(|role| column.address(role)),
                );
            }
            for role in column
                .roles()
                .filter(|&role| slots.contains(column.place(role).slot) && column.stores(role))
            {
                writes.extend(
                    column.expected(&solution.data, role).map(|block| (column.place(role), block)),
                );
            }
        }
        self.members
            .write_to(writes, |disk| targets.iter().any(|seat| seat.id == disk.id), false)
            .await?;
        self.table.rewrite(&entries);
        Ok(unknown)
    }

    pub(super) async fn save_rebuild_progress(self: &Rc<Self>) -> Result<(), IoError> {
        let unsaved = |progress: &Progress| {
            self.members.record().rebuild.is_some_and(|job| job.cursor != progress.cursor)
        };
        if self.rebuild_progress().as_ref().is_some_and(unsaved) {
            self.settle().await?;
            // A new target meanwhile has sent the job back to the start.
            if let Some(progress) = self.rebuild_progress() {
                self.members.edit(|record| {
                    record.rebuild.iter_mut().for_each(|job| job.cursor = progress.cursor)
                });
                let round = progress.round.map(|(round, _)| (round, Instant::now()));
                self.jobs.rebuild.set(Progress { round, ..progress });
                self.members.commit().await?;
            }
        }
        Ok(())
    }

    /// Gives the targets their share of the map and of the log, and puts them in service.
    async fn finish_rebuild(self: &Rc<Self>, job: Job, progress: Progress) -> Result<(), IoError> {
        self.renew_metadata().await?;
        let targets = self.targets();
        if self.rebuild_progress().is_none() || targets.is_empty() {
            return Ok(());
        }
        self.members.edit_roster(|record| {
            // Where two have filled one slot, the new device is the one to keep.
            let (new, back): (Vec<_>, Vec<_>) =
                targets.iter().partition(|seat| seat.standing == Standing::Rebuilding);
            for target in new.into_iter().chain(back) {
                let Some(seat) = record.seat_mut(target.id) else { continue };
                seat.standing = Standing::InSync;
                let others = record
                    .seats
                    .iter()
                    .filter(|seat| seat.role == target.role && seat.id != target.id);
                others
                    .map(|seat| seat.id)
                    .collect::<Vec<Uuid>>()
                    .into_iter()
                    .for_each(|id| record.unseat(id));
            }
            self.start_growth(record, record.rebuild.unwrap_or(job))
        });
        let counts =
            ScrubCounts { unrecoverable: progress.unrecoverable, ..ScrubCounts::default() };
        self.end_job(JobKind::Rebuild, job, None, counts);
        self.members.recorded().await
    }

    pub(super) fn cancel_rebuild(self: &Rc<Self>) -> Result<(), Error> {
        let (targets, record) = (self.targets(), self.members.record().clone());
        let has_spare = record.seats.iter().any(|seat| seat.role == crate::format::Role::Spare);
        if has_spare && !record.missing().is_empty() {
            return refuse(
                "another spare would take over at once",
                "pause the job, or remove the spares first",
            );
        }
        self.members
            .edit_roster(|record| targets.iter().for_each(|seat| record.send_away(seat.id)));
        Ok(())
    }
}
