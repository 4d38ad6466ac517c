//! The three spaces that the engine counts in, as types that do not mix.

use std::fmt;
use std::ops::{Add, AddAssign, Range, Sub};

use borsh::{BorshDeserialize, BorshSerialize};
use smallvec::SmallVec;

use super::BLOCK64;

/// A point on a line. The distance between two is a plain number.
pub trait Position:
    Copy + Default + Ord + Add<u64, Output = Self> + Sub<Self, Output = u64>
{
}

impl Position for u64 {}

macro_rules! position {
    ($(#[$doc:meta])* $name:ident) => {
        $(#[$doc])*
        #[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
        #[derive(BorshSerialize, BorshDeserialize)]
        pub struct $name(pub u64);

        impl $name {
            pub const ZERO: Self = Self(0);
            pub const MAX: Self = Self(u64::MAX);

            /// The position this far back, or else the first.
            pub fn back(self, distance: u64) -> Self {
                Self(self.0.saturating_sub(distance))
            }
        }

        impl Position for $name {}

        impl Add<u64> for $name {
            type Output = Self;
            fn add(self, distance: u64) -> Self {
                Self(self.0 + distance)
            }
        }

        impl AddAssign<u64> for $name {
            fn add_assign(&mut self, distance: u64) {
                self.0 += distance;
            }
        }

        impl Sub for $name {
            type Output = u64;
            fn sub(self, earlier: Self) -> u64 {
                self.0 - earlier.0
            }
        }

        impl fmt::Display for $name {
            fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
                self.0.fmt(out)
            }
        }
    };
}

position! {
    /// A byte of the export.
    Address
}

position! {
    /// A byte of a device, counted from its very start.
    MemberOffset
}

position! {
    /// A block of a log, counted over all of its laps.
    LogPosition
}

impl Address {
    pub fn round_down(self, step: u64) -> Self {
        Self(self.0 / step * step)
    }

    pub fn round_up(self, step: u64) -> Self {
        Self(self.0.next_multiple_of(step))
    }

    pub fn is_multiple_of(self, step: u64) -> bool {
        self.0.is_multiple_of(step)
    }

    /// The block that starts here.
    pub fn block(self) -> Range<Self> {
        self..self + BLOCK64
    }

    /// Every block from here on.
    pub fn onward(self) -> impl Iterator<Item = Self> {
        (self..Self::MAX).steps(BLOCK64)
    }

    pub fn range(plain: Range<u64>) -> Range<Self> {
        Self(plain.start)..Self(plain.end)
    }

    /// Ranges as the planner takes them, which also serves the lab and the models.
    pub fn plain(ranges: &[Range<Self>]) -> SmallVec<[Range<u64>; 2]> {
        ranges.iter().map(|range| range.start.0..range.end.0).collect()
    }
}

/// What ranges of plain numbers can do already.
pub trait Run<P: Position> {
    fn length(&self) -> u64;

    fn steps(&self, step: u64) -> impl Iterator<Item = P> + use<P, Self>;

    /// Its parts of this length. The last may be shorter.
    fn slices(&self, length: u64) -> impl Iterator<Item = Range<P>> + use<P, Self>;
}

impl<P: Position> Run<P> for Range<P> {
    fn length(&self) -> u64 {
        self.end - self.start
    }

    fn steps(&self, step: u64) -> impl Iterator<Item = P> + use<P> {
        let start = self.start;
        (0..self.end.max(start) - start).step_by(step as usize).map(move |at| start + at)
    }

    fn slices(&self, length: u64) -> impl Iterator<Item = Range<P>> + use<P> {
        let end = self.end;
        self.steps(length).map(move |start| start..start + length.min(end - start))
    }
}

/// The shortest run of whole steps that holds a range.
pub fn round_out<P: Position>(range: &Range<P>, step: u64) -> Range<P> {
    let zero = P::default();
    zero + (range.start - zero) / step * step..zero + (range.end - zero).next_multiple_of(step)
}
