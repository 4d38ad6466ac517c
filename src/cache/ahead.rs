//! Read-ahead: following sequential streams, and fetching what they will want next.
//!
//! A read that starts where an earlier one ended continues its stream, so random reads start
//! none. A stream's depth doubles with each fetch, up to its share of a budget that halves when
//! fetched data goes unused.
//!
//! Depth and long bursts are for members that seek. A very fast stream is held back by memory
//! instead, so it gets a window that stays in the processor's cache, topped up a fetch at a time.

use std::cell::{Cell, OnceCell};
use std::collections::{BTreeMap, VecDeque};
use std::ops::Range;
use std::rc::Rc;
use std::time::Duration;

use rustc_hash::FxHashMap;
use smallvec::SmallVec;
use tokio::time::Instant;

use super::counters::Counters;
use super::settings::CacheSettings;
use crate::base::pieces::Pieces;
use crate::base::position::{Address, Run};
use crate::base::task::Signal;
use crate::base::tuning::{GREATEST_DEPTH, LONGEST_FETCH};
use crate::base::{BLOCK64, GIB, KIB, MIB};

/// The same for all streams together, so that they leave room for other blocks.
const GREATEST_BUDGET: u64 = 64 * MIB;
/// Reads whose ends are remembered. It bounds the streams that can be followed at once.
const REMEMBERED: usize = 512;
const FIRST_DEPTH: u64 = 128 * KIB;
/// The bytes a second from which a stream is fast, and its depth while it stays so.
const FAST: f64 = (2 * GIB) as f64;
const FAST_DEPTH: u64 = 8 * MIB;
/// How far ahead of that pace, or behind it, a stream is remembered to be.
const PACE_MEMORY: Duration = Duration::from_millis(50);

#[derive(Default)]
pub struct ReadAhead {
    /// By the address at which each is expected to go on.
    streams: FxHashMap<Address, Stream>,
    /// Their keys, the oldest first, each with the number of the read that made it.
    history: VecDeque<(Address, u64)>,
    reads: u64,
    /// How many of the streams fetch ahead.
    active: u64,
    /// By the address at which each starts. They do not overlap.
    fetches: BTreeMap<Address, Rc<Prefetch>>,
    bytes: u64,
    /// The budget is halved this many times.
    caution: u32,
}

#[derive(Clone, Copy, Default)]
struct Stream {
    /// Bytes read so far.
    run: u64,
    /// Where its fetches end, and how far ahead they are kept. Both are 0 until it has some.
    fetched_to: Address,
    depth: u64,
    latest_read: u64,
    /// When a stream that is only just fast would have read as much.
    paced_to: Option<Instant>,
}

impl Stream {
    /// Takes note of a read, and says whether the stream has lately been fast.
    fn keeps_pace(&mut self, length: u64) -> bool {
        let now = Instant::now();
        let earliest = now.checked_sub(PACE_MEMORY).unwrap_or(now);
        let paced_to = self.paced_to.unwrap_or(now).clamp(earliest, now + PACE_MEMORY);
        self.paced_to = Some(paced_to + Duration::from_secs_f64(length as f64 / FAST));
        paced_to > now
    }
}

pub struct Prefetch {
    pub range: Range<Address>,
    result: OnceCell<Option<Pieces<Address>>>,
    arrived: Signal,
    claimed: Cell<u64>,
    /// The members may have changed since it was read.
    outdated: Cell<bool>,
    /// They have changed before this address.
    current_from: Cell<Address>,
    started_at_read: u64,
}

impl Prefetch {
    /// `None` if it could not be read.
    pub fn deliver(&self, pieces: Option<Pieces<Address>>) {
        self.result.get_or_init(|| pieces);
        self.arrived.notify();
    }

    pub async fn result(&self) -> Option<&Pieces<Address>> {
        self.arrived.when(|| self.result.get().is_some()).await;
        self.result.get()?.as_ref()
    }

    /// The part of its range that no write has overtaken.
    pub fn usable(&self) -> Range<Address> {
        self.current_from.get().max(self.range.start)..self.range.end
    }

    /// Whether all of these blocks have arrived.
    pub fn holds(&self, blocks: &Range<Address>) -> bool {
        let covers = self.usable().start <= blocks.start && blocks.end <= self.range.end;
        covers && self.result.get().is_some_and(Option::is_some)
    }

    pub fn is_current(&self) -> bool {
        !self.outdated.get()
    }

    fn length(&self) -> u64 {
        self.range.length()
    }
}

impl ReadAhead {
    pub fn blocks(&self) -> usize {
        (self.bytes / BLOCK64) as usize
    }

    pub fn overlapping(&self, range: &Range<Address>) -> SmallVec<[Rc<Prefetch>; 2]> {
        let before_end = self.fetches.range(..range.end).rev().map(|(_, fetch)| fetch);
        before_end.take_while(|fetch| fetch.range.end > range.start).cloned().collect()
    }

    /// The fetches that cover any of these bytes, which count as used.
    pub fn claim(&mut self, range: &Range<Address>) -> SmallVec<[Rc<Prefetch>; 2]> {
        let fetches = self.overlapping(range);
        for fetch in &fetches {
            let reached = range.end.min(fetch.range.end) - fetch.range.start;
            fetch.claimed.set(fetch.claimed.get().max(reached));
        }
        fetches
    }

    /// Lets go of the fetches behind a stream that are used up, once no reader waits for them.
    fn release(&mut self, counters: &Counters) {
        let is_spent = |fetch: &&Rc<Prefetch>| {
            fetch.claimed.get() == fetch.length() && Rc::strong_count(fetch) == 1
        };
        let spent: SmallVec<[Address; 4]> =
            self.fetches.values().filter(is_spent).map(|fetch| fetch.range.start).collect();
        self.caution = self.caution.saturating_sub(spent.len() as u32);
        spent.into_iter().for_each(|start| self.remove(start, counters));
    }

    fn remove(&mut self, start: Address, counters: &Counters) {
        if let Some(fetch) = self.fetches.remove(&start) {
            // From now on no write would find it.
            fetch.outdated.set(true);
            self.bytes -= fetch.length();
            counters.ahead_wasted.add(fetch.length() - fetch.claimed.get());
        }
    }

    /// Drops what was fetched of a range of blocks. What lies past it in the same fetch stays.
    pub fn forget(&mut self, range: &Range<Address>, counters: &Counters) {
        for fetch in self.overlapping(range) {
            match range.end < fetch.range.end {
                true => fetch.current_from.set(fetch.current_from.get().max(range.end)),
                false => self.remove(fetch.range.start, counters),
            }
        }
    }

    fn remember(&mut self, next: Address, mut stream: Stream, counters: &Counters) {
        self.reads += 1;
        stream.latest_read = self.reads;
        self.active += u64::from(stream.depth > 0);
        self.active -=
            u64::from(self.streams.insert(next, stream).is_some_and(|other| other.depth > 0));
        self.history.push_back((next, self.reads));
        if self.history.len() > REMEMBERED
            && let Some((next, read)) = self.history.pop_front()
            && self.streams.get(&next).is_some_and(|stream| stream.latest_read == read)
            && let Some(ended) = self.take_stream(next).filter(|stream| stream.fetched_to > next)
        {
            self.forget(&(next..ended.fetched_to), counters);
            self.caution = (self.caution + 1).min(6);
        }
    }

    fn take_stream(&mut self, next: Address) -> Option<Stream> {
        self.streams.remove(&next).inspect(|stream| self.active -= u64::from(stream.depth > 0))
    }

    /// Makes room for a fetch by dropping ones that their streams have long passed by.
    fn has_room(&mut self, length: u64, budget: u64, counters: &Counters) -> bool {
        self.release(counters);
        while self.bytes + length > budget {
            let oldest = self.fetches.values().min_by_key(|fetch| fetch.started_at_read);
            let patience = REMEMBERED as u64 + budget / BLOCK64;
            match oldest.filter(|fetch| self.reads - fetch.started_at_read > patience) {
                Some(fetch) => self.remove(fetch.range.start, counters),
                None => return false,
            }
        }
        true
    }

    /// Takes note of a read in an array that ends at `end`. Returns how many bytes its stream has
    /// read, and the fetches to start.
    pub fn follow(
        &mut self,
        range: &Range<Address>,
        end: Address,
        settings: &CacheSettings,
        cached: impl Fn(Address) -> bool,
        counters: &Counters,
    ) -> (u64, Vec<Rc<Prefetch>>) {
        let (mut stream, length) =
            (self.take_stream(range.start).unwrap_or_default(), range.length());
        // Two reads in a row may be chance, or one request that was cut in two.
        let sequential = stream.run > length || stream.depth > 0;
        stream.run += length;
        let (next, mut fetches) = (range.end.round_up(BLOCK64), Vec::new());
        let fast = sequential && stream.keeps_pace(length) && stream.depth >= LONGEST_FETCH;
        let runs_low = 2 * (stream.fetched_to.max(next) - next) <= stream.depth;
        if settings.read_ahead && sequential && (runs_low || fast) {
            let budget = (settings.size / 2).min(GREATEST_BUDGET);
            let share = ((budget >> self.caution) / (2 * (self.active + 1)))
                .clamp(4 * BLOCK64, if fast { FAST_DEPTH } else { GREATEST_DEPTH });
            // A power of two, so that fetches line up with stripe units.
            stream.depth =
                1 << (2 * stream.depth).max(FIRST_DEPTH).max(2 * length).min(share).ilog2();
            let (step, goal) = (stream.depth.min(LONGEST_FETCH), end.min(next + stream.depth));
            stream.fetched_to = stream.fetched_to.max(next);
            while stream.fetched_to < goal {
                let fetch = stream.fetched_to..end.min((stream.fetched_to + 1).round_up(step));
                if !self.has_room(fetch.length(), budget, counters) {
                    break;
                }
                stream.fetched_to = fetch.end;
                if self.overlapping(&fetch).is_empty()
                    && !(cached(fetch.start) && cached(fetch.end.back(BLOCK64)))
                {
                    fetches.push(self.add(fetch, counters));
                }
            }
        }
        self.remember(range.end, stream, counters);
        (stream.run, fetches)
    }

    fn add(&mut self, range: Range<Address>, counters: &Counters) -> Rc<Prefetch> {
        let (result, arrived, claimed, outdated, current_from) = Default::default();
        let fetch = Rc::new(Prefetch {
            range,
            result,
            arrived,
            claimed,
            outdated,
            current_from,
            started_at_read: self.reads,
        });
        self.bytes += fetch.length();
        self.fetches.insert(fetch.range.start, fetch.clone());
        counters.ahead.add(fetch.length());
        fetch
    }
}
