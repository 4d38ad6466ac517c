//! A load in the form in which it is replayed, short enough to replay a dozen times.

use std::time::Duration;

use crate::base::{KIB, MIB, SECTOR};
use crate::lab::trace::Record;
use crate::lab::workload::{Action, Replay, Request, Workload};

/// The length of a replay, in small requests.
pub const EFFORT: u64 = 8000;
/// Moving this much costs the simulator about as much as a request does.
const BYTES_PER_EFFORT: u64 = 256 * KIB;
/// A long trace is replayed in at most this many excerpts, and at least half as many.
const EXCERPTS: u64 = 8;
/// A trace with times is held back once this many of its requests are in flight.
const MOST_IN_FLIGHT: usize = 256;

pub fn effort(requests: u64, bytes: u64) -> u64 {
    requests + bytes / BYTES_PER_EFFORT
}

/// One request. It is sent after the step before it, and once all of this holds.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Step {
    pub request: Request,
    /// A flush must complete before the request starts.
    pub flush_first: bool,
    /// So many steps have ended, the last of them `pause` ago.
    pub after: usize,
    pub pause: Duration,
    /// This long has passed since the start. Its response counts from then.
    pub due: Option<Duration>,
}

#[derive(Clone, Debug)]
pub enum Script {
    /// Until it has taken this much effort.
    Described(Workload, u64),
    /// `idle` is how much of the steps' pauses is idleness, which is left out of all rates.
    Steps { steps: Vec<Step>, idle: Duration },
}

impl Script {
    /// Whether its requests come however the array is doing.
    pub fn is_open(&self) -> bool {
        match self {
            Self::Described(workload, _) => workload.arrivals.is_open(),
            Self::Steps { steps, .. } => steps.iter().any(|step| step.due.is_some()),
        }
    }

    pub fn steps(&self) -> &[Step] {
        match self {
            Self::Described(..) => &[],
            Self::Steps { steps, .. } => steps,
        }
    }

    /// The flushes that it asks for with each write.
    pub fn flushes_per_write(&self) -> f64 {
        if let Self::Described(Workload { flush_every: every @ 1.., read_fraction, .. }, _) = self {
            return if *read_fraction < 1.0 { 1.0 / *every as f64 } else { 0.0 };
        }
        let count = |of: &[Action]| {
            self.steps().iter().filter(|step| of.contains(&step.request.action)).count()
        };
        let before = self.steps().iter().filter(|step| step.flush_first).count();
        match count(&[Action::Write, Action::FuaWrite]) {
            0 => 0.0,
            writes => (before + count(&[Action::Flush, Action::FuaWrite])) as f64 / writes as f64,
        }
    }

    /// How far past the multiples of which size most requests start, unless they start on them.
    pub fn misalignment(&self) -> Option<(u64, u64)> {
        let requests = self.steps().iter().map(|step| step.request).filter(|it| it.bytes() > 0);
        let grids = (0..).map(|halvings| MIB >> halvings).take_while(|&it| it > SECTOR as u64);
        let commonest = |grid: u64| {
            let mut offsets: Vec<_> = requests.clone().map(|it| it.offset % grid).collect();
            offsets.sort_unstable();
            let most = offsets.chunk_by(|a, b| a == b).max_by_key(|alike| alike.len())?;
            (most.len() * 5 >= offsets.len() * 3).then_some((most[0], grid))
        };
        grids.filter_map(commonest).next().filter(|&(offset, _)| offset > 0)
    }
}

/// Stretches of a trace that lie evenly over it, taken in one pass.
pub struct Excerpts {
    most_effort: u64,
    /// Each record has the time since the one before it.
    kept: Vec<Vec<Record>>,
    /// One stretch in this many is kept.
    stride: u64,
    /// The stretch that is being read, and its records and bytes so far.
    current: (u64, u64, u64),
    latest: Duration,
}

impl Excerpts {
    pub fn new(most_effort: u64) -> Self {
        let (kept, current, latest) = Default::default();
        Self { most_effort, kept, stride: 1, current, latest }
    }

    pub fn add(&mut self, record: Record) {
        let (stretch, records, bytes) = &mut self.current;
        if effort(*records, *bytes) * EXCERPTS >= self.most_effort {
            (*stretch, *records, *bytes) = (*stretch + 1, 0, 0);
        }
        if *stretch == self.stride * EXCERPTS {
            self.kept = std::mem::take(&mut self.kept).into_iter().step_by(2).collect();
            self.stride *= 2;
        }
        let time = record.time.map(|time| time - std::mem::replace(&mut self.latest, time));
        if stretch.is_multiple_of(self.stride) {
            self.kept.resize_with((*stretch / self.stride) as usize + 1, Vec::new);
            self.kept.last_mut().expect("it was just made").push(Record { time, ..record });
        }
        (*records, *bytes) = (*records + 1, *bytes + record.request.length);
    }

    /// How many there are, unless they are the whole trace.
    pub fn count(&self) -> Option<usize> {
        (self.stride > 1).then_some(self.kept.len())
    }

    /// One after another, on an array of `size` bytes.
    pub fn script(&self, replay: &Replay, size: u64) -> Script {
        let mut clock = Duration::ZERO;
        let step = |(index, record): (usize, &Record)| {
            let due = record.time.filter(|_| replay.concurrency.is_none()).map(|gap| {
                clock += gap.div_f64(replay.speed);
                clock
            });
            let room = due.map_or(replay.concurrency.unwrap_or(1), |_| MOST_IN_FLIGHT);
            Step {
                request: record.fit(size, SECTOR as u64),
                flush_first: record.flush_first,
                after: (index + 1).saturating_sub(room),
                pause: Duration::ZERO,
                due,
            }
        };
        let steps = self.kept.iter().flatten().enumerate().map(step).collect();
        Script::Steps { steps, idle: Duration::ZERO }
    }
}
