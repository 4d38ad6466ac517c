//! The latest requests of a running array, as they came, and the script that repeats them.

use std::collections::VecDeque;
use std::time::Duration;

use rustc_hash::FxHashSet;
use serde::{Deserialize, Serialize};

use super::script::{EFFORT, Script, Step, effort};
use crate::cache::Volume;
use crate::format::page::REGION;
use crate::lab::simulate::nominal_cost;
use crate::lab::workload::{Action, Request};
use crate::model::advice::ENOUGH_REQUESTS;
use crate::model::disk::Direction::Read;
use crate::model::disk::Disk;
use crate::model::profile::IDLE;
use crate::raid::Geometry;

/// The gauges are read once in this many requests, and a sample starts and ends at a reading.
const STRIDE: u64 = 32;
/// A sample keeps this many requests however old they are.
const FEWEST: u64 = 2 * ENOUGH_REQUESTS;
/// A client that waits for nothing takes no longer than this to send a small request.
const PROMPT: f64 = 500e-6;
/// And a byte adds this much.
const PROMPT_PER_BYTE: f64 = 1e-9;
/// A longer idle spell changes nothing more in the engine.
const LONGEST_IDLE: f64 = 120.0;

/// A request, with its times in seconds.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub struct Entry {
    pub request: Request,
    pub sent: f64,
    pub done: f64,
}

/// The state of an array between two requests.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub struct Gauges {
    pub geometry: Geometry,
    pub undisturbed: bool,
    pub dirty_bytes: u64,
    pub checksum_misses: u64,
    /// The seconds for which its thread has run, and the nominal cost of its members' commands.
    pub processor: (f64, f64),
}

impl Gauges {
    pub fn of(volume: &Volume, processor: (f64, f64)) -> Self {
        let array = volume.array();
        Self {
            geometry: array.geometry(),
            undisturbed: array.is_undisturbed(),
            dirty_bytes: volume.dirty_bytes(),
            checksum_misses: array.checksum_misses(),
            processor,
        }
    }
}

/// The gauges before a request, with the count and the bytes of all before it.
#[derive(Clone, Copy)]
struct Mark {
    serial: u64,
    bytes: u64,
    gauges: Gauges,
}

/// Keeps as many of the latest requests as one replay takes.
#[derive(Default)]
pub struct Sampler {
    /// From the first mark on.
    entries: VecDeque<Entry>,
    marks: VecDeque<Mark>,
    serial: u64,
    bytes: u64,
}

impl Sampler {
    /// Returns the number to [finish](Self::finish) it by. Times are seconds since any moment.
    pub fn arrive(&mut self, request: Request, now: f64, gauges: impl FnOnce() -> Gauges) -> u64 {
        if self.marks.back().is_none_or(|last| self.serial >= last.serial + STRIDE) {
            self.mark(gauges());
        }
        self.entries.push_back(Entry { request, sent: now, done: f64::INFINITY });
        (self.serial, self.bytes) = (self.serial + 1, self.bytes + request.bytes());
        self.serial - 1
    }

    pub fn finish(&mut self, serial: u64, now: f64) {
        let first = self.serial - self.entries.len() as u64;
        if let Some(index) = serial.checked_sub(first) {
            self.entries[index as usize].done = now;
        }
    }

    fn mark(&mut self, gauges: Gauges) {
        let state = |it: &Gauges| (it.geometry, it.undisturbed);
        if self.marks.back().is_some_and(|last| state(&last.gauges) != state(&gauges)) {
            self.forget();
        }
        self.marks.push_back(Mark { serial: self.serial, bytes: self.bytes, gauges });
        let since = |mark: &Mark| effort(self.serial - mark.serial, self.bytes - mark.bytes);
        // The last stride stays, whatever it costs.
        while self.marks.len() > 2 && since(&self.marks[0]) > EFFORT {
            self.marks.pop_front();
            self.entries.drain(..STRIDE as usize);
        }
    }

    pub fn forget(&mut self) {
        self.entries.clear();
        self.marks.clear();
    }

    /// When the latest request came.
    pub fn latest(&self) -> Option<f64> {
        self.entries.back().map(|entry| entry.sent)
    }

    /// The requests that have ended, back to `span` before the last.
    pub fn sample(&self, span: Duration) -> Option<Sample> {
        let ended = self.entries.iter().take_while(|entry| entry.done.is_finite()).count();
        let last = (ended / STRIDE as usize).min(self.marks.len().checked_sub(1)?);
        let sent = |mark: usize| self.entries[mark * STRIDE as usize].sent;
        let is_recent = |&mark: &usize| {
            (last - mark) as u64 * STRIDE <= FEWEST || sent(last) - sent(mark) <= span.as_secs_f64()
        };
        let first = (0..last).find(is_recent)?;
        let entries = self.entries.range(first * STRIDE as usize..last * STRIDE as usize);
        let gauges = [first, last].map(|mark| self.marks[mark].gauges);
        Some(Sample { entries: entries.copied().collect(), gauges })
    }
}

/// Requests in the order in which they came. There is at least one.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Sample {
    pub entries: Vec<Entry>,
    /// Before the first, and after the last had come.
    pub gauges: [Gauges; 2],
}

/// From the first request's arrival to the last end.
pub fn span(entries: &[Entry]) -> f64 {
    let end = entries.iter().map(|entry| entry.done).fold(0.0, f64::max);
    entries.first().map_or(0.0, |first| end - first.sent)
}

/// For each request, the time before it in which none was in flight.
pub fn lulls(entries: &[Entry]) -> impl Iterator<Item = f64> {
    entries.iter().scan(f64::NAN, |busy_until, entry| {
        let lull = (entry.sent - *busy_until).max(0.0);
        *busy_until = busy_until.max(entry.done);
        Some(lull)
    })
}

/// The share of the reads that were too quick to have waited for such a disk.
pub fn quick_reads(entries: &[Entry], disk: &Disk) -> f64 {
    let (positioning, rate) = (disk.positioning_time(Read), disk.transfer_rate(Read));
    let limit = |entry: &Entry| (positioning + entry.request.length as f64 / rate) / 8.0;
    let reads = entries.iter().filter(|entry| entry.request.action == Action::Read);
    let quick = reads.clone().filter(|entry| entry.done - entry.sent < limit(entry)).count();
    quick as f64 / reads.count().max(1) as f64
}

impl Sample {
    pub fn bytes(&self) -> u64 {
        self.entries.iter().map(|entry| entry.request.bytes()).sum()
    }

    /// Its span without the idle spells.
    pub fn seconds(&self) -> f64 {
        span(&self.entries) - lulls(&self.entries).filter(|&it| is_idle(it)).sum::<f64>()
    }

    /// The share of the pages of checksums that it needed and found in memory.
    pub fn table_in_memory(&self) -> f64 {
        let requests = self.entries.iter().map(|it| it.request).filter(|it| it.bytes() > 0);
        let regions =
            requests.flat_map(|it| it.offset / REGION..=(it.offset + it.length - 1) / REGION);
        let [before, after] = self.gauges.map(|it| it.checksum_misses);
        let needed = regions.collect::<FxHashSet<_>>().len().max(1);
        (1.0 - after.saturating_sub(before) as f64 / needed as f64).max(0.0)
    }

    /// How much longer than the nominal one the processor took, unless that was not measured.
    pub fn processor_slowness(&self) -> Option<f64> {
        let [(ran_before, members_before), (ran, members)] = self.gauges.map(|it| it.processor);
        let clients: f64 = self.entries.iter().map(|it| nominal_cost(it.request.bytes())).sum();
        (ran > ran_before).then(|| (ran - ran_before) / (clients + members - members_before))
    }

    /// A request that came promptly after another's end is taken to have waited for it, and gets
    /// the queue depth that its burst or stream reached. Any other belongs to a client that thinks, or that
    /// does not wait at all, and gets the greatest depth with a pause that makes up for it.
    pub fn script(&self) -> Script {
        let (mut cut, mut idle) = (0.0, 0.0);
        let compress = |(entry, lull): (&Entry, f64)| {
            cut += (lull - LONGEST_IDLE).max(0.0);
            idle += if is_idle(lull) { lull.min(LONGEST_IDLE) } else { 0.0 };
            Entry { sent: entry.sent - cut, done: entry.done - cut, ..*entry }
        };
        let entries: Vec<_> = self.entries.iter().zip(lulls(&self.entries)).map(compress).collect();
        let mut ends: Vec<f64> = entries.iter().map(|entry| entry.done).collect();
        ends.sort_by(f64::total_cmp);
        let ended =
            |index: usize| ends.partition_point(|&end| end <= entries[index].sent).min(index);
        let end_of = |count: usize| count.checked_sub(1).map_or(entries[0].sent, |it| ends[it]);
        let is_prompt = |index: usize, since: f64| {
            let Entry { request, sent, .. } = entries[index];
            let read_before = index.checked_sub(1).map_or(0, |it| entries[it].request.bytes());
            sent - since < PROMPT + PROMPT_PER_BYTE * request.bytes().max(read_before) as f64
        };
        let follows = |index: usize| index > 0 && is_prompt(index, entries[index - 1].sent);

        let mut depths: Vec<usize> = (0..entries.len()).map(|it| it + 1 - ended(it)).collect();
        let deepest = depths.iter().copied().max().unwrap_or(1);
        for index in (1..entries.len()).rev().filter(|&index| follows(index)) {
            depths[index - 1] = depths[index - 1].max(depths[index]);
        }
        // A disk's cache can answer a stream faster than its client sends, which hides the depth.
        let continues = |one: &Entry, next: &Entry| {
            let (one, next) = (one.request, next.request);
            one.action == next.action && one.length > 0 && one.offset + one.length == next.offset
        };
        let mut first = 0;
        for stream in entries.chunk_by(continues) {
            let own = &mut depths[first..first + stream.len()];
            let reached = own.iter().copied().max().unwrap_or(1);
            own.fill(reached);
            first += stream.len();
        }
        let mut waited = false;
        let step = |(index, entry): (usize, &Entry)| {
            waited = is_prompt(index, end_of(ended(index))) || (waited && follows(index));
            let after = (index + 1).saturating_sub(if waited { depths[index] } else { deepest });
            // One that waited did so for the last end before it, or for the request before it.
            let since = match waited {
                true => end_of(ended(index)).max(entries[index.saturating_sub(1)].sent),
                false => end_of(after),
            };
            let pause = Duration::from_secs_f64((entry.sent - since).max(0.0));
            Step { request: entry.request, flush_first: false, after, pause, due: None }
        };
        let steps = entries.iter().enumerate().map(step).collect();
        Script::Steps { steps, idle: Duration::from_secs_f64(idle) }
    }
}

fn is_idle(lull: f64) -> bool {
    lull >= IDLE.as_secs_f64()
}
