//! When to destage, and how fast. No I/O, and no clock.
//!
//! Below the low-water mark a block goes only for log space, age, a drain or a shutdown. Between
//! the marks one batch runs at a time, with rests that shrink to nothing at the high-water mark.

use std::time::Duration;

use tokio::time::Instant;

use super::dirty::Wanted;
use super::settings::{CacheMode, CacheSettings};
use crate::array::{LogState, LogUse};
use crate::base::position::LogPosition;

/// The pause between batches just above the low-water mark, where there is no hurry.
const LONGEST_REST: Duration = Duration::from_millis(500);
const BATCHES_AT_ONCE: usize = 4;
const SHORT_BATCH: usize = 64;
const QUICK_BLOCK: Duration = Duration::from_micros(500);
/// How long a batch that is not urgent gives way to client reads, just above the low mark.
const YIELD_TO_READS: Duration = Duration::from_millis(20);
/// A timer that is further off than this is set again on the way.
pub const LONGEST_SLEEP: Duration = Duration::from_secs(86_400);

/// All that the decision depends on.
#[derive(Clone, Copy)]
pub struct Situation {
    pub now: Instant,
    pub settings: CacheSettings,
    pub log: LogUse,
    /// Dirty blocks, and those of them that no batch has taken.
    pub dirty: usize,
    pub waiting: usize,
    /// When the oldest of the latter was logged, by position and by time.
    pub oldest: Option<(LogPosition, Instant)>,
    /// The blocks that the first writer in the queue needs room for.
    pub awaited: usize,
    pub running: usize,
    /// When the latest batch ended, and how long it took.
    pub latest: Option<(Instant, Duration)>,
    /// Whether a client's read is waiting for members.
    pub reading: bool,
}

#[derive(Debug, PartialEq, Eq)]
pub enum Decision {
    Start(Wanted),
    /// Until something changes, or until this time.
    Wait(Option<Instant>),
}

/// The most blocks of partial groups for the next batch, given the time that each took in the last.
///
/// The accesses for them go out in one burst, which clients' requests queue behind. On members that
/// are quick, that is most of a request's time. On others, long batches save seeks and flushes.
pub fn scattered_limit(time_a_block: Option<Duration>, rotational: bool) -> usize {
    let is_quick = !rotational && time_a_block.is_none_or(|time| time < QUICK_BLOCK);
    if is_quick { SHORT_BATCH } else { usize::MAX }
}

/// How pressing it is to destage the blocks that lie before each of three positions in the log.
struct Deadlines {
    /// A sweep does not pass over them.
    aging: LogPosition,
    /// They go one batch after another, whatever the marks say.
    due: LogPosition,
    /// They go as fast as can be. It is never past `due`.
    urgent: LogPosition,
}

/// The tail moves only once a sweep has passed every old block, so a sweep must start well before
/// the log is full. It must not start much sooner, since blocks that wait share writes.
fn deadlines(log: &LogUse, mode: CacheMode) -> Deadlines {
    if log.state != LogState::Open || mode == CacheMode::WriteThrough {
        return Deadlines {
            aging: LogPosition::MAX,
            due: LogPosition::MAX,
            urgent: LogPosition::MAX,
        };
    }
    let pinned = log.first_held.map_or(0, |first| log.head - first);
    let sixteenths = |count: u64| log.capacity * count / 16;
    let before = |crowded: u64, kept: u64| match pinned > sixteenths(crowded) {
        true => log.head.back(sixteenths(kept)).max(log.wanted_before),
        false => log.wanted_before,
    };
    Deadlines { aging: log.head.back(sixteenths(4)), due: before(12, 11), urgent: before(14, 14) }
}

pub fn decide(situation: &Situation) -> Decision {
    let Situation { now, settings, dirty, waiting, running, .. } = *situation;
    let Some((position, since)) = situation.oldest.filter(|_| running < BATCHES_AT_ONCE) else {
        return Decision::Wait(None);
    };
    let (Deadlines { aging, due, urgent }, (low, high)) =
        (deadlines(&situation.log, settings.mode), settings.marks());
    // A writer that the cache has no room for needs destaging whatever the marks say.
    let starved = situation.awaited.saturating_sub(settings.blocks().saturating_sub(waiting));
    let excess = waiting.saturating_sub(low).max(starved);
    let (age, urgent) = (now - since, position < urgent || dirty >= high || starved > 0);
    let expiry = now + settings.max_age.saturating_sub(age).min(LONGEST_SLEEP);
    let expired = age >= settings.max_age;
    if !urgent && running > 0 {
        return Decision::Wait(None);
    } else if !urgent && !expired && position >= due {
        if excess == 0 {
            return Decision::Wait(Some(expiry));
        }
        let pressure = (dirty - low) as f64 / (high - low) as f64;
        let for_reads = if situation.reading { YIELD_TO_READS } else { Duration::ZERO };
        let ready = situation.latest.map_or(now, |(ended, took)| {
            ended
                + took.mul_f64((1.0 - pressure) / pressure).min(LONGEST_REST)
                + for_reads.mul_f64(1.0 - pressure)
        });
        if ready > now {
            return Decision::Wait(Some(ready.min(expiry)));
        }
    }
    // Groups that are nearly as old go along, so that age does not cause a batch for each.
    let dirtied_before = now.checked_sub(settings.max_age.mul_f64(0.9)).filter(|_| expired);
    Decision::Start(Wanted { logged_before: due, dirtied_before, excess, aging })
}
