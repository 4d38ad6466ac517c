//! The table's pages in memory: a bounded cache that never drops one that is in use or has changes.

use std::cell::Cell;
use std::collections::{BTreeSet, VecDeque};
use std::rc::Rc;

use rustc_hash::FxHashMap;
use smallvec::SmallVec;

use crate::base::BLOCK64;
use crate::base::position::Address;
use crate::format::page::{Entry, Merged, REGION, REGION_BLOCKS, SECTOR_PAYLOAD};
use crate::raid::SlotSet;

pub(super) struct Page {
    entries: [Cell<Entry>; REGION_BLOCKS as usize],
    /// It was wanted since the eviction hand last passed.
    used: Cell<bool>,
    pub source: Cell<Source>,
    /// Some copy of it may give a checksum for a block that is no longer stored.
    pub vacated: Cell<bool>,
}

/// How a page came from the members. One that lacks sectors may get them next time, so it is kept
/// only while it is in use or has changes.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Source {
    Whole,
    /// Every copy was read, and none has some of its sectors.
    Destroyed,
    /// Some copy could not be read. Storing the page would overwrite what may be intact.
    Unread,
    /// Only the copies on these slots were read. It serves [glimpses](super::glimpse) alone.
    Glimpsed(SlotSet),
}

impl Page {
    pub fn of(entry: impl Fn(usize) -> Entry) -> Rc<Self> {
        let entries = std::array::from_fn(|at| Cell::new(entry(at)));
        let (used, vacated) = Default::default();
        Rc::new(Self { entries, used, source: Cell::new(Source::Whole), vacated })
    }

    /// Only its first so many blocks lie `inside` the array. The others are holes, whatever it says.
    pub fn decode(merged: &Merged, inside: u64) -> Rc<Self> {
        let page = Self::of(|at| match merged.lacks(4 * at / SECTOR_PAYLOAD) {
            _ if at as u64 >= inside => Entry::HOLE,
            true => Entry::UNKNOWN,
            false => {
                Entry(u32::from_le_bytes(std::array::from_fn(|byte| merged.payload[4 * at + byte])))
            }
        });
        if !merged.is_whole() {
            page.source.set(if merged.unread { Source::Unread } else { Source::Destroyed });
        }
        page
    }

    pub fn encode(&self) -> Vec<u8> {
        self.entries.iter().flat_map(|entry| entry.get().0.to_le_bytes()).collect()
    }

    pub fn is_whole(&self) -> bool {
        self.source.get() == Source::Whole
    }

    pub fn is_glimpsed(&self) -> bool {
        matches!(self.source.get(), Source::Glimpsed(_))
    }

    pub fn stores_all(&self) -> bool {
        self.entries.iter().all(|held| held.get().is_stored())
    }

    pub fn has(&self, entry: Entry) -> bool {
        self.entries.iter().any(|held| held.get() == entry)
    }

    pub fn is_all(&self, entry: Entry) -> bool {
        self.entries.iter().all(|held| held.get() == entry)
    }

    pub fn fill(&self, entry: Entry) {
        self.entries.iter().for_each(|held| held.set(entry));
        self.vacated.set(true);
    }
}

/// The pages for some addresses, which stay in memory while this lives.
pub struct Entries(pub(super) SmallVec<[(u64, Rc<Page>); 2]>);

impl Entries {
    pub(super) fn cell(&self, address: Address) -> Option<&Cell<Entry>> {
        Some(&self.page(address)?.entries[(address.0 % REGION / BLOCK64) as usize])
    }

    pub(super) fn page(&self, Address(address): Address) -> Option<&Page> {
        let at = self.0.binary_search_by_key(&(address / REGION), |(region, _)| *region).ok()?;
        Some(&self.0[at].1)
    }

    pub fn get(&self, address: Address) -> Entry {
        self.cell(address).map_or(Entry::HOLE, Cell::get)
    }

    /// The regions whose pages came from the members in a way that is `wanted`.
    pub(super) fn regions(&self, wanted: impl Fn(Source) -> bool) -> impl Iterator<Item = u64> {
        self.0.iter().filter(move |(_, page)| wanted(page.source.get())).map(|(region, _)| *region)
    }
}

pub(super) struct Pages {
    all: FxHashMap<u64, Rc<Page>>,
    eviction_order: VecDeque<u64>,
    capacity: usize,
    pub dirty: BTreeSet<u64>,
    /// Those that the journals' copy lacks. It gets them if they are still here at a settle.
    pub uncopied: BTreeSet<u64>,
}

impl Pages {
    pub fn new(bytes: u64) -> Self {
        let (all, eviction_order, dirty, uncopied) = Default::default();
        Self { all, eviction_order, capacity: (bytes / BLOCK64) as usize, dirty, uncopied }
    }

    pub fn len(&self) -> usize {
        self.all.len()
    }

    /// The most pages to read ahead of one stream.
    pub fn longest_run(&self) -> usize {
        self.capacity / 8
    }

    pub fn capacity(&self) -> usize {
        self.capacity
    }

    pub fn get(&self, region: u64) -> Option<&Rc<Page>> {
        self.all.get(&region)
    }

    fn is_needed(&self, region: u64) -> bool {
        Rc::strong_count(&self.all[&region]) > 1 || self.dirty.contains(&region)
    }

    /// A region's page for use, if it is here and still good.
    pub fn take_up(&mut self, region: u64) -> Option<Rc<Page>> {
        let page = self.get(region).filter(|page| !page.is_glimpsed())?;
        if !page.is_whole() && !self.is_needed(region) {
            self.all.remove(&region);
            self.eviction_order.retain(|other| *other != region);
        }
        self.touch(region)
    }

    /// A region's page, however it came.
    pub fn touch(&self, region: u64) -> Option<Rc<Page>> {
        self.get(region).cloned().inspect(|page| page.used.set(true))
    }

    /// Adds a page, and shows `evicted` those that make way for it.
    pub fn admit(&mut self, region: u64, page: Rc<Page>, evicted: impl Fn(u64, &Page)) {
        if let Some(held) = self.all.get_mut(&region) {
            assert!(held.is_glimpsed(), "a region has one page");
            return *held = page;
        }
        for _ in 0..self.eviction_order.len().min(64) {
            let crowded = self.all.len() >= self.capacity;
            let Some(candidate) = crowded.then(|| self.eviction_order.pop_front()).flatten() else {
                break;
            };
            if self.all[&candidate].used.replace(false) || self.is_needed(candidate) {
                self.eviction_order.push_back(candidate);
            } else if let Some(page) = self.all.remove(&candidate) {
                self.uncopied.remove(&candidate);
                evicted(candidate, &page);
            }
        }
        self.eviction_order.push_back(region);
        self.all.insert(region, page);
    }
}
