//! The wording that `status` and `top` share.

use std::time::Duration;

use anstyle::Style;

use super::output::{BAD, GOOD, PLAIN, WARN};
use super::progress;
use crate::array::{MemberState, MemberStatus, State};
use crate::base::units::{format_duration, format_size, size_argument};
use crate::cache::CacheStatus;
use crate::daemon::latency::Latency;
use crate::daemon::status::{ArrayReport, is_away, share_done};
use crate::member::{self, Hardware};
use crate::raid::{Geometry, Method};

const BAR_WIDTH: usize = 20;
const RANGES_SHOWN: usize = 8;

/// A labelled line.
pub struct Fact {
    pub label: &'static str,
    pub style: Style,
    pub text: String,
}

pub fn fact(label: &'static str, text: String) -> Fact {
    Fact { label, style: PLAIN, text }
}

pub fn state_style(state: State) -> Style {
    match state {
        State::Healthy => GOOD,
        State::Degraded => WARN,
        State::Failed => BAD,
    }
}

pub fn member_state(device: &MemberStatus) -> (Style, String) {
    match device.state {
        MemberState::Active if device.slow => (WARN, "slow".into()),
        MemberState::Active | MemberState::Spare => (PLAIN, device.state.to_string()),
        MemberState::Rebuilding | MemberState::CatchingUp => (WARN, device.state.to_string()),
        MemberState::Failed | MemberState::Missing => (BAD, device.state.to_string()),
    }
}

/// What follows an array's name and state.
pub fn headline(report: &ArrayReport) -> String {
    let array = report.array();
    let mut text = format!("{}, {}", format_size(array.size), array.geometry);
    text.extend(array.read_only.then_some(", read-only"));
    text.extend((!array.checksums).then_some(", no checksums"));
    text
}

/// What to do about a lost member, unless every slot has a device again.
pub fn repair(report: &ArrayReport) -> Option<&'static str> {
    let vacant = report.state() == State::Degraded && report.array().members.iter().any(is_away);
    vacant
        .then_some("`stripewise add MEMBER` rebuilds onto a new device, or takes the old one back")
}

/// Whatever an operator should see first: trouble, jobs and advice.
pub fn notices(report: &ArrayReport) -> Vec<Fact> {
    let array = report.array();
    let mut facts = Vec::new();
    let mut say = |label, style, text: String| facts.push(Fact { label, style, text });
    match (array.state, array.tolerance) {
        (State::Failed, _) => {
            say("risk", BAD, "too few members answer: I/O waits or fails until they do".into())
        }
        (State::Degraded, 0) => say("risk", WARN, "one more lost member may stop the array".into()),
        (State::Degraded, left) => {
            say("risk", WARN, format!("it survives the loss of {left} more"))
        }
        (State::Healthy, _) => {}
    }
    if let Some(next) = repair(report) {
        say("to do", WARN, next.into());
    }
    if array.out_of_space {
        say("space", BAD, "the filesystem under a member is full: free some space, or trim".into());
    }
    if !array.damaged.is_empty() {
        let ranges = array.damaged.iter().take(RANGES_SHOWN);
        let mut ranges: Vec<_> =
            ranges.map(|it| format!("{}+{}", it.offset, size_argument(it.length))).collect();
        ranges.extend((array.damaged.len() > RANGES_SHOWN).then(|| "and more (see --json)".into()));
        let size = format_size(report.damaged_bytes());
        say("damaged", BAD, format!("{size} unreadable until rewritten: {}", ranges.join(", ")));
    }
    if array.damaged_cut_short {
        say("damaged", BAD, "the list is cut short: a scrub counts all, and makes it anew".into());
    }
    for device in report.devices().filter(|device| device.relocated_blocks > 0) {
        let blocks = progress::blocks(device.relocated_blocks);
        say("ailing", WARN, format!("{} refused to write {blocks}: replace it", device.path));
    }
    for spare in array.spares.iter().filter(|spare| is_away(spare)) {
        say(
            "to do",
            WARN,
            format!("the spare {} has gone: bring it back, or `stripewise remove` it", spare.path),
        );
    }
    if array.growable_bytes > 0 {
        let gain = format_size(array.growable_bytes);
        say(
            "room",
            PLAIN,
            format!("the members have grown: `stripewise reshape --grow` adds {gain}"),
        );
    }
    if array.repaired_blocks > 0 {
        say(
            "repaired",
            WARN,
            format!("{} from redundancy", progress::blocks(array.repaired_blocks)),
        );
    }
    if let Some(advice) = &report.advice {
        say("advice", WARN, format!("{}: see `stripewise advise`", advice.summary));
    }
    if let Some(job) = &array.job {
        let target = job.target.map(|geometry| format!(", to {geometry}")).unwrap_or_default();
        say(
            "job",
            PLAIN,
            format!("{} {} {}{target}", bar(share_done(job), &[]), job.kind, progress::pace(job)),
        );
    } else if let Some(outcome) = &array.last_job {
        let style = if progress::verdict(outcome).is_ok() { PLAIN } else { WARN };
        say("last job", style, progress::describe(outcome));
    }
    facts
}

/// A warning for each physical disk that would take several members of a redundant array with it.
pub fn shared_disks<'a>(
    geometry: &Geometry,
    members: impl Iterator<Item = (&'a str, &'a Hardware)>,
) -> Vec<String> {
    let shared = member::shared_disks(members).into_iter().filter(|_| geometry.tolerance() > 0);
    let warn = |(disk, names): (&str, Vec<_>)| {
        format!("{} members lie on the disk {disk}, and would fail with it", names.len())
    };
    shared.map(warn).collect()
}

/// The dirty share of the cache, against its two marks.
pub fn cache(cache: &CacheStatus) -> Fact {
    let share = |bytes: u64| bytes as f64 / cache.capacity_bytes.max(1) as f64;
    let marks = [cache.low_water_bytes, cache.high_water_bytes];
    let text = format!(
        "{} {} dirty of {}, marks at {} and {}",
        bar(share(cache.dirty_bytes), &marks.map(share)),
        format_size(cache.dirty_bytes),
        format_size(cache.capacity_bytes),
        format_size(marks[0]),
        format_size(marks[1]),
    );
    Fact { label: "cache", style: if cache.dirty_bytes > marks[1] { WARN } else { PLAIN }, text }
}

fn bar(share: f64, marks: &[f64]) -> String {
    let cells = |share: f64| (share * BAR_WIDTH as f64).round() as usize;
    let cell = |at| match marks.iter().any(|&mark| cells(mark) == at) {
        true => '|',
        false if at < cells(share) => '#',
        false => '.',
    };
    format!("[{}]", (0..BAR_WIDTH).map(cell).collect::<String>())
}

pub fn percent(part: u64, whole: u64) -> String {
    format!("{:.0}%", 100.0 * part as f64 / whole.max(1) as f64)
}

/// Such as `12 full-stripe, 3 read-modify-write`.
pub fn methods(counts: impl IntoIterator<Item = (Method, u64)>) -> String {
    let used = counts.into_iter().filter(|&(_, count)| count > 0);
    let used: Vec<_> = used.map(|(method, count)| format!("{count} {}", method.name())).collect();
    if used.is_empty() { "none written".into() } else { used.join(", ") }
}

pub fn quantile(latency: &Latency, share: f64) -> String {
    let whole =
        |time: Duration| format_duration(Duration::from_micros(time.as_micros().max(1) as u64));
    latency.quantile(share).map_or("-".into(), whole)
}
