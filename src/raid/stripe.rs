//! Where each address lives, exactly as Linux md places it.

use std::ops::Range;

use smallvec::{SmallVec, smallvec};

use super::{Geometry, Layout, Level, Place, Slot};

/// Units of equal length that protect each other: the data and parity of one row, or one unit
/// and its copies. A *column* is the same position within each of them.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Stripe {
    /// The length of each unit.
    pub length: u64,
    /// The address of each data unit, in the order of Q's coefficients.
    pub addresses: SmallVec<[u64; 8]>,
    /// The data units in that order, then P and Q, or the further copies. An index here is a
    /// *role*.
    pub places: SmallVec<[Place; 8]>,
}

impl Stripe {
    pub fn data_units(&self) -> usize {
        self.addresses.len()
    }

    /// Whether the roles after the data are parity, not copies.
    pub fn has_parity(&self) -> bool {
        self.data_units() > 1
    }

    /// The role and column of an address, if it is in this stripe.
    pub fn locate(&self, address: u64) -> Option<(usize, u64)> {
        let holds = |&start: &u64| (start..start + self.length).contains(&address);
        let role = self.addresses.iter().position(holds)?;
        Some((role, address - self.addresses[role]))
    }

    /// The columns of a data unit that fall in `range`, which may be none.
    pub fn columns_in(&self, role: usize, range: &Range<u64>) -> Range<u64> {
        let column = |address: u64| address.saturating_sub(self.addresses[role]).min(self.length);
        column(range.start)..column(range.end)
    }
}

impl Geometry {
    /// The stripe that holds `address`.
    pub fn stripe_at(&self, address: u64) -> Stripe {
        let (unit, members) = (self.stripe_unit(), self.members() as u64);
        let index = address / unit;
        // The nth unit, counting across a set of members and then down.
        let nth = |n: u64, first: u64, width: u64, unit: u64| Place {
            slot: Slot((first + n % width) as u8),
            offset: n / width * unit,
        };
        let copies = match self.level() {
            Level::Raid0 => 1,
            Level::Raid1 => members,
            Level::Raid10 => 2,
            Level::TwoUnitMirror => {
                // The stripe is the part that the two sets' units have in common.
                let (other, half) = (self.second_unit().unwrap_or(unit), members / 2);
                let start = (index * unit).max(address / other * other);
                let end = ((index + 1) * unit).min((address / other + 1) * other);
                let places = smallvec![
                    nth(index, 0, half, unit).plus(start % unit),
                    nth(address / other, half, half, other).plus(start % other),
                ];
                return Stripe { length: end - start, addresses: smallvec![start], places };
            }
            _ => return self.parity_stripe_at(address),
        };
        let places = (0..copies).map(|copy| nth(index * copies + copy, 0, members, unit)).collect();
        Stripe { length: unit, addresses: smallvec![index * unit], places }
    }

    /// Each stripe that holds any of the sorted `ranges`, once.
    pub fn stripes_in(&self, ranges: &[Range<u64>]) -> Vec<Stripe> {
        let mut stripes: Vec<Stripe> = Vec::new();
        // Only nested levels return to a stripe after leaving it, and only within a band.
        let lookback = match self.level().is_nested() {
            true => (self.band() / self.stripe_width()) as usize,
            false => 1,
        };
        for range in ranges {
            let mut address = range.start;
            while address < range.end {
                let seen = stripes.iter().rev().take(lookback).find_map(|stripe| {
                    stripe.locate(address).map(|(_, column)| stripe.length - column)
                });
                match seen {
                    Some(rest) => address += rest,
                    None => stripes.push(self.stripe_at(address)),
                }
            }
        }
        stripes
    }

    fn parity_stripe_at(&self, address: u64) -> Stripe {
        let (unit, width, size) = (self.stripe_unit(), self.stripe_width(), self.group_size());
        let (outer, groups) = (self.second_unit().unwrap_or(width), self.groups() as u64);
        let group = address / outer % groups;
        let row = (address / outer / groups * outer + address % outer) / width;
        let parity_units = self.level().parity_units();
        let turn = (row % size as u64) as usize;
        let p = match self.layout() {
            Layout::LeftSymmetric | Layout::LeftAsymmetric => size - 1 - turn,
            Layout::RightSymmetric | Layout::RightAsymmetric => turn,
            Layout::ParityFirst => 0,
            _ => size - parity_units,
        };
        // Q follows P, and Q's coefficients follow the members round from there. Symmetric
        // layouts deal data in that same order; the others deal it from the first member.
        let first = (p + parity_units) % size;
        let data_units = size - parity_units;
        let symmetric = matches!(self.layout(), Layout::LeftSymmetric | Layout::RightSymmetric);
        let skipped = if symmetric || first < p { 0 } else { p };
        let address_of = |role: usize| {
            let inner = row * width + ((role + skipped) % data_units) as u64 * unit;
            (inner / outer * groups + group) * outer + inner % outer
        };
        let place_of = |role: usize| Place {
            slot: Slot((group as usize * size + (first + role) % size) as u8),
            offset: row * unit,
        };
        Stripe {
            length: unit,
            addresses: (0..data_units).map(address_of).collect(),
            places: (0..size).map(place_of).collect(),
        }
    }
}
