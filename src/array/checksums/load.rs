//! Reading the map and the table's pages from the members.

use std::ops::Range;
use std::rc::Rc;

use futures_util::future::try_join_all;
use smallvec::SmallVec;

use super::Checksums;
use super::copy::JournalCopy;
use super::map::{FULL, IN_USE, regions_of};
use super::pages::{Entries, Page, Source};
use crate::array::error::IoError;
use crate::array::members::{Effort, Finding};
use crate::base::BLOCK64;
use crate::base::position::Address;
use crate::base::task::detach;
use crate::format::TableArea;
use crate::format::page::{Entry, Merged, PageId, REGION, mark};
use crate::log::Medium;

impl Checksums {
    /// The entries of sorted ranges, for a client's read. Any that cannot be read just now are
    /// unknown, to this caller alone.
    pub async fn peek(self: &Rc<Self>, ranges: &[Range<Address>]) -> Result<Entries, IoError> {
        self.pin(ranges, Effort::Brief, false).await
    }

    /// The entries of sorted ranges. Any that are unknown have been shown to be destroyed.
    pub async fn entries(self: &Rc<Self>, ranges: &[Range<Address>]) -> Result<Entries, IoError> {
        self.pin(ranges, Effort::Utmost, false).await
    }

    /// As [`Self::entries`], for use with [`Self::set`].
    pub async fn entries_to_change(
        self: &Rc<Self>,
        ranges: &[Range<Address>],
    ) -> Result<Entries, IoError> {
        self.pin(ranges, Effort::Utmost, true).await
    }

    async fn pin(
        self: &Rc<Self>,
        ranges: &[Range<Address>],
        effort: Effort,
        to_change: bool,
    ) -> Result<Entries, IoError> {
        let mut wanted: SmallVec<[u64; 4]> = ranges.iter().flat_map(regions_of).collect();
        wanted.dedup();
        let (mut pages, mut fresh) = (SmallVec::new(), Vec::<(u64, Rc<Page>)>::new());
        let mut first_look = true;
        loop {
            wanted.retain(|&mut region| {
                let cached = self.pages.borrow_mut().take_up(region);
                let own =
                    || fresh.iter().find(|(loaded, page)| *loaded == region && !page.is_whole());
                let page = match cached.or_else(|| own().map(|(_, page)| page.clone())) {
                    Some(page) => page,
                    None if self.map.has(region, FULL) => {
                        self.admit(region, Page::of(|_| Entry::UNCHECKED))
                    }
                    None if self.map.has(region, IN_USE) => return true,
                    None if to_change => {
                        // The members may hold a page from before the region was emptied.
                        let page = Page::of(|_| Entry::HOLE);
                        page.vacated.set(true);
                        self.admit(region, page)
                    }
                    None => return false,
                };
                pages.push((region, page));
                false
            });
            if std::mem::take(&mut first_look) {
                self.counts.hits.add(pages.len() as u64);
                self.counts.misses.add(wanted.len() as u64);
            }
            if wanted.is_empty() {
                drop(fresh);
                pages.sort_unstable_by_key(|(region, _): &(u64, _)| *region);
                return Ok(Entries(pages));
            }
            let mut unasked = wanted.to_vec();
            unasked.retain(|region| !self.loading.borrow().contains_key(region));
            if unasked.is_empty() {
                self.loaded.next().await;
                continue;
            }
            let ahead = self.pages_ahead(&unasked);
            self.loading.borrow_mut().extend(unasked.iter().chain(&ahead).map(|&it| (it, true)));
            let own = detach(self.clone().load(unasked, effort));
            if !ahead.is_empty() {
                drop(detach(self.clone().load(ahead, Effort::Brief)));
            }
            fresh = own.await?;
        }
    }

    /// Whether a region's page would have to be read, and nobody is doing so. One that has been
    /// glimpsed counts only if that is `too_little`.
    pub(super) fn lacks(&self, region: u64, too_little: bool) -> bool {
        self.map.has(region, IN_USE)
            && !self.map.has(region, FULL)
            && self.pages.borrow().get(region).is_none_or(|page| too_little && page.is_glimpsed())
            && !self.loading.borrow().contains_key(&region)
    }

    /// The pages to read along with these, if they continue a stream or a job.
    fn pages_ahead(&self, missed: &[u64]) -> Vec<u64> {
        let (most, regions) = (self.pages.borrow().longest_run(), self.map.regions());
        let lacks = |region, too_little| self.lacks(region, too_little);
        self.runs.borrow_mut().extend(missed, most, regions, lacks)
    }

    /// Reads pages into the cache. They stay there while the result lives. One that lacks sectors
    /// goes there only if every effort was made to read them.
    async fn load(
        self: Rc<Self>,
        regions: Vec<u64>,
        effort: Effort,
    ) -> Result<Vec<(u64, Rc<Page>)>, IoError> {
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
            let inside = self.members.record().size.saturating_sub(region * REGION) / BLOCK64;
            let page = Page::decode(&merged, inside);
            if page.is_whole() || effort == Effort::Utmost {
                self.admit(region, page.clone());
            }
            if merged.needs_repair && page.is_whole() {
                self.repair(region);
            }
            // A member that left meanwhile may have done so over a bad sector of this page.
            self.map
                .mark_away(Some(region).filter(|_| self.members.health() != health).into_iter());
            (region, page)
        };
        Ok(loaded.filter(|(_, wanted)| *wanted == Some(true)).map(admit).collect())
    }

    pub(super) fn admit(&self, region: u64, page: Rc<Page>) -> Rc<Page> {
        let evicted = |region, page: &Page| {
            self.map.set(region, FULL, !page.is_glimpsed() && page.is_all(Entry::UNCHECKED))
        };
        self.pages.borrow_mut().admit(region, page.clone(), evicted);
        self.map.set(region, FULL, false);
        page
    }

    fn repair(&self, region: u64) {
        if self.outdate(region) {
            self.counts.repaired_pages.add(1);
            self.changed.notify();
        }
    }

    /// Has the journals' copy given a page that it lacks.
    pub(super) fn copy_later(&self, region: u64) {
        let mut pages = self.pages.borrow_mut();
        if pages.get(region).is_some() && pages.uncopied.insert(region) {
            self.changed.notify();
        }
    }

    /// The table may move between two reads, so each says anew where in an area its pages lie.
    pub(super) async fn read_pages(
        &self,
        pages: impl FnOnce(&TableArea) -> Range<u64>,
    ) -> Result<Vec<Merged>, IoError> {
        let (area, replicas) = self.stores.borrow()[0].clone();
        let pages = pages(&area);
        let copies = replicas.read(pages.clone()).await;
        self.members.alive()?;
        let merge = |(page, copies): (u64, _)| PageId { nonce: area.nonce, page }.merge(copies);
        Ok(pages.zip(copies.iter().map(|copies| &copies[..])).map(merge).collect())
    }

    /// Reads a page again, if a copy of it was unreadable or not valid.
    async fn reread(
        &self,
        mut merged: Merged,
        page: impl Fn(&TableArea) -> u64,
        effort: Effort,
    ) -> Result<Merged, IoError> {
        let finding = |merged: &Merged| match (merged.is_whole(), merged.unread) {
            (false, true) => Finding::Unreadable,
            (true, false) if !merged.garbled => Finding::Whole,
            // Such a copy could be newer than the others.
            _ => Finding::Wrong,
        };
        if finding(&merged) != Finding::Whole {
            let attempt = async || {
                let mut fresh = self.read_pages(|area| page(area)..page(area) + 1).await?.remove(0);
                fresh.fill_from(&merged);
                merged = fresh;
                Ok(finding(&merged))
            };
            effort.spend(&self.members, attempt).await?;
        }
        Ok(merged)
    }

    /// Reads the map, and says whether all of it survived.
    pub async fn load_map(&self) -> Result<bool, IoError> {
        let (pages, mut whole) = (self.stores.borrow()[0].0.map_pages(), true);
        for first in (0..pages).step_by(1024) {
            let read = (first..).zip(self.read_pages(|_| first..pages.min(first + 1024)).await?);
            let read =
                read.map(|(page, merged)| self.reread(merged, move |_| page, Effort::Utmost));
            for (page, merged) in (first..).zip(try_join_all(read).await?) {
                whole &= merged.is_whole();
                self.map.load_page(page, &merged);
            }
        }
        if !self.members.record().clean {
            // What was read may lie in a cache alone.
            self.map.touch_all();
        }
        // The first release listed damage, and did not mark it.
        self.mark_listed_damage();
        Ok(whole)
    }

    /// Looks at the members' copies of these pages, and has the damaged ones written again.
    pub async fn verify(&self, entries: &Entries) -> Result<(), IoError> {
        if entries.regions(|source| source != Source::Whole).next().is_some() {
            self.doubt();
        }
        // Rewriting a page that lacks sectors would destroy copies that may be readable again.
        let known = entries.regions(|source| source == Source::Whole);
        let known: Vec<_> = known.filter(|&it| self.map.has(it, mark::ALLOCATED)).collect();
        let check = async |run: &[u64]| {
            let (regions, writes) = (run[0]..run[0] + run.len() as u64, self.writes.get());
            let pages = |area: &TableArea| area.page_of(regions.start)..area.page_of(regions.end);
            for (region, merged) in regions.clone().zip(self.read_pages(pages).await?) {
                match merged.is_unanimous() {
                    true => {}
                    false if writes == self.writes.get() => self.repair(region),
                    // A settle may have been halfway through it.
                    false => drop(self.outdate(region)),
                }
            }
            let Some(copy) = JournalCopy::of(&self.members) else { return Ok(()) };
            copy.lacking(regions).await.into_iter().for_each(|region| self.copy_later(region));
            Ok(())
        };
        try_join_all(known.chunk_by(|one, next| one + 1 == *next).map(check)).await.map(drop)
    }
}
