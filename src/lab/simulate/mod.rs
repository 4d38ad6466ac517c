//! The simulator: the production engine on modelled disks, in virtual time.
//!
//! The outcome depends on nothing but the settings and the load's seed.

pub mod disk;
mod processor;
mod rig;
mod steady;
#[cfg(test)]
mod tests;
mod timeline;
mod written;

use std::rc::Rc;
use std::sync::atomic::{AtomicUsize, Ordering};

use anyhow::Result;
use indicatif::ProgressBar;

pub use processor::nominal_cost;
pub use rig::{Rig, Setup};
pub use steady::{Length, warm_data_cache};
pub use timeline::{Timeline, in_virtual_time};
pub use written::as_written;

use super::driver::{Clock, Driver};
use super::measurement::{Measurement, Tally};
use super::workload::{Arrivals, Load, Workload};
use crate::cache::CacheSettings;
use crate::model::disk::Disk;
use crate::raid::{Geometry, SlotSet};

/// Each thread may hold a cache of its own.
const MAX_THREADS: usize = 8;

#[derive(Clone, Debug)]
pub struct Simulation {
    pub geometry: Geometry,
    pub disk: Disk,
    pub load: Load,
    /// `None` for a bare array.
    pub cache: Option<CacheSettings>,
    pub failed: SlotSet,
    pub length: Length,
    pub setup: Setup,
}

#[derive(Clone, Debug, PartialEq)]
pub struct Outcome {
    pub measurement: Measurement,
    /// The share of the time for which each member was busy.
    pub utilisation: Vec<f64>,
}

impl Simulation {
    pub fn new(geometry: Geometry, disk: Disk, load: Load, cache: Option<CacheSettings>) -> Self {
        let (failed, length, setup) = (SlotSet::EMPTY, Length::Enough, Setup::default());
        Self { geometry, disk, load, cache, failed, length, setup }
    }

    pub fn run(&self) -> Result<Outcome> {
        self.run_showing(ProgressBar::hidden())
    }

    fn run_showing(&self, progress: ProgressBar) -> Result<Outcome> {
        let this = self.clone();
        in_virtual_time(async move |timeline| {
            let Self { geometry, disk, cache, failed, setup, .. } = &this;
            let rig =
                Rig::set_up(&timeline, *geometry, disk, cache.as_ref(), *failed, setup).await?;
            match &this.load {
                Load::Synthetic(workload) => this.settle(workload, rig, timeline, progress).await,
                Load::Trace(_) => this.replay(rig, timeline, progress).await,
            }
        })
    }

    /// Measures a described load once it has reached its steady state.
    async fn settle(
        &self,
        workload: &Workload,
        rig: Rc<Rig>,
        timeline: Timeline,
        progress: ProgressBar,
    ) -> Result<Outcome> {
        let (load, cache) = (&self.load, self.cache.as_ref());
        steady::warm_read_caches(cache, workload, &rig, &timeline).await?;
        let driver = Driver::start(rig.clone(), timeline, &self.load)?;
        driver.measure(showing(&progress, steady::warm(load, cache, workload))).await?;
        let before = rig.busy();
        let enough = steady::enough(self.length, load, cache, workload, rig.clone());
        let mut measurement = driver.measure(showing(&progress, enough)).await?;
        if let Arrivals::Open { rate } = workload.arrivals {
            // More than chance explains: four standard deviations of a Poisson count.
            let arrived = rate * measurement.seconds;
            measurement.overloaded |=
                arrived - measurement.tally.requests as f64 > 4.0 * arrived.sqrt();
        }
        Ok(Outcome::new(measurement, &before, &rig))
    }

    /// Measures a trace from a cold start until all that it wrote is in place.
    async fn replay(
        &self,
        rig: Rc<Rig>,
        timeline: Timeline,
        progress: ProgressBar,
    ) -> Result<Outcome> {
        let (before, length) = (rig.busy(), self.length);
        let driver = Driver::start(rig.clone(), timeline.clone(), &self.load)?;
        let enough = move |tally: &Tally| length.reached(tally).unwrap_or(false);
        let mut measurement = driver.measure(showing(&progress, enough)).await?;
        let ended = timeline.now();
        drop(driver);
        if let Some(volume) = rig.volume() {
            volume.drain().await?;
        }
        measurement.extend(timeline.now() - ended);
        Ok(Outcome::new(measurement, &before, &rig))
    }
}

impl Outcome {
    fn new(measurement: Measurement, busy_before: &[u64], rig: &Rig) -> Self {
        let elapsed = measurement.tally.elapsed.as_nanos().max(1) as f64;
        let share = |(after, before): (u64, &u64)| ((after - before) as f64 / elapsed).min(1.0);
        let utilisation = rig.busy().into_iter().zip(busy_before).map(share).collect();
        Self { measurement, utilisation }
    }
}

/// Makes a measurement's test report its progress too.
fn showing<F: FnMut(&Tally) -> bool>(
    progress: &ProgressBar,
    mut enough: F,
) -> impl FnMut(&Tally) -> bool + use<F> {
    let progress = progress.clone();
    move |tally| {
        if tally.requests.is_multiple_of(4096) {
            progress.set_message(format!("{} requests into this one", tally.requests));
        }
        enough(tally)
    }
}

/// Runs simulations on all cores. The bar counts them.
pub fn run_all(simulations: &[Simulation], progress: &ProgressBar) -> Result<Vec<Outcome>> {
    progress.set_length(simulations.len() as u64);
    let outcomes =
        in_parallel(simulations, cores(), progress, |it| it.run_showing(progress.clone()));
    progress.finish_and_clear();
    outcomes
}

/// How many simulations are worth running at once.
pub fn cores() -> usize {
    std::thread::available_parallelism().map_or(1, usize::from).min(MAX_THREADS)
}

/// Runs each job on one of so many new threads, until one fails. The bar counts them.
pub fn in_parallel<J: Sync, T: Send>(
    jobs: &[J],
    threads: usize,
    progress: &ProgressBar,
    run: impl Fn(&J) -> Result<T> + Sync,
) -> Result<Vec<T>> {
    let next = AtomicUsize::new(0);
    let work = || {
        let mut outcomes = Vec::new();
        loop {
            let index = next.fetch_add(1, Ordering::Relaxed);
            let Some(outcome) = jobs.get(index).map(&run) else { return outcomes };
            if outcome.is_err() {
                next.store(jobs.len(), Ordering::Relaxed);
            }
            outcomes.push((index, outcome));
            progress.inc(1);
        }
    };
    let mut outcomes: Vec<_> = std::thread::scope(|scope| {
        let workers: Vec<_> = (0..threads).map(|_| scope.spawn(work)).collect();
        let finished = workers.into_iter().map(|worker| worker.join());
        finished
            .flat_map(|done| done.unwrap_or_else(|panic| std::panic::resume_unwind(panic)))
            .collect()
    });
    outcomes.sort_by_key(|(index, _)| *index);
    outcomes.into_iter().map(|(_, outcome)| outcome).collect()
}
