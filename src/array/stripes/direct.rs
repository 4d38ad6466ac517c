//! Writes of whole bands that need no batch, since nothing else shares their parity.
//!
//! A direct write goes straight to its place, and only its checksums are logged, so a crash can
//! harm only the blocks being written. Recovery finds those by the record if it survived, and
//! otherwise by the region's intent mark. A write into holes harms nothing: without its record they
//! are still holes. A reshape's copy goes to rows that nothing uses yet.

use std::rc::Rc;
use std::slice::from_ref;
use std::time::Duration;

use tokio::task::yield_now;
use tokio::time::sleep;

use super::Stripes;
use super::locks::WriteLock;
use super::prepare::{Inputs, Prepared};
use super::window::Window;
use crate::array::error::IoError;
use crate::array::logs::Work;
use crate::array::members::{Keep, WriteOptions};
use crate::base::buffer::zeros;
use crate::base::pieces::Pieces;
use crate::base::position::{Address, LogPosition, MemberOffset, Run};
use crate::base::tuning::LONGEST_BAND;
use crate::base::{BLOCK, BLOCK64, KIB};
use crate::format::Standing;
use crate::format::page::Entry;
use crate::raid::{Health, Place, Plan, Spans};

/// The sockets get a turn after this much is summed and encoded. A client can send only about as
/// much before it has to wait for them.
const SLICE: u64 = 256 * KIB;
/// Lets the writes that came together share one visit to the map.
const MARK_LINGER: Duration = Duration::from_millis(3);

impl Stripes {
    /// The size that direct writes come in multiples of, if the array can take them now.
    /// One that a reshape is copying cannot, since recovery would have two places to reconcile.
    pub fn direct_band(&self) -> Option<u64> {
        let record = self.members.record();
        Some(record.shape.geometry.band())
            .filter(|&band| record.reshape.is_none() && band <= LONGEST_BAND && self.logs.is_open())
    }

    /// Whether a direct write may go over data. While a member lacks any, a torn write could not be
    /// told from lost data.
    fn may_overwrite(&self) -> bool {
        let record = self.members.record();
        let filling = record.rebuild.is_some()
            || record.roster.iter().any(|it| it.standing == Standing::Rebuilding);
        self.members.health() == Health::default() && !filling
    }

    /// Writes one run of whole bands that has no dirty blocks, and returns the frame that must be
    /// written before that is acknowledged; or returns `None` having changed nothing.
    pub async fn write_direct(
        &self,
        lock: &WriteLock,
        new: &Pieces<Address>,
    ) -> Result<Option<LogPosition>, IoError> {
        let (logs, checksums) = (&self.logs, &self.checksums);
        let spans: Spans<_> = new.ranges().collect();
        let [range] = spans.runs() else { return Ok(None) };
        let fits = |band: u64| range.start.is_multiple_of(band) && range.end.is_multiple_of(band);
        // Recovery would take damage under the write's mark for the write's own doing.
        // It would also take a torn block for damaged, if it found that listed.
        if !self.direct_band().is_some_and(fits)
            || checksums.may_be_damaged(range)
            || checksums.has_unrecorded_mends()
        {
            return Ok(None);
        }
        let shape = self.members.record().shape;
        let entries = checksums.entries_to_change(spans.runs()).await?;
        let overwrites = range.steps(BLOCK64).any(|address| entries.get(address) != Entry::HOLE);
        let is_allowed = || self.direct_band().is_some() && (!overwrites || self.may_overwrite());
        if !is_allowed() {
            return Ok(None);
        }
        // With no redundancy to tell a torn block from a rotted or misread one, a mark would have
        // recovery accept either anywhere in the region. Flushing the record first names the blocks.
        let record_first = overwrites && shape.geometry.tolerance() == 0;

        logs.settle_under(Work::Direct, &spans).await?;
        let observer = &|plan: &Plan| self.observe(plan, true);
        let inputs = Inputs { new, entries: &entries, cached: &|_| None, observer, bridged: false };
        let (mut crcs, mut prepared) = (Vec::new(), Prepared::default());
        for slice in range.slices(SLICE.next_multiple_of(shape.geometry.band())) {
            for (_, data) in new.within(slice.clone()) {
                crcs.extend(data.chunks(BLOCK).map(crc32fast::hash));
            }
            self.preparer(lock).prepare(shape, from_ref(&slice), &inputs, &mut prepared).await?;
            yield_now().await;
        }
        logs.give_way().await;
        while overwrites && !record_first && !checksums.map().intend(range) {
            if self.members.rotational() {
                sleep(MARK_LINGER).await;
            }
            checksums.store_map().await?;
        }

        // Waiting here for log space could wait for a batch that waits for this lock.
        let logged = is_allowed().then(|| logs.log_direct(range.clone(), crcs.clone())).flatten();
        let Some((_ticket, frame)) = logged else { return Ok(None) };
        if record_first {
            logs.await_company().await;
            if !logs.secure(frame).await? {
                return Ok(None);
            }
        }
        // An array that lacks a member could not do without another that drops its cache.
        let is_whole = self.members.health() == Health::default();
        let sums = is_whole.then(|| sums_by_place(&prepared, range.start, &crcs));
        let keep = sums.as_deref().map_or(Keep::Data, Keep::Sums);
        let options = WriteOptions { keep, ..WriteOptions::default() };
        self.members.write_with(prepared.into_writes(), options).await?;
        for (address, crc) in range.start.onward().zip(crcs) {
            checksums.set(&entries, address, checksums.entry_for(crc));
        }
        checksums.clear_damage(range.clone());
        Ok(Some(frame))
    }

    /// Copies what the array holds into a window of another shape, unless that has blocks that
    /// cannot be read and are not yet marked as lost. Returns those.
    pub async fn copy(
        self: &Rc<Self>,
        lock: &WriteLock,
        window: Window,
    ) -> Result<Vec<Address>, IoError> {
        let addresses = window.addresses();
        let inside = Spans::clip(addresses.runs(), &(Address::ZERO..self.members.record().end()));
        let entries = self.checksums.entries(inside.runs()).await?;
        let mut haul = self.read_what_is_left(lock, inside.runs()).await?;
        let (lost, unknown): (Vec<Address>, _) =
            haul.missing.iter().partition(|&&it| entries.get(it) == Entry::LOST);
        if !unknown.is_empty() {
            return Ok(unknown);
        }
        let past_the_end = addresses.without(&inside);
        haul.pieces
            .extend(lost.into_iter().chain(past_the_end.steps(BLOCK)).map(|at| (at, zeros(BLOCK))));
        let (new, mut prepared) = (&haul.pieces.into_iter().collect(), Prepared::default());
        let observer = &|plan: &Plan| self.observe(plan, false);
        let inputs = Inputs { new, entries: &entries, cached: &|_| None, observer, bridged: false };
        self.preparer(lock).prepare(window.shape, addresses.runs(), &inputs, &mut prepared).await?;
        self.members.write(prepared.into_writes()).await?;
        Ok(Vec::new())
    }
}

/// Sorts the CRCs of the blocks from `start` on by the places that they go to.
fn sums_by_place(
    prepared: &Prepared,
    start: Address,
    crcs: &[u32],
) -> Vec<(Place<MemberOffset>, u32)> {
    let mut pieces: Vec<_> = prepared.data.iter().collect();
    pieces.sort_unstable_by_key(|(place, ..)| *place);
    let sums = pieces.into_iter().flat_map(|(place, address, data)| {
        let own = &crcs[(*address - start) as usize / BLOCK..][..data.len() / BLOCK];
        (0..).step_by(BLOCK).map(|at| place.plus(at)).zip(own.iter().copied())
    });
    sums.collect()
}
