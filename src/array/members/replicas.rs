//! Replicated runs of blocks, which hold the logs and the table.

use std::ops::Range;
use std::rc::Rc;

use bytes::Bytes;
use futures_util::future::join_all;
use smallvec::SmallVec;

use super::state::Members;
use super::transfer::{WriteOptions, Writes};
use crate::base::position::MemberOffset;
use crate::base::{BLOCK, BLOCK64};
use crate::format::{ArrayRecord, CHUNK, CHUNK_BLOCKS, HEAD, MAX_JOURNALS, Role};
use crate::log::{Copies, Gone, Medium, Pending};
use crate::raid::{Place, SlotSet, Spread};

#[derive(Clone)]
pub struct Replicas {
    members: Rc<Members>,
    /// Which members hold each chunk. `None` puts all of them on every journal device.
    placement: Option<Spread>,
    /// Where the area starts on each device.
    offset: MemberOffset,
    /// The part of the area that this is.
    blocks: Range<u64>,
}

impl Replicas {
    pub fn new(members: &Rc<Members>, placement: Spread, offset: u64, blocks: Range<u64>) -> Self {
        Self {
            members: members.clone(),
            placement: Some(placement),
            offset: MemberOffset(offset),
            blocks,
        }
    }

    pub fn on_journals(members: &Rc<Members>, offset: u64, blocks: Range<u64>) -> Self {
        Self { members: members.clone(), placement: None, offset: MemberOffset(offset), blocks }
    }

    /// Where a record puts the stripe log and the data log.
    pub fn logs(members: &Rc<Members>, record: &ArrayRecord) -> [Rc<Self>; 2] {
        let rings = record.areas.rings(&record.placement);
        let [stripe, mut data] = rings
            .map(|blocks| Self::new(members, Spread::for_logs(record.placement), HEAD, blocks));
        if let Some(blocks) = record.journal_blocks {
            (data.placement, data.blocks) = (None, 0..blocks);
        }
        [stripe, data].map(Rc::new)
    }

    pub fn places(&self, block: u64) -> SmallVec<[Place<MemberOffset>; 3]> {
        let block = self.blocks.start + block;
        let Some(placement) = &self.placement else {
            let slots = (0..MAX_JOURNALS as u8).filter_map(|index| Role::Journal(index).slot());
            return slots
                .map(|slot| Place { slot, offset: self.offset + block * BLOCK64 })
                .collect();
        };
        let start = self.offset + block % CHUNK_BLOCKS * BLOCK64;
        let rows = placement.places(block / CHUNK_BLOCKS);
        rows.map(|row| Place { slot: row.slot, offset: start + row.offset * CHUNK }).collect()
    }

    /// Adds the writes that put one block on all of its copies.
    pub fn put(&self, writes: &mut Writes, block: u64, data: &Bytes) {
        writes.extend(self.places(block).into_iter().map(|place| (place, data.clone())));
    }

    /// Reads the copies that members in sync hold of blocks within one chunk.
    async fn read_chunk(&self, blocks: Range<u64>) -> Vec<Copies> {
        let count = (blocks.end - blocks.start) as usize;
        let read_copy = |place: Place<_>| {
            read_blocks(count, async move |first: usize, count: usize| {
                self.members
                    .read(place.plus((first * BLOCK) as u64).access((count * BLOCK) as u32))
                    .await
                    .ok()
            })
        };
        let places = self.places(blocks.start);
        let copies = join_all(places.iter().copied().map(read_copy)).await;
        let in_sync = |(place, _): &(&Place<_>, _)| self.members.route(place.slot).reader.is_some();
        let copies: Vec<_> =
            places.iter().zip(copies).filter(in_sync).map(|(_, copy)| copy).collect();
        (0..count).map(|at| copies.iter().map(|copy| copy[at].clone()).collect()).collect()
    }
}

/// Reads a run of blocks with `read(first, count)`. A bad sector costs its own block only, and
/// a single error nothing.
pub async fn read_blocks(
    count: usize,
    read: impl AsyncFn(usize, usize) -> Option<Bytes>,
) -> Vec<Option<Bytes>> {
    match read(0, count).await {
        Some(data) => (0..count).map(|at| Some(data.slice(at * BLOCK..(at + 1) * BLOCK))).collect(),
        None => join_all((0..count).map(|at| read(at, 1))).await,
    }
}

impl Medium for Replicas {
    fn blocks(&self) -> u64 {
        self.blocks.end - self.blocks.start
    }

    fn slots(&self, block: u64) -> SlotSet {
        self.places(block).iter().map(|place| place.slot).collect()
    }

    fn write(
        &self,
        blocks: Vec<(u64, Bytes)>,
        flush_follows: bool,
    ) -> Pending<'_, Result<(), Gone>> {
        Box::pin(async move {
            let mut writes = Writes::with_capacity(2 * blocks.len());
            blocks.iter().for_each(|(block, data)| self.put(&mut writes, *block, data));
            let options = WriteOptions { flush_follows, ..WriteOptions::default() };
            self.members.write_with(writes, options).await.map_err(|_| Gone)?;
            let lost = self.placement.is_none() && self.members.record().journal_is_lost();
            if lost { Err(Gone) } else { Ok(()) }
        })
    }

    fn read(&self, blocks: Range<u64>) -> Pending<'_, Vec<Copies>> {
        Box::pin(async move {
            let chunks =
                (blocks.start / CHUNK_BLOCKS..blocks.end.div_ceil(CHUNK_BLOCKS)).map(|chunk| {
                    blocks.start.max(chunk * CHUNK_BLOCKS)
                        ..blocks.end.min((chunk + 1) * CHUNK_BLOCKS)
                });
            join_all(chunks.map(|part| self.read_chunk(part))).await.into_iter().flatten().collect()
        })
    }
}
