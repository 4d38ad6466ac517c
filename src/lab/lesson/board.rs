//! The part of an array that the lesson uses: a few rows of blocks on a few members.

use std::ops::Range;

use anyhow::{Result, anyhow, ensure};

use super::script::{Action, Setup};
use crate::base::BLOCK64;
use crate::lab::explain::formulas::names;
use crate::lab::explain::grid::{Content, role_at, unit};
use crate::raid::{Geometry, GeometrySpec, Level, NamedLevel, Slot, Stripe};

const MOST_MEMBERS: usize = 8;

#[derive(Clone, Copy)]
pub struct Board {
    pub geometry: Geometry,
    /// The blocks on each member, and in the export.
    pub rows: u64,
    pub blocks: u64,
}

/// A member, and a row on it.
pub type Spot = (Slot, u64);

/// The blocks that protect each other: one from each unit of a stripe.
pub struct Column {
    pub stripe: Stripe,
    /// By role.
    pub spots: Vec<Spot>,
    pub names: Vec<String>,
    /// For each data role, its block of the export.
    pub blocks: Vec<u64>,
}

/// What lies at a spot.
pub struct Occupant {
    pub column: Column,
    pub role: usize,
    pub content: Content,
    pub block: Option<u64>,
}

impl Board {
    pub fn new(setup: &Setup) -> Result<Self> {
        let &Setup { members, unit, .. } = setup;
        let named: NamedLevel = setup.level.parse().map_err(anyhow::Error::msg)?;
        let layout = setup.layout.parse().map_err(anyhow::Error::msg)?;
        ensure!(named.level != Level::TwoUnitMirror, "the lesson has no two-unit mirror");
        ensure!(members <= MOST_MEMBERS, "the lesson has room for {MOST_MEMBERS} members");
        let stripes = match unit {
            BLOCK64 if named.level.parity_units() > 0 => members.max(4) as u64,
            BLOCK64 | 8192 => 4,
            16384 => 2,
            _ => return Err(anyhow!("the lesson's stripe unit is 4, 8 or 16 KiB")),
        };
        let chosen = named.level.layouts().contains(&layout).then_some(layout);
        let layout = named.layout(None).map_err(anyhow::Error::msg)?.or(chosen);
        let geometry =
            GeometrySpec { layout, ..GeometrySpec::new(named.level, members, unit) }.build()?;
        let depth = stripes * unit;
        Ok(Self { geometry, rows: depth / BLOCK64, blocks: geometry.capacity(depth) / BLOCK64 })
    }

    /// Refuses an action that reaches off the board.
    pub fn check(&self, action: &Action) -> Result<()> {
        let is_slot = |slot: u8| usize::from(slot) < self.geometry.members();
        match *action {
            Action::Read(Range { start, end }) | Action::Write(Range { start, end }) => ensure!(
                start < end && end <= self.blocks,
                "{start}..{end} is no range of the array's {} blocks",
                self.blocks
            ),
            Action::Fail(slot) => ensure!(is_slot(slot), "there is no disk {slot}"),
            Action::Rot { slot, row } => {
                ensure!(is_slot(slot) && row < self.rows, "there is no row {row} of disk {slot}")
            }
            _ => {}
        }
        Ok(())
    }

    /// The column that lies `within` bytes into a stripe's units.
    pub fn column(&self, stripe: &Stripe, within: u64) -> Column {
        let part = match stripe.length {
            BLOCK64 => String::new(),
            _ => format!(".{}", within / BLOCK64),
        };
        Column {
            stripe: stripe.clone(),
            spots: stripe
                .places
                .iter()
                .map(|at| (at.slot, (at.offset + within) / BLOCK64))
                .collect(),
            names: names(&self.geometry, stripe).into_iter().map(|name| name + &part).collect(),
            blocks: stripe.addresses.iter().map(|address| (address + within) / BLOCK64).collect(),
        }
    }

    pub fn at(&self, (slot, row): Spot) -> Occupant {
        let (offset, length) = (row * BLOCK64, self.geometry.stripe_unit());
        let (stripe, role) = role_at(&self.geometry, slot, offset / length);
        let (column, content) =
            (self.column(&stripe, offset % length), unit(&self.geometry, &stripe, role).content);
        let block = column.blocks.get(if content == Content::Copy { 0 } else { role }).copied();
        Occupant { column, role, content, block }
    }

    pub fn name_at(&self, spot: Spot) -> String {
        let Occupant { mut column, role, .. } = self.at(spot);
        column.names.swap_remove(role)
    }

    pub fn name_of(&self, block: u64) -> String {
        let stripe = self.geometry.stripe_at(block * BLOCK64);
        let (role, within) = stripe.locate(block * BLOCK64).expect("it is that block's stripe");
        self.column(&stripe, within).names.swap_remove(role)
    }

    pub fn spots_on(&self, slot: Slot) -> impl Iterator<Item = Spot> + use<> {
        (0..self.rows).map(move |row| (slot, row))
    }
}

/// The addresses of some blocks.
pub fn addresses(blocks: &Range<u64>) -> Range<u64> {
    blocks.start * BLOCK64..blocks.end * BLOCK64
}
