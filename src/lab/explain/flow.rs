//! The picture of a plan. It follows sample values through one column of the first stripe.

use super::formulas::{Equation, Values, column_of, names};
use super::grid::{self, grids, role_at};
use super::picture::{Cell, Condition, Disk, Picture, State, bits, sample, successor};
use super::scenario::Scenario;
use super::story::{Section, Tone, exact, headline, key, subject};
use crate::model::disk::Direction;
use crate::raid::{Access, Geometry, Health, Slot, Stripe, StripePlan};

/// The column whose values are shown.
struct Followed<'a> {
    plan: &'a StripePlan,
    column: u64,
    values: Values,
    /// By role, once the plan has been carried out.
    after: Vec<u8>,
}

fn samples(geometry: &Geometry, stripe: &Stripe) -> Vec<u8> {
    stripe.addresses.iter().map(|address| sample(address / geometry.stripe_unit())).collect()
}

impl<'a> Followed<'a> {
    fn of(scenario: &'a Scenario) -> Option<Self> {
        let plan = scenario.plan.stripes.first()?;
        let (stripe, writes) =
            (&plan.stripe, matches!(scenario.request, Some((Direction::Write, _))));
        let asked = stripe.locate(scenario.planned.start)?.1;
        let column = plan.columns.runs().first().map_or(asked, |run| run.start);
        let old = samples(&scenario.geometry, stripe);
        let changes =
            |role: usize| writes && scenario.planned.contains(&(stripe.addresses[role] + column));
        let new: Vec<_> =
            (0..old.len()).map(|role| changes(role).then(|| successor(old[role]))).collect();
        let latest: Vec<u8> = old.iter().zip(&new).map(|(old, new)| new.unwrap_or(*old)).collect();
        let values = Values { old: column_of(stripe, &old), new };
        Some(Self { plan, column, values, after: column_of(stripe, &latest) })
    }

    /// The value, out of `values`, that one of these accesses carries for a member.
    fn carried(&self, accesses: &[Access], values: &[u8], slot: Slot) -> Option<String> {
        let role = self.plan.stripe.places.iter().position(|place| place.slot == slot)?;
        let offset = self.plan.stripe.places[role].offset + self.column;
        let covers = |at: &Access| at.slot == slot && (at.offset..at.end()).contains(&offset);
        accesses.iter().any(covers).then(|| bits(values[role]))
    }

    fn read(&self, slot: Slot) -> Option<String> {
        self.carried(&self.plan.reads, &self.values.old, slot)
    }

    fn written(&self, slot: Slot) -> Option<String> {
        self.carried(&self.plan.writes, &self.after, slot)
    }
}

fn cell(geometry: &Geometry, cell: &grid::Cell, followed: Option<&Followed>) -> Cell {
    let grid::Cell { unit, failed, read, written } = cell;
    let here = |followed: &&Followed| {
        let rows = followed.plan.stripe.places.iter().map(|at| (at.slot, at.offset / unit.length));
        rows.into_iter().any(|row| row == (unit.slot, unit.offset / unit.length))
    };
    let followed = followed.filter(here);
    let (stripe, role) = role_at(geometry, unit.slot, unit.offset / unit.length);
    let old = match followed {
        Some(followed) => followed.values.old[role],
        None => column_of(&stripe, &samples(geometry, &stripe))[role],
    };
    let value = match followed.and_then(|followed| followed.written(unit.slot)) {
        _ if *failed => "?".into(),
        Some(new) => format!("{} → {new}", bits(old)),
        None => bits(old),
    };
    let (name, state) = (unit.name.clone(), failed.then_some(State::Lost));
    Cell { name, content: unit.content, value, state, read: *read, written: *written, block: None }
}

/// The sections as text, but for the first one's reads, sums and writes, which are drawn.
fn caption(sections: &[Section]) -> Vec<String> {
    let paragraphs = |(at, section): (usize, &Section)| {
        let lines = section.lines.iter().filter(|line| at > 0 || line.tone == Tone::Plain);
        let lines = lines.map(|line| format!("• {}: {}", line.label, line.text));
        std::iter::once(section.title.clone()).chain(lines).collect::<Vec<_>>()
    };
    sections.iter().enumerate().flat_map(paragraphs).collect()
}

pub fn picture(scenario: &Scenario, sections: &[Section]) -> Picture {
    let (geometry, followed) = (&scenario.geometry, Followed::of(scenario));
    let followed = followed.as_ref();
    let mut picture = Picture { heading: headline(scenario).into(), ..Picture::default() };
    for grid in grids(scenario) {
        picture.disks.extend(grid.slots.iter().enumerate().map(|(at, &slot)| {
            let rows = grid.rows.iter();
            let cells = rows.map(|row| Some(cell(geometry, &row.as_ref()?.cells[at], followed)));
            let failed = scenario.failed.contains(slot);
            Disk {
                slot,
                condition: if failed { Condition::Failed } else { Condition::Working },
                cells: cells.collect(),
                log: None,
                read: followed.and_then(|followed| followed.read(slot)),
                write: followed.and_then(|followed| followed.written(slot)),
            }
        }));
    }
    let mut key = format!("{}. The values are examples", key(scenario));
    if let Some(Followed { plan, column, values, .. }) = followed {
        let changes: Vec<bool> = values.new.iter().map(Option::is_some).collect();
        let equations = Equation::of_plan(plan, &Health::without(scenario.failed), &changes);
        let names = names(geometry, &plan.stripe);
        picture.tallies = equations.iter().map(|it| it.tally(&names, values)).collect();
        picture.room = 1;
        let (stripe, column) = (subject(geometry, &plan.stripe), exact(*column));
        key += &format!(", and a star marks a new one. Only {stripe} is followed, at {column}");
    }
    picture.caption = std::iter::once(key + ".").chain(caption(sections)).collect();
    picture
}
