//! The layout as a table: a column for each member, a row for each depth.

use std::collections::BTreeSet;

use serde::Serialize;

use super::scenario::Scenario;
use crate::raid::{Access, Geometry, Layout, Level, Slot, Stripe};

const MAX_ROWS: usize = 20;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
#[serde(rename_all = "lowercase")]
pub enum Content {
    Data,
    Copy,
    P,
    Q,
}

/// One stripe unit on one member.
#[derive(Clone, Debug, Serialize)]
pub struct Unit {
    pub name: String,
    pub content: Content,
    pub slot: Slot,
    pub offset: u64,
    pub length: u64,
    /// Of the data in it.
    pub address: Option<u64>,
}

pub struct Cell {
    pub unit: Unit,
    pub failed: bool,
    /// Whether the plan reads, and writes, any of it.
    pub read: bool,
    pub written: bool,
}

pub struct Row {
    pub offset: u64,
    pub cells: Vec<Cell>,
}

pub struct Grid {
    pub slots: Vec<Slot>,
    /// `None` stands for rows that are left out.
    pub rows: Vec<Option<Row>>,
}

/// Whether a slot is in the second set of a two-unit mirror.
fn in_second_set(geometry: &Geometry, slot: Slot) -> bool {
    geometry.level() == Level::TwoUnitMirror && slot.index() >= geometry.members() / 2
}

fn unit_on(geometry: &Geometry, slot: Slot) -> u64 {
    let second = geometry.second_unit().filter(|_| in_second_set(geometry, slot));
    second.unwrap_or(geometry.stripe_unit())
}

/// The unit that plays a role in a stripe.
pub fn unit(geometry: &Geometry, stripe: &Stripe, role: usize) -> Unit {
    let place = stripe.places[role];
    let length = unit_on(geometry, place.slot);
    let row = place.offset / length;
    let index = stripe.addresses.get(role).unwrap_or(&stripe.addresses[0]) / length;
    let (content, name) = match role.checked_sub(stripe.data_units()) {
        None => (Content::Data, format!("D{index}")),
        Some(_) if in_second_set(geometry, place.slot) => (Content::Copy, format!("E{index}")),
        Some(_) if !stripe.has_parity() => (Content::Copy, format!("D{index}")),
        Some(0) => (Content::P, format!("P{}", stripe_number(geometry, stripe))),
        Some(_) => (Content::Q, format!("Q{}", stripe_number(geometry, stripe))),
    };
    let address = matches!(content, Content::Data | Content::Copy).then_some(index * length);
    Unit { name, content, slot: place.slot, offset: row * length, length, address }
}

/// Parity stripes are counted across the groups and then down.
pub fn stripe_number(geometry: &Geometry, stripe: &Stripe) -> u64 {
    let (place, groups) = (stripe.places[0], geometry.groups());
    let group = place.slot.index() / (geometry.members() / groups);
    place.offset / geometry.stripe_unit() * groups as u64 + group as u64
}

/// The stripe in a row of a member, and the member's role in it. This only finds an address nearby:
/// the layout does the rest.
pub fn role_at(geometry: &Geometry, slot: Slot, row: u64) -> (Stripe, usize) {
    let (length, members) = (unit_on(geometry, slot), geometry.members() as u64);
    let across = |width: u64| row * width + u64::from(slot.0) % width;
    let address = match geometry.level() {
        Level::Raid0 => across(members) * length,
        Level::Raid1 => row * length,
        Level::Raid10 => across(members) / 2 * length,
        Level::TwoUnitMirror => across(members / 2) * length,
        _ => {
            let (inner, groups) = (row * geometry.stripe_width(), geometry.groups() as u64);
            let outer = geometry.second_unit().unwrap_or(geometry.stripe_width());
            (inner / outer * groups + u64::from(slot.0) / (members / groups)) * outer
                + inner % outer
        }
    };
    let stripe = geometry.stripe_at(address);
    let role = stripe.places.iter().position(|place| place.slot == slot);
    (stripe, role.expect("the stripe at that address has a unit on the member"))
}

/// One grid, or one for each set of a two-unit mirror, whose rows differ in size.
pub fn grids(scenario: &Scenario) -> Vec<Grid> {
    let (second, first): (Vec<_>, Vec<_>) =
        scenario.geometry.slots().partition(|&slot| in_second_set(&scenario.geometry, slot));
    [first, second]
        .into_iter()
        .filter(|set| !set.is_empty())
        .map(|set| grid(scenario, set))
        .collect()
}

fn grid(scenario: &Scenario, slots: Vec<Slot>) -> Grid {
    let (geometry, length) = (&scenario.geometry, unit_on(&scenario.geometry, slots[0]));
    let (reads, writes) = (scenario.plan.reads(), scenario.plan.writes());
    let touch = |accesses: &[Access], unit: &Unit| {
        let overlaps = |at: &Access| at.offset < unit.offset + length && unit.offset < at.end();
        accesses.iter().any(|at| at.slot == unit.slot && overlaps(at))
    };
    let row = |row: u64| {
        let cell = |&slot: &Slot| {
            let (stripe, role) = role_at(geometry, slot, row);
            let unit = unit(geometry, &stripe, role);
            let (read, written) = (touch(&reads, &unit), touch(&writes, &unit));
            Cell { unit, failed: scenario.failed.contains(slot), read, written }
        };
        Row { offset: row * length, cells: slots.iter().map(cell).collect() }
    };
    let places = scenario.plan.stripes.iter().flat_map(|plan| &plan.stripe.places);
    let touched = places.filter(|at| slots.contains(&at.slot)).map(|at| at.offset / length);
    let rows =
        rows_to_show(scenario, touched.collect()).into_iter().map(|at| at.map(row)).collect();
    Grid { slots, rows }
}

/// The rows that a request touches, or else one turn of the parity's rotation.
fn rows_to_show(scenario: &Scenario, touched: BTreeSet<u64>) -> Vec<Option<u64>> {
    let (Some(&first), Some(&last)) = (touched.first(), touched.last()) else {
        let still = matches!(scenario.geometry.layout(), Layout::ParityFirst | Layout::ParityLast);
        let turn = match scenario.geometry.has_parity() && !still {
            true => scenario.geometry.members() / scenario.geometry.groups(),
            false => 4,
        };
        return (0..turn.min(MAX_ROWS) as u64).map(Some).collect();
    };
    match last - first {
        0..8 => (first..=last.max(first + 1)).map(Some).collect(),
        _ => (first..first + 4).map(Some).chain([None, Some(last - 1), Some(last)]).collect(),
    }
}
