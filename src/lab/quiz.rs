//! Exercises from a seed, worked by the planner and the parity code.

use std::ops::Range;

use anyhow::{Context, Result};
use fastrand::Rng;

use super::explain::formulas::{Equation, Values, column_of, formulas, names};
use super::explain::grid::{grids, stripe_number};
use super::explain::picture::bits;
use super::explain::scenario::Scenario;
use super::explain::story::{count, exact, list};
use super::explain::text::grid_text;
use crate::base::{BLOCK64, KIB};
use crate::model::disk::Direction;
use crate::raid::{Access, Geometry, GeometrySpec, Health, Layout, Level, SlotSet};

const ROUNDS: usize = 2;

struct Exercise {
    question: String,
    answer: String,
}

fn array(rng: &mut Rng, level: Level, members: Range<usize>) -> Result<Geometry> {
    let spec = GeometrySpec::new(level, rng.usize(members), (16 * KIB) << rng.u32(0..4));
    Ok(GeometrySpec { layout: rng.choice(level.layouts()).copied(), ..spec }.build()?)
}

fn layout_text(geometry: Geometry) -> Result<String> {
    let scenario = Scenario::new(geometry, true, SlotSet::EMPTY, None)?;
    Ok(grids(&scenario).iter().map(grid_text).collect::<String>().trim_end().into())
}

/// How to tell a layout, and so how to draw it.
fn rule(layout: Layout) -> String {
    let parity = match layout {
        Layout::LeftSymmetric | Layout::LeftAsymmetric => "starts on the last slot and moves left",
        Layout::RightSymmetric | Layout::RightAsymmetric => "starts on slot 0 and moves right",
        Layout::ParityFirst => "stays on slot 0",
        _ => "stays on the last slot, as in RAID4",
    };
    let data = match layout {
        Layout::LeftSymmetric | Layout::RightSymmetric => "starts just after it, and wraps round",
        _ => "fills the other slots from the left",
    };
    format!("Parity {parity}. A stripe's data {data}.")
}

fn where_it_lies(rng: &mut Rng) -> Result<Exercise> {
    let geometry = array(rng, Level::Raid5, 3..7)?;
    let (unit, width) = (geometry.stripe_unit(), geometry.data_units());
    let block = rng.u64(geometry.band() / BLOCK64..8 * geometry.band() / BLOCK64);
    let (address, stripe) = (block * BLOCK64, geometry.stripe_at(block * BLOCK64));
    let (role, within) = stripe.locate(address).context("a stripe lacks its own address")?;
    let (place, parity) = (stripe.places[role].plus(within), stripe.places[width].slot);
    Ok(Exercise {
        question: format!(
            "{geometry}.\nOn which slot, and at which offset, does the 4 KiB block number {block} lie?\n\
             Which slot has its parity?"
        ),
        answer: format!(
            "Slot {} at {}, with its parity on slot {parity}.\n\
             Its address is {}, which is {} into D{}. With {width} data units a stripe, that is in stripe {}.\n{}",
            place.slot,
            exact(place.offset),
            exact(address),
            exact(within),
            address / unit,
            stripe_number(&geometry, &stripe),
            rule(geometry.layout()),
        ),
    })
}

fn which_method(rng: &mut Rng) -> Result<Exercise> {
    let level = if rng.u8(..3) == 0 { Level::Raid6 } else { Level::Raid5 };
    let geometry = array(rng, level, 5..10)?;
    let (unit, width) = (geometry.stripe_unit(), geometry.data_units() as u64);
    let units = rng.u64(1..=width);
    let start = (rng.u64(0..4) * width + rng.u64(0..=width - units)) * unit;
    let request = (Direction::Write, start..start + units * unit);
    let scenario = Scenario::new(geometry, true, SlotSet::EMPTY, Some(request))?;
    let plan = &scenario.plan.stripes[0];
    let names = names(&geometry, &plan.stripe);
    let named = |accesses: &[Access]| {
        let role = |at: &Access| plan.stripe.places.iter().position(|place| place.slot == at.slot);
        let names = accesses.iter().filter_map(role).map(|role| &names[role]);
        if accesses.is_empty() { "nothing".into() } else { list(names) }
    };
    let (reads, writes) = (count(plan.reads.len(), "read"), count(plan.writes.len(), "write"));
    let mut answer = vec![
        format!("{}: {reads} and {writes}.", plan.method.name()),
        format!("It reads {}, and writes {}.", named(&plan.reads), named(&plan.writes)),
    ];
    answer.extend(formulas(&scenario, plan));
    answer.extend(plan.rejected.iter().map(|rival| {
        let tie =
            if rival.reads == plan.reads.len() { " too, but rely on the old parity" } else { "" };
        format!("{} would take {}{tie}.", rival.method.name(), count(rival.reads, "read"))
    }));
    Ok(Exercise {
        question: format!(
            "{geometry}.\nA client writes {} at {}, and nothing is cached.\n\
             Which method is cheapest, and how many reads and writes does it take?",
            exact(units * unit),
            exact(start)
        ),
        answer: answer.join("\n"),
    })
}

fn degraded_read(rng: &mut Rng) -> Result<Exercise> {
    let geometry = array(rng, Level::Raid5, 3..7)?;
    let stripe = geometry.stripe_at(rng.u64(0..4) * geometry.band());
    let data: Vec<u8> = stripe.addresses.iter().map(|_| rng.u8(1..16)).collect();
    let (old, names) = (column_of(&stripe, &data), names(&geometry, &stripe));
    let lost = rng.usize(..data.len());
    let (slot, name) = (stripe.places[lost].slot, &names[lost]);
    let mut roles: Vec<usize> = (0..old.len()).collect();
    roles.sort_by_key(|&role| stripe.places[role].slot);
    let held = roles.iter().map(|&role| {
        let value = if role == lost { "????".into() } else { bits(old[role]) };
        format!("\n  slot {}  {:3}  {value}", stripe.places[role].slot, names[role])
    });
    let held: String = held.collect();
    let equations = Equation::for_lost_data(&stripe, &Health::without(SlotSet::EMPTY.with(slot)));
    let equation = equations.first().context("a lost unit has no equation")?;
    let tally = equation.tally(&names, &Values { old, new: Vec::new() });
    let terms: Vec<String> = tally.terms.iter().map(|term| bits(term.1)).collect();
    let value = bits(tally.total.context("a sum has no total")?.1);
    Ok(Exercise {
        question: format!(
            "Slot {slot} of a RAID5 has failed. One stripe holds:{held}\n\
             What does a read of {name} return, and how many members does it read?"
        ),
        answer: format!(
            "{value}, from {} members.\n{} = {} = {value}",
            terms.len(),
            equation.text(&names),
            terms.join(" ⊕ ")
        ),
    })
}

fn which_layout(rng: &mut Rng) -> Result<Exercise> {
    let geometry = array(rng, Level::Raid5, 4..6)?;
    Ok(Exercise {
        question: format!("Which layout of RAID5 is this?\n{}", layout_text(geometry)?),
        answer: format!("{}.\n{}", geometry.layout(), rule(geometry.layout())),
    })
}

pub fn quiz(seed: u64, answers: bool) -> Result<String> {
    let kinds = [where_it_lies, which_method, degraded_read, which_layout];
    let mut rng = Rng::with_seed(seed);
    let mut text = format!("Quiz {seed}. Slots, blocks, units and stripes all count from 0.");
    let indented = |text: &str| text.replace('\n', "\n   ");
    for (number, kind) in (1..).zip(kinds.repeat(ROUNDS)) {
        let Exercise { question, answer } = kind(&mut rng)?;
        text += &format!("\n\n{number}. {}", indented(&question));
        if answers {
            text += &format!("\n\n   Answer: {}", indented(&answer));
        }
    }
    if !answers {
        text += &format!("\n\nFor the answers: stripewise quiz --seed {seed} --answers");
    }
    Ok(text)
}
