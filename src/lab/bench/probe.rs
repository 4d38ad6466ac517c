//! The first stage: what each member does alone, and what all of them do at once.

use std::cell::Cell;
use std::collections::BTreeMap;
use std::ops::Range;
use std::rc::Rc;

use anyhow::{Context, Result};
use futures_util::future::join_all;

use super::stopwatch::{Noise, Stopwatch, thread_time};
use crate::base::{BLOCK64, GIB, MIB};
use crate::lab::driver::{Clock, Target};
use crate::lab::measurement::Measurement;
use crate::lab::workload::{Action, Load, Request, Workload};
use crate::member::Member;

/// How much of a member is written and then used: more than any drive's own memory.
const SPAN: u64 = GIB;
/// The depth at which a member is taken to be as fast as it gets.
pub const DEEP: usize = 32;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Probe {
    SequentialRead,
    SequentialWrite,
    DeepRead,
    DeepWrite,
    LoneRead,
    LoneWrite,
    FlushedWrite,
    /// At the end of the member, where a disk's tracks are shortest.
    InnerRead,
    /// Within a sliver of the member, so that a disk mostly waits for its platter.
    NearbyRead,
}

use Probe::*;

impl Probe {
    /// Those that saturate a member.
    pub const PEAKS: [Self; 4] = [SequentialRead, SequentialWrite, DeepRead, DeepWrite];

    pub fn name(self) -> &'static str {
        match self {
            SequentialRead => "sequential_read",
            SequentialWrite => "sequential_write",
            DeepRead => "random_read",
            DeepWrite => "random_write",
            LoneRead => "lone_read",
            LoneWrite => "lone_write",
            FlushedWrite => "flushed_write",
            InnerRead => "inner_read",
            NearbyRead => "nearby_read",
        }
    }

    pub fn writes(self) -> bool {
        matches!(self, SequentialWrite | DeepWrite | LoneWrite | FlushedWrite)
    }

    pub fn is_sequential(self) -> bool {
        matches!(self, SequentialRead | SequentialWrite | InnerRead)
    }

    pub fn workload(self) -> Workload {
        let (size, depth) = match self {
            _ if self.is_sequential() => (MIB, 4),
            DeepRead | DeepWrite => (BLOCK64, DEEP),
            _ => (BLOCK64, 1),
        };
        // No two probes visit the same blocks in the same order, or a cache would answer.
        let seed = self as u64;
        Workload { seed, ..Workload::closed(size, depth, if self.writes() { 0.0 } else { 1.0 }) }
    }
}

/// What the probes that ran measured.
pub type Speeds = BTreeMap<Probe, Measurement>;

/// A member, and where on it each kind of probe goes.
pub struct Subject {
    member: Rc<dyn Member>,
    noise: Rc<Noise>,
    /// Where random probes go.
    scatter: Range<u64>,
    /// The sequential probes' position, which they share so that they reread as late as possible.
    cursor: Rc<Cell<u64>>,
}

impl Subject {
    pub fn new(member: Rc<dyn Member>, noise: Rc<Noise>) -> Self {
        let scatter = 0..SPAN.min(member.info().size / MIB * MIB);
        Self { member, noise, scatter, cursor: Rc::default() }
    }

    pub fn path(&self) -> &str {
        &self.member.info().path
    }

    fn size(&self) -> u64 {
        self.member.info().size / MIB * MIB
    }

    /// Writes the span, since space that was never written answers without touching the media.
    pub async fn fill<C: Clock>(&self, stopwatch: &Stopwatch<C>) -> Result<()> {
        let end = SPAN.min(self.size());
        for offset in (0..end).step_by(8 * MIB as usize) {
            let data = self.noise.take((end - offset).min(8 * MIB) as usize);
            self.member.write(offset, vec![data]).await.with_context(|| self.path().to_owned())?;
            stopwatch.check()?;
        }
        self.member.flush().await.with_context(|| self.path().to_owned())
    }

    async fn run<C: Clock>(
        &self,
        stopwatch: &Stopwatch<C>,
        probe: Probe,
        seed: u64,
    ) -> Result<Measurement> {
        let (size, span) = (self.size(), SPAN.min(self.size()));
        let range = match probe {
            SequentialRead | SequentialWrite => 0..span,
            InnerRead => size - span..size,
            NearbyRead => 0..(size / 256).max(span),
            _ => self.scatter.clone(),
        };
        let (member, noise, cursor) =
            (self.member.clone(), self.noise.clone(), self.cursor.clone());
        let target = Rc::new(Stretch { member, noise, probe, range, cursor });
        let mut workload = probe.workload();
        workload.seed += 100 * seed;
        let flush = async || Ok(self.member.flush().await?);
        let measured = stopwatch.time(target, &Load::Synthetic(workload), flush).await;
        measured.with_context(|| format!("cannot measure {}", self.path()))
    }

    /// Runs every probe that applies. Those that write need [`Self::fill`] first.
    pub async fn alone<C: Clock>(
        &mut self,
        stopwatch: &Stopwatch<C>,
        writable: bool,
    ) -> Result<Speeds> {
        // Long seeks show only across the whole member, but there a sparse file or a new SSD
        // answers from no media at all. Whichever is slower is the truer.
        let mut lone = self.run(stopwatch, LoneRead, 0).await?;
        if self.size() > SPAN {
            let near = std::mem::replace(&mut self.scatter, 0..self.member.info().size / MIB * MIB);
            match self.run(stopwatch, LoneRead, 1).await? {
                far if far.latency.mean > lone.latency.mean => lone = far,
                _ => self.scatter = near,
            }
        }
        let mut speeds = Speeds::from([(LoneRead, lone)]);
        for probe in Probe::PEAKS.into_iter().chain([LoneWrite, FlushedWrite]) {
            if writable || !probe.writes() {
                speeds.insert(probe, self.run(stopwatch, probe, 0).await?);
            }
        }
        if seeks(&speeds) {
            for probe in [InnerRead, NearbyRead] {
                speeds.insert(probe, self.run(stopwatch, probe, 0).await?);
            }
        }
        Ok(speeds)
    }
}

/// Whether it behaves like one arm: slow to answer, and little faster for a deep queue.
///
/// Virtual and remote disks misreport this either way, so it is measured.
pub fn seeks(speeds: &Speeds) -> bool {
    let (lone, deep) = (&speeds[&LoneRead], &speeds[&DeepRead]);
    lone.latency.mean > 2e-3 && deep.requests_per_second < 4.0 * lone.requests_per_second
}

/// One probe on all members at once.
#[derive(Clone, Copy, Debug, PartialEq, serde::Serialize)]
pub struct Together {
    pub bytes_per_second: f64,
    pub requests_per_second: f64,
    /// As a share of the sum of what each did alone.
    pub share_of_sum: f64,
    /// The share of one core that driving them took.
    pub cpu: f64,
}

pub async fn together<C: Clock>(
    stopwatch: &Stopwatch<C>,
    subjects: &[Subject],
    probe: Probe,
    sum_alone: f64,
) -> Result<Together> {
    let clock = (stopwatch.clock)();
    let (started, cpu) = (clock.now(), thread_time());
    let runs = join_all(subjects.iter().map(|subject| subject.run(stopwatch, probe, 2))).await;
    let runs = runs.into_iter().collect::<Result<Vec<_>>>()?;
    let bytes_per_second = runs.iter().map(|run| run.bytes_per_second).sum();
    Ok(Together {
        bytes_per_second,
        requests_per_second: runs.iter().map(|run| run.requests_per_second).sum(),
        share_of_sum: bytes_per_second / sum_alone,
        cpu: (thread_time() - cpu).div_duration_f64(clock.now() - started),
    })
}

/// Part of a member, as a target.
struct Stretch {
    member: Rc<dyn Member>,
    noise: Rc<Noise>,
    probe: Probe,
    range: Range<u64>,
    cursor: Rc<Cell<u64>>,
}

impl Target for Stretch {
    fn size(&self) -> u64 {
        self.range.end - self.range.start
    }

    fn grain(&self) -> u64 {
        BLOCK64
    }

    async fn perform(&self, Request { action, mut offset, length }: Request) -> Result<()> {
        if self.probe.is_sequential() {
            // The clients take turns in one stream, which keeps a queue and never seeks.
            offset = self.cursor.replace(self.cursor.get() + length) % self.size();
        }
        let (offset, length) = (self.range.start + offset, length as usize);
        match action {
            Action::Read => drop(self.member.read(offset, length).await?),
            Action::Write | Action::FuaWrite => {
                self.member.write(offset, vec![self.noise.take(length)]).await?
            }
            Action::Trim => self.member.discard(offset, length as u64).await?,
            Action::Flush => self.member.flush().await?,
        }
        if self.probe == FlushedWrite || action == Action::FuaWrite {
            self.member.flush().await?;
        }
        Ok(())
    }
}
