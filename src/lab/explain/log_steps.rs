//! Where the log and its flushes fall around a plan, with the default settings.

use serde::Serialize;

use super::scenario::Scenario;
use super::story::{Line, Section, Tone};
use crate::base::tuning::{LONGEST_BAND, SHORTEST_DIRECT};
use crate::model::disk::Direction;

#[derive(Clone, Debug, Serialize)]
pub struct Step {
    pub step: &'static str,
    pub detail: String,
}

fn step(step: &'static str, detail: impl ToString) -> Step {
    Step { step, detail: detail.to_string() }
}

pub fn log_steps(scenario: &Scenario) -> Vec<Step> {
    match scenario.request {
        _ if scenario.bare => Vec::new(),
        None => Vec::new(),
        Some((Direction::Read, _)) => vec![
            step("cache", "blocks that are cached, or were never written, need no read"),
            step("read", "the reads above, and their checksums unless those are cached"),
            step("check", "a block that fails its checksum is repaired if it can be, else EIO"),
        ],
        Some((Direction::Write, _)) => write_steps(scenario),
    }
}

/// The bytes of the request that skip the log.
pub fn direct_bytes(scenario: &Scenario) -> u64 {
    let Some((_, range)) = &scenario.request else { return 0 };
    let band = scenario.geometry.band();
    let whole = (range.end / band * band).saturating_sub(range.start.next_multiple_of(band));
    if scenario.failed.is_empty() && whole >= SHORTEST_DIRECT && band <= LONGEST_BAND {
        whole
    } else {
        0
    }
}

fn write_steps(scenario: &Scenario) -> Vec<Step> {
    let copies = match crate::raid::Spread::for_logs(scenario.geometry).places(0).count() {
        1 => "the member".into(),
        copies => format!("{copies} members"),
    };
    let direct = direct_bytes(scenario);
    let logged = scenario.planned.end - scenario.planned.start - direct;
    let size = super::story::exact;
    let mut steps = Vec::new();
    if direct > 0 && scenario.geometry.tolerance() == 0 {
        steps.extend([
            step("log", format!("only the checksums of {} go to the log", size(direct))),
            step("flush", "they are durable before anything changes"),
            step("write", format!("{} in place", size(direct))),
        ]);
    } else if direct > 0 {
        steps.extend([
            step("mark", "record the intent to write here, unless the region is marked"),
            step("flush", "the mark is durable before anything changes"),
            step("write", format!("{} in place, with only its checksums logged", size(direct))),
        ]);
    }
    if logged > 0 {
        let what = format!("{} goes to the log on {copies}, and stays cached", size(logged));
        steps.push(step("log", what));
    }
    steps.push(step("reply", "the write now survives kill -9; once flushed, a power cut too"));
    if logged > 0 {
        let (read, redundancy) = match scenario.geometry.has_parity() {
            true => (
                Some(step("read", "later, at destage: the reads above")),
                "the new parity and checksums",
            ),
            false => (None, "later, at destage: the new checksums"),
        };
        steps.extend(read);
        steps.extend([
            step("log", format!("{redundancy} go to the log")),
            step("flush", "from here on, a crash is repaired from the log"),
            step(
                "write",
                if direct > 0 { "the rest, in place" } else { "the writes above, in place" },
            ),
        ]);
    }
    steps.push(step(
        "flush",
        "in due course, before the checksum table is updated and log space freed",
    ));
    steps
}

pub fn log_section(scenario: &Scenario) -> Option<Section> {
    let line = |Step { step, detail }| {
        let tone = match step {
            "read" => Tone::Read,
            "write" | "log" | "mark" => Tone::Write,
            "flush" => Tone::Flush,
            _ => Tone::Plain,
        };
        Line { tone, label: step.into(), text: detail }
    };
    let lines: Vec<Line> = log_steps(scenario).into_iter().map(line).collect();
    (!lines.is_empty()).then(|| Section { title: "In order, with the log and cache".into(), lines })
}
