//! RAID as the papers describe it: plans carried out with no cache, log, checksums or superblock.
//! It has the write hole. No server uses it.

use std::cell::Cell;
use std::ops::Range;
use std::rc::Rc;
use std::slice::from_ref;

use bytes::Bytes;
use futures_util::future::join_all;

use crate::array::IoError;
use crate::base::buffer::{Buffer, ZEROS_LEN, zeros};
use crate::base::pieces::Pieces;
use crate::base::position::round_out;
use crate::base::range_lock::RangeLock;
use crate::cache::Volume;
use crate::member::{Member, Op};
use crate::raid::{
    Access, Geometry, Health, Load, Method, Place, Slot, StripePlan, parity, plan_read, plan_write,
};

pub struct Bare {
    geometry: Geometry,
    /// By slot. Each holds its data from offset 0.
    members: Vec<Option<Rc<dyn Member>>>,
    loads: Vec<Cell<Load>>,
    health: Health,
    locks: RangeLock,
    computes: bool,
}

impl Bare {
    pub fn new(geometry: Geometry, members: Vec<Option<Rc<dyn Member>>>) -> Self {
        let missing = geometry
            .slots()
            .filter(|slot| members.get(slot.index()).is_none_or(Option::is_none))
            .collect();
        let loads = geometry.slots().map(|_| Cell::default()).collect();
        Self {
            geometry,
            members,
            loads,
            health: Health::without(missing),
            locks: RangeLock::default(),
            computes: true,
        }
    }

    /// Issues the same member I/O, but moves zeros and computes nothing.
    pub fn timing_only(self) -> Self {
        Self { computes: false, ..self }
    }

    pub async fn read(&self, offset: u64, len: usize) -> Result<Vec<Bytes>, IoError> {
        let range = offset..offset + len as u64;
        let degraded = self.health != Health::default();
        let _lock = if degraded { Some(self.locks.shared(from_ref(&range)).await) } else { None };
        let plan = plan_read(&self.geometry, &self.health, from_ref(&range), &|slot| {
            self.loads[slot.index()].get()
        })?;
        let fetched = self.fetch(plan.reads()).await?;
        if !self.computes {
            return Ok(zero_parts(len));
        }
        let mut out = Buffer::new(len);
        for plan in &plan.stripes {
            let units = Units::read(plan, &fetched, &self.health);
            for (role, start) in plan.stripe.addresses.iter().enumerate() {
                let columns = plan.stripe.columns_in(role, &range);
                if !columns.is_empty() {
                    let piece = &units.0[role][within(&columns)];
                    out[(start + columns.start - offset) as usize..][..piece.len()]
                        .copy_from_slice(piece);
                }
            }
        }
        Ok(vec![out.freeze()])
    }

    pub async fn write(&self, offset: u64, data: Bytes) -> Result<(), IoError> {
        let range = offset..offset + data.len() as u64;
        let locked = if self.geometry.has_parity() {
            round_out(&range, self.geometry.band())
        } else {
            range.clone()
        };
        let _lock = self.locks.exclusive(from_ref(&locked)).await;
        let plan = plan_write(&self.geometry, &self.health, from_ref(&range), None)?;
        let fetched = self.fetch(plan.reads()).await?;
        let compute = |plan| self.compute(plan, &fetched, offset, &data);
        let computed: Option<Pieces> =
            self.computes.then(|| plan.stripes.iter().flat_map(compute).collect());
        let write = |access: Access| {
            let (start, length) = (key(access.place()), u64::from(access.length));
            let parts = match &computed {
                Some(pieces) => pieces.within(start..start + length).map(|(_, it)| it).collect(),
                None => zero_parts(length as usize),
            };
            self.issue(access, move |member| member.write(access.offset, parts))
        };
        join_all(plan.writes().into_iter().map(write)).await.into_iter().collect()
    }

    pub async fn flush(&self) -> Result<(), IoError> {
        let flushes = join_all(self.members.iter().flatten().map(|member| member.flush())).await;
        flushes.into_iter().try_for_each(|result| result.map_err(|_| IoError::Io))
    }

    fn compute(
        &self,
        plan: &StripePlan,
        fetched: &Pieces,
        offset: u64,
        data: &[u8],
    ) -> Vec<(u64, Bytes)> {
        let (stripe, range) = (&plan.stripe, offset..offset + data.len() as u64);
        let mut units = Units::read(plan, fetched, &self.health);
        let (data_units, redundant) = units.0.split_at_mut(stripe.data_units());
        for (role, unit) in data_units.iter_mut().enumerate() {
            let columns = stripe.columns_in(role, &range);
            if columns.is_empty() {
                continue;
            }
            let new = &data[(stripe.addresses[role] + columns.start - offset) as usize..]
                [..within(&columns).len()];
            if plan.method == Method::ReadModifyWrite {
                let mut parity = redundant.iter_mut().map(|unit| &mut unit[within(&columns)]);
                parity::update(role, &unit[within(&columns)], new, parity.next(), parity.next());
            }
            unit[within(&columns)].copy_from_slice(new);
        }
        if !stripe.has_parity() {
            redundant.iter_mut().for_each(|copy| copy.copy_from_slice(&data_units[0]));
        } else if plan.method != Method::ReadModifyWrite {
            let sources: Vec<&[u8]> = data_units.iter().map(|unit| &unit[..]).collect();
            let mut parity = redundant.iter_mut().map(|unit| &mut unit[..]);
            parity::encode(&sources, parity.next(), parity.next());
        }
        let write = |write: &Access| {
            let (role, columns) = locate(plan, write);
            (key(write.place()), Buffer::copy_of(&units.0[role][columns]).freeze())
        };
        plan.writes.iter().map(write).collect()
    }

    async fn fetch(&self, reads: Vec<Access>) -> Result<Pieces, IoError> {
        let read = async |read: Access| {
            Ok((
                key(read.place()),
                self.issue(read, |member| member.read(read.offset, read.length as usize)).await?,
            ))
        };
        join_all(reads.into_iter().map(read)).await.into_iter().collect()
    }

    async fn issue<T>(
        &self,
        access: Access,
        start: impl FnOnce(&dyn Member) -> Op<T>,
    ) -> Result<T, IoError> {
        let Slot(slot) = access.slot;
        let (member, load) = (
            self.members[usize::from(slot)].as_deref().ok_or(IoError::Io)?,
            &self.loads[usize::from(slot)],
        );
        load.set(Load { queue: load.get().queue + 1, position: access.end() });
        let result = start(member).await;
        load.set(Load { queue: load.get().queue - 1, ..load.get() });
        result.map_err(|_| IoError::Io)
    }
}

/// Bare RAID or the server's engine, for an experiment that compares them.
pub enum AnyArray {
    Bare(Bare),
    Logged(Rc<Volume>),
}

impl AnyArray {
    pub async fn read(&self, range: &Range<u64>) -> Result<Vec<u8>, IoError> {
        let len = (range.end - range.start) as usize;
        let parts = match self {
            Self::Bare(bare) => bare.read(range.start, len).await,
            Self::Logged(volume) => volume.read(range.start, len).await,
        };
        parts.map(|parts| parts.concat())
    }

    pub async fn write(&self, offset: u64, data: Bytes) -> Result<(), IoError> {
        match self {
            Self::Bare(bare) => bare.write(offset, data).await,
            Self::Logged(volume) => volume.write(offset, data, false).await,
        }
    }

    /// Writes, and waits until the data is durable in its place.
    pub async fn write_in_place(&self, offset: u64, data: Bytes) -> Result<(), IoError> {
        self.write(offset, data).await?;
        match self {
            Self::Bare(bare) => bare.flush().await,
            Self::Logged(volume) => volume.drain().await,
        }
    }

    pub async fn close(&self) -> Result<(), IoError> {
        match self {
            Self::Bare(_) => Ok(()),
            Self::Logged(volume) => volume.close().await,
        }
    }
}

/// A whole unit for each role of a stripe, zero where nothing was read.
struct Units(Vec<Buffer>);

impl Units {
    /// Lays out what a plan read, and computes the missing data if the plan calls for it.
    fn read(plan: &StripePlan, fetched: &Pieces, health: &Health) -> Self {
        let stripe = &plan.stripe;
        let mut units: Vec<Buffer> =
            stripe.places.iter().map(|_| Buffer::zeroed(stripe.length as usize)).collect();
        for read in &plan.reads {
            let (role, columns) = locate(plan, read);
            let data = fetched
                .share(key(read.place()), columns.len())
                .expect("each read was fetched whole");
            units[if stripe.has_parity() { role } else { 0 }][columns].copy_from_slice(&data);
        }
        if matches!(plan.method, Method::DegradedRead | Method::RecoverWrite) {
            let known = stripe.recovery_roles(health).expect("the plan relies on them");
            let unit = |role: usize| known.contains(&role).then(|| &units[role][..]);
            let data: Vec<_> = (0..stripe.data_units()).map(unit).collect();
            let missing: Vec<usize> =
                (0..data.len()).filter(|&role| data[role].is_none()).collect();
            let mut found: Vec<Buffer> =
                missing.iter().map(|_| Buffer::new(stripe.length as usize)).collect();
            let mut out: Vec<&mut [u8]> = found.iter_mut().map(|unit| &mut unit[..]).collect();
            parity::recover(&data, unit(data.len()), unit(data.len() + 1), &mut out);
            missing.into_iter().zip(found).for_each(|(role, unit)| units[role] = unit);
        }
        Self(units)
    }
}

/// Lays the members end to end, so that one set of pieces can hold data of them all.
fn key(place: Place) -> u64 {
    u64::from(place.slot.0) << 56 | place.offset
}

/// The role and columns of one of a plan's accesses.
fn locate(plan: &StripePlan, access: &Access) -> (usize, Range<usize>) {
    let places = &plan.stripe.places;
    let role =
        places.iter().position(|place| place.slot == access.slot).expect("it lies in the stripe");
    (role, within(&(access.offset - places[role].offset..access.end() - places[role].offset)))
}

fn within(columns: &Range<u64>) -> Range<usize> {
    columns.start as usize..columns.end as usize
}

fn zero_parts(len: usize) -> Vec<Bytes> {
    (0..len).step_by(ZEROS_LEN).map(|at| zeros(ZEROS_LEN.min(len - at))).collect()
}
