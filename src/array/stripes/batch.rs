//! Batches: changes to data, parity and the table that a crash cannot split.
//!
//! A batch is described in the stripe log, the logs are flushed, and only then is anything
//! overwritten. Recovery repeats each batch that is not yet settled.

use std::ops::Range;

use futures_util::future::try_join_all;

use super::Stripes;
use super::column::{Column, locate};
use super::draft::{Draft, NewBlock, Update, Updates, footprints};
use super::heal::Cause;
use super::locks::WriteLock;
use super::prepare::{Cached, Inputs, Prepared};
use crate::array::checksums::IN_USE;
use crate::array::error::IoError;
use crate::array::logs::Work;
use crate::array::members::Writes;
use crate::base::buffer::zeros;
use crate::base::pieces::Pieces;
use crate::base::position::{Address, LogPosition};
use crate::base::{BLOCK, GIB};
use crate::format::Extent;
use crate::format::frame::Batch;
use crate::format::page::Entry;
use crate::raid::{Health, Plan, Spans};

/// Bounds how long a batch keeps its bands locked and the members from client reads.
const MOST_BATCH_BLOCKS: u64 = 1024;
/// Bounds the table pages that a batch holds: those of every band that it touches.
const MOST_BAND_BYTES: u64 = 16 * GIB;
/// Bounds what a degraded batch reads: a block from every member for each of its own.
const MOST_DEGRADED_READS: u64 = 8192;

impl Stripes {
    /// The most blocks that one batch may have.
    pub fn batch_limit(&self) -> usize {
        let (record, healthy) = (self.members.record(), self.members.health() == Health::default());
        let parity =
            record.geometries().map(|it| it.level().parity_units()).max().unwrap_or(0) as u64;
        let degraded = if healthy { 1 } else { record.slots().count() as u64 };
        let band = record.geometries().map(|it| it.band()).max().unwrap_or(1);
        // At worst each block brings itself, and its parity in two shapes.
        let fits_log = self.logs.stripe_capacity() / (4 * (parity + 1));
        let limits = [MOST_BATCH_BLOCKS, MOST_DEGRADED_READS / degraded, MOST_BAND_BYTES / band];
        limits.into_iter().fold(fits_log, u64::min) as usize
    }

    /// Writes blocks from the data log in place.
    pub async fn destage(
        &self,
        lock: &WriteLock,
        blocks: Vec<NewBlock>,
        cached: Cached<'_>,
    ) -> Result<(), IoError> {
        let updates = blocks.into_iter().map(|block| (block.address, Update::Logged(block)));
        self.write_batch(lock, updates.collect(), cached).await
    }

    /// Tries again for blocks that could not be read, and gives up on those that still cannot, so
    /// that the rest of their columns have parity again. Returns how many those were.
    pub async fn abandon(
        &self,
        lock: &WriteLock,
        blocks: &Spans<Address>,
        cause: Cause,
    ) -> Result<u64, IoError> {
        let bands = self.members.record().bands(blocks.runs());
        let extents = self.members.record().extents();
        let entries = self.checksums.entries_to_change(bands.runs()).await?;
        let judge = async |address: Address| {
            let extent = extents.iter().find(|extent| extent.range.contains(&address));
            let shape = extent.expect("the shapes hold every address").shape;
            let (stripe, role, at) = locate(shape, address);
            let mut column = Column::new(&stripe, shape, at, &entries);
            let reading = self.healer.heal((lock.task, lock), &mut column, &entries).await?;
            // A rebuild is what brings a member back, so it cannot wait for one.
            Ok::<_, IoError>(match cause == Cause::Reshape && self.healer.awaits_member(&column) {
                true => Vec::new(),
                false => self.healer.give_up(&column, &reading, [role].into_iter(), cause),
            })
        };
        let lost = try_join_all(blocks.steps(BLOCK).map(judge)).await?.concat();
        self.update(lock, lost.iter().map(|&it| (it.address(), Update::Lost(it)))).await?;
        Ok(lost.len() as u64)
    }

    /// Makes any number of updates, in as many batches as that takes.
    pub async fn update(
        &self,
        lock: &WriteLock,
        updates: impl Iterator<Item = (Address, Update)>,
    ) -> Result<(), IoError> {
        let mut updates = updates.peekable();
        while updates.peek().is_some() {
            let batch = updates.by_ref().take(self.batch_limit()).collect();
            self.write_batch(lock, batch, &|_| None).await?;
        }
        Ok(())
    }

    async fn write_batch(
        &self,
        lock: &WriteLock,
        mut blocks: Updates,
        cached: Cached<'_>,
    ) -> Result<(), IoError> {
        let (logs, checksums) = (&self.logs, &self.checksums);
        let spans = |blocks: &Updates| blocks.keys().map(|at| at.block()).collect::<Spans<_>>();
        let bands = self.members.record().bands(spans(&blocks).runs());
        assert!(lock.covers(spans(&blocks).runs()), "the lock is on something else");
        logs.settle_under(Work::Batch, &bands).await?;
        let entries = checksums.entries_to_change(bands.runs()).await?;
        let prepared = loop {
            let data = |update: &Update| update.data().cloned().unwrap_or(zeros(BLOCK));
            let new: Pieces<_> = blocks.iter().map(|(&address, it)| (address, data(it))).collect();
            let observer = &|plan: &Plan| self.observe(plan, true);
            let inputs = Inputs { new: &new, entries: &entries, cached, observer, bridged: true };
            let (ranges, mut prepared) = (spans(&blocks), Prepared::default());
            let extents = self.members.record().extents();
            for Extent { shape, range } in extents {
                let ranges = Spans::clip(ranges.runs(), &range);
                self.preparer(lock).prepare(shape, ranges.runs(), &inputs, &mut prepared).await?;
            }
            if prepared.lost.is_empty() {
                break prepared;
            }
            blocks.extend(prepared.lost.into_iter().map(|it| (it.address(), Update::Lost(it))));
        };

        // The log must hold the data before the batch can point to it.
        let end_of = |update: &Update| match update {
            Update::Logged(block) => block.logged.position + 1,
            _ => LogPosition::ZERO,
        };
        let end = blocks.values().map(end_of).max().unwrap_or_default();
        let is_lost = || self.members.record().journal_is_lost();
        let (_ticket, changes) = loop {
            let in_log = logs.until_written_to(end).await && !is_lost();
            let draft = Draft::of(&blocks, &prepared, |crc| checksums.entry_for(crc), in_log);
            let changes = draft.batch.entries.clone();
            let ticket = logs.log_batch(draft.batch, draft.payload, &bands).await?;
            // A journal that failed before the flush ended may have dropped the data.
            if !(in_log && is_lost()) {
                break (ticket, changes);
            }
        };

        let Prepared { data, parity, bridges: mut writes, .. } = prepared;
        let kept = data.into_iter().filter(|(_, address, _)| blocks[address].data().is_some());
        writes.extend(kept.map(|(place, _, data)| (place, data)).chain(parity));
        self.members.write(writes).await?;
        for (address, entry) in changes {
            checksums.set(&entries, address, entry);
            match entry {
                Entry::LOST => checksums.note_damage(address),
                _ => checksums.clear_damage(address.block()),
            }
        }
        Ok(())
    }

    /// Turns the whole bands within `range` into holes, and returns them.
    pub async fn punch(
        &self,
        lock: &WriteLock,
        range: Range<Address>,
    ) -> Result<Range<Address>, IoError> {
        let holes = self.members.record().whole_bands(range);
        let bands = Spans::from(holes.clone());
        assert!(lock.covers(bands.runs()), "the lock is on something else");
        if holes.is_empty() {
            return Ok(holes);
        }
        self.logs.settle_under(Work::Batch, &bands).await?;
        if self.checksums.map().any(&holes, IN_USE) {
            let batch = Batch { holes: vec![(holes.start, holes.end)], ..Batch::default() };
            let _ticket = self.logs.log_batch(batch, Vec::new(), &bands).await?;
            self.checksums.make_holes(holes.clone()).await?;
            self.discard(lock, &bands).await;
        }
        Ok(holes)
    }

    /// Gives back the space of whole bands that are holes.
    pub async fn discard(&self, lock: &WriteLock, bands: &Spans<Address>) {
        assert!(lock.covers(bands.runs()), "the lock is on something else");
        let extents = self.members.record().extents();
        self.members.discard(footprints(&extents, bands)).await;
    }

    /// Does again what the stripe log says that a batch did, given its blocks.
    pub async fn repeat(
        &self,
        lock: &WriteLock,
        batch: Batch,
        writes: Writes,
    ) -> Result<(), IoError> {
        let blocks: Spans<_> = batch.entries.iter().map(|(address, _)| address.block()).collect();
        let holes: Spans<_> = batch.holes.iter().map(|&(start, end)| start..end).collect();
        let touched = blocks.union(&holes);
        assert!(lock.covers(touched.runs()), "the lock is on something else");
        let _ticket = self.logs.begin(Work::Batch, &touched);
        self.members.write(writes).await?;
        let entries = self.checksums.entries_to_change(blocks.runs()).await?;
        for (address, entry) in batch.entries {
            self.checksums.set(&entries, address, entry);
        }
        // The crash may have left the new entries on one copy of a page only.
        self.checksums.rewrite(&entries);
        for hole in holes.runs() {
            self.checksums.make_holes(hole.clone()).await?;
        }
        Ok(())
    }
}
