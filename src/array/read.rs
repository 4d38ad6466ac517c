//! Reading addresses: plan, fetch, check every block, and heal what fails.

use std::ops::Range;
use std::rc::Rc;

use bytes::Bytes;
use futures_util::future::join_all;
use tokio::task::yield_now;

use super::column::Column;
use super::locks::{Lock, clip};
use super::loss::Effort;
use super::members::Fetched;
use super::table::Entries;
use super::{Array, IoError};
use crate::base::buffer::{ZEROS_LEN, prefetch_after, zeros};
use crate::base::pieces::Pieces;
use crate::base::task::detach;
use crate::base::{BLOCK, BLOCK64, KIB};
use crate::format::Shape;
use crate::format::page::Entry;
use crate::raid::{Access, Load, Plan, Spans, StripePlan, plan_read};

/// Checking this much takes longer than a look at the sockets.
const LONG_READ: u64 = 512 * KIB;

/// Blocks found, and the addresses of those that were not.
#[derive(Default)]
pub(super) struct Found {
    pub pieces: Vec<(u64, Bytes)>,
    pub missing: Vec<u64>,
}

/// Moves a plan's accesses from the start of the data area to the start of the member.
pub(super) fn shifted(mut accesses: Vec<Access>, base: u64) -> Vec<Access> {
    accesses.iter_mut().for_each(|access| access.offset += base);
    accesses
}

impl Array {
    /// Reads sorted ranges of whole blocks, which `lock` must cover.
    pub async fn read(
        self: &Rc<Self>,
        lock: &Lock,
        ranges: &[Range<u64>],
    ) -> Result<Pieces, IoError> {
        let found = self.read_what_is_left(lock, ranges).await?;
        if found.missing.is_empty() {
            Ok(found.pieces.into_iter().collect())
        } else {
            Err(IoError::Io)
        }
    }

    /// As [`Self::read`], but a block that cannot be recovered costs only itself.
    pub(super) async fn read_what_is_left(
        self: &Rc<Self>,
        lock: &Lock,
        ranges: &[Range<u64>],
    ) -> Result<Found, IoError> {
        self.members.alive()?;
        let (mut found, mut done) = (Found::default(), 0);
        for extent in self.extents() {
            let part = clip(ranges, &(extent.range.start.max(done)..extent.range.end));
            done = extent.range.end;
            if !part.is_empty() {
                self.read_shape(lock, extent.shape, part.runs(), &mut found).await?;
            }
        }
        found.missing.iter().for_each(|&address| self.note_damage(address));
        Ok(found)
    }

    async fn read_shape(
        self: &Rc<Self>,
        lock: &Lock,
        shape: Shape,
        ranges: &[Range<u64>],
        found: &mut Found,
    ) -> Result<(), IoError> {
        let mut entries = self.table.peek(ranges).await?;
        let mut stored = sort_out_holes(&entries, ranges, found);
        let listed = self.damaged_among(stored.runs());
        let mut suspects: Vec<u64> = listed.steps(BLOCK).collect();
        if !listed.is_empty() {
            stored = stored.without(&listed);
        }
        let load = |slot| {
            let route = self.members.route(slot);
            route.reader.as_ref().map_or(Load::default(), |disk| Load {
                queue: disk.queue.get(),
                position: disk.position.get().saturating_sub(shape.offset),
            })
        };
        let (plan, fetched) = loop {
            let health = self.members.health_for_reads();
            let plan = plan_read(&shape.geometry, &health, stored.runs(), &load)?;
            let reads = shifted(plan.reads(), shape.offset);
            let fetched = self.members.fetch_with(&reads, true).await;
            self.members.alive()?;
            let arrived = |read: &Access| fetched.block(read.place()).is_some();
            // A member that has just failed, lapsed or proved slow means planning again.
            if reads.iter().all(arrived) || self.members.health_for_reads() == health {
                break (plan, fetched);
            }
            self.table.map.suspect(stored.runs());
        };
        self.observe(&plan);
        if plan.stripes.iter().any(|stripe| !stripe.columns.is_empty()) {
            // Without the lock the parity may be half updated, and only a checksum would show it.
            if !lock.is_held() && !self.members.record().checksums {
                return Err(IoError::Blocked);
            }
            entries = self.table.peek(self.bands(stored.runs()).runs()).await?;
        }

        if stored.bytes() >= LONG_READ {
            // Reads often arrive in a bunch. Each is sent on, still in the processor's cache,
            // before the next is checked, so the client and the members do not run dry meanwhile.
            let _turn = self.checking.lock().await;
            yield_now().await;
        }
        let checked =
            Checker { base: shape.offset, entries: &entries, fetched: &fetched, wanted: &stored };
        plan.stripes
            .iter()
            .for_each(|stripe| checked.take(stripe, &mut found.pieces, &mut suspects));
        if !suspects.is_empty() {
            Box::pin(self.read_suspects(lock, shape, suspects, found)).await?;
        }
        Ok(())
    }

    async fn read_suspects(
        self: &Rc<Self>,
        lock: &Lock,
        shape: Shape,
        suspects: Vec<u64>,
        found: &mut Found,
    ) -> Result<(), IoError> {
        if !lock.is_held() {
            return Err(IoError::Blocked);
        }
        let blocks: Spans = suspects.iter().map(|&address| address..address + BLOCK64).collect();
        let entries = Rc::new(self.table.peek(self.bands(blocks.runs()).runs()).await?);
        let heal = async |address: u64| {
            let stripe = shape.geometry.stripe_at(address);
            let (role, at) = stripe.locate(address).expect("a stripe holds its own address");
            let column = Column::new(&stripe, shape.offset, at, &entries);
            let (raw, solution) = self.read_column(&column, Effort::Brief).await?.into();
            let faults = self.faults(&column, &raw, &solution);
            let (array, lock, entries) = (self.clone(), lock.clone(), entries.clone());
            let repair = detach(async move {
                let _lock = lock;
                array.repair(&Column::new(&stripe, shape.offset, at, &entries), &raw, faults).await
            });
            // The reader has its data whether or not there is space to repair it.
            let _ = self.unless_stuck(repair).await;
            Ok::<_, IoError>((address, solution.data[role].clone()))
        };
        for group in suspects.chunks(64) {
            for healed in join_all(group.iter().copied().map(heal)).await {
                match healed? {
                    (address, Some(block)) => {
                        self.clear_damage(address..address + BLOCK64);
                        found.pieces.push((address, block));
                    }
                    (address, None) => found.missing.push(address),
                }
            }
        }
        Ok(())
    }

    /// Shows a plan that is being carried out to whoever follows them.
    pub(super) fn observe(&self, plan: &Plan) {
        if self.plans.receiver_count() > 0 && !plan.stripes.is_empty() {
            let _ = self.plans.send(std::sync::Arc::new(plan.clone()));
        }
    }
}

/// Answers for the blocks that are not stored, and returns those that are.
fn sort_out_holes(entries: &Entries, ranges: &[Range<u64>], found: &mut Found) -> Spans {
    let (mut stored, mut holes) = (Spans::default(), Spans::default());
    for address in ranges.iter().flat_map(|range| range.clone().step_by(BLOCK)) {
        match entries.get(address) {
            Entry::HOLE => holes.push(address..address + BLOCK64),
            Entry::LOST => found.missing.push(address),
            _ => stored.push(address..address + BLOCK64),
        }
    }
    for hole in holes.runs() {
        let part = |start: u64| (start, zeros(ZEROS_LEN.min((hole.end - start) as usize)));
        found.pieces.extend(hole.clone().step_by(ZEROS_LEN).map(part));
    }
    stored
}

struct Checker<'a> {
    base: u64,
    entries: &'a Entries,
    fetched: &'a Fetched,
    wanted: &'a Spans,
}

impl Checker<'_> {
    /// Takes the blocks wanted of one stripe: into `good` if they pass, else into `suspects`.
    fn take(&self, plan: &StripePlan, good: &mut Vec<(u64, Bytes)>, suspects: &mut Vec<u64>) {
        let stripe = &plan.stripe;
        for (role, &address) in stripe.addresses.iter().enumerate() {
            let is_read =
                |place: &&crate::raid::Place| plan.reads.iter().any(|read| read.slot == place.slot);
            let copies =
                if stripe.has_parity() { &stripe.places[role..=role] } else { &stripe.places[..] };
            let place = copies.iter().find(is_read);
            for run in stripe.covered(role, self.wanted.runs()).runs() {
                let length = (run.end - run.start) as usize;
                let whole = place.and_then(|place| {
                    self.fetched.share(place.plus(self.base + run.start), length)
                });
                let passes = |data: &Bytes| {
                    let addresses = (address + run.start..).step_by(BLOCK);
                    addresses.zip(data.chunks(BLOCK)).all(|(at, block)| {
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
                for at in run.clone().step_by(BLOCK) {
                    let block = match place {
                        Some(place) => self
                            .fetched
                            .share(place.plus(self.base + at), BLOCK)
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
        let column = Column::new(&plan.stripe, self.base, at, self.entries);
        let raw = column.raw(self.fetched);
        if plan.columns.runs().iter().any(|run| run.contains(&(at + BLOCK64))) {
            raw.iter().flatten().for_each(|block| prefetch_after(block));
        }
        column.solve(&raw).data.swap_remove(role)
    }
}
