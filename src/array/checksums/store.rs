//! Writing the map and the table's pages to the members.

use std::rc::Rc;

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
        let take = |region: u64| {
            let page = self.pages.borrow().get(region).expect("a dirty page stays").clone();
            let lacked = page.source.replace(Source::Whole) != Source::Whole;
            self.counts.lost_pages.add((lacked && page.has(Entry::UNKNOWN)).into());
            let payload = self.map.has(region, IN_USE).then(|| page.encode());
            (region, page, payload)
        };
        Snapshot { pages: dirty.into_iter().map(take).collect(), emptied: self.emptied.take() }
    }

    /// Makes a snapshot's pages durable, and only then lets the map vouch for them.
    pub async fn store(&self, snapshot: &Snapshot) -> Result<(), IoError> {
        let pages = snapshot.pages.iter();
        let pages = pages.filter_map(|(region, _, payload)| Some((*region, payload.as_deref()?)));
        let locate =
            |area: &TableArea, region| (region < area.regions).then(|| area.page_of(region));
        self.write_pages(pages, locate).await?;
        // A region that was emptied and then filled again is among the pages too.
        for region in snapshot.emptied.iter().cloned().flatten() {
            self.map.set(region, mark::ALLOCATED, false);
        }
        for (region, _, payload) in &snapshot.pages {
            self.map.set(*region, mark::ALLOCATED, payload.is_some());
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
