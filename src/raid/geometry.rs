//! The shape of an array: what it holds and what it survives.
//!
//! An *address* counts bytes of the export. An *offset* counts bytes on a member, here from the
//! start of its data area.

use std::fmt;

use borsh::{BorshDeserialize, BorshSerialize};
use serde::{Deserialize, Serialize};

use super::{Layout, Level, MAX_MEMBERS, Slot, SlotSet};
use crate::base::units::format_size;
use crate::base::{BLOCK64, GIB, MIB};

pub const MAX_UNIT: u64 = 16 * MIB;
const MAX_BAND: u64 = 4 * GIB;

/// Build one with [`GeometrySpec::build`]. One that was decoded must pass [`Geometry::check`].
#[derive(
    Clone, Copy, Debug, PartialEq, Eq, BorshSerialize, BorshDeserialize, Serialize, Deserialize,
)]
pub struct Geometry {
    level: Level,
    layout: Layout,
    members: u8,
    groups: u8,
    stripe_unit: u64,
    /// The outer unit of RAID 50 and 60, or the second set's unit in a two-unit mirror; else 0.
    second_unit: u64,
}

/// A geometry as a user asks for it. What is `None` takes the level's default.
#[derive(Clone, Copy, Debug)]
pub struct GeometrySpec {
    pub level: Level,
    pub members: usize,
    pub stripe_unit: u64,
    pub layout: Option<Layout>,
    /// RAID 50 and 60: two by default.
    pub groups: Option<usize>,
    /// RAID 50 and 60: the outer unit, one inner stripe by default. Two-unit mirror: the second
    /// set's unit, 16 times the first by default.
    pub second_unit: Option<u64>,
}

#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("{0}")]
pub struct GeometryError(String);

fn require(holds: bool, why: impl FnOnce() -> String) -> Result<(), GeometryError> {
    if holds { Ok(()) } else { Err(GeometryError(why())) }
}

impl GeometrySpec {
    pub fn new(level: Level, members: usize, stripe_unit: u64) -> Self {
        Self { level, members, stripe_unit, layout: None, groups: None, second_unit: None }
    }

    /// The geometry of a real array, whose units are whole blocks.
    pub fn build(self) -> Result<Geometry, GeometryError> {
        self.build_with_grain(BLOCK64)
    }

    /// A geometry whose units are multiples of `grain`: a sector, for a bare array.
    pub fn build_with_grain(self, grain: u64) -> Result<Geometry, GeometryError> {
        let Self { level, members, stripe_unit, .. } = self;
        require(members <= MAX_MEMBERS, || {
            format!("an array has at most {MAX_MEMBERS} members, not {members}")
        })?;
        let groups = self.groups.unwrap_or(if level.is_nested() { 2 } else { 1 });
        let data_units = (members / groups.max(1)).saturating_sub(level.parity_units()) as u64;
        let second_unit = self.second_unit.unwrap_or(match level {
            Level::Raid50 | Level::Raid60 => stripe_unit.saturating_mul(data_units),
            Level::TwoUnitMirror => stripe_unit.saturating_mul(16).min(MAX_UNIT),
            _ => 0,
        });
        let geometry = Geometry {
            level,
            layout: self.layout.unwrap_or(level.layouts()[0]),
            members: members as u8,
            groups: groups.min(255) as u8,
            stripe_unit,
            second_unit,
        };
        geometry.check(grain).map(|()| geometry)
    }
}

impl Geometry {
    /// Whether this is a possible geometry with units that are multiples of `grain`.
    pub fn check(&self, grain: u64) -> Result<(), GeometryError> {
        let (level, members, groups) = (self.level, self.members(), self.groups());
        let title = level.title();
        let check_unit = |unit: u64, most: u64| {
            require(unit > 0 && unit <= most && unit.is_multiple_of(grain), || {
                let (grain, most) = (format_size(grain), format_size(most));
                format!("a stripe unit is a multiple of {grain} up to {most}, not {unit} bytes")
            })
        };
        check_unit(self.stripe_unit, MAX_UNIT)?;
        require(level.layouts().contains(&self.layout), || {
            let known: Vec<_> = level.layouts().iter().map(|layout| layout.name()).collect();
            format!("{title} has no layout {}: it has {}", self.layout, known.join(", "))
        })?;
        require(if level.is_nested() { groups >= 2 } else { groups == 1 }, || {
            format!("{title} cannot have {groups} parity groups: RAID 50 and 60 have two or more")
        })?;
        let fewest = groups * if level == Level::Raid0 { 1 } else { level.parity_units() + 2 };
        require((fewest..=MAX_MEMBERS).contains(&members), || {
            format!(
                "{title} needs at least {fewest} members and at most {MAX_MEMBERS}, not {members}"
            )
        })?;
        let sets = if level == Level::TwoUnitMirror { 2 } else { groups };
        require(members.is_multiple_of(sets), || {
            format!("{title} splits its members into {sets} equal sets, which {members} are not")
        })?;
        match level {
            Level::TwoUnitMirror => check_unit(self.second_unit, MAX_UNIT),
            Level::Raid50 | Level::Raid60 => {
                check_unit(self.second_unit, GIB)?;
                let fits = self.second_unit.is_multiple_of(self.stripe_unit);
                require(fits && self.band() <= MAX_BAND, || {
                    format!(
                        "an outer unit of {} does not line up with an inner unit of {}\n  help: \
                         use a multiple of the inner unit, such as one inner stripe, {}",
                        format_size(self.second_unit),
                        format_size(self.stripe_unit),
                        format_size(self.stripe_width()),
                    )
                })
            }
            _ => require(self.second_unit == 0, || format!("{title} has only one stripe unit")),
        }
    }

    /// The request that builds this geometry, to vary it from.
    pub fn spec(&self) -> GeometrySpec {
        GeometrySpec {
            level: self.level,
            members: self.members(),
            stripe_unit: self.stripe_unit,
            layout: Some(self.layout),
            groups: Some(self.groups()),
            second_unit: self.second_unit(),
        }
    }

    pub fn level(&self) -> Level {
        self.level
    }

    pub fn layout(&self) -> Layout {
        self.layout
    }

    pub fn members(&self) -> usize {
        self.members.into()
    }

    pub fn slots(&self) -> impl Iterator<Item = Slot> + use<> {
        (0..self.members).map(Slot)
    }

    pub fn groups(&self) -> usize {
        self.groups.into()
    }

    pub fn stripe_unit(&self) -> u64 {
        self.stripe_unit
    }

    pub fn second_unit(&self) -> Option<u64> {
        (self.second_unit != 0).then_some(self.second_unit)
    }

    /// Members in each parity group.
    pub(super) fn group_size(&self) -> usize {
        self.members() / self.groups()
    }

    /// Units of distinct data across one row of one group, rounded down.
    pub fn data_units(&self) -> usize {
        match self.level {
            Level::Raid1 => 1,
            Level::Raid10 | Level::TwoUnitMirror => self.members() / 2,
            _ => self.group_size() - self.level.parity_units(),
        }
    }

    /// Bytes of data across one row of one group.
    pub fn stripe_width(&self) -> u64 {
        self.stripe_unit * self.data_units() as u64
    }

    pub fn has_parity(&self) -> bool {
        self.level.parity_units() > 0
    }

    /// The shortest run of addresses that shares no redundancy with its neighbours: one stripe
    /// for RAID 5 and 6, and one block where there is no parity.
    pub fn band(&self) -> u64 {
        match self.level {
            Level::Raid5 | Level::Raid6 => self.stripe_width(),
            Level::Raid50 | Level::Raid60 => {
                let (width, outer) = (self.stripe_width(), self.second_unit);
                width / gcd(width, outer) * outer * self.groups() as u64
            }
            _ => BLOCK64,
        }
    }

    /// Member losses that it always survives.
    pub fn tolerance(&self) -> usize {
        match self.level {
            Level::Raid1 => self.members() - 1,
            Level::Raid10 | Level::TwoUnitMirror => 1,
            level => level.parity_units(),
        }
    }

    /// Whether all data can be read without these members.
    pub fn survives(&self, missing: SlotSet) -> bool {
        let members = self.members();
        let lost = |slot: usize| missing.contains(Slot((slot % members) as u8));
        let losses = |set: usize, size: usize| (0..size).filter(|at| lost(set * size + at)).count();
        match self.level {
            Level::Raid10 => !(0..members).any(|unit| lost(2 * unit) && lost(2 * unit + 1)),
            Level::TwoUnitMirror => (0..2).any(|set| losses(set, members / 2) == 0),
            _ => (0..self.groups()).all(|set| losses(set, self.group_size()) <= self.tolerance()),
        }
    }

    /// For each copy of the data, or the only one: the repeating pattern in which it fills rows,
    /// as (bytes of the export, bytes of each member).
    fn periods(&self) -> [(u64, u64); 2] {
        let (unit, width) = (self.stripe_unit, self.data_units() as u64);
        let first = match self.level {
            Level::Raid10 if self.members % 2 == 1 => (unit * u64::from(self.members), 2 * unit),
            Level::Raid50 | Level::Raid60 => {
                (self.band(), self.band() / width / self.groups() as u64)
            }
            _ => (unit * width, unit),
        };
        match self.level {
            Level::TwoUnitMirror => [first, (self.second_unit * width, self.second_unit)],
            _ => [first; 2],
        }
    }

    /// Bytes of the export that fit in `depth` bytes of each member.
    pub fn capacity(&self, depth: u64) -> u64 {
        let [first, second] = self.periods().map(|(data, rows)| depth / rows * data);
        first.min(second)
    }

    /// The offset that `address` would have if rows were infinitely thin.
    pub fn mean_depth(&self, address: u64) -> u64 {
        let (data, rows) = self.periods()[0];
        (u128::from(address) * u128::from(rows) / u128::from(data)) as u64
    }

    /// How far an address's offset can be from its [`Self::mean_depth`].
    pub fn depth_step(&self) -> u64 {
        let [first, second] = self.periods();
        first.1.max(second.1)
    }

    /// An offset that everything below `address` lies below.
    pub fn depth_below(&self, address: u64) -> u64 {
        let [first, second] = self.periods().map(|(data, rows)| address.div_ceil(data) * rows);
        first.max(second)
    }

    /// An offset that everything from `address` up lies at or above.
    pub fn depth_from(&self, address: u64) -> u64 {
        let [first, second] = self.periods().map(|(data, rows)| address / data * rows);
        first.min(second)
    }
}

impl fmt::Display for Geometry {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        let (unit, second) = (format_size(self.stripe_unit), format_size(self.second_unit));
        write!(out, "{} on {} members, ", self.level.title(), self.members)?;
        match self.level {
            Level::TwoUnitMirror => write!(out, "units of {unit} and {second}"),
            Level::Raid50 | Level::Raid60 => {
                write!(out, "{} groups, {unit} unit, {second} outer unit", self.groups)
            }
            _ => write!(out, "{unit} unit"),
        }?;
        if self.has_parity() { write!(out, ", {}", self.layout) } else { Ok(()) }
    }
}

fn gcd(a: u64, b: u64) -> u64 {
    if b == 0 { a } else { gcd(b, a % b) }
}
