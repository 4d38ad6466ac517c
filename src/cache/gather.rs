//! Merging adjacent requests in flight into whole bands, which can then be written directly.
//!
//! The Linux client cuts a stream into 128 KiB requests. A fragment of a band waits briefly for
//! the rest, but only if it looks like part of such a stream: alone it would gain nothing.

use std::cell::{Cell, RefCell};
use std::collections::VecDeque;
use std::ops::Range;
use std::rc::Rc;
use std::time::Duration;

use bytes::Bytes;
use rustc_hash::FxHashMap;
use tokio::time::Instant;

use super::contents::Contents;
use super::counters::Raised;
use super::direct::{Turn, write_direct};
use crate::array::IoError;
use crate::base::buffer::Buffer;
use crate::base::pieces::Pieces;
use crate::base::position::{Address, Run};
use crate::base::task::Signal;
use crate::base::{BLOCK, BLOCK64, MIB};

/// How long a band waits after its latest fragment, or after the latest merged band was
/// acknowledged, which is what lets the client send more.
const PATIENCE: Duration = Duration::from_millis(10);
/// Between two waits of a write that is alone. It doubles with each that comes to nothing.
const FIRST_PAUSE_ALONE: Duration = Duration::from_millis(500);
const LONGEST_WAIT: u32 = 30;
/// Requests this close to a recent one count as the same stream.
const NEARBY: u64 = 4 * MIB;
/// A request this long may well be the first of a stream.
const LONG_REQUEST: u64 = MIB;
const STREAMS: usize = 16;
/// The most fragments that pass without waiting, after waits that came to nothing.
const LONGEST_BACKOFF: u32 = 256;

#[derive(Default)]
pub struct Gathering {
    /// By the address at which each starts.
    bands: RefCell<FxHashMap<Address, Rc<Band>>>,
    /// Where recent requests ended, each with how many earlier ones led up to it.
    recent: RefCell<VecDeque<(Address, u32)>>,
    /// Whether the latest request lay near one that lay near another. One alone may be chance.
    in_stream: Cell<bool>,
    /// Writes that are not yet acknowledged.
    requests: Cell<usize>,
    /// Merged bands that are being written, and how many have been.
    writing: Cell<usize>,
    written: Cell<u64>,
    /// Waits in a row that came to nothing, and fragments to let pass because of them.
    misses: Cell<u32>,
    to_skip: Cell<u32>,
    paying_off: Cell<bool>,
    /// When a fragment last waited with no other write in flight.
    waited_alone: Cell<Option<Instant>>,
}

#[derive(Default)]
struct Band {
    fragments: RefCell<Vec<(Turn, (Address, Bytes))>>,
    filled: Cell<u64>,
    /// Whether it was written directly, once that is settled.
    outcome: Cell<Option<Result<bool, IoError>>>,
    changed: Signal,
}

/// Copies together the parts of each block that lies in several fragments.
fn in_whole_blocks(fragments: Pieces<Address>) -> Pieces<Address> {
    let mut pieces = Vec::new();
    for range in fragments.ranges() {
        let (start, end) = (range.start.round_up(BLOCK64), range.end.round_down(BLOCK64));
        if start < end {
            pieces.extend(fragments.within(start..end));
        }
        if start <= end && end < range.end {
            let mut block = Buffer::new(BLOCK);
            for (at, part) in fragments.within(end.block()) {
                block[(at - end) as usize..][..part.len()].copy_from_slice(&part);
            }
            pieces.push((end, block.freeze()));
        }
    }
    pieces.into_iter().collect()
}

impl Gathering {
    /// Counts a write as unacknowledged, for as long as the result lives.
    pub fn count_request(&self) -> Raised<'_> {
        Raised::by(&self.requests, 1)
    }

    /// Takes note of a request that is large enough to be merged.
    pub fn note(&self, range: &Range<Address>) {
        let mut recent = self.recent.borrow_mut();
        let stream = recent.iter().position(|(end, _)| end.0.abs_diff(range.start.0) <= NEARBY);
        let length = stream.map_or(0, |at| recent[at].1.saturating_add(1));
        self.in_stream.set(length >= 2 || range.length() >= LONG_REQUEST);
        recent.remove(stream.unwrap_or(STREAMS - 1));
        recent.push_front((range.end, length));
    }

    fn note_outcome(&self, filled: bool) {
        self.paying_off.set(filled);
        self.misses.set(if filled { 0 } else { self.misses.get().saturating_add(1) });
        self.back_off();
    }

    fn back_off(&self) {
        self.to_skip.set((4u32.saturating_pow(self.misses.get()) / 16).min(LONGEST_BACKOFF));
    }

    /// Whether other writes may be on their way. A hard disk's cache can answer each before the next has
    /// arrived, so now and then one that is alone waits to find out.
    fn may_have_company(&self, contents: &Contents) -> bool {
        if self.requests.get() > 1 || self.paying_off.get() {
            return true;
        }
        let pause = FIRST_PAUSE_ALONE * 2u32.pow(self.misses.get().min(6));
        let is_due = contents.array.rotational()
            && self.waited_alone.get().is_none_or(|then| then.elapsed() >= pause);
        if is_due {
            self.waited_alone.set(Some(Instant::now()));
        }
        is_due
    }

    /// Offers part of a band of this size. Returns false if the caller has to log it after all.
    pub async fn offer(
        self: &Rc<Self>,
        contents: &Rc<Contents>,
        turn: &Turn,
        size: u64,
        (address, data): &(Address, Bytes),
    ) -> Result<bool, IoError> {
        let start = address.round_down(size);
        let joinable = || self.bands.borrow().get(&start).cloned();
        if joinable().is_none() {
            if !self.in_stream.get() {
                return Ok(false);
            }
            let skip = self.to_skip.replace(self.to_skip.get().saturating_sub(1)) > 0;
            if skip || contents.is_dirty(start..start + size) || !self.may_have_company(contents) {
                return Ok(false);
            }
        }
        let band = joinable().unwrap_or_else(|| {
            // After misses, one band at a time finds out whether waiting pays again.
            self.back_off();
            let band = Rc::new(Band::default());
            self.bands.borrow_mut().insert(start, band.clone());
            tokio::task::spawn_local(self.clone().write_when_whole(
                contents.clone(),
                start,
                size,
                band.clone(),
            ));
            band
        });
        band.fragments.borrow_mut().push((turn.clone(), (*address, data.clone())));
        band.filled.set(band.filled.get() + data.len() as u64);
        if band.filled.get() >= size {
            band.changed.notify();
        }
        loop {
            match band.outcome.get() {
                Some(outcome) => return outcome,
                None => band.changed.next().await,
            }
        }
    }

    async fn write_when_whole(
        self: Rc<Self>,
        contents: Rc<Contents>,
        start: Address,
        size: u64,
        band: Rc<Band>,
    ) {
        let is_whole = || band.filled.get() >= size;
        // Where the members seek, a band that is logged costs more than a longer wait does.
        let is_proven = self.paying_off.get() && contents.array.rotational();
        let patience = if is_proven { 3 * PATIENCE } else { PATIENCE };
        for _ in 0..LONGEST_WAIT {
            let progress = || (band.filled.get(), self.written.get());
            let before = progress();
            let _ = tokio::time::timeout(patience, band.changed.when(is_whole)).await;
            if is_whole() || (progress() == before && self.writing.get() == 0) {
                break;
            }
        }
        self.bands.borrow_mut().remove(&start);
        self.note_outcome(is_whole());
        let (turns, pieces): (Vec<_>, Vec<_>) = band.fragments.take().into_iter().unzip();
        let mut outcome = Ok(false);
        if is_whole() {
            let _writing = Raised::by(&self.writing, 1);
            outcome =
                write_direct(&contents, turns, in_whole_blocks(pieces.into_iter().collect())).await;
            self.written.set(self.written.get() + 1);
        }
        band.outcome.set(Some(outcome));
        band.changed.notify();
    }
}
