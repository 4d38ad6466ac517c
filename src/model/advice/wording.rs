//! Advice in words.

use std::time::Duration;

use super::{Advice, ENOUGH_REQUESTS, MODEL_ERROR, Verdict};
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

impl Advice {
    /// The one sentence that advice leads with.
    pub fn headline(&self) -> String {
        let (present, best) = (&self.present, &self.recommended);
        let [now, then] = [present, best].map(|at| shape(&at.geometry, &present.geometry));
        let gain = percent(best.gain);
        match self.verdict {
            Verdict::TooLittleTraffic => Self::too_little_traffic(),
            Verdict::Keep => {
                format!("Keep what you have: nothing is faster for this load than {now}.")
            }
            Verdict::WithinError => format!(
                "Keep what you have: {then} might gain {gain}, which is within the model's error of {}.",
                percent(MODEL_ERROR)
            ),
            Verdict::Change if present.prediction.keeps_up && best.prediction.keeps_up => format!(
                "Change to {then} for {gain} faster responses, from {} to {}.",
                seconds(present.prediction.response_time),
                seconds(best.prediction.response_time)
            ),
            Verdict::Change => format!(
                "Change to {then} for {gain} more throughput, from {} to {}.",
                rate(present.prediction.bytes_per_second),
                rate(best.prediction.bytes_per_second)
            ),
        }
    }

    pub fn too_little_traffic() -> String {
        format!("Too little traffic to advise on: it takes at least {ENOUGH_REQUESTS} requests.")
    }

    /// What holds the array back, and what the recommended shape does about it.
    pub fn reason(&self) -> String {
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
            Limit::Log => "Writes wait for the log, which the stripe unit does not change.".into(),
            Limit::Destage => "Writes wait for the cache to be destaged to the members.".into(),
        };
        let accesses_of = |at: &Prediction| match (now.member_reads > 0.0, now.member_writes > 0.0)
        {
            (true, false) => format!("{:.1} reads", at.member_reads),
            (false, true) if then.member_reads == 0.0 => format!("{:.1} writes", at.member_writes),
            _ => format!("{:.1} reads and {:.1} writes", at.member_reads, at.member_writes),
        };
        let work = format!("A request costs the members {}", accesses_of(now));
        if self.recommended.geometry == self.present.geometry {
            return format!("{limit} {work}.");
        }
        let accesses = |at: &Prediction| at.member_reads + at.member_writes;
        let effect = match accesses(then) / accesses(now) {
            _ if then.member_reads < 0.5 * now.member_reads
                && now.member_writes > 0.0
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
