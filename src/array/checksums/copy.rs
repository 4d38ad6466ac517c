//! The copy of the table on the journal devices.
//!
//! It is a cache: a page there is either current or invalid. Each write to it is read back, and it
//! starts empty whenever a journal may have missed one.

use std::ops::Range;
use std::rc::Rc;

use futures_util::future::join_all;

use crate::array::error::IoError;
use crate::array::members::{Members, Progress, Replicas, Writes};
use crate::format::TableCopy;
use crate::format::page::{Merged, PageId};
use crate::log::Medium;
use crate::raid::Place;

pub struct JournalCopy {
    members: Rc<Members>,
    replicas: Replicas,
    area: TableCopy,
}

impl JournalCopy {
    pub fn of(members: &Rc<Members>) -> Option<Self> {
        let record = members.record();
        let area = record.extras.table_copy.filter(|_| !record.journal_is_lost())?;
        let replicas = Replicas::on_journals(members, TableCopy::OFFSET, 0..area.regions);
        Some(Self { members: members.clone(), replicas, area })
    }

    pub fn covers(&self, region: u64) -> bool {
        region < self.area.regions
    }

    fn id(&self, region: u64) -> PageId {
        PageId { nonce: self.area.nonce, page: region }
    }

    /// The pages of those regions that it covers, where every journal holds them alike.
    async fn read(&self, regions: Range<u64>) -> Vec<(u64, Option<Merged>)> {
        let regions = regions.start..regions.end.min(self.area.regions).max(regions.start);
        let merge = |(region, copies): (u64, &[_])| {
            let merged = self.id(region).merge(copies);
            (region, merged.is_unanimous().then_some(merged))
        };
        let copies =
            if regions.is_empty() { vec![] } else { self.replicas.read(regions.clone()).await };
        regions.zip(copies.iter().map(|copies| &copies[..])).map(merge).collect()
    }

    pub async fn page(&self, region: u64) -> Option<Merged> {
        self.read(region..region + 1).await.pop()?.1
    }

    /// The regions whose pages it has room for and does not hold.
    pub async fn lacking(&self, regions: Range<u64>) -> Vec<u64> {
        let pages = self.read(regions).await.into_iter();
        pages.filter(|(_, page)| page.is_none()).map(|(region, _)| region).collect()
    }

    /// Makes pages durable, or else empties the copy with the next superblocks.
    pub async fn store(&self, pages: impl Iterator<Item = (u64, &[u8])>) -> Result<(), IoError> {
        let mut pages: Vec<_> = pages.filter(|(region, _)| self.covers(*region)).collect();
        pages.sort_unstable_by_key(|(region, _)| *region);
        let mut writes = Writes::new();
        for &(region, payload) in &pages {
            self.replicas.put(&mut writes, region, &self.id(region).encode(payload, (0, 0)));
        }
        let slots = writes.iter().map(|(Place { slot, .. }, _)| *slot).collect();
        self.members.write(writes).await?;
        self.members.flush(slots).await?;
        let holds = async |run: &[(u64, &[u8])]| {
            let found = self.read(run[0].0..run[0].0 + run.len() as u64).await;
            let found = found.iter().map(|(_, page)| page.as_ref().map(|page| &page.payload[..]));
            found.eq(run.iter().map(|(_, payload)| Some(*payload)))
        };
        let runs = pages.chunk_by(|one, next| one.0 + 1 == next.0);
        if join_all(runs.map(holds)).await.contains(&false) {
            self.members.note(Progress::TableCopyOutdated);
        }
        Ok(())
    }
}
