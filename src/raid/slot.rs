//! Positions in an array, and places on the members that fill them.

use std::fmt;

use borsh::{BorshDeserialize, BorshSerialize};
use serde::{Deserialize, Serialize};

use crate::base::position::Position;

pub const MAX_MEMBERS: usize = 64;

/// A member's position in the array, from 0.
#[derive(
    Clone,
    Copy,
    Debug,
    PartialEq,
    Eq,
    PartialOrd,
    Ord,
    Hash,
    BorshSerialize,
    BorshDeserialize,
    Serialize,
    Deserialize,
)]
pub struct Slot(pub u8);

impl Slot {
    pub fn index(self) -> usize {
        self.0.into()
    }
}

impl fmt::Display for Slot {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(out)
    }
}

/// A set of slots. It has room past [`MAX_MEMBERS`] for journal devices.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct SlotSet(u128);

impl SlotSet {
    pub const EMPTY: Self = Self(0);

    pub fn contains(self, slot: Slot) -> bool {
        self.0 >> slot.0 & 1 == 1
    }

    pub fn with(self, slot: Slot) -> Self {
        Self(self.0 | 1 << slot.0)
    }

    pub fn union(self, other: Self) -> Self {
        Self(self.0 | other.0)
    }

    pub fn is_empty(self) -> bool {
        self.0 == 0
    }

    pub fn iter(self) -> impl Iterator<Item = Slot> {
        (0..128).map(Slot).filter(move |&slot| self.contains(slot))
    }
}

impl FromIterator<Slot> for SlotSet {
    fn from_iter<I: IntoIterator<Item = Slot>>(slots: I) -> Self {
        slots.into_iter().fold(Self::EMPTY, Self::with)
    }
}

/// A byte on a member. In a plan it counts from the start of the data area.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, BorshSerialize, BorshDeserialize)]
pub struct Place<O = u64> {
    pub slot: Slot,
    pub offset: O,
}

impl<O: Position> Place<O> {
    pub fn plus(self, bytes: u64) -> Self {
        Self { slot: self.slot, offset: self.offset + bytes }
    }

    pub fn access(self, length: u32) -> Access<O> {
        Access { slot: self.slot, offset: self.offset, length }
    }
}

/// A run of bytes on a member.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Access<O = u64> {
    pub slot: Slot,
    pub offset: O,
    pub length: u32,
}

impl<O: Position> Access<O> {
    pub fn place(self) -> Place<O> {
        Place { slot: self.slot, offset: self.offset }
    }

    pub fn end(self) -> O {
        self.offset + u64::from(self.length)
    }
}

/// Coalescing stops growing an access at this length.
pub const LONGEST_ACCESS: u64 = 16 << 20;

/// Sorts accesses by place, and joins those on one member that lie at most `gap` bytes apart.
pub fn coalesce(accesses: impl IntoIterator<Item = Access>, gap: u64) -> Vec<Access> {
    let mut accesses: Vec<Access> = accesses.into_iter().collect();
    accesses.sort_unstable();
    accesses.dedup_by(|next, last| {
        let length = next.end().max(last.end()).wrapping_sub(last.offset);
        let joins = next.slot == last.slot
            && next.offset <= last.end() + gap
            && (length <= LONGEST_ACCESS || next.offset < last.end());
        if joins {
            last.length = length as u32;
        }
        joins
    });
    accesses
}
