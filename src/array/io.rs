//! Reads, writes and flushes across the members, and what their errors mean for health.

use std::io::{self, ErrorKind};
use std::rc::Rc;
use std::time::Duration;

use bytes::Bytes;
use futures_util::future::join_all;
use tokio::time::Instant;

use super::IoError;
use super::disk::{Disk, add};
use super::members::Members;
use crate::base::BLOCK;
use crate::base::pieces::Pieces;
use crate::raid::{Access, Health, LONGEST_ACCESS, Place, Slot, SlotSet};

/// A member is slow when its reads take longer than this, and ten times longer than most others'.
const SLOW: Duration = Duration::from_millis(40);
const NO_SPACE_RETRY: Duration = Duration::from_millis(100);
/// Short enough for any device to discard within the timeout.
const LONGEST_DISCARD: u64 = 256 << 20;

/// What a set of reads brought back. A read that failed leaves a gap.
#[derive(Default)]
pub struct Fetched(Pieces);

fn key(place: Place) -> u64 {
    u64::from(place.slot.0) << 56 | place.offset
}

impl Fetched {
    pub fn block(&self, place: Place) -> Option<&[u8]> {
        self.0.get(key(place), BLOCK)
    }

    pub fn share(&self, place: Place, len: usize) -> Option<Bytes> {
        self.0.share(key(place), len)
    }
}

impl FromIterator<(Place, Bytes)> for Fetched {
    fn from_iter<I: IntoIterator<Item = (Place, Bytes)>>(reads: I) -> Self {
        Self(reads.into_iter().map(|(place, data)| (key(place), data)).collect())
    }
}

/// Data for places that do not overlap, in any order.
pub type Writes = Vec<(Place, Bytes)>;

/// Joins writes that follow each other on a member.
pub fn gather(mut writes: Writes) -> Vec<(Place, Vec<Bytes>)> {
    writes.sort_unstable_by_key(|(place, _)| *place);
    let (mut runs, mut length): (Vec<(Place, Vec<Bytes>)>, u64) = (Vec::new(), 0);
    for (place, data) in writes {
        let added = data.len() as u64;
        match runs.last_mut() {
            Some((start, parts)) if start.plus(length) == place && length < LONGEST_ACCESS => {
                parts.push(data)
            }
            _ => {
                runs.push((place, vec![data]));
                length = 0;
            }
        }
        length += added;
    }
    runs
}

fn is_gone(error: &io::Error) -> bool {
    matches!(error.kind(), ErrorKind::UnexpectedEof | ErrorKind::NotConnected | ErrorKind::TimedOut)
}

impl Members {
    /// Reads from the member that is in sync, if there is one and it can.
    pub async fn read(self: &Rc<Self>, access: Access) -> Option<Bytes> {
        self.read_slot(access, false).await
    }

    pub async fn fetch(self: &Rc<Self>, accesses: &[Access]) -> Fetched {
        self.fetch_with(accesses, false).await
    }

    /// As [`Self::fetch`]. If `impatient`, it stops waiting for a member that turns out to be
    /// slow and that the array can read without.
    pub async fn fetch_with(self: &Rc<Self>, accesses: &[Access], impatient: bool) -> Fetched {
        let read = async |access: &Access| {
            Some((access.place(), self.read_slot(*access, impatient).await?))
        };
        match accesses {
            [only] => read(only).await.into_iter().collect(),
            _ => join_all(accesses.iter().map(read)).await.into_iter().flatten().collect(),
        }
    }

    async fn read_slot(self: &Rc<Self>, access: Access, impatient: bool) -> Option<Bytes> {
        let disk = self.route(access.slot).reader.clone().filter(|disk| !disk.dropped.get())?;
        let (_queued, started) = (disk.enqueue(access.end()), Instant::now());
        add(&disk.counts.reads, 1);
        add(&disk.counts.read_bytes, access.length.into());
        let give_up = || {
            disk.read_time.set(disk.read_time.get().max(started.elapsed()));
            self.judge_speed(&disk);
            impatient && self.health_for_reads().unreadable.contains(access.slot)
        };
        let op = disk.member.read(access.offset, access.length as usize);
        let result = self.ticker.wait(&disk, op, give_up).await;
        disk.note_read_time(started);
        self.judge_speed(&disk);
        match &result {
            Err(error) if is_gone(error) => self.fail(&disk, &format!("a read failed: {error}")),
            Err(error) if error.kind() != ErrorKind::Interrupted => {
                add(&disk.counts.read_errors, 1);
                tracing::debug!(member = disk.path(), access.offset, %error, "read error");
            }
            _ => {}
        }
        result.ok()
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

    /// Health as a read should see it: without slow members, as far as redundancy allows.
    pub fn health_for_reads(self: &Rc<Self>) -> Health {
        let mut health = self.health();
        if !self.slow.get().is_empty() {
            for slot in self.slow.get().iter() {
                if self.probe(slot) && self.record().survives(health.unreadable.with(slot)) {
                    health.unreadable = health.unreadable.with(slot);
                }
            }
        }
        health
    }

    /// Keeps a read going to a slow member, to learn when it recovers or that it has hung.
    /// Says whether the slot's member is still the slow one.
    fn probe(self: &Rc<Self>, slot: Slot) -> bool {
        let Some(disk) = self.route(slot).reader.clone().filter(|disk| disk.slow.get()) else {
            return false;
        };
        if !disk.probing.replace(true) {
            let members = self.clone();
            tokio::task::spawn_local(async move {
                members.read(Place { slot, offset: 0 }.access(BLOCK as u32)).await;
                tokio::time::sleep(super::disk::TICK).await;
                disk.probing.set(false);
            });
        }
        true
    }

    /// Writes to every device that serves each slot. One that cannot take it is failed, so
    /// success means that the data is on all devices that still count.
    pub async fn write(self: &Rc<Self>, writes: Writes) -> Result<(), IoError> {
        self.write_to(writes, |_| true, false).await
    }

    /// As [`Self::write`], to the chosen devices only, and with a hint that a flush follows.
    pub async fn write_to(
        self: &Rc<Self>,
        writes: Writes,
        chosen: impl Fn(&Disk) -> bool,
        flush_follows: bool,
    ) -> Result<(), IoError> {
        self.alive()?;
        let mut ops = Vec::new();
        for (place, parts) in gather(writes) {
            let route = self.route(place.slot);
            let disks = route.writers.iter().filter(|disk| chosen(disk));
            let copies = std::iter::repeat_n(parts, route.writers.len());
            ops.extend(disks.zip(copies).map(|(disk, parts)| {
                self.write_disk(disk.clone(), place.offset, parts, flush_follows)
            }));
        }
        join_all(ops).await;
        self.recorded().await
    }

    /// Writes to one device, for as long as it takes to find space, or fails the device.
    pub async fn write_disk(
        self: &Rc<Self>,
        disk: Rc<Disk>,
        offset: u64,
        parts: Vec<Bytes>,
        flush_follows: bool,
    ) {
        let length: u64 = parts.iter().map(|part| part.len() as u64).sum();
        let mut turn = Some(match disk.sole_writer.try_lock() {
            Ok(turn) => turn,
            Err(_) => disk.sole_writer.lock().await,
        });
        // A device with other work to flush would gain nothing, and could not say whose data an
        // error had cost.
        let mut durably = flush_follows && disk.queue.get() == 0 && !disk.has_unflushed_writes();
        let _queued = disk.enqueue(offset + length);
        let mut starving = None;
        while !disk.dropped.get() {
            let op = durably.then(|| disk.member.write_durably(offset, &parts)).flatten();
            let needs_flush = op.is_none();
            let op = op.unwrap_or_else(|| disk.member.write(offset, parts.clone()));
            durably = false;
            let alone = turn.take().filter(|_| !needs_flush);
            let outcome = self.ticker.wait(&disk, op, || false).await;
            drop(alone);
            match outcome {
                Ok(()) => {
                    add(&disk.counts.writes, 1);
                    add(&disk.counts.written_bytes, length);
                    return add(&disk.flushes.completed_writes, needs_flush.into());
                }
                Err(error)
                    if matches!(
                        error.kind(),
                        ErrorKind::StorageFull | ErrorKind::QuotaExceeded
                    ) =>
                {
                    starving.get_or_insert_with(|| Starving::new(self, &disk));
                    tokio::time::sleep(NO_SPACE_RETRY).await;
                }
                Err(error) => self.fail(&disk, &format!("a write failed: {error}")),
            }
        }
    }

    /// Makes durable every write to these slots that has completed.
    pub async fn flush(self: &Rc<Self>, slots: SlotSet) -> Result<(), IoError> {
        let disks: Vec<_> =
            slots.iter().flat_map(|slot| self.route(slot).writers.clone()).collect();
        let unflushed = disks.into_iter().filter(|disk| disk.has_unflushed_writes());
        join_all(unflushed.map(|disk| self.flush_disk(disk))).await;
        self.recorded().await
    }

    pub async fn flush_all(self: &Rc<Self>) -> Result<(), IoError> {
        let slots = self.record().seats.iter().filter_map(|seat| seat.role.slot()).collect();
        self.flush(slots).await
    }

    /// Flushes one device, or fails it: what a failed flush dropped, no later one brings back.
    pub async fn flush_disk(self: &Rc<Self>, disk: Rc<Disk>) {
        let (flushes, needed) = (&disk.flushes, disk.flushes.completed_writes.get());
        while flushes.covered_writes.get() < needed && !disk.dropped.get() {
            if !flushes.running.replace(true) {
                let (members, disk) = (self.clone(), disk.clone());
                tokio::task::spawn_local(async move {
                    let covered = disk.flushes.completed_writes.get();
                    add(&disk.counts.flushes, 1);
                    match members.ticker.wait(&disk, disk.member.flush(), || false).await {
                        Ok(()) => disk.flushes.covered_writes.set(covered),
                        Err(error) => members.fail(&disk, &format!("a flush failed: {error}")),
                    }
                    disk.flushes.running.set(false);
                    disk.flushes.ended.notify();
                });
            }
            flushes.ended.next().await;
        }
    }

    /// Gives back the space of ranges whose contents no longer matter. Only a device that has
    /// hung or vanished is held to account, since a discard that lands late would destroy data.
    pub async fn discard(self: &Rc<Self>, ranges: Vec<(Slot, std::ops::Range<u64>)>) {
        let disks = ranges.iter().flat_map(|(slot, range)| {
            self.route(*slot).writers.clone().into_iter().map(move |disk| (disk, range))
        });
        let discards = disks.map(async |(disk, range)| {
            for offset in range.clone().step_by(LONGEST_DISCARD as usize) {
                if disk.dropped.get() {
                    return;
                }
                let op = disk.member.discard(offset, LONGEST_DISCARD.min(range.end - offset));
                match self.ticker.wait(&disk, op, || false).await {
                    Err(error) if is_gone(&error) => {
                        self.fail(&disk, &format!("a discard failed: {error}"))
                    }
                    _ => {}
                }
            }
        });
        join_all(discards).await;
    }
}

/// Counts one write that waits for space.
struct Starving<'a>(&'a Members);

impl<'a> Starving<'a> {
    fn new(members: &'a Members, disk: &Disk) -> Self {
        if members.starved_writes.replace(members.starved_writes.get() + 1) == 0 {
            let detail = "no space is left under it: writes fail until some is freed".into();
            members.announce("space-exhausted", Some(disk.path()), detail);
            members.changed.notify();
        }
        Self(members)
    }
}

impl Drop for Starving<'_> {
    fn drop(&mut self) {
        self.0.starved_writes.set(self.0.starved_writes.get() - 1);
    }
}
