//! Checksums: the table, the allocation map, and the account of what is damaged.
//!
//! - Entries change in memory, under the lock on their band. Only a settle writes them out.
//! - The map vouches for a page only once that page is durable.
//! - An entry is unknown for good only after every effort was made to read it.
//! - While the record calls the table confirmed, no copy has a checksum for a block that is not stored.

mod copy;
mod damage;
mod glimpse;
mod load;
mod map;
mod pages;
mod runs;
mod store;

use std::cell::{Cell, RefCell};
use std::ops::Range;
use std::rc::Rc;

use rustc_hash::FxHashMap;
use tokio::sync::Mutex;

pub use self::glimpse::glimpse;
use self::map::FULL;
pub use self::map::{IN_USE, Map, regions_of};
pub use self::pages::Entries;
use self::pages::{Page, Pages, Source};
pub use self::runs::LONGEST_RUN;
use self::runs::Runs;
use super::error::IoError;
use super::members::{Members, Progress, Replicas};
use crate::base::BLOCK64;
use crate::base::counter::Counter;
use crate::base::position::{Address, Run};
use crate::base::task::Signal;
use crate::format::TableArea;
use crate::format::page::{Entry, REGION};
use crate::raid::Spans;

pub struct Checksums {
    members: Rc<Members>,
    map: Map,
    /// Where they are read from, then any area that they are moving to. All of them are written.
    stores: RefCell<Vec<(TableArea, Replicas)>>,
    pages: RefCell<Pages>,
    /// Regions that were emptied whole since the last snapshot.
    emptied: RefCell<Vec<Range<u64>>>,
    /// Pages being read, and whether what comes back is still wanted.
    loading: RefCell<FxHashMap<u64, bool>>,
    loaded: Signal,
    runs: RefCell<Runs>,
    writes: Counter,
    storing_map: Mutex<()>,
    /// Fires when a page is found to need writing.
    changed: Signal,
    /// The first generation of the record that lists no damage which has since been mended.
    mended_in: Cell<u64>,
    counts: Counts,
}

#[derive(Default)]
pub struct Counts {
    /// Pages that were wanted and were in memory, and those that had to be read first.
    pub hits: Counter,
    pub misses: Counter,
    pub repaired_pages: Counter,
    /// Pages that were stored with unknown entries.
    pub lost_pages: Counter,
    pub damaged_blocks: Counter,
    /// Times that the list of damaged ranges had no room for one.
    pub list_overflows: Counter,
    /// Times that some copy of a page may have been left old.
    pub doubts: Counter,
}

/// The dirty pages at one moment.
pub struct Snapshot {
    /// Each is kept in the cache until it is written. A region with nothing stored has no payload.
    pages: Vec<(u64, Rc<Page>, Option<Vec<u8>>)>,
    emptied: Vec<Range<u64>>,
    /// The regions whose pages are to be read back.
    vacated: Vec<u64>,
    /// Pages for the journals' copy alone.
    uncopied: Vec<(u64, Vec<u8>)>,
}

impl Snapshot {
    pub fn regions(&self) -> impl Iterator<Item = u64> {
        self.pages.iter().map(|(region, ..)| *region)
    }
}

impl Checksums {
    /// `memory` is for pages of the table, in bytes.
    pub fn new(members: &Rc<Members>, memory: u64) -> Rc<Self> {
        let checksums = Rc::new(Self {
            members: members.clone(),
            map: Map::default(),
            stores: RefCell::default(),
            pages: RefCell::new(Pages::new(memory)),
            emptied: RefCell::default(),
            loading: RefCell::default(),
            loaded: Signal::default(),
            runs: RefCell::default(),
            writes: Counter::default(),
            storing_map: Mutex::new(()),
            changed: Signal::default(),
            mended_in: Cell::default(),
            counts: Counts::default(),
        });
        checksums.add_store(members.record().table, members.record().placement);
        checksums
    }

    pub fn map(&self) -> &Map {
        &self.map
    }

    pub fn counts(&self) -> &Counts {
        &self.counts
    }

    /// The bytes of memory that pages take, and that they may.
    pub fn memory(&self) -> (u64, u64) {
        let pages = self.pages.borrow();
        (pages.len() as u64 * BLOCK64, pages.capacity() as u64 * BLOCK64)
    }

    pub fn next_change(&self) -> impl Future<Output = ()> {
        self.changed.next()
    }

    /// The entry for a block with this CRC.
    pub fn entry_for(&self, crc: u32) -> Entry {
        if self.members.record().checksums { Entry::of(crc) } else { Entry::UNCHECKED }
    }

    /// Whether looking up a range would wait for the members.
    pub fn is_cold(&self, range: &Range<Address>) -> bool {
        regions_of(range).any(|region| self.lacks(region, true))
    }

    pub fn set(&self, entries: &Entries, address: Address, entry: Entry) {
        let cell = entries.cell(address).expect("its page was pinned for changing");
        if cell.get().is_stored() && !entry.is_stored() {
            entries.page(address).inspect(|page| page.vacated.set(true));
        }
        if cell.replace(entry) != entry || (entry.is_stored() && entry != Entry::UNCHECKED) {
            self.pages.borrow_mut().dirty.insert(address.0 / REGION);
            self.map.set(address.0 / REGION, IN_USE, true);
        }
    }

    /// Turns a range into holes, reading no page that it covers whole.
    pub async fn make_holes(self: &Rc<Self>, range: Range<Address>) -> Result<(), IoError> {
        self.clear_damage(range.clone());
        let whole = range.start.round_up(REGION)..range.end.round_down(REGION);
        let head_end = range.end.min(whole.start);
        let mut edges = vec![range.start..head_end, head_end.max(whole.end)..range.end];
        edges.retain(|edge| !edge.is_empty());
        let entries = self.entries_to_change(&edges).await?;
        for edge in edges {
            edge.steps(BLOCK64).for_each(|address| self.set(&entries, address, Entry::HOLE));
            let (region, mut pages) = (edge.start.0 / REGION, self.pages.borrow_mut());
            // Recovery may find the holes on one copy of the page only.
            pages.dirty.insert(region);
            self.map.set(
                region,
                IN_USE,
                pages.get(region).is_some_and(|it| !it.is_all(Entry::HOLE)),
            );
        }
        for region in regions_of(&whole) {
            self.map.set(region, IN_USE | FULL, false);
            self.loading.borrow_mut().entry(region).and_modify(|wanted| *wanted = false);
            self.pages.borrow().get(region).inspect(|page| page.fill(Entry::HOLE));
        }
        self.emptied.borrow_mut().push(regions_of(&whole));
        Ok(())
    }

    /// Has the pages of a range written again, to every copy, but for those that could not be read.
    pub fn rewrite(&self, entries: &Entries) {
        self.rewrite_regions(entries.regions(|source| source != Source::Unread));
    }

    pub fn rewrite_all(&self, entries: &Entries) {
        self.rewrite_regions(entries.regions(|_| true));
    }

    fn rewrite_regions(&self, regions: impl Iterator<Item = u64>) {
        regions.filter(|&region| self.map.has(region, IN_USE)).for_each(|it| _ = self.outdate(it));
    }

    /// Notes that some copy of a page in use may be old, and says whether that is news.
    fn outdate(&self, region: u64) -> bool {
        let mut pages = self.pages.borrow_mut();
        pages.get(region).inspect(|page| page.vacated.set(true));
        pages.dirty.insert(region)
    }

    /// Notes that some copy of a page may be old. Until a scrub has compared them, only all copies
    /// together are believed.
    pub fn doubt(&self) {
        self.counts.doubts.add(1);
        self.members.note(Progress::TableConfirmed(false));
    }

    /// Ends a scrub of the whole table, at whose start the count of `doubts` was read.
    pub fn confirm(&self, doubts: u64) {
        if self.counts.doubts.get() == doubts {
            self.members.note(Progress::TableConfirmed(true));
        }
    }

    /// Has all of the map written again.
    pub fn rewrite_map(&self) {
        self.map.touch_all();
    }

    pub fn dirty_pages(&self) -> usize {
        self.pages.borrow().dirty.len()
    }

    /// Whether a settle would write any page.
    pub fn has_pages_to_store(&self) -> bool {
        self.dirty_pages() > 0 || !self.pages.borrow().uncopied.is_empty()
    }

    /// The blocks that are not holes, among the first of `range`, and how far that looked.
    pub async fn written_blocks(
        self: &Rc<Self>,
        range: Range<Address>,
    ) -> Result<(Spans<Address>, Address), IoError> {
        let (mut written, mut reached) = (Spans::default(), range.start);
        for _ in 0..16 {
            let Some(run) = self.map.first_run(reached..range.end, IN_USE, 64 * REGION) else {
                return Ok((written, range.end));
            };
            let entries = self.peek(std::slice::from_ref(&run)).await?;
            let blocks = run.steps(BLOCK64).filter(|&address| entries.get(address) != Entry::HOLE);
            blocks.for_each(|address| written.push(address.block()));
            reached = run.end;
        }
        Ok((written, reached))
    }
}
