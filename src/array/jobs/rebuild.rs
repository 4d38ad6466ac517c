//! Rebuild: filling a new member, or one that was away, from the others.
//!
//! A target takes every client write from the moment that it is seated, so the job has only to
//! copy what was there before. It is not read until it is full. Each has its own place, so one
//! that joins late costs the others nothing.

use std::ops::Range;
use std::rc::Rc;
use std::slice::from_ref;
use std::time::Duration;

use futures_util::future::try_join_all;
use futures_util::{StreamExt, TryStreamExt, stream};
use tokio::time::Instant;
use uuid::Uuid;

use super::JobKind;
use crate::array::column::{Blocks, Column};
use crate::array::error::{Error, refuse};
use crate::array::loss::Cause;
use crate::array::map::IN_USE;
use crate::array::members::{Disk, Keep, WriteOptions, Writes};
use crate::array::survey::Window;
use crate::array::{Array, IoError};
use crate::base::BLOCK64;
use crate::base::buffer::prefetch_after;
use crate::format::page::{Entry, mark};
use crate::format::{ArrayRecord, Job, Role, ScrubCounts, Seat, Standing};
use crate::raid::{Slot, SlotSet, Spans, Stripe};

const CHECKPOINT_INTERVAL: Duration = Duration::from_secs(2);
const WINDOWS_AT_ONCE: usize = 4;
const MOST_SECOND_CHANCES: usize = 1 << 16;
const SECOND_CHANCES_A_STEP: usize = 64;

/// A target that is within this share of the array behind another catches up with it first, so that
/// one pass over the members serves both.
const NEARLY_LEVEL: u64 = 16;

#[derive(Default)]
pub(in crate::array) struct Progress {
    saved: Option<Instant>,
    job: u64,
    unrecoverable: u64,
    /// Blocks that could not be read, to be tried once more before their source is let go.
    second_chances: Vec<u64>,
}

/// What filling some bands found out about their blocks.
#[derive(Default)]
struct Filled {
    unknown: Vec<u64>,
    /// Those that were read, in regions with damage.
    recovered: Vec<u64>,
}

#[derive(Clone)]
struct Target {
    disk: Rc<Disk>,
    slot: Slot,
    /// It needs only what it missed.
    returning: bool,
    cursor: u64,
    started: bool,
}

impl Target {
    /// The marks of the regions that it needs.
    fn marks(&self) -> u8 {
        if self.returning { IN_USE | mark::AWAY } else { IN_USE }
    }
}

/// The target to work for: the one that restores redundancy soonest.
fn most_urgent(targets: &[Target], size: u64) -> Option<&Target> {
    let first = targets.iter().max_by_key(|it| (it.returning, it.cursor))?;
    let level = |it: &&Target| {
        it.returning == first.returning && first.cursor - it.cursor <= size / NEARLY_LEVEL
    };
    targets.iter().filter(level).min_by_key(|it| it.cursor)
}

impl Array {
    fn targets(&self) -> Vec<Target> {
        let record = self.members.record();
        let target = |(id, saved): (Uuid, u64)| {
            let (seat, disk) = (record.seat(id)?, self.members.disk(id)?);
            Some(Target {
                slot: seat.role.slot()?,
                returning: seat.standing == Standing::CatchingUp,
                cursor: disk.filled.get().unwrap_or(saved),
                started: disk.filled.get().is_some(),
                disk,
            })
        };
        record.fills().into_iter().filter_map(target).collect()
    }

    fn advance(&self, targets: &[Target], least: u64) {
        for Target { disk, cursor, .. } in targets {
            disk.filled.set(Some(least.max(*cursor)));
        }
    }

    /// The place that the job reports, and the marks of the regions that count towards it.
    pub(super) fn rebuild_place(&self) -> (u64, u8) {
        let furthest = self.targets().into_iter().max_by_key(|it| (!it.returning, it.cursor));
        furthest.map_or((0, IN_USE), |it| (it.cursor, it.marks()))
    }

    pub(super) async fn rebuild_step(self: &Rc<Self>, job: Job, most: u64) -> Result<u64, IoError> {
        let mut targets = self.targets();
        if targets.iter().any(|target| !target.started) {
            // Work that was planned without the targets must be over, marked, and beyond repeating.
            drop(self.lock_everything().await);
            self.settle_fully().await?;
            self.advance(&targets, 0);
            let mut progress = self.jobs.rebuild.borrow_mut();
            if std::mem::replace(&mut progress.job, job.id) != job.id {
                *progress =
                    Progress { job: job.id, saved: Some(Instant::now()), ..Progress::default() };
            }
            return Ok(0);
        }
        let next = |target: &Target| self.next_slice(target.cursor, target.marks(), most);
        let lead = most_urgent(&targets, self.size()).expect("a rebuild has a target").clone();
        let Some(slice) = next(&lead) else {
            if self.try_again(&targets).await? {
                return Ok(0);
            }
            targets.retain(|target| next(target).is_none());
            return self.put_in_service(job, targets).await.map(|()| 0);
        };
        targets.retain(|it| {
            it.returning == lead.returning && (lead.cursor..slice.end).contains(&it.cursor)
        });
        let Filled { unknown, .. } = self.fill(from_ref(&slice), &targets).await?;
        // A checksum keeps a block that could not be computed from passing for data, and lets it
        // heal if the fault passes. Without one it has to be marked, and the step is done again.
        if !unknown.is_empty() && !self.members.record().checksums {
            let blocks: Spans = unknown.iter().map(|&address| address..address + BLOCK64).collect();
            let lock = self.lock_for_writing(blocks.runs()).await;
            let lost = self.abandon(&lock, &blocks, Cause::Rebuild).await?;
            self.jobs.rebuild.borrow_mut().unrecoverable += lost;
            return Ok(0);
        }
        {
            let mut progress = self.jobs.rebuild.borrow_mut();
            progress.unrecoverable += unknown.len() as u64;
            let room = MOST_SECOND_CHANCES - progress.second_chances.len();
            progress.second_chances.extend(unknown.into_iter().take(room));
        }
        self.advance(&targets, slice.end);
        if self.jobs.rebuild.borrow().saved.is_none_or(|at| at.elapsed() >= CHECKPOINT_INTERVAL) {
            self.save_rebuild_progress().await?;
        }
        Ok(slice.end - slice.start)
    }

    /// Tries some of the blocks again that could not be read, and says whether there were any.
    async fn try_again(self: &Rc<Self>, targets: &[Target]) -> Result<bool, IoError> {
        let some = {
            let waiting = &mut self.jobs.rebuild.borrow_mut().second_chances;
            waiting.split_off(waiting.len().saturating_sub(SECOND_CHANCES_A_STEP))
        };
        let blocks: Spans = some.iter().map(|&address| address..address + BLOCK64).collect();
        let Filled { recovered, .. } = self.fill(blocks.runs(), targets).await?;
        for &address in some.iter().filter(|address| recovered.contains(address)) {
            self.jobs.rebuild.borrow_mut().unrecoverable -= 1;
            self.clear_damage(address..address + BLOCK64);
        }
        Ok(!some.is_empty())
    }

    /// Writes the targets' share of the bands of sorted ranges.
    async fn fill(
        self: &Rc<Self>,
        ranges: &[Range<u64>],
        targets: &[Target],
    ) -> Result<Filled, IoError> {
        let bands = self.bands(ranges);
        let _lock = self.lock_shared(bands.runs()).await;
        let windows = stream::iter(bands.runs().iter().flat_map(|run| self.windows(run)));
        let windows = windows.map(|window| self.rebuild_window(window, targets));
        let add = async |mut all: Filled, one: Filled| {
            all.unknown.extend(one.unknown);
            all.recovered.extend(one.recovered);
            Ok(all)
        };
        windows.buffer_unordered(WINDOWS_AT_ONCE).try_fold(Filled::default(), add).await
    }

    async fn rebuild_window(
        self: &Rc<Self>,
        window: Window,
        targets: &[Target],
    ) -> Result<Filled, IoError> {
        let entries = self.table.entries(window.addresses().runs()).await?;
        let (slots, health) =
            (targets.iter().map(|it| it.slot).collect::<SlotSet>(), self.members.health());
        let has_target =
            |stripe: &Stripe| stripe.places.iter().any(|place| slots.contains(place.slot));
        let is_needed = |column: &Column, role: usize| {
            slots.contains(column.place(role).slot) && column.stores(role)
        };
        let wanted = |column: &Column| column.roles().any(|role| is_needed(column, role));
        let sources = |stripe: &Stripe| {
            stripe.recovery_roles(&health).ok().filter(|_| has_target(stripe)).unwrap_or_default()
        };
        let fetched = self.fetch_window(&window, &entries, sources, wanted).await;
        let (mut writes, mut troubled, mut unknown) = (Writes::new(), Vec::new(), Vec::new());
        let mut recovered = Vec::new();
        let mut fill = |column: &Column, data: &Blocks| {
            if self.may_be_damaged(column) {
                let is_read =
                    |&role: &usize| data[role].is_some() && column.entries[role] != Entry::LOST;
                recovered.extend((0..data.len()).filter(is_read).map(|role| column.address(role)));
            }
            let needed = column.roles().filter(|&role| is_needed(column, role));
            writes.extend(
                needed.filter_map(|it| Some((column.place(it), column.expected(data, it)?))),
            );
        };
        for column in window.columns(&entries).filter(wanted) {
            let raw = column.raw(&fetched);
            raw.iter().flatten().for_each(|block| prefetch_after(block));
            match column.solve(&raw) {
                solution if solution.is_complete() => fill(&column, &solution.data),
                _ => troubled.push(column),
            }
        }
        let heals = try_join_all(troubled.iter_mut().map(|column| self.heal(column, &entries)));
        for (reading, column) in heals.await?.iter().zip(&troubled) {
            let data = &reading.solution.data;
            fill(column, data);
            unknown.extend(
                (0..data.len()).filter(|&it| data[it].is_none()).map(|it| column.address(it)),
            );
        }
        unknown.iter().for_each(|&address| self.note_damage(address));
        writes.extend(self.table.blanks(&entries));
        let is_target = |disk: &Disk| targets.iter().any(|target| target.disk.id == disk.id);
        let options =
            WriteOptions { only: Some(&is_target), keep: Keep::Sums(&[]), flush_follows: false };
        self.members.write_with(writes, options).await?;
        self.table.rewrite(&entries);
        Ok(Filled { unknown, recovered })
    }

    pub(super) async fn save_rebuild_progress(self: &Rc<Self>) -> Result<(), IoError> {
        let places = || self.targets().iter().map(|it| (it.disk.id, it.cursor)).collect::<Vec<_>>();
        if places() != self.members.record().fills() {
            self.settle().await?;
            // Targets may have come or gone meanwhile, but none has moved.
            let places = places();
            self.members.edit(|record| record.set_fills(places));
            self.jobs.rebuild.borrow_mut().saved = Some(Instant::now());
            self.members.commit().await?;
        }
        Ok(())
    }

    /// Gives full targets their share of the map and of the log, and puts them in service.
    async fn put_in_service(
        self: &Rc<Self>,
        job: Job,
        mut full: Vec<Target>,
    ) -> Result<(), IoError> {
        self.renew_metadata().await?;
        let still = self.targets();
        full.retain(|target| still.iter().any(|it| Rc::ptr_eq(&it.disk, &target.disk)));
        if full.is_empty() {
            return Ok(());
        }
        // A new device takes the slot for good. One that came back holds it until then.
        let superseded: Vec<Uuid> = {
            let record = self.members.record();
            let yields_to = |target: &Target, seat: &Seat| {
                seat.role == Role::Member(target.slot)
                    && seat.id != target.disk.id
                    && (!target.returning || seat.is_away())
            };
            let seats = record.seats.iter();
            seats.filter(|seat| full.iter().any(|it| yields_to(it, seat))).map(|it| it.id).collect()
        };
        let leaving = superseded.iter().filter_map(|&id| self.members.disk(id));
        leaving.for_each(|disk| self.members.bid_farewell(&disk));
        superseded.iter().for_each(|&id| self.members.owe_farewell(id));
        self.members.edit_roster(|record| {
            for target in &full {
                record
                    .seat_mut(target.disk.id)
                    .into_iter()
                    .for_each(|it| it.standing = Standing::InSync);
            }
            superseded.into_iter().for_each(|id| record.unseat(id));
            if record.fills().is_empty() {
                self.start_growth(record, record.rebuild.unwrap_or(job));
            }
        });
        self.mark_away(std::iter::empty());
        if self.members.record().rebuild.is_some() {
            for Target { disk, slot, .. } in &full {
                self.members.announce(
                    "member-synced",
                    Some(disk.path()),
                    format!("it serves slot {slot}"),
                );
            }
        } else {
            let unrecoverable = self.jobs.rebuild.borrow().unrecoverable;
            self.end_job(
                JobKind::Rebuild,
                job,
                None,
                ScrubCounts { unrecoverable, ..Default::default() },
            );
        }
        self.members.recorded().await
    }
}

pub(super) fn cancel(record: &mut ArrayRecord) -> Result<(), Error> {
    if record.seats.iter().any(|seat| seat.role == Role::Spare) && !record.missing().is_empty() {
        return refuse(
            "another spare would take over at once",
            "pause the job, or remove the spares first",
        );
    }
    record.fills().into_iter().for_each(|(id, _)| record.send_away(id));
    Ok(())
}
