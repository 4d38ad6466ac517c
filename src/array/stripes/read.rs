//! Reading addresses: plan, fetch, check every block, and heal what fails.

use std::ops::Range;
use std::rc::Rc;
use std::slice::from_ref;

use bytes::Bytes;
use futures_util::future::{join, join_all};
use tokio::task::yield_now;

use super::Stripes;
use super::checker::{Checker, Haul, sort_out_holes};
use super::column::{Column, locate};
use super::heal::Reading;
use super::locks::ReadLock;
use crate::array::checksums::glimpse;
use crate::array::error::IoError;
use crate::array::members::Effort;
use crate::base::pieces::Pieces;
use crate::base::position::{Address, MemberOffset};
use crate::base::task::uncancelled;
use crate::base::{BLOCK, KIB};
use crate::format::Shape;
use crate::raid::{Plan, Spans, plan_read};

/// Checking this much takes longer than a look at the sockets.
const LONG_READ: u64 = 512 * KIB;
/// A read goes round slow members this often. Its own queue may be what makes each look slow in turn.
const IMPATIENT_PLANS: u32 = 4;

impl Stripes {
    /// Reads sorted ranges of whole blocks.
    pub async fn read(
        self: &Rc<Self>,
        lock: &ReadLock,
        ranges: &[Range<Address>],
    ) -> Result<Pieces<Address>, IoError> {
        let Haul { pieces, missing } = self.read_what_is_left(lock, ranges).await?;
        if missing.is_empty() { Ok(pieces.into_iter().collect()) } else { Err(IoError::Io) }
    }

    /// As [`Self::read`], but a block that cannot be recovered costs only itself.
    pub(super) async fn read_what_is_left(
        self: &Rc<Self>,
        lock: &ReadLock,
        ranges: &[Range<Address>],
    ) -> Result<Haul, IoError> {
        assert!(!lock.is_held() || lock.covers(ranges), "the lock is on something else");
        self.members.alive()?;
        let (mut haul, mut done) = (Haul::default(), Address::ZERO);
        let extents = self.members.record().extents();
        for extent in extents {
            let part = Spans::clip(ranges, &(extent.range.start.max(done)..extent.range.end));
            done = extent.range.end;
            if !part.is_empty() {
                self.read_shape(lock, extent.shape, part.runs(), &mut haul).await?;
            }
        }
        haul.missing.iter().for_each(|&address| self.checksums.note_damage(address));
        Ok(haul)
    }

    async fn read_shape(
        self: &Rc<Self>,
        lock: &ReadLock,
        shape: Shape,
        ranges: &[Range<Address>],
        haul: &mut Haul,
    ) -> Result<(), IoError> {
        let (members, checksums) = (&self.members, &self.checksums);
        if let [range] = ranges
            && lock.is_held()
            && checksums.is_cold(range)
            && let Some(pieces) = Box::pin(self.read_cold(shape, range)).await?
        {
            haul.pieces.extend(pieces);
            return Ok(());
        }
        let mut entries = checksums.peek(ranges).await?;
        let mut stored = sort_out_holes(&entries, ranges, haul);
        let listed = checksums.listed_among(stored.runs());
        let mut suspects: Vec<Address> = listed.steps(BLOCK).collect();
        if !listed.is_empty() {
            stored = stored.without(&listed);
        }
        let wanted = Address::plain(stored.runs());
        let load = |slot| members.load(slot, MemberOffset(shape.offset));
        let mut plans = 0;
        let (plan, fetched) = loop {
            plans += 1;
            let impatient = plans <= IMPATIENT_PLANS;
            let health_now =
                || if impatient { members.health_for_reads() } else { members.health() };
            let health = health_now();
            let plan = plan_read(&shape.geometry, &health, &wanted, &load)?;
            let reads = shape.locate_all(plan.reads());
            let fetched = members.fetch_with(&reads, impatient).await;
            members.alive()?;
            // A member that has just failed, lapsed or proved slow means planning again.
            if reads.iter().all(|read| fetched.block(read.place()).is_some())
                || health_now() == health
            {
                break (plan, fetched);
            }
            checksums.map().suspect(stored.runs());
        };
        self.observe(&plan, false);
        if plan.stripes.iter().any(|stripe| !stripe.columns.is_empty()) {
            // Without the lock the parity may be half updated, and only a checksum would show it.
            if !lock.is_held() && !members.record().checksums {
                return Err(IoError::Blocked);
            }
            let bands = members.record().bands(stored.runs());
            entries = checksums.peek(bands.runs()).await?;
        }

        if stored.bytes() >= LONG_READ {
            // Reads often arrive in a bunch. Each is sent on, still in the processor's cache,
            // before the next is checked, so the client and the members do not run dry meanwhile.
            let _turn = self.checking.lock().await;
            yield_now().await;
        }
        let checker = Checker { shape, entries: &entries, fetched: &fetched, wanted: &wanted };
        plan.stripes
            .iter()
            .for_each(|stripe| checker.take(stripe, &mut haul.pieces, &mut suspects));
        if !suspects.is_empty() {
            Box::pin(self.read_suspects(lock, shape, suspects, haul)).await?;
        }
        Ok(())
    }

    /// Reads blocks and their entries at the same time. That answers for them only if all are
    /// stored and match.
    async fn read_cold(
        &self,
        shape: Shape,
        range: &Range<Address>,
    ) -> Result<Option<Vec<(Address, Bytes)>>, IoError> {
        let (members, checksums) = (&self.members, &self.checksums);
        let (wanted, health) = (Address::plain(from_ref(range)), members.health_for_reads());
        let load = |slot| members.load(slot, MemberOffset(shape.offset));
        let is_plain = |plan: &Plan| plan.stripes.iter().all(|stripe| stripe.columns.is_empty());
        let plan = plan_read(&shape.geometry, &health, &wanted, &load).ok().filter(is_plain);
        let Some(plan) = plan.filter(|_| !checksums.may_be_damaged(range)) else { return Ok(None) };
        let reads = shape.locate_all(plan.reads());
        let holders = reads.iter().map(|read| read.slot).collect();
        let (fetched, entries) =
            join(members.fetch_with(&reads, true), glimpse(checksums, range, holders)).await;
        if members.health_for_reads() != health {
            checksums.map().suspect(from_ref(range));
        }
        let (entries, mut pieces, mut suspects) = (entries?, Vec::new(), Vec::new());
        let checker = Checker { shape, entries: &entries, fetched: &fetched, wanted: &wanted };
        plan.stripes.iter().for_each(|stripe| checker.take(stripe, &mut pieces, &mut suspects));
        Ok(suspects.is_empty().then_some(pieces).inspect(|_| self.observe(&plan, false)))
    }

    async fn read_suspects(
        self: &Rc<Self>,
        lock: &ReadLock,
        shape: Shape,
        suspects: Vec<Address>,
        haul: &mut Haul,
    ) -> Result<(), IoError> {
        if !lock.is_held() {
            return Err(IoError::Blocked);
        }
        let blocks: Spans<_> = suspects.iter().map(|address| address.block()).collect();
        let bands = self.members.record().bands(blocks.runs());
        let entries = Rc::new(self.checksums.peek(bands.runs()).await?);
        let heal = async |address: Address| {
            let (stripe, role, at) = locate(shape, address);
            let column = Column::new(&stripe, shape, at, &entries);
            let Reading { raw, solution, .. } =
                self.healer.read(lock, &column, Effort::Brief).await?;
            let faults = self.healer.faults(&column, &raw, &solution);
            let (this, lock, entries) = (self.clone(), lock.clone(), entries.clone());
            let repair = uncancelled(async move |task| {
                let column = Column::new(&stripe, shape, at, &entries);
                this.healer.repair((task, &lock), &column, &raw, faults).await
            });
            // The reader has its data whether or not there is space to repair it.
            let _ = self.members.unless_stuck(repair).await;
            Ok::<_, IoError>((address, solution.data[role].clone()))
        };
        for group in suspects.chunks(64) {
            for healed in join_all(group.iter().copied().map(heal)).await {
                match healed? {
                    (address, Some(block)) => {
                        self.checksums.clear_damage(address.block());
                        haul.pieces.push((address, block));
                    }
                    (address, None) => haul.missing.push(address),
                }
            }
        }
        Ok(())
    }
}
