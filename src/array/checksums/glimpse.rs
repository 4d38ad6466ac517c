//! Entries for a client's read, from as few copies of their page as prove a block right.
//!
//! A member that drops writes may hold an old block, or an old page. For an old block to match, each
//! copy that was read must be old too. So a match is proof if those copies lie on as many *other*
//! members as the level tolerates losing. Anything but a match proves nothing.

use std::ops::Range;
use std::rc::Rc;
use std::slice::from_ref;

use smallvec::{SmallVec, smallvec};

use super::Checksums;
use super::copy::JournalCopy;
use super::map::regions_of;
use super::pages::{Entries, Page, Source};
use crate::array::error::IoError;
use crate::base::position::{Address, MemberOffset};
use crate::base::{BLOCK, BLOCK64};
use crate::format::Role;
use crate::format::page::{Merged, PageId, REGION};
use crate::raid::SlotSet;

/// The entries of a range whose blocks are being read from `holders`, under a lock. Only those that
/// their blocks match are to be believed.
pub async fn glimpse(
    checksums: &Rc<Checksums>,
    range: &Range<Address>,
    holders: SlotSet,
) -> Result<Entries, IoError> {
    let (regions, mut uncopied) = (regions_of(range), false);
    let region = regions.start;
    let tolerance = checksums.members.record().geometries().map(|it| it.tolerance()).max();
    let needed = tolerance.unwrap_or(0).max(1);
    let confirmed = checksums.members.record().extras.table_confirmed;
    if regions.end == region + 1 {
        let held = checksums.pages.borrow().touch(region);
        let proves = |page: &Rc<Page>| {
            let Source::Glimpsed(slots) = page.source.get() else { return false };
            let others = slots.iter().filter(|&it| !holders.contains(it)).count();
            slots == journal() || (confirmed && others >= needed)
        };
        if let Some(page) = held.filter(proves) {
            checksums.counts.hits.add(1);
            return Ok(Entries(smallvec![(region, page)]));
        }
        let lacks = |region| checksums.lacks(region, false);
        let is_alone = || checksums.runs.borrow_mut().note_if_alone(region, lacks);
        if lacks(region) && (checksums.pages.borrow().longest_run() == 0 || is_alone()) {
            let writes = checksums.writes.get();
            let found = match JournalCopy::of(&checksums.members).filter(|it| it.covers(region)) {
                Some(copy) => {
                    uncopied = true;
                    copy.page(region).await.map(|merged| (merged, journal()))
                }
                None if confirmed => ask_members(checksums, region, holders, needed).await,
                None => None,
            };
            if let Some((merged, slots)) = found {
                let inside = checksums.members.record().size.saturating_sub(region * REGION);
                let page = Page::decode(&merged, inside / BLOCK64);
                page.source.set(Source::Glimpsed(slots));
                // Other entries of it may have changed meanwhile.
                if lacks(region) && checksums.writes.get() == writes {
                    checksums.admit(region, page.clone());
                }
                checksums.counts.misses.add(1);
                return Ok(Entries(smallvec![(region, page)]));
            }
        }
    }
    let entries = checksums.peek(from_ref(range)).await?;
    if uncopied {
        checksums.copy_later(region);
    }
    Ok(entries)
}

/// Stands for the journals' copy, which is never old.
fn journal() -> SlotSet {
    Role::Journal(0).slot().into_iter().collect()
}

/// Reads the `needed` copies that are quickest to get, if there are that many and they agree.
async fn ask_members(
    checksums: &Checksums,
    region: u64,
    holders: SlotSet,
    needed: usize,
) -> Option<(Merged, SlotSet)> {
    let (members, (area, replicas)) = (&checksums.members, checksums.stores.borrow()[0].clone());
    let (id, health) =
        (PageId { nonce: area.nonce, page: area.page_of(region) }, members.health_for_reads());
    let mut places = replicas.places(id.page);
    places.retain(|place| health.can_read(place.slot) && !holders.contains(place.slot));
    places.sort_by_key(|place| {
        let load = members.load(place.slot, MemberOffset::ZERO);
        (load.queue, load.position.abs_diff(place.offset.0))
    });
    let places = places.get(..needed)?;
    let reads: SmallVec<[_; 2]> = places.iter().map(|place| place.access(BLOCK as u32)).collect();
    let fetched = members.fetch_with(&reads, true).await;
    let copies: SmallVec<[_; 2]> = places.iter().map(|it| fetched.share(*it, BLOCK)).collect();
    let merged = id.merge(&copies);
    merged.is_unanimous().then(|| (merged, places.iter().map(|place| place.slot).collect()))
}
