//! What is said about a plan, the same in a terminal and in a picture.

use super::formulas::formulas;
use super::grid::{stripe_number, unit};
use super::scenario::{Scenario, verb};
use crate::base::units::format_size;
use crate::raid::{Access, Cost, Geometry, Level, Method, SlotSet, Stripe, StripePlan};

/// Of a long plan, the stripes told from its start and from its end.
const TOLD: (usize, usize) = (4, 2);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Tone {
    Plain,
    Read,
    Write,
    Compute,
    Flush,
}

pub struct Line {
    pub tone: Tone,
    pub label: String,
    pub text: String,
}

pub struct Section {
    pub title: String,
    pub lines: Vec<Line>,
}

pub fn line(tone: Tone, label: &str, text: String) -> Line {
    Line { tone, label: label.into(), text }
}

/// A size that is never rounded, since it may be an offset.
pub fn exact(bytes: u64) -> String {
    let step = if bytes == 0 { 0 } else { (bytes.trailing_zeros() as usize / 10).min(4) };
    format!("{} {}", bytes >> (10 * step), ["B", "KiB", "MiB", "GiB", "TiB"][step])
}

pub fn count(number: usize, noun: &str) -> String {
    format!("{number} {noun}{}", if number == 1 { "" } else { "s" })
}

fn volume(accesses: usize, noun: &str, bytes: u64) -> String {
    match accesses {
        0 => format!("no {noun}s"),
        _ => format!("{} ({})", count(accesses, noun), format_size(bytes)),
    }
}

fn total(accesses: &[Access], noun: &str) -> String {
    volume(accesses.len(), noun, accesses.iter().map(|access| u64::from(access.length)).sum())
}

/// As in "a, b and c".
pub fn list(items: impl IntoIterator<Item = impl ToString>) -> String {
    let names: Vec<String> = items.into_iter().map(|item| item.to_string()).collect();
    match &names[..] {
        [most @ .., last] if !most.is_empty() => format!("{} and {last}", most.join(", ")),
        _ => names.concat(),
    }
}

pub fn slots(slots: SlotSet) -> String {
    format!("slot{} {}", if slots.iter().count() > 1 { "s" } else { "" }, list(slots.iter()))
}

pub fn reason(method: Method) -> &'static str {
    match method {
        Method::Read => "the data is read where it lies",
        Method::DegradedRead => "the missing data is computed from the rest",
        Method::FullStripe => "all data is new, so nothing is read",
        Method::ReadModifyWrite => "the change is folded into the old parity",
        Method::ReconstructWrite => "parity is computed afresh",
        Method::RecoverWrite => "the missing data is computed first, then parity afresh",
        Method::MirrorWrite => "every copy is written",
        Method::PlainWrite => "there is no redundancy to update",
    }
}

/// The array, then the request or the array's worth.
pub fn headline(scenario: &Scenario) -> [String; 2] {
    let mut array = scenario.geometry.to_string();
    array += if scenario.bare { ", bare" } else { "" };
    if !scenario.failed.is_empty() {
        array += &format!(", {} failed", slots(scenario.failed));
    }
    let Some((direction, range)) = &scenario.request else { return [array, worth(scenario)] };
    let describe = |range: &std::ops::Range<u64>| {
        format!("{} at {}", exact(range.end - range.start), exact(range.start))
    };
    let mut request = format!("A {} of {}", verb(*direction), describe(range));
    if *range != scenario.planned {
        request += &format!(", which in whole blocks is {}", describe(&scenario.planned));
    }
    [array, request]
}

fn worth(scenario: &Scenario) -> String {
    let geometry = &scenario.geometry;
    let depth = 1 << 50;
    let share = geometry.capacity(depth) as f64 / depth as f64 / geometry.members() as f64;
    let safety = match geometry.tolerance() {
        _ if !geometry.survives(scenario.failed) => "It has lost data".into(),
        _ if !scenario.failed.is_empty() => "All of it can still be read".into(),
        0 => "It survives no failure".into(),
        1 => "It survives any one failure".into(),
        losses => format!("It survives any {losses} failures"),
    };
    format!("{:.0}% of its space holds data. {safety}.", share * 100.0)
}

/// What the names in the grid mean.
pub fn key(scenario: &Scenario) -> &'static str {
    match scenario.geometry.level() {
        Level::TwoUnitMirror => "D: data in the first unit, E: the same data in the second",
        Level::Raid0 => "D: data",
        Level::Raid1 | Level::Raid10 => "D: data, once for each copy",
        Level::Raid5 | Level::Raid50 => "D: data, P: parity",
        Level::Raid6 | Level::Raid60 => "D: data, P and Q: parity",
    }
}

pub fn plan_sections(scenario: &Scenario) -> Vec<Section> {
    let stripes = &scenario.plan.stripes;
    let mut sections: Vec<Section> = Vec::new();
    if stripes.len() > TOLD.0 + TOLD.1 + 1 {
        let (first, rest) = stripes.split_at(TOLD.0);
        let (middle, last) = rest.split_at(rest.len() - TOLD.1);
        let mut methods: Vec<_> = middle.iter().map(|plan| plan.method.name()).collect();
        methods.sort_unstable();
        methods.dedup();
        let title = format!("{} more: {}", middle.len(), methods.join(", "));
        sections.extend(first.iter().map(|plan| stripe_section(scenario, plan)));
        sections.push(Section { title, lines: Vec::new() });
        sections.extend(last.iter().map(|plan| stripe_section(scenario, plan)));
    } else {
        sections.extend(stripes.iter().map(|plan| stripe_section(scenario, plan)));
    }
    if stripes.len() > 1 {
        let (reads, writes) = (scenario.plan.reads(), scenario.plan.writes());
        let sums = [total(&reads, "read"), total(&writes, "write")].join(" and ");
        let title = format!("In all, with neighbours on a member joined: {sums}");
        sections.push(Section { title, lines: Vec::new() });
    }
    sections
}

/// What a stripe is called.
pub fn subject(geometry: &Geometry, stripe: &Stripe) -> String {
    match stripe.has_parity() {
        true => format!("Stripe {}", stripe_number(geometry, stripe)),
        false => unit(geometry, stripe, 0).name,
    }
}

fn stripe_section(scenario: &Scenario, plan: &StripePlan) -> Section {
    let stripe = &plan.stripe;
    let subject = subject(&scenario.geometry, stripe);
    let access = |tone: Tone, access: &Access| {
        let role = stripe.places.iter().position(|place| place.slot == access.slot);
        let name = role.map_or("".into(), |role| unit(&scenario.geometry, stripe, role).name);
        let (label, star) = if tone == Tone::Read { ("read", "") } else { ("write", "*") };
        let (length, offset) = (exact(access.length.into()), exact(access.offset));
        line(tone, label, format!("{name}{star} on slot {}, {length} at {offset}", access.slot))
    };
    let mut lines: Vec<Line> = plan.reads.iter().map(|at| access(Tone::Read, at)).collect();
    let formulas = formulas(scenario, plan).into_iter();
    lines.extend(formulas.map(|formula| line(Tone::Compute, "compute", formula)));
    lines.extend(plan.writes.iter().map(|at| access(Tone::Write, at)));
    let cost = [total(&plan.reads, "read"), total(&plan.writes, "write")].join(" and ");
    if stripe.has_parity() {
        lines.push(line(Tone::Plain, "cost", cost));
    }
    lines.extend(plan.rejected.iter().map(|&Cost { method, reads, read_bytes }| {
        let reads = volume(reads, "read", read_bytes);
        line(Tone::Plain, "instead", format!("{} would take {reads}", method.name()))
    }));
    let partial = [Method::ReadModifyWrite, Method::ReconstructWrite];
    if partial.contains(&plan.method) || plan.method == Method::RecoverWrite {
        let possible =
            |method| method == plan.method || plan.rejected.iter().any(|at| at.method == method);
        lines.extend(partial.into_iter().filter(|&method| !possible(method)).map(|method| {
            line(Tone::Plain, "instead", format!("{} would need a failed member", method.name()))
        }));
    }
    Section { title: format!("{subject}: {} ({})", plan.method.name(), reason(plan.method)), lines }
}
