//! Advice in words.

use std::time::Duration;

use super::gain::Gain;
use super::verdict::{Advice, ENOUGH_REQUESTS, Problem, Remedy, TOLERANCE, Verdict};
use crate::base::text::shell_word;
use crate::base::units::{format_duration, format_size, size_argument};
use crate::model::predict::{Limit, Prediction};
use crate::raid::Geometry;

/// A share as `35%`.
pub fn percent(share: f64) -> String {
    format!("{}%", (share * 100.0).round() as i64)
}

/// A gain as `+35%` or `-4%`.
pub fn signed_percent(gain: f64) -> String {
    format!("{:+}%", (gain * 100.0).round() as i64)
}

/// The ends of a gain as `+20% to +50%`.
pub fn range(gain: &Gain) -> String {
    format!("{} to {}", signed_percent(gain.gain_low), signed_percent(gain.gain_high))
}

/// Bytes a second as `1.5 MiB/s`.
pub fn rate(bytes_per_second: f64) -> String {
    format!("{}/s", format_size(bytes_per_second as u64))
}

/// A time as `8.2 ms`.
pub fn seconds(time: f64) -> String {
    format_duration(Duration::from_secs_f64(time.clamp(0.0, 1e12)))
}

/// A shape in a few words: `a stripe unit of 64 KiB`, with its level if that is not `now`'s.
pub fn shape(geometry: &Geometry, now: &Geometry) -> String {
    let (level, unit) = (geometry.level(), format_size(geometry.stripe_unit()));
    let units = match geometry.second_unit().map(format_size) {
        Some(outer) if level.is_nested() => {
            format!("a stripe unit of {unit} and an outer unit of {outer}")
        }
        Some(second) => format!("stripe units of {unit} and {second}"),
        None => format!("a stripe unit of {unit}"),
    };
    if level == now.level() { units } else { format!("{} with {units}", level.title()) }
}

/// The command that takes an array from one shape to another.
pub fn command(now: &Geometry, to: &Geometry, array: Option<&str>) -> String {
    let level = to.level();
    let mut command = String::from("stripewise reshape");
    command.extend(array.map(|name| format!(" --array {}", shell_word(name))));
    if level != now.level() {
        command += &format!(" --level {level}");
    }
    command += &format!(" --stripe-unit {}", size_argument(to.stripe_unit()));
    let flag = if level.is_nested() { "--outer-unit" } else { "--second-unit" };
    command.extend(to.second_unit().map(|unit| format!(" {flag} {}", size_argument(unit))));
    command
}

impl Problem {
    pub fn sentence(&self) -> String {
        let remedy = match self.remedy {
            Remedy::Alignment { offset, grid } => format!(
                "Requests start {offset} bytes past multiples of {}: aligning the partition",
                format_size(grid)
            ),
            Remedy::Journal => "Flushes wait for the members: an SSD as `add --journal`".into(),
            Remedy::Cache { size } => {
                format!("The cache is too small: a `cache.size` of {}", format_size(size))
            }
            Remedy::ChecksumMemory { size } => format!(
                "Checksums do not stay in memory: a `cache.checksum-memory` of {}",
                format_size(size)
            ),
        };
        format!("{remedy} would gain {} ({}).", percent(self.gain.gain), range(&self.gain))
    }
}

impl Advice {
    /// What advice leads with: a problem that is larger than the unit, and the verdict on the unit.
    pub fn headline(&self) -> String {
        match self.larger_problem() {
            Some(problem) => format!("{} {}", problem.sentence(), self.on_the_unit()),
            None => self.on_the_unit(),
        }
    }

    fn larger_problem(&self) -> Option<&Problem> {
        let to_beat = self.reshape.map_or(0.0, |_| self.recommended.gain.gain);
        self.problems.first().filter(|it| it.gain.gain > to_beat)
    }

    /// The problems that the headline does not name.
    pub fn lesser_problems(&self) -> impl Iterator<Item = String> {
        let named = usize::from(self.larger_problem().is_some());
        self.problems.iter().skip(named).map(Problem::sentence)
    }

    fn on_the_unit(&self) -> String {
        let (present, best) = (&self.present, &self.recommended);
        let [now, then] = [present, best].map(|at| shape(&at.geometry, &present.geometry));
        let (gain, range) = (percent(best.gain.gain), range(&best.gain));
        match (self.verdict, self.check.filter(|it| !it.holds())) {
            (Verdict::TooLittleTraffic, _) => Self::too_little_traffic(),
            (_, Some(check)) => format!(
                "Cannot tell: the array did {}, and its replay {}. They must agree within {}.",
                rate(check.measured_bytes_per_second),
                rate(check.replayed_bytes_per_second),
                percent(TOLERANCE)
            ),
            _ if !self.trusted => "Cannot tell: the replay could not be checked.".into(),
            (Verdict::Keep, _) if self.candidates.iter().any(|it| it.gain.pays()) => format!(
                "Keep what you have: nothing as safe and as large is faster for this load than {now}."
            ),
            (Verdict::Keep, _) => {
                format!("Keep what you have: nothing is faster for this load than {now}.")
            }
            (Verdict::WithinError, _) => format!(
                "Keep what you have: {then} might gain {gain} ({range}), which is within the model's error."
            ),
            _ if best.prediction.goes_by_response(&present.prediction) => format!(
                "Change to {then} for {gain} faster responses ({range}), from {} to {}.{}",
                seconds(present.prediction.response_time),
                seconds(best.prediction.response_time),
                match present.prediction.keeps_up {
                    true => "",
                    false =>
                        " The array falls behind now, so the longer the load lasts, the greater the gain.",
                }
            ),
            _ => format!(
                "Change to {then} for {gain} more throughput ({range}), from {} to {}.",
                rate(present.prediction.bytes_per_second),
                rate(best.prediction.bytes_per_second)
            ),
        }
    }

    pub fn too_little_traffic() -> String {
        format!("Too little traffic to advise on: it takes at least {ENOUGH_REQUESTS} requests.")
    }

    /// What holds the array back, and what the recommended shape does about it. Or else why
    /// that cannot be told.
    pub fn reason(&self) -> String {
        if !self.trusted {
            return self.caveats.join(" ");
        }
        let (now, then) = (&self.present.prediction, &self.recommended.prediction);
        let busy = percent(now.utilisation);
        let limit = match now.limit {
            Limit::Clients => format!("The clients set the pace, and the members are {busy} busy."),
            Limit::Latency => format!(
                "The members are only {busy} busy, so what counts is how soon one request ends."
            ),
            Limit::Members => format!(
                "The members are {busy} busy, so what counts is how little work a request makes."
            ),
            Limit::Log => "Clients wait for their flushes, and so for the log.".into(),
            Limit::Processor => "The server's processor sets the pace.".into(),
            Limit::Destage => "Writes wait for the cache to be destaged to the members.".into(),
        };
        // The engine's own bookkeeping makes a few of either kind under any load.
        let [reads, writes] = [now.member_reads, now.member_writes].map(|it| it >= 0.05);
        let accesses_of = |at: &Prediction| match (reads, writes) {
            (true, false) => format!("{:.1} reads", at.member_reads),
            (false, true) if then.member_reads < 0.05 => format!("{:.1} writes", at.member_writes),
            _ => format!("{:.1} reads and {:.1} writes", at.member_reads, at.member_writes),
        };
        let work = format!("A request costs the members {}", accesses_of(now));
        if self.recommended.geometry == self.present.geometry {
            return format!("{limit} {work}.");
        }
        let accesses = |at: &Prediction| at.member_reads + at.member_writes;
        let effect = match accesses(then) / accesses(now) {
            _ if then.member_reads < 0.5 * now.member_reads
                && writes
                && then.member_writes > now.member_writes =>
            {
                "more writes fill whole stripes and need no old data"
            }
            ..0.95 => "less time goes into positioning",
            1.05.. => "more members move its data at once",
            _ => "the work is spread better over the members",
        };
        format!("{limit} {work} now, and would cost {}: {effect}.", accesses_of(then))
    }
}
