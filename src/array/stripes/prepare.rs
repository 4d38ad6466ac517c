//! The read and compute steps of a write plan: new data in, member writes out.

use std::ops::Range;
use std::rc::Rc;

use bytes::Bytes;
use futures_util::future::try_join_all;
use rustc_hash::FxHashMap;
use smallvec::SmallVec;

use super::bridge::bridges;
use super::column::{Blocks, Column};
use super::heal::{Cause, Healer, Loss, Reading};
use super::locks::WriteLock;
use crate::array::checksums::{Checksums, Entries};
use crate::array::error::IoError;
use crate::array::members::{Fetched, Members, Writes};
use crate::base::buffer::{Buffer, zero_slice};
use crate::base::pieces::Pieces;
use crate::base::position::{Address, MemberOffset};
use crate::base::{BLOCK, KIB, MIB};
use crate::format::Shape;
use crate::raid::{Access, Method, Place, Plan, Spans, StripePlan, coalesce, parity, plan_write};

/// Reading through a gap this short is cheaper than a second access.
const READ_GAP: u64 = 32 * KIB;
/// Gaps take memory, so shorter ones do if a write's reads would pass this.
const MOST_READ: u64 = 16 * MIB;

/// Gives what the members hold for the block at an address, if it is cached.
pub type Cached<'a> = &'a dyn Fn(Address) -> Option<Bytes>;

#[derive(Default)]
pub(super) struct Prepared {
    /// New data for each of its copies, with its address.
    pub data: Vec<(Place<MemberOffset>, Address, Bytes)>,
    pub parity: Writes,
    /// Writes that change nothing, and make fewer accesses of the others.
    pub bridges: Writes,
    /// Blocks that the parity depends on and that cannot be recovered. If there are any, the
    /// parity is not to be used.
    pub lost: Vec<Loss>,
}

impl Prepared {
    pub fn into_writes(self) -> Writes {
        self.data.into_iter().map(|(place, _, data)| (place, data)).chain(self.parity).collect()
    }
}

/// What a write is made from.
pub(super) struct Inputs<'a> {
    /// Whole blocks, each within one piece.
    pub new: &'a Pieces<Address>,
    /// Covers the bands of `new`.
    pub entries: &'a Entries,
    pub cached: Cached<'a>,
    /// Is shown the plan.
    pub observer: &'a dyn Fn(&Plan),
    /// Whether it may have gaps that are worth bridges.
    pub bridged: bool,
}

/// New parity for a run of columns.
struct ParityRun<'a> {
    plan: &'a StripePlan,
    columns: Range<u64>,
    units: [Option<Buffer>; 2],
}

impl ParityRun<'_> {
    fn blocks(&mut self, at: u64) -> [Option<&mut [u8]>; 2] {
        let within = (at - self.columns.start) as usize;
        self.units.each_mut().map(|unit| Some(&mut unit.as_mut()?[within..within + BLOCK]))
    }
}

pub(super) struct Preparer<'a> {
    pub members: &'a Rc<Members>,
    pub checksums: &'a Checksums,
    pub healer: &'a Healer,
    pub lock: &'a WriteLock,
}

impl Preparer<'_> {
    /// Works out the writes that put `ranges` of the new data into one shape.
    pub async fn prepare(
        &self,
        shape: Shape,
        ranges: &[Range<Address>],
        inputs: &Inputs<'_>,
        out: &mut Prepared,
    ) -> Result<(), IoError> {
        // A reshape also fills the end of the last band, which nobody can reach.
        let inside = Spans::clip(ranges, &(Address::ZERO..self.members.record().end()));
        assert!(self.lock.covers(inside.runs()), "the lock is on something else");
        let ranges = &Address::plain(ranges);
        let kept = std::cell::RefCell::new(FxHashMap::default());
        let at_hand = |address: u64| {
            let address = Address(address);
            let entry = inputs.entries.get(address);
            let cached = || (inputs.cached)(address).filter(|block| entry.accepts(block));
            !entry.is_stored()
                || cached().is_some_and(|block| {
                    kept.borrow_mut().insert(address, block);
                    true
                })
        };
        let health = self.members.health();
        let plan = plan_write(&shape.geometry, &health, ranges, Some(&at_hand))?;
        (inputs.observer)(&plan);
        let fetched = self.members.fetch(&shape.locate_all(joined(plan.reads()))).await;
        let old = Old { fetched: &fetched, kept: &kept.into_inner() };

        let (mut runs, mut troubled) = (Vec::new(), Vec::new());
        for plan in &plan.stripes {
            let stripe = &plan.stripe;
            let copies =
                if stripe.has_parity() { stripe.data_units() } else { stripe.places.len() };
            for (role, place) in stripe.places[..copies].iter().enumerate() {
                let role = role % stripe.data_units();
                let (start, place) = (Address(stripe.addresses[role]), shape.locate(*place));
                for run in stripe.covered(role, ranges).runs() {
                    let pieces = inputs.new.within(start + run.start..start + run.end);
                    out.data.extend(pieces.map(|(at, data)| (place.plus(at - start), at, data)));
                }
            }
            let wanted = [0, 1].map(|index| {
                stripe.places.get(copies + index).is_some_and(|it| health.can_write(it.slot))
            });
            for columns in plan.columns.runs().iter().filter(|_| wanted.contains(&true)) {
                let length = (columns.end - columns.start) as usize;
                let units = wanted.map(|wanted| wanted.then(|| Buffer::new(length)));
                let mut run = ParityRun { plan, columns: columns.clone(), units };
                for at in columns.clone().step_by(BLOCK) {
                    let column = Column::new(stripe, shape, at, inputs.entries);
                    // Old parity is not trusted where it may never have been written.
                    if (plan.method != Method::FullStripe
                        && self.checksums.may_be_damaged(&column.address(0).block()))
                        || compute(plan.method, &column, inputs.new, &old, run.blocks(at)).is_none()
                    {
                        troubled.push((runs.len(), column));
                    }
                }
                runs.push(run);
            }
        }

        // A repair outdates what was read, and a reshape's two shapes may share a gap.
        if inputs.bridged && troubled.is_empty() && self.members.record().reshape.is_none() {
            out.bridges.extend(bridges(&plan, shape, inputs.entries, |column, role| {
                old.proven(column, role)
            }));
        }
        let heals = troubled.iter_mut().map(|(_, column)| {
            self.healer.heal((self.lock.task, self.lock), column, inputs.entries)
        });
        for (reading, (run, column)) in try_join_all(heals).await?.iter().zip(&troubled) {
            let (data, run) = (&reading.solution.data, &mut runs[*run]);
            if encode(column, inputs.new, |role| data[role].as_deref(), run.blocks(column.at))
                .is_some()
            {
                continue;
            } else if self.can_await_member(column, inputs.new, reading) {
                modify_blindly(column, inputs.new, reading, run.blocks(column.at));
                reading
                    .solution
                    .unknown()
                    .for_each(|role| self.checksums.note_damage(column.address(role)));
            } else {
                let staying = |role: &usize| inputs.new.get(column.address(*role), BLOCK).is_none();
                let staying = (0..data.len()).filter(staying);
                out.lost.extend(self.healer.give_up(column, reading, staying, Cause::Write));
            }
        }
        for ParityRun { plan, columns, units } in runs {
            let places = plan.stripe.places[plan.stripe.data_units()..].iter();
            let placed = places.zip(units).filter_map(|(place, unit)| {
                Some((shape.locate(*place).plus(columns.start), unit?.freeze()))
            });
            out.parity.extend(placed);
        }
        Ok(())
    }

    /// Whether a write can leave a column's unknown blocks as they are, in case an absent member
    /// comes back with them. The new blocks must not need the parity, and if that comes out wrong,
    /// checksums must show it.
    fn can_await_member(&self, column: &Column, new: &Pieces<Address>, reading: &Reading) -> bool {
        let (health, data) = (self.members.health(), &reading.solution.data);
        let mut written =
            (0..data.len()).filter(|&role| new.get(column.address(role), BLOCK).is_some());
        let has_parity =
            |role: usize| reading.raw[role].is_some() || !health.can_write(column.place(role).slot);
        let exact = written.clone().all(|role| data[role].is_some())
            && (data.len()..reading.raw.len()).all(has_parity);
        self.healer.awaits_member(column)
            && written.all(|role| health.can_read(column.place(role).slot))
            && (exact || self.members.record().checksums)
    }
}

/// Folds the new blocks into the old parity. Whatever that lacks counts as zeros.
fn modify_blindly(
    column: &Column,
    new: &Pieces<Address>,
    old: &Reading,
    mut out: [Option<&mut [u8]>; 2],
) {
    let data = &old.solution.data;
    fn or_zeros(block: &Option<Bytes>) -> &[u8] {
        block.as_deref().unwrap_or(zero_slice(BLOCK))
    }
    for (block, held) in out.iter_mut().zip(&old.raw[data.len()..]) {
        block.iter_mut().for_each(|block| block.copy_from_slice(or_zeros(held)));
    }
    for (role, old) in data.iter().enumerate() {
        if let Some(new) = new.get(column.address(role), BLOCK) {
            let [p, q] = out.each_mut().map(Option::as_deref_mut);
            parity::update(role, or_zeros(old), new, p, q);
        }
    }
}

/// Joins reads across the widest gaps that memory allows.
fn joined(reads: Vec<Access>) -> Vec<Access> {
    let fits = |reads: &Vec<Access>| {
        reads.iter().map(|read| u64::from(read.length)).sum::<u64>() <= MOST_READ
    };
    let across = |gap: u64| coalesce(reads.iter().copied(), gap);
    [READ_GAP, READ_GAP / 2].into_iter().map(across).find(fits).unwrap_or(reads)
}

/// What the members hold now.
struct Old<'a> {
    fetched: &'a Fetched,
    /// Cached blocks that passed their checksums, by address.
    kept: &'a FxHashMap<Address, Bytes>,
}

impl Old<'_> {
    /// A data block as parity counts it, unless it is unread or fails its checksum.
    fn data(&self, column: &Column, role: usize) -> Option<&[u8]> {
        let entry = column.entries[role];
        if !entry.is_stored() {
            return Some(zero_slice(BLOCK));
        }
        let read = || self.fetched.block(column.place(role)).filter(|block| entry.accepts(block));
        self.kept.get(&column.address(role)).map(|block| &block[..]).or_else(read)
    }

    /// A parity block, unless it is unread or the checksums show it to be wrong.
    fn parity(&self, column: &Column, role: usize) -> Option<&[u8]> {
        let may_be_right =
            |block: &&[u8]| column.checksum_of(role).is_none_or(|it| it.accepts(block));
        self.fetched.block(column.place(role)).filter(may_be_right)
    }

    /// A stored block of any role, if it is at hand and the checksums prove it right.
    fn proven(&self, column: &Column, role: usize) -> Option<Bytes> {
        let entry = column.checksum_of(role)?;
        let kept = || self.kept.get(&column.addresses().nth(role)?).cloned();
        let read = || self.fetched.share(column.place(role), BLOCK);
        kept().or_else(|| read().filter(|block| entry.accepts(block)))
    }
}

/// Computes one column's new parity the way the plan says, unless something that it needs is bad.
fn compute(
    method: Method,
    column: &Column,
    new: &Pieces<Address>,
    old: &Old,
    mut out: [Option<&mut [u8]>; 2],
) -> Option<()> {
    let data_units = column.entries.len();
    match method {
        // An empty column has no old parity to modify.
        Method::ReadModifyWrite if !column.is_empty() => {
            for (index, block) in out.iter_mut().enumerate() {
                if let Some(block) = block {
                    block.copy_from_slice(old.parity(column, data_units + index)?);
                }
            }
            for role in 0..data_units {
                if let Some(new) = new.get(column.address(role), BLOCK) {
                    let [p, q] = out.each_mut().map(Option::as_deref_mut);
                    parity::update(role, old.data(column, role)?, new, p, q);
                }
            }
            Some(())
        }
        Method::RecoverWrite => {
            let mut raw: Blocks = column.raw(old.fetched);
            for role in 0..data_units {
                raw[role] = old.kept.get(&column.address(role)).cloned().or(raw[role].take());
            }
            let data = column.solve(&raw).data;
            encode(column, new, |role| data[role].as_deref(), out)
        }
        _ => encode(column, new, |role| old.data(column, role), out),
    }
}

/// Computes parity afresh from the new blocks and, for the rest, the old.
fn encode<'a>(
    column: &Column,
    new: &'a Pieces<Address>,
    old: impl Fn(usize) -> Option<&'a [u8]>,
    [p, q]: [Option<&mut [u8]>; 2],
) -> Option<()> {
    let block = |role: usize| new.get(column.address(role), BLOCK).or_else(|| old(role));
    let data: SmallVec<[&[u8]; 16]> =
        (0..column.entries.len()).map(block).collect::<Option<_>>()?;
    parity::encode(&data, p, q);
    Some(())
}
