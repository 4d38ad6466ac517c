//! Plans: what a request makes the members do, and why.

use std::ops::Range;

use serde::{Deserialize, Serialize};
use smallvec::SmallVec;

use super::spans::overlapping;
use super::{Access, Slot, SlotSet, Spans, Stripe, coalesce};

/// How a stripe is read, or how its redundancy is brought up to date.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum Method {
    /// The data is read where it lies.
    Read,
    /// Data on a missing member is computed from the rest of the stripe.
    DegradedRead,
    /// Every data unit is new, so nothing is read.
    FullStripe,
    /// Read the old data and parity, and fold in the difference.
    ReadModifyWrite,
    /// Read the data that stays, and compute parity afresh.
    ReconstructWrite,
    /// Data that stays is on a missing member: compute it first, then parity afresh.
    RecoverWrite,
    /// The data is written to each copy.
    MirrorWrite,
    /// There is no redundancy to update: the level has none, or its members are missing.
    PlainWrite,
}

impl Method {
    pub fn name(self) -> &'static str {
        match self {
            Self::Read => "read",
            Self::DegradedRead => "degraded-read",
            Self::FullStripe => "full-stripe",
            Self::ReadModifyWrite => "read-modify-write",
            Self::ReconstructWrite => "reconstruct-write",
            Self::RecoverWrite => "recover-write",
            Self::MirrorWrite => "mirror-write",
            Self::PlainWrite => "plain-write",
        }
    }
}

/// Which members a plan may use. One that is being rebuilt can be written but not read.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Health {
    pub unreadable: SlotSet,
    pub unwritable: SlotSet,
}

impl Health {
    pub fn without(missing: SlotSet) -> Self {
        Self { unreadable: missing, unwritable: missing }
    }

    pub fn can_read(&self, slot: Slot) -> bool {
        !self.unreadable.contains(slot)
    }

    pub fn can_write(&self, slot: Slot) -> bool {
        !self.unwritable.contains(slot)
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[error("too many members are missing from the stripe at address {address}")]
pub struct Unavailable {
    pub address: u64,
}

/// What a method would have to read. All methods write the same.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Cost {
    pub method: Method,
    pub reads: usize,
    pub read_bytes: u64,
}

pub type Accesses = SmallVec<[Access; 4]>;

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct StripePlan {
    pub stripe: Stripe,
    pub method: Method,
    /// The columns that the parity step covers, or that a mirror writes.
    pub columns: Spans,
    pub reads: Accesses,
    pub writes: Accesses,
    /// The methods that were possible but dearer.
    pub rejected: SmallVec<[Cost; 2]>,
}

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Plan {
    pub stripes: Vec<StripePlan>,
}

impl Plan {
    /// All reads, coalesced on each member.
    pub fn reads(&self) -> Vec<Access> {
        coalesce(self.stripes.iter().flat_map(|stripe| stripe.reads.iter().copied()), 0)
    }

    /// All writes, coalesced on each member.
    pub fn writes(&self) -> Vec<Access> {
        coalesce(self.stripes.iter().flat_map(|stripe| stripe.writes.iter().copied()), 0)
    }
}

impl StripePlan {
    pub(super) fn new(stripe: Stripe, method: Method) -> Self {
        let (columns, reads, writes, rejected) = Default::default();
        Self { stripe, method, columns, reads, writes, rejected }
    }
}

impl Stripe {
    /// The columns of a data unit that the sorted `ranges` cover.
    pub fn covered(&self, role: usize, ranges: &[Range<u64>]) -> Spans {
        let unit = self.addresses[role]..self.addresses[role] + self.length;
        let mut columns = Spans::default();
        for range in overlapping(ranges, &unit) {
            columns.push(self.columns_in(role, range));
        }
        columns
    }

    pub(super) fn accesses(&self, role: usize, columns: &Spans) -> impl Iterator<Item = Access> {
        let place = self.places[role];
        let access =
            move |run: &Range<u64>| place.plus(run.start).access((run.end - run.start) as u32);
        columns.runs().iter().map(access)
    }

    /// The roles to read in order to compute every unreadable data unit: the other data, and as
    /// much parity as is needed.
    pub fn recovery_roles(&self, health: &Health) -> Result<SmallVec<[usize; 8]>, Unavailable> {
        let readable =
            (0..self.places.len()).filter(|&role| health.can_read(self.places[role].slot));
        let roles: SmallVec<_> = readable.take(self.data_units()).collect();
        match roles.len() == self.data_units() {
            true => Ok(roles),
            false => Err(Unavailable { address: self.addresses[0] }),
        }
    }
}
