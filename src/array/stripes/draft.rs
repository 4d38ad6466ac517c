//! What a batch does, and its description for the stripe log. No I/O.

use std::collections::BTreeMap;
use std::ops::Range;

use bytes::Bytes;

use super::heal::Loss;
use super::prepare::Prepared;
use crate::base::position::{Address, MemberOffset, Run};
use crate::base::{BLOCK, MIB};
use crate::format::frame::{Batch, Logged, Source};
use crate::format::page::Entry;
use crate::format::{Extent, Shape};
use crate::raid::{Health, Slot, Spans, plan_write};

/// A block on its way from the data log to its place.
#[derive(Clone)]
pub struct NewBlock {
    pub address: Address,
    pub data: Bytes,
    pub logged: Logged,
}

/// What a batch does to a block.
pub enum Update {
    Logged(NewBlock),
    /// New contents that the batch's own record has to carry.
    Carried(Bytes),
    /// It counts as zeros from now on, and is not written.
    Lost(Loss),
}

impl Update {
    pub(super) fn data(&self) -> Option<&Bytes> {
        match self {
            Self::Logged(NewBlock { data, .. }) | Self::Carried(data) => Some(data),
            Self::Lost(_) => None,
        }
    }
}

pub(super) type Updates = BTreeMap<Address, Update>;

#[derive(Default)]
pub(super) struct Draft {
    pub batch: Batch,
    pub payload: Vec<(Bytes, u32)>,
}

impl Draft {
    /// Describes a batch. It points to its data if that is `in_log`, and otherwise carries it.
    pub fn of(
        blocks: &Updates,
        prepared: &Prepared,
        entry_for: impl Fn(u32) -> Entry,
        in_log: bool,
    ) -> Self {
        let mut draft = Self::default();
        let mut sources: BTreeMap<Address, Source> = BTreeMap::new();
        for (&address, update) in blocks {
            let entry = match update {
                Update::Logged(block) => entry_for(block.logged.crc),
                Update::Carried(data) => entry_for(crc32fast::hash(data)),
                Update::Lost(loss) => loss.entry(),
            };
            draft.batch.entries.push((address, entry));
            let source = match update {
                Update::Logged(block) if in_log => Some(Source::DataLog(block.logged)),
                _ => update.data().map(|data| draft.own(data)),
            };
            sources.extend(source.map(|source| (address, source)));
        }
        for (place, address, _) in &prepared.data {
            draft.batch.writes.extend(sources.get(address).map(|&source| (*place, source)));
        }
        for (place, run) in &prepared.parity {
            for at in (0..run.len()).step_by(BLOCK) {
                let source = draft.own(&run.slice(at..at + BLOCK));
                draft.batch.writes.push((place.plus(at as u64), source));
            }
        }
        draft
    }

    fn own(&mut self, block: &Bytes) -> Source {
        self.payload.push((block.clone(), crc32fast::hash(block)));
        self.batch.blocks += 1;
        Source::Own(self.batch.blocks - 1)
    }
}

/// The parts of the members that whole bands have to themselves, or most of them.
pub fn footprints(extents: &[Extent], bands: &Spans<Address>) -> Vec<(Slot, Range<MemberOffset>)> {
    let of = |extent: &Extent| {
        let parts = Address::plain(Spans::clip(bands.runs(), &extent.range).runs());
        parts.into_iter().flat_map(|part| footprint(extent.shape, part)).collect::<Vec<_>>()
    };
    extents.iter().flat_map(of).collect()
}

fn footprint(shape: Shape, range: Range<u64>) -> Vec<(Slot, Range<MemberOffset>)> {
    let (geometry, base) = (shape.geometry, MemberOffset(shape.offset));
    if !geometry.has_parity() && range.length() <= 64 * MIB {
        let plan = plan_write(&geometry, &Health::default(), &[range], None);
        let writes = shape.locate_all(plan.map(|plan| plan.writes()).unwrap_or_default());
        return writes.into_iter().map(|it| (it.slot, it.offset..it.end())).collect();
    }
    let rows = base + geometry.depth_below(range.start)..base + geometry.depth_from(range.end);
    geometry.slots().map(|slot| (slot, rows.clone())).collect()
}
