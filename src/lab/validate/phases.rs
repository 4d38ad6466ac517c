//! The advisor in `apply`, on a load that shifts between two phases.
//!
//! The production engine serves the load on modelled disks, and carries out each reshape while it
//! does. The members are small and the advisor's times short, so that a phase takes minutes.

use std::cell::RefCell;
use std::rc::Rc;
use std::time::Duration;

use anyhow::{Context, Result};
use serde::Serialize;

use crate::array::{Array, ReshapeRequest};
use crate::base::units::{format_duration, format_size};
use crate::base::{KIB, MIB};
use crate::cache::CacheSettings;
use crate::lab::advice::{Gauges, Observation, Sampler, running_array};
use crate::lab::driver::{Clock, Driver, Target};
use crate::lab::report::Sheet;
use crate::lab::simulate::{Length, Rig, Simulation, Timeline, in_virtual_time};
use crate::lab::workload::{Action, Load, Request, Workload};
use crate::model::advice::{
    Advisor, AdvisorMode, AdvisorSettings, Decision, Situation, rate, signed_percent,
};
use crate::model::disk::Disk;
use crate::model::profile::Recorder;
use crate::raid::{Geometry, GeometrySpec, Level, SlotSet};

const REQUEST: u64 = 128 * KIB;
/// The clients of the two phases.
const CLIENTS: [usize; 2] = [1, 32];
const REVIEW: Duration = Duration::from_secs(10);
/// Replays are costly, so only one review in this many has them.
const REVIEWS_PER_REPLAY: u32 = 4;

#[derive(Clone, Debug, Default, Serialize)]
pub struct Phase {
    pub concurrency: usize,
    pub seconds: f64,
    /// The unit at its end.
    pub stripe_unit: u64,
    pub moves: usize,
    pub seconds_moving: f64,
    /// The gains that the advisor logged after its move.
    pub predicted_gain: Option<f64>,
    pub measured_gain: Option<f64>,
    /// Over all of it, moves included.
    pub bytes_per_second: f64,
    /// Since its last move ended.
    pub settled_bytes_per_second: f64,
    /// With each of the run's `fixed_units`.
    pub fixed_bytes_per_second: Vec<f64>,
}

#[derive(Clone, Debug, Serialize)]
pub struct Run {
    /// The units that the first two phases ended on.
    pub fixed_units: Vec<u64>,
    pub phases: Vec<Phase>,
}

/// The array, with its requests recorded as a server records them.
struct Watched {
    rig: Rc<Rig>,
    timeline: Timeline,
    recorder: RefCell<Recorder>,
    sampler: RefCell<Sampler>,
}

impl Target for Watched {
    fn size(&self) -> u64 {
        self.rig.size()
    }

    fn grain(&self) -> u64 {
        self.rig.grain()
    }

    async fn perform(&self, request: Request) -> Result<()> {
        let (write, clock) = (request.action == Action::Write, || self.timeline.now());
        let ticket =
            self.recorder.borrow_mut().arrive(write, request.offset, request.length, clock());
        let volume = self.rig.volume().context("the array is bare")?;
        let gauges = || Gauges::of(volume, Default::default());
        let serial = self.sampler.borrow_mut().arrive(request, clock().as_secs_f64(), gauges);
        let outcome = self.rig.perform(request).await;
        self.sampler.borrow_mut().finish(serial, clock().as_secs_f64());
        self.recorder.borrow_mut().finish(ticket, clock());
        outcome
    }
}

fn geometry(unit: u64) -> Result<Geometry> {
    Ok(GeometrySpec::new(Level::Raid5, 8, unit).build()?)
}

fn disk() -> Disk {
    let lightning = Disk::built_in("lightning").expect("it is built in");
    Disk { capacity: 48 * MIB, used: 0, ..lightning }
}

fn cache() -> CacheSettings {
    CacheSettings { size: CacheSettings::SMALLEST, ..CacheSettings::default() }
}

fn load(concurrency: usize) -> Load {
    Load::Synthetic(Workload::closed(REQUEST, concurrency, 1.0))
}

impl Watched {
    fn observation(
        &self,
        array: &Array,
        advisor: &Advisor,
        settings: &AdvisorSettings,
    ) -> Observation {
        let (subject, engine) = running_array(array, disk(), cache(), &Default::default());
        Observation {
            name: array.name(),
            subject,
            engine,
            disk_is_assumed: false,
            recent: advisor.profile.recent.clone(),
            long: advisor.profile.long.clone(),
            sample: self.sampler.borrow().sample(settings.recent()),
            favourite: advisor.favourite(&array.geometry()),
        }
    }

    async fn run_phase(
        self: &Rc<Self>,
        advisor: &mut Advisor,
        concurrency: usize,
        length: Duration,
    ) -> Result<Phase> {
        let settings = AdvisorSettings {
            mode: AdvisorMode::Apply,
            interval: REVIEW,
            persist: 6 * REVIEW,
            ..Default::default()
        };
        let array = self.rig.volume().context("the array is bare")?.array();
        let driver = Driver::start(self.clone(), self.timeline.clone(), &load(concurrency))?;
        let mut phase = Phase { concurrency, ..Phase::default() };
        let (mut bytes, mut settled, mut reviews) = (0.0, (0.0, 0.0), 0);
        while phase.seconds < length.as_secs_f64() {
            let was_moving = array.status().job.is_some();
            let measured = driver.measure(|tally| tally.elapsed >= REVIEW).await?;
            let moved = measured.tally.bytes as f64;
            (bytes, phase.seconds) = (bytes + moved, phase.seconds + measured.seconds);
            phase.seconds_moving += if was_moving { measured.seconds } else { 0.0 };
            settled = if was_moving {
                (0.0, 0.0)
            } else {
                (settled.0 + moved, settled.1 + measured.seconds)
            };

            advisor.absorb(&self.recorder.borrow_mut().take(), &settings);
            reviews += 1;
            let is_due = reviews % REVIEWS_PER_REPLAY == 0
                && advisor.wants_replay()
                && array.is_undisturbed();
            let finding =
                is_due.then(|| self.observation(array, advisor, &settings).review()).transpose()?;
            let situation = Situation {
                geometry: array.geometry(),
                healthy: true,
                job_running: array.status().job.is_some(),
                minute_of_day: 0,
            };
            for decision in advisor.review(finding, &situation, &settings) {
                match decision {
                    Decision::Reshape(suggestion) => {
                        let request = ReshapeRequest {
                            geometry: suggestion.to,
                            keep_size: true,
                            force: false,
                        };
                        array.reshape(request, Vec::new()).await?;
                        phase.moves += 1;
                    }
                    Decision::Measured { predicted, measured } => {
                        (phase.predicted_gain, phase.measured_gain) =
                            (Some(predicted), Some(measured));
                    }
                    Decision::Suggest(_) | Decision::Withdraw => {}
                }
            }
        }
        driver.stop().await;
        Ok(Phase {
            stripe_unit: array.geometry().stripe_unit(),
            bytes_per_second: bytes / phase.seconds,
            settled_bytes_per_second: if settled.1 > 0.0 { settled.0 / settled.1 } else { 0.0 },
            ..phase
        })
    }
}

impl Run {
    /// Starts on the unit that suits the second phase, and alternates.
    pub fn simulate(phases: usize, length: Duration) -> Result<Self> {
        let mut phases = in_virtual_time(async move |timeline| {
            let rig =
                Rig::new(&timeline, geometry(REQUEST)?, &disk(), Some(&cache()), SlotSet::EMPTY)
                    .await?;
            let watched = Rc::new(Watched {
                rig,
                timeline,
                recorder: RefCell::default(),
                sampler: RefCell::default(),
            });
            let (mut advisor, mut done) = (Advisor::default(), Vec::new());
            for concurrency in CLIENTS.into_iter().cycle().take(phases) {
                done.push(watched.run_phase(&mut advisor, concurrency, length).await?);
            }
            anyhow::Ok(done)
        })?;
        let mut fixed_units: Vec<u64> =
            phases.iter().take(2).map(|phase| phase.stripe_unit).collect();
        fixed_units.dedup();
        for (&unit, concurrency) in
            fixed_units.iter().flat_map(|unit| CLIENTS.map(|clients| (unit, clients)))
        {
            let steady = Simulation::new(geometry(unit)?, disk(), load(concurrency), Some(cache()));
            let speed = Simulation { length: Length::Requests(2000), ..steady }
                .run()?
                .measurement
                .bytes_per_second;
            let alike = phases.iter_mut().filter(|phase| phase.concurrency == concurrency);
            alike.for_each(|phase| phase.fixed_bytes_per_second.push(speed));
        }
        Ok(Self { fixed_units, phases })
    }

    /// The mean of a rate over all phases.
    pub fn overall(&self, rate: impl Fn(&Phase) -> f64) -> f64 {
        let seconds: f64 = self.phases.iter().map(|phase| phase.seconds).sum();
        self.phases.iter().map(|phase| rate(phase) * phase.seconds).sum::<f64>() / seconds
    }

    pub fn sheet(&self) -> Sheet {
        let headings = [
            "clients",
            ">moves",
            ">moving",
            ">to",
            ">predicted",
            ">measured",
            ">settled",
            ">with moves",
        ];
        let fixed = self.fixed_units.iter().map(|&unit| format!(">always {}", format_size(unit)));
        let mut sheet = Sheet::new(headings.map(String::from).into_iter().chain(fixed));
        let gain = |gain: Option<f64>| gain.map(signed_percent).unwrap_or_default();
        for phase in &self.phases {
            let cells = [
                phase.concurrency.to_string(),
                phase.moves.to_string(),
                format_duration(Duration::from_secs(phase.seconds_moving as u64)),
                format_size(phase.stripe_unit),
                gain(phase.predicted_gain),
                gain(phase.measured_gain),
                rate(phase.settled_bytes_per_second),
                rate(phase.bytes_per_second),
            ];
            sheet.row(
                cells.into_iter().chain(phase.fixed_bytes_per_second.iter().copied().map(rate)),
            );
        }
        let mut cells = vec![String::new(); headings.len() - 1];
        cells[0] = "whole run".into();
        cells.push(rate(self.overall(|phase| phase.bytes_per_second)));
        cells.extend(
            (0..self.fixed_units.len())
                .map(|at| rate(self.overall(|phase| phase.fixed_bytes_per_second[at]))),
        );
        sheet.row(cells);
        sheet
    }
}
