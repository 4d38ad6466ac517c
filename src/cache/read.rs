//! The read path: dirty blocks, then clean ones, then read-ahead, then the members.

use std::cell::Cell;
use std::ops::Range;
use std::rc::Rc;
use std::slice::from_ref;

use bytes::Bytes;

use super::ahead::Prefetch;
use super::contents::Contents;
use super::counters::Raised;
use crate::array::IoError;
use crate::base::pieces::Pieces;
use crate::base::position::{Address, Run, round_out};
use crate::base::tuning::{GREATEST_DEPTH, LONGEST_FETCH};
use crate::base::{BLOCK, BLOCK64};
use crate::raid::Spans;

const FETCHES_AT_ONCE: u64 = 3;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Extent {
    pub length: u64,
    /// It reads as zeros, and takes no space.
    pub hole: bool,
}

pub struct Reader {
    contents: Rc<Contents>,
    /// Client reads that are waiting for members.
    member_reads: Cell<usize>,
}

impl Reader {
    pub fn new(contents: &Rc<Contents>) -> Rc<Self> {
        Rc::new(Self { contents: contents.clone(), member_reads: Cell::new(0) })
    }

    pub fn waits_for_members(&self) -> bool {
        self.member_reads.get() > 0
    }

    pub async fn read(&self, range: Range<Address>) -> Result<Vec<Bytes>, IoError> {
        if range.is_empty() {
            return Ok(Vec::new());
        }
        self.contents.counters.read.add(range.length());
        let (blocks, settings) = (round_out(&range, BLOCK64), self.contents.settings());
        let (run, fetches) = self.contents.follow(&range);
        fetches.into_iter().for_each(|fetch| self.fetch_ahead(fetch));
        // A scan that is too long to stay in the cache is not worth copying into it.
        let (pieces, missed) = self.read_blocks(&range, run <= settings.size / 4).await?;
        self.contents.counters.read_misses.add(missed);
        self.contents.counters.read_hits.add(blocks.end - blocks.start - missed);
        Ok(match blocks == range {
            true => pieces.into_iter().map(|(_, data)| data).collect(),
            false => pieces.within(range).map(|(_, data)| data).collect(),
        })
    }

    /// Fetches what a stream of reads would want after this range, without reading the range.
    pub fn read_ahead_of(&self, range: &Range<Address>) {
        self.contents.follow(range).1.into_iter().for_each(|fetch| self.fetch_ahead(fetch));
        self.contents.claim(range);
    }

    fn fetch_ahead(&self, fetch: Rc<Prefetch>) {
        let (array, stripes) = (&self.contents.array, self.contents.array.stripes().clone());
        // A disk that is shown much of a stream at once leaps over the gaps in it, and then has to
        // come back. So only a few fetches go out together, for each copy of the data.
        let geometry = array.geometry();
        let copies = if geometry.has_parity() { 1 } else { geometry.tolerance() as u64 + 1 };
        let window = (copies * FETCHES_AT_ONCE * LONGEST_FETCH).max(2 * geometry.band());
        let behind = fetch.range.end.back(window);
        let earlier = array
            .rotational()
            .then(|| self.contents.fetches_in(behind.back(GREATEST_DEPTH)..behind));
        tokio::task::spawn_local(async move {
            for earlier in earlier.into_iter().flatten().rev() {
                earlier.result().await;
            }
            fetch.deliver(match stripes.lock_for_reading(from_ref(&fetch.range)).await {
                Ok(lock) if lock.is_held() => {
                    stripes.read(&lock, from_ref(&fetch.range)).await.ok()
                }
                _ => None,
            });
        });
    }

    pub async fn block(&self, address: Address) -> Result<Bytes, IoError> {
        let (pieces, _) = self.read_blocks(&(address..address + 1), true).await?;
        pieces.share(address, BLOCK).ok_or(IoError::Io)
    }

    pub async fn prefetch(&self, range: Range<Address>) -> Result<(), IoError> {
        let (blocks, most) = (round_out(&range, BLOCK64), self.contents.settings().size / 4);
        let end = blocks.end.min((blocks.start + most).round_down(BLOCK64));
        for slice in (blocks.start..end).slices(256 * BLOCK64) {
            self.read_blocks(&slice, true).await?;
        }
        Ok(())
    }

    /// The blocks of a range, and how many of their bytes had to be asked of the array.
    async fn read_blocks(
        &self,
        range: &Range<Address>,
        keep: bool,
    ) -> Result<(Pieces<Address>, u64), IoError> {
        let (mut found, mut wanted) = (Vec::new(), Spans::default());
        let (blocks, prefetched) = (round_out(range, BLOCK64), self.contents.claim(range));
        // A scan that read-ahead has served need not look up each block, nor count as using it.
        let scanned = !keep && prefetched.iter().any(|prefetch| prefetch.holds(&blocks));
        {
            let (dirty, clean) = (self.contents.dirty(), self.contents.clean());
            let mut dirty = dirty.within(blocks.clone()).peekable();
            for address in blocks.steps(BLOCK64) {
                let newest =
                    dirty.next_if(|block| block.address == address).map(|block| block.data.clone());
                match newest.or_else(|| if scanned { None } else { clean.get(address) }) {
                    Some(block) => found.push((address, block)),
                    None => wanted.push(address.block()),
                }
            }
        }
        if !wanted.is_empty() {
            let _reading = Raised::by(&self.member_reads, 1);
            let fetch = self.fetch(&mut wanted, prefetched, keep, &mut found);
            self.contents.array.unless_suspended(fetch).await?;
        }
        Ok((found.into_iter().collect(), wanted.bytes()))
    }

    /// Gets blocks from read-ahead, and then from the array. `wanted` is left with the latter.
    async fn fetch(
        &self,
        wanted: &mut Spans<Address>,
        prefetched: impl IntoIterator<Item = Rc<Prefetch>>,
        keep: bool,
        found: &mut Vec<(Address, Bytes)>,
    ) -> Result<(), IoError> {
        for prefetch in prefetched {
            // If it failed, the client's own read finds out whether the fault lies in its part.
            let Some(pieces) = prefetch.result().await else { continue };
            let served = wanted.without(&wanted.without(&Spans::from(prefetch.usable())));
            for piece in served.runs().iter().flat_map(|run| pieces.within(run.clone())) {
                self.contents.counters.ahead_used.add(piece.1.len() as u64);
                if keep && prefetch.is_current() {
                    self.contents.keep(&piece);
                }
                found.push(piece);
            }
            *wanted = wanted.without(&served);
        }
        if !wanted.is_empty() {
            let stripes = self.contents.array.stripes();
            let lock = stripes.lock_for_reading(wanted.runs()).await?;
            for piece in stripes.read(&lock, wanted.runs()).await? {
                if keep && lock.is_held() {
                    self.contents.keep(&piece);
                }
                found.push(piece);
            }
        }
        Ok(())
    }

    /// The blocks that hold data, among the first of a range, and how far that looked.
    async fn data_in(&self, range: &Range<Address>) -> Result<(Spans<Address>, Address), IoError> {
        let blocks = round_out(range, BLOCK64);
        // Dirty blocks first: one that is destaged meanwhile is then seen twice, not never.
        let mut dirty = Spans::default();
        self.contents
            .dirty()
            .within(blocks.clone())
            .for_each(|block| dirty.push(block.address.block()));
        let (written, reached) = self
            .contents
            .array
            .unless_suspended(self.contents.array.written_blocks(blocks))
            .await?;
        Ok((written.union(&dirty), reached))
    }

    pub async fn holds_data(&self, range: Range<Address>) -> Result<bool, IoError> {
        let (data, reached) = self.data_in(&range).await?;
        Ok(!data.is_empty() || reached < range.end)
    }

    pub async fn extents(&self, range: Range<Address>) -> Result<Vec<Extent>, IoError> {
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
