//! Reads, writes and flushes across the members. Each waits out the lapses of its device.

use std::io::ErrorKind;
use std::ops::Range;
use std::rc::Rc;
use std::time::Duration;

use bytes::Bytes;
use futures_util::future::join_all;
use tokio::task::spawn_local;
use tokio::time::{Instant, sleep};

use super::disk::Disk;
use super::dropouts::Departure;
use super::flights::Effect;
use super::revival::{Contact, NO_SPACE_RETRY, is_full, is_gone};
use super::state::Members;
use super::transfer::{Fetched, ReadError, WriteOptions, Writes, gather};
use super::unflushed::Kept;
use crate::array::error::IoError;
use crate::base::position::{MemberOffset, Run};
use crate::base::task::TICK;
use crate::base::{BLOCK, MIB};
use crate::raid::{Access, Health, Load, MAX_MEMBERS, Place, Slot, SlotSet};

/// A member is slow when its reads take longer than this, and ten times longer than most others'.
const SLOW: Duration = Duration::from_millis(40);
/// Short enough for any device to discard within the timeout.
const LONGEST_DISCARD: u64 = 256 * MIB;
/// A device is flushed once this much is held for it. Writers wait for that at twice as much.
const MOST_HELD: u64 = 16 * MIB;
/// A read that takes its device down this often in a row counts as one of a bad block.
const MOST_LAPSES: usize = 3;
/// A member is failed once this many rewrites in a row leave their block unreadable.
const HOPELESS: u32 = 16;

impl Members {
    /// Reads from the member that is in sync.
    pub async fn read(self: &Rc<Self>, access: Access<MemberOffset>) -> Result<Bytes, ReadError> {
        let disk = self.route(access.slot).reader.clone();
        self.read_disk(disk, access, false).await
    }

    pub async fn fetch(self: &Rc<Self>, accesses: &[Access<MemberOffset>]) -> Fetched {
        self.fetch_with(accesses, false).await
    }

    /// As [`Self::fetch`]. If `impatient`, it stops waiting for a member that turns out to be
    /// slow or down and that the array can read without.
    pub async fn fetch_with(
        self: &Rc<Self>,
        accesses: &[Access<MemberOffset>],
        impatient: bool,
    ) -> Fetched {
        let read = async |access: &Access<MemberOffset>| {
            let disk = self.route(access.slot).reader.clone();
            Some((access.place(), self.read_disk(disk, *access, impatient).await.ok()?))
        };
        match accesses {
            [only] => read(only).await.into_iter().collect(),
            _ => join_all(accesses.iter().map(read)).await.into_iter().flatten().collect(),
        }
    }

    /// Reads from members that are catching up. What they hold may be out of date.
    pub async fn fetch_returning(self: &Rc<Self>, accesses: &[Access<MemberOffset>]) -> Fetched {
        let read = async |access: &Access<MemberOffset>| {
            let disk = self.route(access.slot).returning.clone();
            Some((access.place(), self.read_disk(disk, *access, false).await.ok()?))
        };
        join_all(accesses.iter().map(read)).await.into_iter().flatten().collect()
    }

    async fn read_disk(
        self: &Rc<Self>,
        disk: Option<Rc<Disk>>,
        access: Access<MemberOffset>,
        impatient: bool,
    ) -> Result<Bytes, ReadError> {
        let disk = disk.ok_or(ReadError::Absent)?;
        let goes_round = || impatient && self.health_for_reads().unreadable.contains(access.slot);
        for _ in 0..MOST_LAPSES {
            let is_up = || disk.stage().is_none();
            self.changed.when(|| is_up() || disk.dropped.get() || goes_round()).await;
            let member = disk.member().ok().filter(|_| is_up() && !disk.dropped.get());
            let op = {
                let member = member.ok_or(ReadError::Absent)?;
                disk.relocations.read(&*member, access.offset.0, access.length as usize)
            };
            let (queued, started) = (disk.enqueue(access.end().0), Instant::now());
            let (lapses, was_flushed) = (disk.lapses.get(), disk.unflushed.borrow().is_empty());
            disk.counts.reads.add(1);
            disk.counts.read_bytes.add(access.length.into());
            let give_up = || {
                disk.read_time.set(disk.read_time.get().max(started.elapsed()));
                self.judge_speed(&disk);
                goes_round()
            };
            let result = self.watch(&disk, (op, Effect::Reads), give_up).await;
            drop(queued);
            disk.note_read_time(started);
            self.judge_speed(&disk);
            let error = match result {
                // The device may have dropped its cache, and answered with what lay under it.
                Ok(_) if !was_flushed && disk.lapses.get() != lapses => continue,
                Ok(data) => return Ok(data),
                Err(error) if error.kind() == ErrorKind::Interrupted => {
                    return Err(ReadError::Absent);
                }
                Err(error) => error,
            };
            let contact = Contact { overseer: self, disk: &disk };
            if !is_gone(&error) && Box::pin(contact.ping()).await.is_ok() {
                disk.counts.read_errors.add(1);
                tracing::debug!(member = disk.path(), %access.offset, %error, "read error");
                return Err(ReadError::Unreadable);
            }
            self.stumble(&disk, "a read", &error);
        }
        Err(if self.until_up(&disk).await { ReadError::Unreadable } else { ReadError::Absent })
    }

    fn judge_speed(&self, disk: &Disk) {
        if disk.read_time.get() < SLOW && !disk.slow.get() {
            return;
        }
        let readers: Vec<_> = self
            .record()
            .slots()
            .filter_map(|slot| Some((slot, self.route(slot).reader.clone()?)))
            .collect();
        let others = readers.iter().filter(|(_, other)| other.id != disk.id);
        let mut times: Vec<_> = others.map(|(_, other)| other.read_time.get()).collect();
        times.sort_unstable();
        let usual = times.get(times.len() / 2).copied().unwrap_or(Duration::MAX);
        let slow = disk.read_time.get() >= SLOW.max(usual.saturating_mul(10));
        if disk.slow.replace(slow) != slow {
            tracing::info!(member = disk.path(), slow, "a member's speed changed");
        }
        self.slow
            .set(readers.iter().filter(|(_, it)| it.slow.get()).map(|(slot, _)| *slot).collect());
    }

    /// Health as a read should see it: without members that have lapsed or are slow, as far as
    /// redundancy allows.
    pub fn health_for_reads(self: &Rc<Self>) -> Health {
        let mut health = self.health();
        if !self.lapsed.get().union(self.slow.get()).is_empty() {
            let slow = self.slow.get().iter().filter(|&slot| self.probe(slot));
            for slot in self.lapsed.get().iter().chain(slow) {
                if slot.index() < MAX_MEMBERS
                    && self.record().survives(health.unreadable.with(slot))
                {
                    health.unreadable = health.unreadable.with(slot);
                }
            }
        }
        health
    }

    /// How busy a slot's member is, for a plan whose data area starts at `base`.
    pub fn load(&self, slot: Slot, base: MemberOffset) -> Load {
        self.route(slot).reader.as_ref().map_or(Load::default(), |disk| Load {
            queue: disk.queue.get(),
            position: disk.position.get().saturating_sub(base.0),
        })
    }

    /// Takes note of a block that was rewritten because it was wrong, or else unreadable. A member
    /// on which that keeps failing to help is expelled. Returns the member's path.
    pub async fn note_repair(
        self: &Rc<Self>,
        place: Place<MemberOffset>,
        wrong: bool,
    ) -> Option<String> {
        let disk = self.route(place.slot).reader.clone()?;
        if wrong {
            disk.counts.wrong_blocks.add(1);
        } else if self.read(place.access(BLOCK as u32)).await.is_ok() {
            disk.failed_repairs.set(0);
        } else if disk.failed_repairs.replace(disk.failed_repairs.get() + 1) >= HOPELESS
            && self.can_spare(disk.id)
        {
            self.expel(&disk, "blocks stay unreadable after they are rewritten", Departure::Fault);
        }
        Some(disk.path())
    }

    /// Keeps a read going to a slow member, to learn when it recovers or that it has hung.
    /// Says whether the slot's member is still the slow one.
    fn probe(self: &Rc<Self>, slot: Slot) -> bool {
        let Some(disk) = self.route(slot).reader.clone().filter(|disk| disk.slow.get()) else {
            return false;
        };
        if !disk.probing.replace(true) {
            let members = self.clone();
            spawn_local(async move {
                let _ = members
                    .read(Place { slot, offset: MemberOffset::ZERO }.access(BLOCK as u32))
                    .await;
                sleep(TICK).await;
                disk.probing.set(false);
            });
        }
        true
    }

    /// Writes to every device that serves each slot. Success means that the data is on all
    /// devices that still count.
    pub async fn write(self: &Rc<Self>, writes: Writes) -> Result<(), IoError> {
        self.write_with(writes, WriteOptions::default()).await
    }

    pub async fn write_with(
        self: &Rc<Self>,
        writes: Writes,
        options: WriteOptions<'_>,
    ) -> Result<(), IoError> {
        self.alive()?;
        let mut ops = Vec::new();
        for (place, parts) in gather(writes) {
            let route = self.route(place.slot);
            let disks = route
                .writers
                .iter()
                .filter(|disk| options.only.is_none_or(|it| it.contains(&disk.id)));
            let kept = options.keep.of(place, &parts);
            let copies = std::iter::repeat_n((parts, kept), route.writers.len());
            ops.extend(disks.zip(copies).map(|(disk, write)| {
                self.write_disk(disk.clone(), place.offset.0, write, options.flush_follows)
            }));
        }
        join_all(ops).await;
        self.recorded().await
    }

    /// Writes to one device, for as long as it takes to find space or to bring it back, or until
    /// it is expelled.
    pub(super) async fn write_disk(
        self: &Rc<Self>,
        disk: Rc<Disk>,
        offset: u64,
        (parts, kept): (Vec<Bytes>, Kept),
        flush_follows: bool,
    ) {
        let length: usize = parts.iter().map(Bytes::len).sum();
        let mut turn = Some(match disk.sole_writer.try_lock() {
            Ok(turn) => turn,
            Err(_) => disk.sole_writer.lock().await,
        });
        // A device with other work to flush would gain nothing, and could not say whose data an
        // error had cost.
        let mut durably = flush_follows
            && disk.queue.get() == 0
            && disk.unflushed.borrow().is_empty()
            && disk.stage().is_none()
            && !disk.relocations.touch(offset, length);
        let (queued, mut starving) = (disk.enqueue(offset + length as u64), None);
        turn.take_if(|_| !durably);
        let kept = loop {
            let true = self.until_up(&disk).await else { return };
            let Ok(member) = disk.member() else { return };
            let op = durably.then(|| member.write_durably(offset, &parts)).flatten();
            let needs_flush = op.is_none();
            let op = op.unwrap_or_else(|| disk.relocations.write(&*member, offset, parts.clone()));
            drop(member);
            durably = false;
            let alone = turn.take().filter(|_| !needs_flush);
            let outcome = self.watch(&disk, (op, Effect::Changes), || false).await;
            drop(alone);
            match outcome {
                Ok(()) => break needs_flush.then_some(kept),
                Err(error) if is_full(&error) => {
                    starving.get_or_insert_with(|| self.starve(&disk));
                    sleep(NO_SPACE_RETRY).await;
                }
                // Bringing the device back writes it again.
                Err(error) => {
                    self.stumble(&disk, "a write", &error);
                    break Some(Kept::Data(parts));
                }
            }
        };
        kept.into_iter().for_each(|kept| disk.unflushed.borrow_mut().push(offset, kept));
        drop((queued, starving));
        if self.until_up(&disk).await {
            disk.counts.writes.add(1);
            disk.counts.written_bytes.add(length as u64);
            let held = disk.unflushed.borrow().held_bytes();
            match held / MOST_HELD {
                0 => {}
                1 => self.start_flush(&disk),
                _ => Box::pin(self.flush_disk(disk.clone())).await,
            }
        }
    }

    /// Makes durable every write to these slots that has completed.
    pub async fn flush(self: &Rc<Self>, slots: SlotSet) -> Result<(), IoError> {
        let disks: Vec<_> =
            slots.iter().flat_map(|slot| self.route(slot).writers.clone()).collect();
        let unflushed = disks.into_iter().filter(|disk| !disk.unflushed.borrow().is_empty());
        join_all(unflushed.map(|disk| self.flush_disk(disk))).await;
        self.recorded().await
    }

    pub async fn flush_all(self: &Rc<Self>) -> Result<(), IoError> {
        let slots = self.record().roster.iter().filter_map(|it| it.role.slot()).collect();
        self.flush(slots).await
    }

    /// Flushes one device, unless it is expelled first. Concurrent callers share the work.
    pub(super) async fn flush_disk(self: &Rc<Self>, disk: Rc<Disk>) {
        let needed = disk.unflushed.borrow().mark();
        while self.until_up(&disk).await && !disk.unflushed.borrow().is_flushed_to(needed) {
            self.start_flush(&disk);
            disk.flush_ended.next().await;
        }
    }

    fn start_flush(self: &Rc<Self>, disk: &Rc<Disk>) {
        if disk.flushing.replace(true) {
            return;
        }
        let (members, disk) = (self.clone(), disk.clone());
        spawn_local(async move {
            if disk.stage().is_none() && !disk.dropped.get() {
                let covered = disk.unflushed.borrow().mark();
                disk.counts.flushes.add(1);
                match (Contact { overseer: &members, disk: &disk }).flush().await {
                    // After an error, a good flush does not show that the cache was kept.
                    Ok(()) if disk.stage().is_some() => {}
                    Ok(()) => disk.unflushed.borrow_mut().note_flushed(covered),
                    Err(error) => members.stumble(&disk, "a flush", &error),
                }
            }
            disk.flushing.set(false);
            disk.flush_ended.notify();
        });
    }

    /// Gives back the space of ranges whose contents no longer matter. An error does no harm, but
    /// a discard that landed late would, so each is waited for.
    pub async fn discard(self: &Rc<Self>, ranges: Vec<(Slot, Range<MemberOffset>)>) {
        let disks = ranges.iter().flat_map(|(slot, range)| {
            self.route(*slot).writers.clone().into_iter().map(move |disk| (disk, range))
        });
        let discards = disks.map(async |(disk, range)| {
            for part in range.slices(LONGEST_DISCARD) {
                let true = self.until_up(&disk).await else { return };
                let (offset, length) = (part.start.0, part.length());
                let Ok(op) = disk.member().map(|it| it.discard(offset, length)) else { return };
                match self.watch(&disk, (op, Effect::Changes), || false).await {
                    Err(error) if is_gone(&error) => self.stumble(&disk, "a discard", &error),
                    _ => {}
                }
            }
        });
        join_all(discards).await;
    }
}
