//! The read path: dirty blocks, then clean ones, then read-ahead, then the members.

use std::ops::Range;
use std::rc::Rc;

use bytes::Bytes;

use super::ahead::Prefetch;
use super::{Raised, Volume};
use crate::array::{IoError, round_out};
use crate::base::buffer::Buffer;
use crate::base::pieces::Pieces;
use crate::base::{BLOCK, BLOCK64};
use crate::raid::Spans;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Extent {
    pub length: u64,
    /// It reads as zeros, and takes no space.
    pub hole: bool,
}

impl Volume {
    /// The bytes of a range, in order.
    pub async fn read(self: &Rc<Self>, offset: u64, len: usize) -> Result<Vec<Bytes>, IoError> {
        let range = self.accept(offset, len as u64, false)?;
        if range.is_empty() {
            return Ok(Vec::new());
        }
        self.counters.read.add(len as u64);
        let (blocks, settings) = (round_out(&range, BLOCK64), self.settings.get());
        let run = self.follow_stream(&range);
        // A scan that is too long to stay in the cache is not worth copying into it.
        let (pieces, missed) = self.read_blocks(blocks.clone(), run <= settings.size / 4).await?;
        self.counters.read_misses.add(missed);
        self.counters.read_hits.add(blocks.end - blocks.start - missed);
        Ok(match blocks == range {
            true => pieces.into_iter().map(|(_, data)| data).collect(),
            false => pieces.within(range).map(|(_, data)| data).collect(),
        })
    }

    pub(super) async fn read_block(self: &Rc<Self>, address: u64) -> Result<Bytes, IoError> {
        self.read_blocks(address..address + BLOCK64, true)
            .await?
            .0
            .share(address, BLOCK)
            .ok_or(IoError::Io)
    }

    /// Loads a range into the cache, as far as it has room for.
    pub async fn prefetch(self: &Rc<Self>, offset: u64, len: u64) -> Result<(), IoError> {
        let blocks = round_out(&self.accept(offset, len, false)?, BLOCK64);
        let (end, step) = (
            blocks.end.min(blocks.start + self.settings.get().size / 4 / BLOCK64 * BLOCK64),
            256 * BLOCK64,
        );
        for start in (blocks.start..end).step_by(step as usize) {
            self.read_blocks(start..end.min(start + step), true).await?;
        }
        Ok(())
    }

    /// Whole blocks, and how many of their bytes had to be asked of the array.
    async fn read_blocks(
        self: &Rc<Self>,
        blocks: Range<u64>,
        keep: bool,
    ) -> Result<(Pieces, u64), IoError> {
        let (mut found, mut wanted) = (Vec::new(), Spans::default());
        let prefetched = self.ahead.borrow_mut().claim(&blocks);
        // A scan that read-ahead has served need not look up each block, nor count as using it.
        let scanned = !keep && prefetched.iter().any(|prefetch| prefetch.holds(&blocks));
        {
            let (dirty, clean) = (self.dirty.borrow(), self.clean.borrow());
            let mut dirty = dirty.within(blocks.clone()).peekable();
            for address in blocks.clone().step_by(BLOCK) {
                let newest =
                    dirty.next_if(|block| block.address == address).map(|block| block.data.clone());
                match newest.or_else(|| if scanned { None } else { clean.get(address) }) {
                    Some(block) => found.push((address, block)),
                    None => wanted.push(address..address + BLOCK64),
                }
            }
        }
        if !wanted.is_empty() {
            let _reading = Raised::by(&self.member_reads, 1);
            let fetch = self.fetch(&mut wanted, prefetched, keep, &mut found);
            self.array.unless_suspended(fetch).await?;
        }
        Ok((found.into_iter().collect(), wanted.bytes()))
    }

    /// Gets blocks from read-ahead, and then from the array. `wanted` is left with the latter.
    async fn fetch(
        self: &Rc<Self>,
        wanted: &mut Spans,
        prefetched: impl IntoIterator<Item = Rc<Prefetch>>,
        keep: bool,
        found: &mut Vec<(u64, Bytes)>,
    ) -> Result<(), IoError> {
        for prefetch in prefetched {
            // If it failed, the client's own read finds out whether the fault lies in its part.
            let Some(pieces) = prefetch.result().await else { continue };
            let served = wanted.without(&wanted.without(&Spans::from(prefetch.range.clone())));
            for piece in served.runs().iter().flat_map(|run| pieces.within(run.clone())) {
                self.counters.ahead_used.add(piece.1.len() as u64);
                if keep && prefetch.is_current() {
                    self.keep(&piece);
                }
                found.push(piece);
            }
            *wanted = wanted.without(&served);
        }
        if !wanted.is_empty() {
            let lock = self.array.lock_for_reading(wanted.runs()).await?;
            for piece in self.array.read(&lock, wanted.runs()).await? {
                if keep && lock.is_held() {
                    self.keep(&piece);
                }
                found.push(piece);
            }
        }
        Ok(())
    }

    /// Caches what the members hold right now.
    fn keep(&self, (address, data): &(u64, Bytes)) {
        if crate::base::buffer::is_shared_zeros(data) {
            return;
        }
        self.share_memory();
        let mut clean = self.clean.borrow_mut();
        for (address, block) in (*address..).step_by(BLOCK).zip(data.chunks(BLOCK)) {
            clean.insert(address, Buffer::copy_of(block).freeze());
        }
    }

    /// The blocks that hold data, among the first of a range, and how far that looked.
    async fn data_in(&self, range: &Range<u64>) -> Result<(Spans, u64), IoError> {
        let blocks = round_out(range, BLOCK64);
        // Dirty blocks first: one that is destaged meanwhile is then seen twice, not never.
        let mut dirty = Spans::default();
        self.dirty
            .borrow()
            .within(blocks.clone())
            .for_each(|block| dirty.push(block.address..block.address + BLOCK64));
        let (written, reached) =
            self.array.unless_suspended(self.array.written_blocks(blocks)).await?;
        Ok((written.union(&dirty), reached))
    }

    pub(super) async fn holds_data(&self, range: Range<u64>) -> Result<bool, IoError> {
        let (data, reached) = self.data_in(&range).await?;
        Ok(!data.is_empty() || reached < range.end)
    }

    /// Describes a range from its start. The answer may stop short of its end.
    pub async fn extents(&self, offset: u64, len: u64) -> Result<Vec<Extent>, IoError> {
        let range = self.accept(offset, len, false)?;
        let (data, reached) = self.data_in(&range).await?;
        let (mut extents, mut at, end) = (Vec::new(), range.start, reached.min(range.end));
        let edges = data.runs().iter().flat_map(|run| [(run.start, true), (run.end, false)]);
        for (until, hole) in edges.chain([(end, true)]) {
            let until = until.min(end);
            if until > at {
                extents.push(Extent { length: until - at, hole });
                at = until;
            }
        }
        Ok(extents)
    }
}
