//! The checksum table, paged through a bounded cache, and the storage that it shares with the map.
//!
//! Entries change in memory, under the lock on their band. Only a settle writes them out.

use std::cell::{Cell, RefCell};
use std::collections::{BTreeSet, VecDeque};
use std::ops::Range;
use std::rc::Rc;

use futures_util::future::try_join_all;
use rustc_hash::FxHashMap;
use smallvec::SmallVec;
use tokio::sync::Mutex;

use super::loss::{Effort, Finding};
use super::map::{FULL, IN_USE, Map, regions_of};
use super::members::Members;
use super::members::Writes;
use super::members::add;
use super::replicas::Replicas;
use super::{IoError, Settings};
use crate::base::buffer::zeros;
use crate::base::task::{Signal, detach};
use crate::base::{BLOCK, BLOCK64};
use crate::format::TableArea;
use crate::format::page::{Entry, Merged, PageId, REGION, REGION_BLOCKS, SECTOR_PAYLOAD, mark};
use crate::journal::Medium;
use crate::raid::{Geometry, Spread};

pub struct Page {
    entries: [Cell<Entry>; REGION_BLOCKS as usize],
    /// It was wanted since the eviction hand last passed.
    used: Cell<bool>,
    /// No copy gave some of its sectors. One may next time, so it is kept only while it is in use
    /// or has changes.
    doubtful: Cell<bool>,
    /// And some copy could not be read. Storing the page would overwrite what may be intact.
    unread: Cell<bool>,
}

impl Page {
    fn new(entry: impl Fn(usize) -> Entry) -> Rc<Self> {
        Rc::new(Self {
            entries: std::array::from_fn(|at| Cell::new(entry(at))),
            used: Cell::new(false),
            doubtful: Cell::new(false),
            unread: Cell::new(false),
        })
    }

    fn has(&self, entry: Entry) -> bool {
        self.entries.iter().any(|held| held.get() == entry)
    }

    fn is_all(&self, entry: Entry) -> bool {
        self.entries.iter().all(|held| held.get() == entry)
    }
}

/// The pages for some addresses, which stay in memory while this lives.
pub struct Entries(SmallVec<[(u64, Rc<Page>); 2]>);

impl Entries {
    fn cell(&self, address: u64) -> Option<&Cell<Entry>> {
        let at = self.0.binary_search_by_key(&(address / REGION), |(region, _)| *region).ok()?;
        Some(&self.0[at].1.entries[(address % REGION / BLOCK64) as usize])
    }

    pub fn get(&self, address: u64) -> Entry {
        self.cell(address).map_or(Entry::HOLE, Cell::get)
    }
}

/// The dirty pages at one moment.
pub struct Snapshot {
    /// Each is kept in the cache until it is written. A region with nothing stored has no payload.
    pages: Vec<(u64, Rc<Page>, Option<Vec<u8>>)>,
    emptied: Vec<Range<u64>>,
}

impl Snapshot {
    pub fn regions(&self) -> impl Iterator<Item = u64> {
        self.pages.iter().map(|(region, ..)| *region)
    }
}

/// What pages are wanted for.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Purpose {
    /// Nothing is done with them that would outlast a passing fault.
    Peek,
    Use,
    Change,
}

#[derive(Clone)]
struct Store {
    area: TableArea,
    replicas: Replicas,
}

pub struct Table {
    members: Rc<Members>,
    pub map: Map,
    /// Where it is read from, then any area that it is moving to. All of them are written.
    stores: RefCell<Vec<Store>>,
    pages: RefCell<FxHashMap<u64, Rc<Page>>>,
    eviction_order: RefCell<VecDeque<u64>>,
    capacity: usize,
    dirty: RefCell<BTreeSet<u64>>,
    /// Regions that were emptied whole since the last snapshot.
    emptied: RefCell<Vec<Range<u64>>>,
    /// Pages being read, and whether what comes back is still wanted.
    loading: RefCell<FxHashMap<u64, bool>>,
    loaded: Signal,
    writes: Cell<u64>,
    storing_map: Mutex<()>,
    pub repairs: Cell<u64>,
    /// Pages that were stored with unknown entries.
    pub losses: Cell<u64>,
}

impl Table {
    pub fn new(members: &Rc<Members>, settings: &Settings) -> Rc<Self> {
        let (area, placement) = {
            let record = members.record();
            (record.table, record.placement)
        };
        let table = Rc::new(Self {
            members: members.clone(),
            map: Map::default(),
            stores: RefCell::default(),
            pages: RefCell::default(),
            eviction_order: RefCell::default(),
            capacity: (settings.table_cache / BLOCK64) as usize,
            dirty: RefCell::default(),
            emptied: RefCell::default(),
            loading: RefCell::default(),
            loaded: Signal::default(),
            writes: Cell::new(0),
            storing_map: Mutex::new(()),
            repairs: Cell::new(0),
            losses: Cell::new(0),
        });
        table.add_store(area, placement);
        table
    }

    /// From now on, also writes to another area.
    pub fn add_store(&self, area: TableArea, placement: Geometry) {
        let replicas = Replicas::new(
            &self.members,
            Spread::for_table(placement),
            area.offset,
            0..area.page_of(area.regions),
        );
        self.stores.borrow_mut().push(Store { area, replicas });
        self.map.resize(area.regions);
    }

    /// Goes back to one area: the newest if the table has `moved` there, else the oldest.
    pub fn keep_one_store(&self, moved: bool) {
        let mut stores = self.stores.borrow_mut();
        if moved {
            stores.reverse();
        }
        stores.truncate(1);
        self.map.resize(stores[0].area.regions);
    }

    async fn read_pages(
        &self,
        pages: impl FnOnce(&TableArea) -> Range<u64>,
    ) -> Result<Vec<Merged>, IoError> {
        let Store { area, replicas } = self.stores.borrow()[0].clone();
        let pages = pages(&area);
        let copies = replicas.read(pages.clone()).await;
        self.members.alive()?;
        Ok(pages
            .zip(copies)
            .map(|(page, copies)| PageId { nonce: area.nonce, page }.merge(&copies))
            .collect())
    }

    /// Reads a page again, if a copy of it was unreadable or none was valid.
    async fn reread(
        &self,
        mut merged: Merged,
        page: impl Fn(&TableArea) -> u64,
        effort: Effort,
    ) -> Result<Merged, IoError> {
        let finding = |merged: &Merged| match (merged.lost.contains(&true), merged.unread) {
            (true, true) => Finding::Unreadable,
            (true, false) => Finding::Wrong,
            // The copy that did not answer could be newer than those that did.
            (_, true) => Finding::Wrong,
            _ => Finding::Whole,
        };
        if finding(&merged) != Finding::Whole {
            let attempt = async || {
                merged = self.read_pages(|area| page(area)..page(area) + 1).await?.remove(0);
                Ok(finding(&merged))
            };
            effort.spend(&self.members, attempt).await?;
        }
        Ok(merged)
    }

    /// Reads the map, and says whether all of it survived.
    pub async fn load_map(&self) -> Result<bool, IoError> {
        let (pages, mut whole) = (self.stores.borrow()[0].area.map_pages(), true);
        for first in (0..pages).step_by(1024) {
            let read = (first..).zip(self.read_pages(|_| first..pages.min(first + 1024)).await?);
            let read =
                read.map(|(page, merged)| self.reread(merged, move |_| page, Effort::Utmost));
            for (page, merged) in (first..).zip(try_join_all(read).await?) {
                whole &= !merged.lost.contains(&true);
                self.map.load_page(page, &merged);
            }
        }
        Ok(whole)
    }

    /// The entries of sorted ranges, for a client's read. Any that cannot be read just now are
    /// unknown, to this caller alone.
    pub async fn peek(self: &Rc<Self>, ranges: &[Range<u64>]) -> Result<Entries, IoError> {
        self.pin(ranges, Purpose::Peek).await
    }

    /// The entries of sorted ranges. Any that are unknown have been shown to be destroyed.
    pub async fn entries(self: &Rc<Self>, ranges: &[Range<u64>]) -> Result<Entries, IoError> {
        self.pin(ranges, Purpose::Use).await
    }

    /// As [`Self::entries`], for use with [`Self::set`].
    pub async fn entries_to_change(
        self: &Rc<Self>,
        ranges: &[Range<u64>],
    ) -> Result<Entries, IoError> {
        self.pin(ranges, Purpose::Change).await
    }

    /// A region's page, if it is in memory and still good.
    fn cached(&self, region: u64) -> Option<Rc<Page>> {
        let page = self.pages.borrow().get(&region).cloned()?;
        let unused = || Rc::strong_count(&page) == 2 && !self.dirty.borrow().contains(&region);
        if page.doubtful.get() && unused() {
            self.pages.borrow_mut().remove(&region);
            self.eviction_order.borrow_mut().retain(|other| *other != region);
            return None;
        }
        Some(page)
    }

    async fn pin(
        self: &Rc<Self>,
        ranges: &[Range<u64>],
        purpose: Purpose,
    ) -> Result<Entries, IoError> {
        let mut wanted: SmallVec<[u64; 4]> = ranges.iter().flat_map(regions_of).collect();
        wanted.dedup();
        let (mut pages, mut fresh) = (SmallVec::new(), Vec::<(u64, Rc<Page>)>::new());
        loop {
            wanted.retain(|&mut region| {
                let in_use = self.map.has(region, IN_USE);
                let own =
                    fresh.iter().find(|(loaded, page)| *loaded == region && page.doubtful.get());
                let page = match self.cached(region).or(own.map(|(_, page)| page.clone())) {
                    Some(page) => page,
                    None if self.map.has(region, FULL) => {
                        self.admit(region, Page::new(|_| Entry::UNCHECKED))
                    }
                    None if in_use => return true,
                    None if purpose == Purpose::Change => {
                        self.admit(region, Page::new(|_| Entry::HOLE))
                    }
                    None => return false,
                };
                page.used.set(true);
                pages.push((region, page));
                false
            });
            if wanted.is_empty() {
                drop(fresh);
                pages.sort_unstable_by_key(|(region, _): &(u64, _)| *region);
                return Ok(Entries(pages));
            }
            let mut unasked = wanted.to_vec();
            unasked.retain(|region| !self.loading.borrow().contains_key(region));
            self.loading.borrow_mut().extend(unasked.iter().map(|&region| (region, true)));
            match unasked.is_empty() {
                true => self.loaded.next().await,
                false => fresh = detach(self.clone().load(unasked, purpose)).await?,
            }
        }
    }

    /// Reads pages into the cache. They stay there while the result lives. One that lacks sectors
    /// goes there only if every effort was made to read them.
    async fn load(
        self: Rc<Self>,
        regions: Vec<u64>,
        purpose: Purpose,
    ) -> Result<Vec<(u64, Rc<Page>)>, IoError> {
        let effort = if purpose == Purpose::Peek { Effort::Brief } else { Effort::Utmost };
        let health = self.members.health();
        let read = async |run: &[u64]| {
            let (first, end) = (run[0], run[0] + run.len() as u64);
            let read = self.read_pages(|area| area.page_of(first)..area.page_of(end)).await?;
            let reread =
                |(region, merged)| self.reread(merged, move |area| area.page_of(region), effort);
            try_join_all((first..).zip(read).map(reread)).await
        };
        let read = try_join_all(regions.chunk_by(|one, next| one + 1 == *next).map(read)).await;
        let wanted: Vec<_> =
            regions.iter().map(|region| self.loading.borrow_mut().remove(region)).collect();
        self.loaded.notify();
        let loaded = regions.into_iter().zip(read?.into_iter().flatten()).zip(wanted);
        let admit = |((region, merged), _): ((u64, Merged), _)| {
            let entry = |at: usize| match merged.lost[4 * at / SECTOR_PAYLOAD] {
                true => Entry::UNKNOWN,
                false => Entry(u32::from_le_bytes(std::array::from_fn(|byte| {
                    merged.payload[4 * at + byte]
                }))),
            };
            let (page, lost) = (Page::new(entry), merged.lost.contains(&true));
            page.doubtful.set(lost);
            page.unread.set(lost && merged.unread);
            if !page.doubtful.get() || effort == Effort::Utmost {
                self.admit(region, page.clone());
            }
            if merged.needs_repair && !lost {
                self.repair(region);
            }
            if self.members.health() != health {
                self.map.set(region, mark::AWAY, true);
            }
            (region, page)
        };
        Ok(loaded.filter(|(_, wanted)| *wanted == Some(true)).map(admit).collect())
    }

    fn admit(&self, region: u64, page: Rc<Page>) -> Rc<Page> {
        let (mut pages, mut order) = (self.pages.borrow_mut(), self.eviction_order.borrow_mut());
        for _ in 0..order.len().min(64) {
            let Some(candidate) =
                (pages.len() >= self.capacity).then(|| order.pop_front()).flatten()
            else {
                break;
            };
            let held = &pages[&candidate];
            if held.used.replace(false)
                || Rc::strong_count(held) > 1
                || self.dirty.borrow().contains(&candidate)
            {
                order.push_back(candidate);
            } else {
                self.map.set(candidate, FULL, held.is_all(Entry::UNCHECKED));
                pages.remove(&candidate);
            }
        }
        self.map.set(region, FULL, false);
        order.push_back(region);
        pages.insert(region, page.clone());
        page
    }

    fn repair(&self, region: u64) {
        if self.dirty.borrow_mut().insert(region) {
            add(&self.repairs, 1);
            self.members.changed.notify();
        }
    }

    pub fn set(&self, entries: &Entries, address: u64, entry: Entry) {
        let cell = entries.cell(address).expect("its page was pinned for changing");
        if cell.replace(entry) != entry || entry != Entry::UNCHECKED {
            self.dirty.borrow_mut().insert(address / REGION);
            self.map.set(address / REGION, IN_USE, true);
        }
    }

    /// Turns a range into holes, reading no page that it covers whole.
    pub async fn make_holes(self: &Rc<Self>, range: Range<u64>) -> Result<(), IoError> {
        let whole = range.start.div_ceil(REGION)..range.end / REGION;
        let head_end = range.end.min(whole.start * REGION);
        let mut edges = vec![range.start..head_end, head_end.max(whole.end * REGION)..range.end];
        edges.retain(|edge| !edge.is_empty());
        let entries = self.entries_to_change(&edges).await?;
        for edge in edges {
            edge.clone()
                .step_by(BLOCK)
                .for_each(|address| self.set(&entries, address, Entry::HOLE));
            let page = self.pages.borrow()[&(edge.start / REGION)].clone();
            // Recovery may find the holes on one copy of the page only.
            self.dirty.borrow_mut().insert(edge.start / REGION);
            self.map.set(edge.start / REGION, IN_USE, !page.is_all(Entry::HOLE));
        }
        for region in whole.clone() {
            self.map.set(region, IN_USE | FULL, false);
            self.loading.borrow_mut().entry(region).and_modify(|wanted| *wanted = false);
            if let Some(page) = self.pages.borrow().get(&region) {
                page.entries.iter().for_each(|entry| entry.set(Entry::HOLE));
            }
        }
        self.emptied.borrow_mut().push(whole);
        Ok(())
    }

    /// Has the pages of a range written again, to every copy, but for those that could not be read.
    pub fn rewrite(&self, entries: &Entries) {
        let read = entries.0.iter().filter(|(_, page)| !page.unread.get());
        self.rewrite_all(&Entries(read.cloned().collect()));
    }

    pub fn rewrite_all(&self, entries: &Entries) {
        let regions = entries.0.iter().map(|(region, _)| *region);
        self.dirty.borrow_mut().extend(regions.filter(|&region| self.map.has(region, IN_USE)));
    }

    /// Writes that blank the pages which [`Self::rewrite`] leaves out. A member that is being
    /// filled needs them, or an older version that it holds would pass for the current one.
    pub fn blanks(&self, entries: &Entries) -> Writes {
        let (mut writes, Store { area, replicas }) = (Writes::new(), &self.stores.borrow()[0]);
        for (region, _) in entries.0.iter().filter(|(_, page)| page.unread.get()) {
            replicas.put(&mut writes, area.page_of(*region), &zeros(BLOCK));
        }
        writes
    }

    /// Looks at the members' copies of these pages, and has the damaged ones written again.
    pub async fn verify(&self, entries: &Entries) -> Result<(), IoError> {
        // Rewriting a page that lacks sectors would destroy copies that may be readable again.
        let known = |page: &Page| !page.doubtful.get();
        for &(region, _) in entries
            .0
            .iter()
            .filter(|(region, page)| self.map.has(*region, mark::ALLOCATED) && known(page))
        {
            let (writes, pages) = (self.writes.get(), |area: &TableArea| {
                area.page_of(region)..area.page_of(region + 1)
            });
            let merged = self.read_pages(pages).await?.remove(0);
            if (merged.needs_repair || merged.lost.contains(&true)) && writes == self.writes.get() {
                self.repair(region);
            }
        }
        Ok(())
    }

    pub fn dirty_pages(&self) -> usize {
        self.dirty.borrow().len()
    }

    pub fn snapshot(&self) -> Snapshot {
        let take = |region: u64| {
            let page = self.pages.borrow()[&region].clone();
            page.unread.set(false);
            add(&self.losses, (page.doubtful.take() && page.has(Entry::UNKNOWN)).into());
            let bytes =
                || page.entries.iter().flat_map(|entry| entry.get().0.to_le_bytes()).collect();
            let payload = self.map.has(region, IN_USE).then(bytes);
            (region, page, payload)
        };
        Snapshot {
            pages: self.dirty.take().into_iter().map(take).collect(),
            emptied: self.emptied.take(),
        }
    }

    /// Makes a snapshot's pages durable, and only then lets the map vouch for them.
    pub async fn store(&self, snapshot: &Snapshot) -> Result<(), IoError> {
        let pages = snapshot
            .pages
            .iter()
            .filter_map(|(region, _, payload)| Some((*region, payload.as_deref()?)));
        self.write_pages(pages, |area, region| {
            (region < area.regions).then(|| area.page_of(region))
        })
        .await?;
        // A region that was emptied and then filled again is among the pages too.
        snapshot
            .emptied
            .iter()
            .cloned()
            .flatten()
            .for_each(|region| self.map.set(region, mark::ALLOCATED, false));
        for (region, _, payload) in &snapshot.pages {
            self.map.set(*region, mark::ALLOCATED, payload.is_some());
        }
        Ok(())
    }

    /// Makes every change to the map so far durable. Concurrent callers share the work.
    pub fn store_map(self: &Rc<Self>) -> impl Future<Output = Result<(), IoError>> + use<> {
        let (table, needed) = (self.clone(), self.map.next_snapshot());
        detach(async move {
            let _turn = table.storing_map.lock().await;
            if table.map.is_durable(needed) {
                return Ok(());
            }
            let (pages, number) = table.map.snapshot();
            let pages = pages.iter().map(|(page, payload)| (*page, &payload[..]));
            table
                .write_pages(pages, |area, page| (page < area.map_pages()).then_some(page))
                .await?;
            table.map.note_durable(number);
            Ok(())
        })
    }

    async fn write_pages(
        &self,
        pages: impl Iterator<Item = (u64, &[u8])>,
        locate: impl Fn(&TableArea, u64) -> Option<u64>,
    ) -> Result<(), IoError> {
        add(&self.writes, 1);
        let (mut writes, version) =
            (Writes::new(), (self.members.record().generation, self.writes.get()));
        for (number, payload) in pages {
            for Store { area, replicas } in self.stores.borrow().iter() {
                if let Some(page) = locate(area, number) {
                    replicas.put(
                        &mut writes,
                        page,
                        &PageId { nonce: area.nonce, page }.encode(payload, version),
                    );
                }
            }
        }
        if writes.is_empty() {
            return Ok(());
        }
        let slots = writes.iter().map(|(place, _)| place.slot).collect();
        self.members.write(writes).await?;
        self.members.flush(slots).await
    }
}
