//! Sorting what a read fetched into blocks that pass and blocks that need a closer look. No I/O.

use std::ops::Range;

use bytes::Bytes;

use super::column::Column;
use crate::array::checksums::Entries;
use crate::array::members::Fetched;
use crate::base::buffer::{ZEROS_LEN, prefetch_after, zeros};
use crate::base::position::{Address, Run};
use crate::base::{BLOCK, BLOCK64};
use crate::format::Shape;
use crate::format::page::Entry;
use crate::raid::{Place, Spans, StripePlan};

/// Blocks found, and the addresses of those that were not.
#[derive(Default)]
pub struct Haul {
    pub pieces: Vec<(Address, Bytes)>,
    pub missing: Vec<Address>,
}

/// Answers for the blocks that are not stored, and returns those that are.
pub fn sort_out_holes(
    entries: &Entries,
    ranges: &[Range<Address>],
    haul: &mut Haul,
) -> Spans<Address> {
    let (mut stored, mut holes) = (Spans::default(), Spans::default());
    for address in ranges.iter().flat_map(|range| range.steps(BLOCK64)) {
        match entries.get(address) {
            Entry::HOLE => holes.push(address.block()),
            Entry::LOST => haul.missing.push(address),
            _ => stored.push(address.block()),
        }
    }
    let parts = holes.runs().iter().flat_map(|hole| hole.slices(ZEROS_LEN as u64));
    haul.pieces.extend(parts.map(|part| (part.start, zeros(part.length() as usize))));
    stored
}

pub struct Checker<'a> {
    pub shape: Shape,
    pub entries: &'a Entries,
    pub fetched: &'a Fetched,
    /// As the planner was given them.
    pub wanted: &'a [Range<u64>],
}

impl Checker<'_> {
    /// Takes the blocks wanted of one stripe: into `good` if they pass, else into `suspects`.
    pub fn take(
        &self,
        plan: &StripePlan,
        good: &mut Vec<(Address, Bytes)>,
        suspects: &mut Vec<Address>,
    ) {
        let stripe = &plan.stripe;
        for (role, address) in stripe.addresses.iter().copied().map(Address).enumerate() {
            let is_read = |place: &&Place| plan.reads.iter().any(|read| read.slot == place.slot);
            let copies =
                if stripe.has_parity() { &stripe.places[role..=role] } else { &stripe.places[..] };
            let place = copies.iter().find(is_read).map(|&place| self.shape.locate(place));
            for run in stripe.covered(role, self.wanted).runs() {
                let length = run.length() as usize;
                let whole =
                    place.and_then(|place| self.fetched.share(place.plus(run.start), length));
                let passes = |data: &Bytes| {
                    (address + run.start).onward().zip(data.chunks(BLOCK)).all(|(at, block)| {
                        if length > BLOCK {
                            prefetch_after(block);
                        }
                        self.entries.get(at).accepts(block)
                    })
                };
                if let Some(data) = whole.filter(passes) {
                    good.push((address + run.start, data));
                    continue;
                }
                for at in run.steps(BLOCK64) {
                    let block = match place {
                        Some(place) => self
                            .fetched
                            .share(place.plus(at), BLOCK)
                            .filter(|block| self.entries.get(address + at).accepts(block)),
                        None => self.compute(plan, role, at),
                    };
                    match block {
                        Some(block) => good.push((address + at, block)),
                        None => suspects.push(address + at),
                    }
                }
            }
        }
    }

    /// Computes a missing member's block, if what was fetched is enough.
    fn compute(&self, plan: &StripePlan, role: usize, at: u64) -> Option<Bytes> {
        let column = Column::new(&plan.stripe, self.shape, at, self.entries);
        let raw = column.raw(self.fetched);
        if plan.columns.runs().iter().any(|run| run.contains(&(at + BLOCK64))) {
            raw.iter().flatten().for_each(|block| prefetch_after(block));
        }
        column.solve(&raw).data.swap_remove(role)
    }
}
