//! Rebuild: filling a new member, or one that was away, from the others.
//!
//! A target takes every client write from the moment that it joins, so the job has only to copy
//! what was there before. It is not read until it is full. Each has its own cursor, so one that
//! joins late costs the others nothing.

use std::cell::RefCell;
use std::ops::Range;
use std::slice::from_ref;
use std::time::Duration;

use futures_util::future::try_join_all;
use futures_util::{StreamExt, TryStreamExt, stream};
use tokio::time::Instant;
use uuid::Uuid;

use super::job::{Job, Step, next_slice, progress_at, renew_metadata};
use crate::array::checksums::IN_USE;
use crate::array::error::{Error, IoError, refuse};
use crate::array::event::EventKind;
use crate::array::members::{Change, Keep, Progress, Target, WriteOptions, Writes};
use crate::array::parts::Parts;
use crate::array::stripes::{Blocks, Cause, Column, ReadLock, Window};
use crate::base::buffer::prefetch_after;
use crate::base::position::{Address, Run};
use crate::base::task::Uncancelled;
use crate::format::page::{Entry, mark};
use crate::format::{ArrayRecord, Device, Role, ScrubCounts};
use crate::raid::{SlotSet, Spans, Stripe};

const CHECKPOINT_INTERVAL: Duration = Duration::from_secs(2);
const WINDOWS_AT_ONCE: usize = 4;
const MOST_SECOND_CHANCES: usize = 1 << 16;
const SECOND_CHANCES_A_STEP: usize = 64;

/// A target that is within this share of the array behind another catches up with it first, so that
/// one pass over the members serves both.
const NEARLY_LEVEL: u64 = 16;

pub struct Rebuilder {
    parts: Parts,
    /// The targets that it has started on, each with how far it has got. The record has how far
    /// they are filled durably.
    started: RefCell<Vec<Target>>,
    tally: RefCell<Tally>,
}

#[derive(Default)]
struct Tally {
    job: u64,
    saved: Option<Instant>,
    unrecoverable: u64,
    /// Blocks that could not be read, to be tried once more before their source is let go.
    second_chances: Vec<Address>,
}

/// What filling some bands found out about their blocks.
#[derive(Default)]
struct Filled {
    unknown: Vec<Address>,
    /// Those that were read, in regions with damage.
    recovered: Vec<Address>,
}

/// The marks of the regions that a target needs.
fn marks(target: &Target) -> u8 {
    if target.returning { IN_USE | mark::AWAY } else { IN_USE }
}

/// The target to work for: the one that restores redundancy soonest.
fn most_urgent(targets: &[Target], size: u64) -> Option<Target> {
    let first = targets.iter().max_by_key(|it| (it.returning, it.cursor))?;
    let level = |it: &&Target| {
        it.returning == first.returning && first.cursor - it.cursor <= size / NEARLY_LEVEL
    };
    targets.iter().filter(level).min_by_key(|it| it.cursor).copied()
}

pub fn cancel(record: &ArrayRecord) -> Result<Change, Error> {
    if record.roster.iter().any(|device| device.role == Role::Spare) && !record.missing().is_empty()
    {
        return refuse(
            "another spare would take over at once",
            "pause the job, or remove the spares first",
        );
    }
    Ok(Change::SendAway(record.fills().into_iter().map(|(id, _)| id).collect()))
}

impl Job for Rebuilder {
    async fn step(&self, task: Uncancelled, most: u64) -> Result<Step, IoError> {
        let (Parts { members, stripes, .. }, mut targets) = (&self.parts, self.targets());
        if targets.iter().any(|target| self.cursor_of(target).is_none()) {
            let job = members.record().rebuild.map_or(0, |job| job.id);
            // Work that was planned without the targets must be over, marked, and beyond repeating.
            stripes.draw_a_line(task).await?;
            self.started.replace(targets);
            if self.tally.borrow().job != job {
                self.tally.replace(Tally { job, saved: Some(Instant::now()), ..Tally::default() });
            }
            return Ok(Step::Covered(0));
        }
        let next = |target: &Target| next_slice(&self.parts, target.cursor, marks(target), most);
        // The last target may have left while the runner waited for a settle.
        let Some(lead) = most_urgent(&targets, members.record().size) else {
            return Ok(Step::Covered(0));
        };
        let Some(slice) = next(&lead) else {
            if self.try_again(task, &targets).await? {
                return Ok(Step::Covered(0));
            }
            targets.retain(|target| next(target).is_none());
            return self.put_in_service(targets).await;
        };
        targets.retain(|it| {
            it.returning == lead.returning && (lead.cursor..slice.end).contains(&it.cursor)
        });
        let Filled { unknown, .. } = self.fill(task, from_ref(&slice), &targets).await?;
        // A checksum keeps a block that could not be computed from passing for data, and lets it
        // heal if the fault passes. Without one it has to be marked, and the step is done again.
        if !unknown.is_empty() && !members.record().checksums {
            let blocks: Spans<_> = unknown.iter().map(|address| address.block()).collect();
            let lock = stripes.lock_for_writing(task, blocks.runs()).await;
            let lost = stripes.abandon(&lock, &blocks, Cause::Rebuild).await?;
            self.tally.borrow_mut().unrecoverable += lost;
            return Ok(Step::Covered(0));
        }
        let save_is_due = {
            let (mut tally, mut started) = (self.tally.borrow_mut(), self.started.borrow_mut());
            tally.unrecoverable += unknown.len() as u64;
            let room = MOST_SECOND_CHANCES - tally.second_chances.len();
            tally.second_chances.extend(unknown.into_iter().take(room));
            let filled = started.iter_mut().filter(|it| targets.iter().any(|target| target.is(it)));
            filled.for_each(|it| it.cursor = slice.end);
            tally.saved.is_none_or(|at| at.elapsed() >= CHECKPOINT_INTERVAL)
        };
        if save_is_due {
            self.save().await?;
        }
        Ok(Step::Covered(slice.length()))
    }

    fn progress(&self) -> (u64, u64) {
        let furthest = self.targets().into_iter().max_by_key(|it| (!it.returning, it.cursor));
        furthest.map_or((0, 0), |it| progress_at(&self.parts, it.cursor, marks(&it)))
    }
}

impl Rebuilder {
    pub fn new(parts: &Parts) -> Self {
        Self { parts: parts.clone(), started: RefCell::default(), tally: RefCell::default() }
    }

    fn cursor_of(&self, target: &Target) -> Option<Address> {
        self.started.borrow().iter().find(|it| it.is(target)).map(|it| it.cursor)
    }

    fn targets(&self) -> Vec<Target> {
        let mut targets = self.parts.members.targets();
        targets.iter_mut().for_each(|it| it.cursor = self.cursor_of(it).unwrap_or(it.cursor));
        targets
    }

    /// Tries some of the blocks again that could not be read, and says whether there were any.
    async fn try_again(&self, task: Uncancelled, targets: &[Target]) -> Result<bool, IoError> {
        let some = {
            let waiting = &mut self.tally.borrow_mut().second_chances;
            waiting.split_off(waiting.len().saturating_sub(SECOND_CHANCES_A_STEP))
        };
        let blocks: Spans<_> = some.iter().map(|address| address.block()).collect();
        let Filled { recovered, .. } = self.fill(task, blocks.runs(), targets).await?;
        // A client may have healed or replaced the last damaged block of a region meanwhile.
        let is_well = |it: &&Address| {
            recovered.contains(it) || !self.parts.checksums.may_be_damaged(&it.block())
        };
        for address in some.iter().filter(is_well) {
            self.tally.borrow_mut().unrecoverable -= 1;
            self.parts.checksums.clear_damage(address.block());
        }
        Ok(!some.is_empty())
    }

    /// Writes the targets' share of the bands of sorted ranges.
    async fn fill(
        &self,
        task: Uncancelled,
        ranges: &[Range<Address>],
        targets: &[Target],
    ) -> Result<Filled, IoError> {
        let bands = self.parts.members.record().bands(ranges);
        let lock = self.parts.stripes.lock_shared(bands.runs()).await;
        let windows =
            bands.runs().iter().flat_map(|run| Window::over(&self.parts.members.record(), run));
        let windows =
            stream::iter(windows).map(|window| self.fill_window((task, &lock), window, targets));
        let add = async |mut all: Filled, one: Filled| {
            all.unknown.extend(one.unknown);
            all.recovered.extend(one.recovered);
            Ok(all)
        };
        windows.buffer_unordered(WINDOWS_AT_ONCE).try_fold(Filled::default(), add).await
    }

    async fn fill_window(
        &self,
        held: (Uncancelled, &ReadLock),
        window: Window,
        targets: &[Target],
    ) -> Result<Filled, IoError> {
        let Parts { members, checksums, stripes, .. } = &self.parts;
        let entries = checksums.entries(window.addresses().runs()).await?;
        let (slots, health) =
            (targets.iter().map(|it| it.slot).collect::<SlotSet>(), members.health());
        let has_target =
            |stripe: &Stripe| stripe.places.iter().any(|place| slots.contains(place.slot));
        let is_needed = |column: &Column, role: usize| {
            slots.contains(column.place(role).slot) && column.stores(role)
        };
        let wanted = |column: &Column| column.roles().any(|role| is_needed(column, role));
        let sources = |stripe: &Stripe| {
            stripe.recovery_roles(&health).ok().filter(|_| has_target(stripe)).unwrap_or_default()
        };
        let fetched =
            window.fetch(members, checksums, &window.reads(&entries, sources, wanted)).await;
        let (mut writes, mut troubled, mut found) = (Writes::new(), Vec::new(), Filled::default());
        let mut fill = |column: &Column, data: &Blocks| {
            if checksums.may_be_damaged(&column.address(0).block()) {
                let is_read =
                    |&role: &usize| data[role].is_some() && column.entries[role] != Entry::LOST;
                found
                    .recovered
                    .extend((0..data.len()).filter(is_read).map(|role| column.address(role)));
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
        let heals = troubled.iter_mut().map(|column| stripes.healer().heal(held, column, &entries));
        for (reading, column) in try_join_all(heals).await?.iter().zip(&troubled) {
            fill(column, &reading.solution.data);
            found.unknown.extend(reading.solution.unknown().map(|role| column.address(role)));
        }
        found.unknown.iter().for_each(|&address| checksums.note_damage(address));
        writes.extend(checksums.blanks(&entries));
        let ids: Vec<Uuid> = targets.iter().map(|target| target.id).collect();
        let options =
            WriteOptions { only: Some(&ids), keep: Keep::Sums(&[]), flush_follows: false };
        members.write_with(writes, options).await?;
        checksums.rewrite(&entries);
        Ok(found)
    }

    /// Makes durable how far each target is filled.
    pub async fn save(&self) -> Result<(), IoError> {
        let Parts { members, logs, .. } = &self.parts;
        let cursors = || self.targets().iter().map(|it| (it.id, it.cursor)).collect::<Vec<_>>();
        if cursors() != members.record().fills() {
            logs.settle().await?;
            // Targets may have come or gone meanwhile, but none has moved.
            members.note(Progress::Filled(cursors()));
            self.tally.borrow_mut().saved = Some(Instant::now());
            members.commit().await?;
        }
        Ok(())
    }

    /// Gives full targets their share of the map and of the log, and puts them in service.
    async fn put_in_service(&self, mut full: Vec<Target>) -> Result<Step, IoError> {
        let Parts { members, checksums, logs, .. } = &self.parts;
        renew_metadata(&self.parts).await?;
        full.retain(|target| members.targets().iter().any(|it| it.is(target)));
        if full.is_empty() {
            return Ok(Step::Covered(0));
        }
        // A new device takes the slot for good. One that came back holds it until then.
        let yields = |device: &&Device| {
            let mut rivals =
                full.iter().filter(|it| device.role == Role::Member(it.slot) && device.id != it.id);
            rivals.any(|it| !it.returning || device.is_away())
        };
        let superseded = members.record().roster.iter().filter(yields).map(|it| it.id).collect();
        // What they were given of the table has not been read back.
        checksums.doubt();
        members.change(Change::PutInService {
            full: full.iter().map(|it| it.id).collect(),
            superseded,
        });
        logs.review_away_marks();
        if members.record().rebuild.is_none() {
            let unrecoverable = self.tally.borrow().unrecoverable;
            return Ok(Step::Ended(ScrubCounts { unrecoverable, ..ScrubCounts::default() }));
        }
        for Target { id, slot, .. } in full {
            let detail = format!("it serves slot {slot}");
            members.announce(EventKind::MemberSynced, members.path_of(id).as_deref(), detail);
        }
        members.recorded().await.map(|()| Step::Covered(0))
    }
}
