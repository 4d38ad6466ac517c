//! Direct writes: whole bands go straight to their place, and only their checksums are logged.
//!
//! Nothing else shares their parity, so a crash can harm only the blocks being written. Recovery
//! finds those by the record if it survived, and otherwise by the region's intent mark.

use std::rc::Rc;
use std::slice::from_ref;

use tokio::task::yield_now;

use super::batch::entry_for;
use super::locks::Lock;
use super::members::{Keep, WriteOptions};
use super::prepare::{Inputs, Prepared};
use super::settle::Kind;
use super::{Array, IoError};
use crate::base::pieces::Pieces;
use crate::base::tuning::LONGEST_BAND;
use crate::base::{BLOCK, KIB};
use crate::format::Standing;
use crate::format::frame::Record;
use crate::format::page::mark;
use crate::raid::{Health, Place, Spans};

/// The sockets get a turn after this much is summed and encoded. A client can send only about as
/// much before it has to wait for them.
const SLICE: u64 = 256 * KIB;

impl Array {
    /// The size that direct writes come in multiples of, if the array can take them now.
    ///
    /// A degraded array cannot: a torn write there could not be told from lost data. Nor can one
    /// that a rebuild or reshape is copying, since recovery would have two places to reconcile.
    pub fn direct_band(&self) -> Option<u64> {
        let record = self.members.record();
        let filling = record.rebuild.is_some()
            || record.seats.iter().any(|it| it.standing == Standing::Rebuilding);
        let steady =
            self.members.health() == Health::default() && !filling && record.reshape.is_none();
        Some(record.shape.geometry.band())
            .filter(|&band| steady && band <= LONGEST_BAND && self.log_is_open())
    }

    /// Writes one run of whole bands, and returns the frame that must be written before that is
    /// acknowledged; or returns `None` having changed nothing. The caller holds the bands, has no
    /// dirty blocks in them, and must not be dropped.
    pub async fn write_direct(
        self: &Rc<Self>,
        _lock: &Lock,
        new: &Pieces,
    ) -> Result<Option<u64>, IoError> {
        let spans: Spans = new.ranges().collect();
        let [range] = spans.runs() else { return Ok(None) };
        let fits = |band: u64| range.start.is_multiple_of(band) && range.end.is_multiple_of(band);
        // Recovery would take damage under the write's mark for the write's own doing.
        if !self.direct_band().is_some_and(fits) || self.table.map.any(range, mark::DAMAGED) {
            return Ok(None);
        }
        let (shape, checksums) = (self.members.record().shape, self.members.record().checksums);
        // With no redundancy to tell a torn block from a rotted one, a mark would have recovery
        // accept rot anywhere in the region. Flushing the record first names the exact blocks.
        let by_record_alone = shape.geometry.tolerance() == 0;

        self.settle_overlap(Kind::Direct, &spans).await?;
        let entries = self.table.entries_to_change(spans.runs()).await?;
        let inputs =
            Inputs { new, entries: &entries, cached: &|_| None, for_client: true, bridged: false };
        let (mut crcs, mut prepared) = (Vec::new(), Prepared::default());
        let step = SLICE.next_multiple_of(shape.geometry.band());
        for slice in range.clone().step_by(step as usize).map(|at| at..range.end.min(at + step)) {
            for (_, data) in new.within(slice.clone()) {
                crcs.extend(data.chunks(BLOCK).map(crc32fast::hash));
            }
            self.prepare(shape, from_ref(&slice), &inputs, &mut prepared).await?;
            yield_now().await;
        }
        while !by_record_alone && !self.table.map.intend(range) {
            self.table.store_map().await?;
        }

        // Waiting here for log space could wait for a batch that waits for this lock.
        let record = Record::Direct { address: range.start, crcs: crcs.clone() };
        if self.direct_band().is_none() || !self.data_log.has_room(record.header_bytes(), 0) {
            return Ok(None);
        }
        let _ticket = self.begin(Kind::Direct, &spans);
        let frame = self.data_log.append(record, []).frame;
        if by_record_alone {
            self.data_log.until_written_to(frame + 1).await;
            self.flush_everything().await?;
            if self.log_is_lost() {
                return Ok(None);
            }
        }
        let sums = sums_by_place(&prepared, range.start, &crcs);
        let options = WriteOptions { keep: Keep::Sums(&sums), ..WriteOptions::default() };
        self.members.write_with(prepared.into_writes(), options).await?;
        for (address, crc) in range.clone().step_by(BLOCK).zip(crcs) {
            self.table.set(&entries, address, entry_for(checksums, crc));
        }
        self.clear_damage(range.clone());
        Ok(Some(frame))
    }
}

/// Sorts the CRCs of the blocks from `start` on by the places that they go to.
fn sums_by_place(prepared: &Prepared, start: u64, crcs: &[u32]) -> Vec<(Place, u32)> {
    let mut pieces: Vec<_> = prepared.data.iter().collect();
    pieces.sort_unstable_by_key(|(place, ..)| *place);
    let sums = pieces.into_iter().flat_map(|(place, address, data)| {
        let own = &crcs[(address - start) as usize / BLOCK..][..data.len() / BLOCK];
        (0..).step_by(BLOCK).map(|at| place.plus(at)).zip(own.iter().copied())
    });
    sums.collect()
}
