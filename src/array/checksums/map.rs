//! The allocation map: a few marks for each region, all held in memory.

use std::cell::{Cell, RefCell};
use std::collections::{BTreeMap, BTreeSet};
use std::ops::Range;
use std::time::Duration;

use tokio::time::Instant;

use crate::base::position::Address;
use crate::format::page::{Merged, PAYLOAD, REGION, REGIONS_PER_MAP_PAGE, SECTOR_PAYLOAD, mark};

/// How many regions are marked ahead of a stream, so that it seldom waits for the map.
const STREAM_LEAD: u64 = 64;

/// In memory only: the region has stored blocks now. [`mark::ALLOCATED`] follows it once the
/// region's table page is durable.
pub const IN_USE: u8 = 16;
/// In memory only: its table page, not cached, says that every block is stored and unchecked.
pub(super) const FULL: u8 = 32;

/// The regions that are marked ahead of a stream that has used up its first lead.
const LONG_STREAM_LEAD: u64 = 4 * STREAM_LEAD;

/// The regions that hold any of a range of addresses.
pub fn regions_of(range: &Range<Address>) -> Range<u64> {
    range.start.0 / REGION..range.end.0.div_ceil(REGION)
}

pub fn addresses_of(regions: Range<u64>) -> Range<Address> {
    Address::range(regions.start * REGION..regions.end * REGION)
}

#[derive(Default)]
pub struct Map {
    marks: RefCell<Vec<u8>>,
    /// Pages that differ from what is on the members.
    changed: RefCell<BTreeSet<u64>>,
    /// Counts the snapshots taken of changed pages, and those that are durable.
    snapshots: Cell<u64>,
    durable: Cell<u64>,
    intents: RefCell<BTreeMap<u64, Intent>>,
    any_away: Cell<bool>,
}

struct Intent {
    /// The snapshot that makes it durable.
    snapshot: u64,
    used: Instant,
}

impl Map {
    pub(super) fn resize(&self, regions: u64) {
        self.marks.borrow_mut().resize(regions as usize, 0);
    }

    pub fn regions(&self) -> u64 {
        self.marks.borrow().len() as u64
    }

    /// Takes in a page from the members. Regions whose marks are lost get all but the intent.
    pub(super) fn load_page(&self, page: u64, merged: &Merged) {
        let mut marks = self.marks.borrow_mut();
        for (index, sector) in merged.payload.chunks_exact(SECTOR_PAYLOAD).enumerate() {
            if !merged.lacks(index) && sector == [0; SECTOR_PAYLOAD] {
                continue;
            }
            let first = page * REGIONS_PER_MAP_PAGE + (2 * index * SECTOR_PAYLOAD) as u64;
            let stored = sector.iter().flat_map(|byte| [byte & mark::ALL, byte >> 4 & mark::ALL]);
            for (region, stored) in (first..marks.len() as u64).zip(stored) {
                let stored =
                    if merged.lacks(index) { mark::ALLOCATED | mark::AWAY } else { stored };
                marks[region as usize] =
                    stored | if stored & mark::ALLOCATED != 0 { IN_USE } else { 0 };
                self.any_away.set(self.any_away.get() || stored & mark::AWAY != 0);
                if stored & mark::INTENT != 0 {
                    self.intents
                        .borrow_mut()
                        .insert(region, Intent { snapshot: 0, used: Instant::now() });
                }
            }
        }
        if merged.needs_repair || !merged.is_whole() {
            self.changed.borrow_mut().insert(page);
        }
    }

    /// Whether a region has any of these marks.
    pub(super) fn has(&self, region: u64, marks: u8) -> bool {
        self.marks.borrow().get(region as usize).is_some_and(|held| held & marks != 0)
    }

    pub(super) fn set(&self, region: u64, marks: u8, on: bool) {
        if let Some(held) = self.marks.borrow_mut().get_mut(region as usize) {
            let before = std::mem::replace(held, if on { *held | marks } else { *held & !marks });
            if (before ^ *held) & mark::ALL != 0 {
                self.changed.borrow_mut().insert(region / REGIONS_PER_MAP_PAGE);
            }
        }
        self.any_away.set(self.any_away.get() || (on && marks & mark::AWAY != 0));
    }

    /// The marks of the regions in a range.
    fn with_marks<T>(&self, regions: Range<u64>, look: impl FnOnce(&[u8]) -> T) -> T {
        let marks = self.marks.borrow();
        let end = marks.len().min(regions.end as usize);
        look(&marks[end.min(regions.start as usize)..end])
    }

    /// The first run of addresses within `range` whose regions have all of these marks, cut to
    /// about `most` bytes.
    pub fn first_run(&self, range: Range<Address>, marks: u8, most: u64) -> Option<Range<Address>> {
        let regions = regions_of(&range);
        self.with_marks(regions.clone(), |held| {
            let skipped = held.iter().position(|held| held & marks == marks)?;
            let within_reach = held[skipped..].iter().take((most / REGION) as usize + 2);
            let length = within_reach.take_while(|held| *held & marks == marks).count();
            let first = regions.start + skipped as u64;
            let run = addresses_of(first..first + length as u64);
            let start = range.start.max(run.start);
            let end = range.end.min(run.end).min(start + most);
            (start < end).then_some(start..end)
        })
    }

    /// As [`Self::first_run`], from the other end.
    pub fn last_run(&self, range: Range<Address>, marks: u8, most: u64) -> Option<Range<Address>> {
        let regions = regions_of(&range);
        self.with_marks(regions.clone(), |held| {
            let kept = held.iter().rposition(|held| held & marks == marks)? + 1;
            let within_reach = held[..kept].iter().rev().take((most / REGION) as usize + 2);
            let length = within_reach.take_while(|held| *held & marks == marks).count();
            let last = regions.start + kept as u64;
            let run = addresses_of(last - length as u64..last);
            let end = range.end.min(run.end);
            let start = range.start.max(run.start).max(end.back(most));
            (start < end).then_some(start..end)
        })
    }

    /// The bytes of a range that lie in regions with all of these marks.
    pub fn marked_bytes(&self, range: Range<Address>, marks: u8) -> u64 {
        let count = |held: &[u8]| held.iter().filter(|held| *held & marks == marks).count() as u64;
        let first = range.start.round_up(REGION).min(range.end);
        let last = range.end.round_down(REGION).max(first);
        let bytes = |part: Range<Address>| {
            (self.with_marks(regions_of(&part), count) * REGION)
                .min(part.end - part.start.min(part.end))
        };
        [range.start..first, first..last, last..range.end].into_iter().map(bytes).sum()
    }

    /// Whether any region of a range of addresses has any of these marks.
    pub fn any(&self, range: &Range<Address>, marks: u8) -> bool {
        self.with_marks(regions_of(range), |held| held.iter().any(|held| held & marks != 0))
    }

    /// Has a member that left while it was reading a range get all of that range again when it
    /// returns. A bad sector may be why it left, and rewriting is what mends one.
    pub fn suspect(&self, ranges: &[Range<Address>]) {
        self.mark_away(ranges.iter().flat_map(regions_of));
    }

    pub fn mark_away(&self, regions: impl Iterator<Item = u64>) {
        regions.for_each(|region| self.set(region, mark::AWAY, true));
    }

    pub fn clear_away(&self) {
        if self.any_away.replace(false) {
            (0..self.regions()).for_each(|region| self.set(region, mark::AWAY, false));
        }
    }

    /// Marks an intent to write in a range, and ahead of it if it continues a stream. Says whether
    /// its own marks are durable already.
    pub fn intend(&self, range: &Range<Address>) -> bool {
        let regions = regions_of(range);
        if regions.clone().any(|region| !self.has(region, mark::INTENT)) {
            let behind = (0..regions.start).rev().take(STREAM_LEAD as usize);
            let behind = behind.take_while(|&region| self.has(region, mark::INTENT)).count() as u64;
            let lead = match behind {
                0 => 0,
                STREAM_LEAD => LONG_STREAM_LEAD,
                _ => STREAM_LEAD,
            };
            // Recovery would take damage under a mark for a torn write.
            let ahead = regions.end..(regions.end + lead).min(self.regions());
            self.mark_intents(ahead.filter(|&region| !self.has(region, mark::DAMAGED)));
        }
        self.intend_exactly(range)
    }

    /// As [`Self::intend`], with nothing ahead.
    pub fn intend_exactly(&self, range: &Range<Address>) -> bool {
        self.mark_intents(regions_of(range))
    }

    fn mark_intents(&self, regions: impl Iterator<Item = u64>) -> bool {
        let (mut intents, mut durable, now) = (self.intents.borrow_mut(), true, Instant::now());
        for region in regions {
            let intent = intents.entry(region).or_insert_with(|| {
                self.set(region, mark::INTENT, true);
                Intent { snapshot: self.next_snapshot(), used: now }
            });
            intent.used = now;
            durable &= self.is_durable(intent.snapshot);
        }
        durable
    }

    /// The regions with data that a direct write may have been overwriting.
    pub fn intents(&self) -> Vec<Range<Address>> {
        // A hole stays one until the table says otherwise, whatever was written under it.
        let in_use = |region: &&u64| self.has(**region, IN_USE);
        self.intents.borrow().keys().filter(in_use).map(|&it| addresses_of(it..it + 1)).collect()
    }

    /// Clears the intents that have gone unused for `idle` and are not `needed`.
    pub fn clear_intents(&self, idle: Duration, needed: impl Fn(Range<Address>) -> bool) {
        self.intents.borrow_mut().retain(|&region, intent| {
            let keep = intent.used.elapsed() < idle || needed(addresses_of(region..region + 1));
            self.set(region, mark::INTENT, keep);
            keep
        });
    }

    pub fn has_intents(&self) -> bool {
        !self.intents.borrow().is_empty()
    }

    pub fn is_at_rest(&self) -> bool {
        !self.has_intents() && self.changed.borrow().is_empty()
    }

    /// Has every page written again.
    pub(super) fn touch_all(&self) {
        self.changed.borrow_mut().extend(0..self.regions().div_ceil(REGIONS_PER_MAP_PAGE));
    }

    /// The payloads of the changed pages, and the number to pass to [`Self::note_durable`].
    pub(super) fn snapshot(&self) -> (Vec<(u64, Vec<u8>)>, u64) {
        let encode = |page: u64| {
            let mut payload = vec![0; PAYLOAD];
            self.with_marks(
                page * REGIONS_PER_MAP_PAGE..(page + 1) * REGIONS_PER_MAP_PAGE,
                |marks| {
                    for (byte, pair) in payload.iter_mut().zip(marks.chunks(2)) {
                        *byte = pair[0] & mark::ALL
                            | pair.get(1).map_or(0, |high| (high & mark::ALL) << 4);
                    }
                },
            );
            (page, payload)
        };
        self.snapshots.set(self.snapshots.get() + 1);
        (self.changed.take().into_iter().map(encode).collect(), self.snapshots.get())
    }

    pub(super) fn next_snapshot(&self) -> u64 {
        self.snapshots.get() + 1
    }

    pub(super) fn is_durable(&self, snapshot: u64) -> bool {
        snapshot <= self.durable.get()
    }

    pub(super) fn note_durable(&self, snapshot: u64) {
        self.durable.set(snapshot);
    }
}
