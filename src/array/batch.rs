//! Batches: changes to data, parity and the table that a crash cannot split.
//!
//! A batch is described in the stripe log, the logs are flushed, and only then is anything
//! overwritten. Recovery repeats each batch that is not yet settled.

use std::collections::BTreeMap;
use std::ops::Range;
use std::rc::Rc;

use bytes::Bytes;
use futures_util::future::try_join_all;

use super::column::Column;
use super::locks::{Lock, clip};
use super::loss::{Cause, Loss};
use super::prepare::{Cached, Inputs, Prepared};
use super::settle::{Kind, Ticket};
use super::{Array, IoError};
use crate::base::buffer::zeros;
use crate::base::pieces::Pieces;
use crate::base::tuning::{MOST_BAND_BYTES, MOST_BATCH_BLOCKS};
use crate::base::{BLOCK, BLOCK64, MIB};
use crate::format::frame::{Batch, Logged, Record, Source};
use crate::format::page::Entry;
use crate::format::{Extent, Shape};
use crate::raid::{Health, Slot, Spans, plan_write};

/// Bounds what a degraded batch reads: a block from every member for each of its own.
const MOST_DEGRADED_READS: u64 = 8192;

/// A block on its way from the data log to its place.
#[derive(Clone)]
pub struct NewBlock {
    pub address: u64,
    pub data: Bytes,
    pub logged: Logged,
}

/// What a batch does to a block.
pub(super) enum Change {
    Logged(NewBlock),
    /// New contents that the batch's own record has to carry.
    Carried(Bytes),
    /// It counts as zeros from now on, and is not written.
    Lost(Loss),
}

impl Change {
    fn data(&self) -> Option<&Bytes> {
        match self {
            Self::Logged(NewBlock { data, .. }) | Self::Carried(data) => Some(data),
            Self::Lost(_) => None,
        }
    }
}

type Changes = BTreeMap<u64, Change>;

impl Array {
    /// The most blocks that one batch may have.
    pub fn batch_limit(&self) -> usize {
        let record = self.members.record();
        let parity =
            record.geometries().map(|it| it.level().parity_units()).max().unwrap_or(0) as u64;
        let degraded = if self.members.health() == Health::default() {
            1
        } else {
            record.slots().count() as u64
        };
        let band = record.geometries().map(|it| it.band()).max().unwrap_or(1);
        // At worst each block brings itself, and its parity in two shapes.
        let fits_log = self.stripe_log.capacity() / (4 * (parity + 1));
        fits_log
            .min(MOST_BATCH_BLOCKS)
            .min(MOST_DEGRADED_READS / degraded)
            .min(MOST_BAND_BYTES / band) as usize
    }

    /// Writes blocks in place, under a lock on their bands. The caller must not be dropped.
    pub async fn destage(
        self: &Rc<Self>,
        lock: &Lock,
        blocks: Vec<NewBlock>,
        cached: Cached<'_>,
    ) -> Result<(), IoError> {
        self.write_batch(
            lock,
            blocks.into_iter().map(|block| (block.address, Change::Logged(block))).collect(),
            cached,
        )
        .await
    }

    /// Tries again for blocks that could not be read, and gives up on those that still cannot, so
    /// that the rest of their columns have parity again. Returns how many those were. The same
    /// rules hold as for [`Self::destage`].
    pub(super) async fn abandon(
        self: &Rc<Self>,
        lock: &Lock,
        blocks: &Spans,
        cause: Cause,
    ) -> Result<u64, IoError> {
        let (bands, extents) = (self.bands(blocks.runs()), self.extents());
        let entries = self.table.entries_to_change(bands.runs()).await?;
        let judge = async |address: u64| {
            let extent = extents.iter().find(|extent| extent.range.contains(&address));
            let shape = extent.expect("the shapes hold every address").shape;
            let stripe = shape.geometry.stripe_at(address);
            let (role, at) = stripe.locate(address).expect("a stripe holds its own address");
            let mut column = Column::new(&stripe, shape.offset, at, &entries);
            let reading = self.heal(&mut column, &entries).await?;
            // A rebuild is what brings a member back, so it cannot wait for one.
            Ok::<_, IoError>(match matches!(cause, Cause::Reshape) && self.awaits_member(&column) {
                true => Vec::new(),
                false => self.give_up(&column, &reading, [role].into_iter(), cause),
            })
        };
        let lost = try_join_all(blocks.steps(BLOCK).map(judge)).await?.concat();
        self.write_changes(lock, lost.iter().map(|&it| (it.address(), Change::Lost(it)))).await?;
        Ok(lost.len() as u64)
    }

    /// Makes any number of changes, under the rules of [`Self::destage`].
    pub(super) async fn write_changes(
        self: &Rc<Self>,
        lock: &Lock,
        changes: impl Iterator<Item = (u64, Change)>,
    ) -> Result<(), IoError> {
        let mut changes = changes.peekable();
        while changes.peek().is_some() {
            let batch = changes.by_ref().take(self.batch_limit()).collect();
            self.write_batch(lock, batch, &|_| None).await?;
        }
        Ok(())
    }

    async fn write_batch(
        self: &Rc<Self>,
        _lock: &Lock,
        mut blocks: Changes,
        cached: Cached<'_>,
    ) -> Result<(), IoError> {
        let spans = |blocks: &BTreeMap<u64, _>| {
            blocks.keys().map(|&at| at..at + BLOCK64).collect::<Spans>()
        };
        let bands = self.bands(spans(&blocks).runs());
        self.settle_overlap(Kind::Batch, &bands).await?;
        let entries = self.table.entries_to_change(bands.runs()).await?;
        let prepared = loop {
            let data = |change: &Change| change.data().cloned().unwrap_or(zeros(BLOCK));
            let new: Pieces =
                blocks.iter().map(|(&address, block)| (address, data(block))).collect();
            let (ranges, inputs) = (
                spans(&blocks),
                Inputs { new: &new, entries: &entries, cached, for_client: true, bridged: true },
            );
            let mut prepared = Prepared::default();
            for Extent { shape, range } in self.extents() {
                self.prepare(shape, clip(ranges.runs(), &range).runs(), &inputs, &mut prepared)
                    .await?;
            }
            if prepared.lost.is_empty() {
                break prepared;
            }
            blocks.extend(prepared.lost.into_iter().map(|it| (it.address(), Change::Lost(it))));
        };

        // The log must hold the data before the batch can point to it.
        let end_of = |change: &Change| match change {
            Change::Logged(block) => block.logged.position + 1,
            _ => 0,
        };
        let end = blocks.values().map(end_of).max().unwrap_or(0);
        let is_lost = || self.members.record().journal_is_lost();
        let checksums = self.members.record().checksums;
        let (_ticket, changes) = loop {
            let in_log = self.data_log.until_written_to(end).await && !is_lost();
            let draft = Draft::of(&blocks, &prepared, checksums, in_log);
            let changes = draft.batch.entries.clone();
            let ticket = self.log_batch(draft, &bands).await?;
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
            self.table.set(&entries, address, entry);
            match entry {
                Entry::LOST => self.note_damage(address),
                _ => self.clear_damage(address..address + BLOCK64),
            }
        }
        Ok(())
    }

    async fn log_batch(self: &Rc<Self>, draft: Draft, bands: &Spans) -> Result<Ticket, IoError> {
        let record = Record::Batch(draft.batch);
        while !self.stripe_log.has_room(record.header_bytes(), record.payload_blocks()) {
            self.settle().await?;
        }
        let ticket = self.begin(Kind::Batch, bands);
        let frame = self.stripe_log.append(record, draft.payload).frame;
        self.stripe_log.until_written_to(frame + 1).await;
        // The parity must be durable in the log first: a crash between the data and parity
        // writes would otherwise corrupt a neighbour rebuilt from this stripe.
        self.flush_everything().await?;
        Ok(ticket)
    }

    /// Turns the whole bands within `range` into holes, and returns them. The caller holds the
    /// range's bands, and must not be dropped.
    pub async fn punch(
        self: &Rc<Self>,
        _lock: &Lock,
        range: Range<u64>,
    ) -> Result<Range<u64>, IoError> {
        let holes = self.whole_bands(range);
        if holes.is_empty() {
            return Ok(holes);
        }
        let bands = Spans::from(holes.clone());
        self.settle_overlap(Kind::Batch, &bands).await?;
        if self.table.map.first_run(holes.clone(), super::map::IN_USE, 1).is_some() {
            let batch = Batch { holes: vec![(holes.start, holes.end)], ..Batch::default() };
            let _ticket = self.log_batch(Draft { batch, payload: Vec::new() }, &bands).await?;
            self.make_holes(holes.clone()).await?;
            self.discard_bands(&bands).await;
        }
        Ok(holes)
    }

    pub(super) async fn discard_bands(&self, bands: &Spans) {
        self.members.discard(footprints(&self.extents(), bands)).await;
    }

    pub(super) async fn make_holes(&self, range: Range<u64>) -> Result<(), IoError> {
        self.clear_damage(range.clone());
        self.table.make_holes(range).await
    }

    /// The largest part of `range` that shares no redundancy with the rest of the array.
    pub fn whole_bands(&self, range: Range<u64>) -> Range<u64> {
        let (extents, size) = (self.extents(), self.size());
        let split_band = |address: u64| {
            let mut holders =
                extents.iter().filter(|it| it.range.contains(&address) && address != size);
            holders.find_map(|it| {
                Some(it.shape.geometry.band()).filter(|band| !address.is_multiple_of(*band))
            })
        };
        let (mut start, mut end) = (range.start, range.end);
        while let Some(band) = split_band(start) {
            start = start.next_multiple_of(band).min(size);
        }
        while let Some(band) = split_band(end) {
            end -= end % band;
        }
        if start < end { start..end } else { range.end..range.end }
    }
}

pub(super) fn entry_for(checksums: bool, crc: u32) -> Entry {
    if checksums { Entry::of(crc) } else { Entry::UNCHECKED }
}

#[derive(Default)]
struct Draft {
    batch: Batch,
    payload: Vec<(Bytes, u32)>,
}

impl Draft {
    /// Describes a batch. It points to its data if that is `in_log`, and otherwise carries it.
    fn of(blocks: &Changes, prepared: &Prepared, checksums: bool, in_log: bool) -> Self {
        let mut draft = Self::default();
        let mut sources: BTreeMap<u64, Source> = BTreeMap::new();
        for (&address, change) in blocks {
            let entry = match change {
                Change::Logged(block) => entry_for(checksums, block.logged.crc),
                Change::Carried(data) => entry_for(checksums, crc32fast::hash(data)),
                Change::Lost(loss) => loss.entry(),
            };
            draft.batch.entries.push((address, entry));
            let source = match change {
                Change::Logged(block) if in_log => Some(Source::DataLog(block.logged)),
                _ => change.data().map(|data| draft.own(data)),
            };
            sources.extend(source.map(|source| (address, source)));
        }
        for (place, address, _) in &prepared.data {
            draft.batch.writes.extend(sources.get(address).map(|&source| (*place, source)));
        }
        for (place, run) in &prepared.parity {
            for at in (0..run.len()).step_by(BLOCK) {
                let source = draft.own(&run.slice(at..at + BLOCK));
                draft.batch.writes.push((place.plus(at as u64), source));
            }
        }
        draft
    }

    fn own(&mut self, block: &Bytes) -> Source {
        self.payload.push((block.clone(), crc32fast::hash(block)));
        self.batch.blocks += 1;
        Source::Own(self.batch.blocks - 1)
    }
}

/// The parts of the members that whole bands have to themselves, or most of them.
pub(super) fn footprints(extents: &[Extent], bands: &Spans) -> Vec<(Slot, Range<u64>)> {
    let of = |extent: &Extent| {
        let parts = clip(bands.runs(), &extent.range);
        parts.runs().iter().flat_map(|part| footprint(extent.shape, part)).collect::<Vec<_>>()
    };
    extents.iter().flat_map(of).collect()
}

fn footprint(shape: Shape, range: &Range<u64>) -> Vec<(Slot, Range<u64>)> {
    let (geometry, base) = (shape.geometry, shape.offset);
    if !geometry.has_parity() && range.end - range.start <= 64 * MIB {
        let plan = plan_write(&geometry, &Health::default(), std::slice::from_ref(range), None);
        let writes = plan.map(|plan| plan.writes()).unwrap_or_default();
        return writes.into_iter().map(|it| (it.slot, base + it.offset..base + it.end())).collect();
    }
    let rows = base + geometry.depth_below(range.start)..base + geometry.depth_from(range.end);
    geometry.slots().map(|slot| (slot, rows.clone())).collect()
}
