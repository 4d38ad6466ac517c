//! Writing the map and the table's pages to the members.

use std::rc::Rc;

use futures_util::FutureExt;
use futures_util::future::{OptionFuture, try_join, try_join_all};

use super::copy::JournalCopy;
use super::map::IN_USE;
use super::pages::{Entries, Source};
use super::{Checksums, Snapshot};
use crate::array::error::IoError;
use crate::array::members::{Replicas, Writes};
use crate::base::BLOCK;
use crate::base::buffer::zeros;
use crate::base::task::detach;
use crate::format::TableArea;
use crate::format::page::{Entry, PageId, mark};
use crate::raid::{Geometry, Spread};

/// How often a page is written again if a copy does not read back.
const MOST_REWRITES: u32 = 2;

impl Checksums {
    /// From now on, also writes to another area. No settle may be under way.
    pub fn add_store(&self, area: TableArea, placement: Geometry) {
        let (spread, blocks) = (Spread::for_table(placement), 0..area.page_of(area.regions));
        let replicas = Replicas::new(&self.members, spread, area.offset, blocks);
        self.stores.borrow_mut().push((area, replicas));
        self.map.resize(area.regions);
    }

    /// Goes back to one area: the newest if the table has `moved` there, else the oldest.
    pub fn keep_one_store(&self, moved: bool) {
        let mut stores = self.stores.borrow_mut();
        if moved {
            stores.reverse();
        }
        stores.truncate(1);
        self.map.resize(stores[0].0.regions);
    }

    /// Writes that blank the pages which [`Self::rewrite`] leaves out. A member that is being
    /// filled needs them, or an older version that it holds would pass for the current one.
    pub fn blanks(&self, entries: &Entries) -> Writes {
        let (mut writes, (area, replicas)) = (Writes::new(), &self.stores.borrow()[0]);
        for region in entries.regions(|source| source == Source::Unread) {
            replicas.put(&mut writes, area.page_of(region), &zeros(BLOCK));
        }
        writes
    }

    pub fn snapshot(&self) -> Snapshot {
        let dirty = std::mem::take(&mut self.pages.borrow_mut().dirty);
        let (mut uncopied, mut vacated) =
            (std::mem::take(&mut self.pages.borrow_mut().uncopied), Vec::new());
        let take = |region: u64| {
            let page = self.pages.borrow().get(region).expect("a dirty page stays").clone();
            let lacked = page.source.replace(Source::Whole) != Source::Whole;
            self.counts.lost_pages.add((lacked && page.has(Entry::UNKNOWN)).into());
            let payload = self.map.has(region, IN_USE).then(|| page.encode());
            if payload.is_some() && page.vacated.take() && !page.stores_all() {
                vacated.push(region);
            }
            uncopied.remove(&region);
            (region, page, payload)
        };
        let (pages, cached) = (dirty.into_iter().map(take).collect(), self.pages.borrow());
        let encode = |region| {
            let page =
                cached.get(region).filter(|it| it.is_whole() && self.map.has(region, IN_USE));
            Some((region, page?.encode()))
        };
        let uncopied = uncopied.into_iter().filter_map(encode).collect();
        Snapshot { pages, emptied: self.emptied.take(), vacated, uncopied }
    }

    /// Makes a snapshot's pages durable, and only then lets the map vouch for them.
    pub async fn store(&self, snapshot: &Snapshot) -> Result<(), IoError> {
        let pages = snapshot.pages.iter();
        let pages = pages.filter_map(|(region, _, payload)| Some((*region, payload.as_deref()?)));
        let (mut pages, copy) = (pages.collect::<Vec<_>>(), JournalCopy::of(&self.members));
        let uncopied = snapshot.uncopied.iter().map(|(region, payload)| (*region, &payload[..]));
        let copied = copy.as_ref().map(|copy| copy.store(pages.iter().copied().chain(uncopied)));
        let copied = OptionFuture::from(copied).map(Option::transpose);
        try_join(self.write_regions(&pages), copied).await?;
        pages.retain(|(region, _)| snapshot.vacated.binary_search(region).is_ok());
        self.read_back(pages).await?;
        // A region that was emptied and then filled again is among the pages too.
        for region in snapshot.emptied.iter().cloned().flatten() {
            self.map.set(region, mark::ALLOCATED, false);
        }
        for (region, _, payload) in &snapshot.pages {
            self.map.set(*region, mark::ALLOCATED, payload.is_some());
        }
        Ok(())
    }

    async fn write_regions(&self, pages: &[(u64, &[u8])]) -> Result<(), IoError> {
        let locate =
            |area: &TableArea, region| (region < area.regions).then(|| area.page_of(region));
        self.write_pages(pages.iter().copied(), locate).await
    }

    /// Sees that every copy of these pages has taken its write. A trimmed block may keep its bytes,
    /// so one copy that kept its checksum too would bring it back.
    async fn read_back(&self, mut pages: Vec<(u64, &[u8])>) -> Result<(), IoError> {
        for rewrites in 0.. {
            let check = async |&(region, payload): &(u64, &[u8])| {
                let page = |area: &TableArea| area.page_of(region)..area.page_of(region + 1);
                let merged = self.read_pages(page).await?.remove(0);
                Ok::<_, IoError>(merged.needs_repair || merged.payload != payload)
            };
            let mut wrong = try_join_all(pages.iter().map(check)).await?.into_iter();
            pages.retain(|_| wrong.next() == Some(true));
            if pages.is_empty() {
                break;
            } else if rewrites == MOST_REWRITES {
                self.doubt();
                break;
            }
            self.write_regions(&pages).await?;
        }
        Ok(())
    }

    /// Makes every change to the map so far durable. Concurrent callers share the work.
    pub fn store_map(self: &Rc<Self>) -> impl Future<Output = Result<(), IoError>> + use<> {
        let (this, needed) = (self.clone(), self.map.next_snapshot());
        detach(async move {
            let _turn = this.storing_map.lock().await;
            if this.map.is_durable(needed) {
                return Ok(());
            }
            let (pages, number) = this.map.snapshot();
            let pages = pages.iter().map(|(page, payload)| (*page, &payload[..]));
            this.write_pages(pages, |area, page| (page < area.map_pages()).then_some(page)).await?;
            this.map.note_durable(number);
            Ok(())
        })
    }

    async fn write_pages(
        &self,
        pages: impl Iterator<Item = (u64, &[u8])>,
        locate: impl Fn(&TableArea, u64) -> Option<u64>,
    ) -> Result<(), IoError> {
        self.writes.add(1);
        let (mut writes, version) =
            (Writes::new(), (self.members.record().generation, self.writes.get()));
        for (number, payload) in pages {
            for (area, replicas) in self.stores.borrow().iter() {
                if let Some(page) = locate(area, number) {
                    let data = PageId { nonce: area.nonce, page }.encode(payload, version);
                    replicas.put(&mut writes, page, &data);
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
