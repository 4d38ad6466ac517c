//! The members as one fork-join centre, solved for a closed or an open load.
//!
//! Three figures describe a request: its time on idle members, `alone`; the mean `demand` that it
//! puts on one member; and `crowding`, which scales its wait. As in Simitci and Reed's M/G/1
//! model, it takes `alone + crowding * U / (1 - U)` at utilisation U. As in mean value analysis,
//! an arriving request meets only the utilisation that the *other* clients cause.

use super::device::Device;
use super::fit::Fit;
use super::stage::{After, Stage};
use crate::model::demand::Pace;
use crate::model::disk::Direction;

#[derive(Clone, Debug)]
pub(super) struct Network {
    pub fit: Fit,
    pub device: Device,
    pub members: f64,
    /// The busiest member's demand over the mean.
    pub imbalance: f64,
    /// How many members a read may choose among.
    pub copies: f64,
    /// The share of the arms' moves that are for writes, which bring copies together again.
    pub write_share: f64,
    pub stages: Vec<Stage>,
    /// The chance that no other stream has moved an arm since a run last used it.
    pub run_undisturbed: f64,
}

/// How the members are doing, which in turn changes what a request costs.
#[derive(Clone, Copy, Debug, Default)]
pub(super) struct Conditions {
    pub utilisation: f64,
    /// Visits that wait at one member.
    pub waiting: f64,
    /// The utilisation that is left without one more of them.
    pub third_party: f64,
}

/// Seconds for each client request.
#[derive(Clone, Copy, Debug, Default)]
pub(super) struct Costs {
    pub alone: f64,
    pub demand: f64,
    pub crowding: f64,
    /// What `crowding` gains when arrivals are independent of completions.
    pub open_crowding: f64,
    /// The mean time of one visit, and the stages weighted by how much longer they wait than one.
    pub visit: f64,
    pub waits: f64,
}

#[derive(Clone, Copy, Debug)]
pub(super) struct Flow {
    /// Requests a second.
    pub rate: f64,
    pub response_time: f64,
    pub utilisation: f64,
    pub keeps_up: bool,
}

/// The fixed point is found in this many rounds, each going this share of the way.
const ROUNDS: usize = 12;
const STEP: f64 = 0.6;

/// Clients enough to stand for an open load that the array cannot keep up with.
const OVERLOAD: Pace = Pace::Closed { concurrency: 256, think_time: 0.0 };

impl Conditions {
    /// Moves part of the way to the conditions that a flow causes.
    pub fn approach(&mut self, pace: Pace, costs: &Costs, flow: &Flow) {
        let [others, third_parties] = [1.0, 2.0].map(|less: f64| match pace {
            Pace::Closed { concurrency, .. } => (1.0 - less / f64::from(concurrency)).max(0.0),
            Pace::Open { .. } => 1.0,
        });
        self.third_party += STEP * (third_parties * flow.utilisation.min(1.0) - self.third_party);
        let waiting = flow.utilisation * costs.wait(flow) / costs.visit.max(1e-12);
        self.utilisation += STEP * (others * flow.utilisation.min(1.0) - self.utilisation);
        self.waiting += STEP * (waiting - self.waiting);
    }
}

impl Costs {
    /// The mean wait of one visit.
    pub fn wait(&self, flow: &Flow) -> f64 {
        (flow.response_time - self.alone).max(0.0) / self.waits.max(1e-12)
    }

    pub fn flow(&self, pace: Pace, fit: &Fit) -> Flow {
        let Self { alone, demand, .. } = *self;
        let (rate, response_time, keeps_up) = match pace {
            Pace::Open { rate } if rate * demand < 0.99 => {
                let busy = rate * demand;
                (rate, alone + (self.crowding + self.open_crowding) * busy / (1.0 - busy), true)
            }
            Pace::Open { .. } => return self.flow(OVERLOAD, fit),
            Pace::Closed { concurrency, think_time } => {
                let clients = f64::from(concurrency.max(1));
                let independent = think_time / (think_time + alone);
                let crowding = self.crowding
                    + self.open_crowding
                        * (fit.closed_arrivals + (1.0 - fit.closed_arrivals) * independent);
                // With U = others / (cycle - demand), the cycle is the root of a quadratic.
                let (others, slack) =
                    ((clients - 1.0) * demand, (alone + think_time - demand).max(0.0));
                let root = ((others - slack).powi(2) + 4.0 * crowding * others).sqrt();
                let cycle = demand + (others + slack + root) / 2.0;
                (clients / cycle, cycle - think_time, false)
            }
        };
        Flow { rate, response_time, utilisation: rate * demand, keeps_up }
    }
}

impl Network {
    /// Member reads and writes for each client request.
    pub fn accesses(&self) -> [f64; 2] {
        [Direction::Read, Direction::Write].map(|direction| {
            let stages = self.stages.iter().filter(|stage| stage.direction == direction);
            stages.fold(0.0, |sum, stage| sum + stage.weight * stage.accesses)
        })
    }

    /// Finds the conditions under which the load brings about those same conditions.
    pub fn solve(&self, pace: Pace) -> Flow {
        let mut conditions = Conditions::default();
        for _ in 0..ROUNDS {
            let costs = self.costs(&conditions);
            conditions.approach(pace, &costs, &costs.flow(pace, &self.fit));
        }
        self.costs(&conditions).flow(pace, &self.fit)
    }

    pub fn costs(&self, conditions: &Conditions) -> Costs {
        let (mut alone, mut work, mut visits, mut waits) = (0.0, 0.0, 0.0, 0.0);
        let (mut uneven, mut together, mut variance, mut variance_waits) = (0.0, 0.0, 0.0, 0.0);
        let (mut stages, accesses) = (0.0, self.accesses_in_a_visit());
        let copy_wait = self.copy_wait(conditions);
        let drift =
            self.fit.team_drift * f64::from(self.device.rotating && !self.device.synchronized);
        for stage in &self.stages {
            let times = self.times(stage, conditions, accesses);
            let (weight, share) = (stage.weight, stage.width / self.members);
            let mean = times.work / self.members;
            let choice = if self.has_choice(stage) { copy_wait } else { 1.0 };
            let queues = stage.teams + drift * (stage.width - stage.teams);
            stages += weight;
            alone += weight * times.slowest;
            work += weight * times.work;
            visits += weight * stage.width;
            // As with the largest of exponential times, the longest queue grows with the log.
            let longest = 1.0 + self.fit.longest_queue * queues.ln();
            let convoy = match stage.follows {
                Some((After::OwnReads, earlier)) => {
                    earlier.revisited * self.fit.revisit_wait + self.fit.lockstep_wait / stage.teams
                }
                _ => 1.0,
            };
            waits += weight * longest * choice * convoy;
            variance_waits += weight * (1.0 + self.fit.longest_drift * queues.ln()) * choice;
            uneven += weight * (times.work_squares / self.members - mean * mean).max(0.0);
            together += weight * mean * mean;
            variance += weight * share * times.variance;
        }
        let demand = (work / self.members).max(1e-15);
        Costs {
            alone,
            demand: demand * self.imbalance,
            crowding: (uneven * waits + variance * variance_waits) / (2.0 * demand),
            open_crowding: together * stages / (2.0 * demand),
            visit: work / visits.max(1e-12),
            waits,
        }
    }

    /// A read's wait when it takes the shortest of its copies' queues, against that with no choice.
    /// It waits only if a write holds all copies, or a third client's read holds the other.
    fn copy_wait(&self, conditions: &Conditions) -> f64 {
        let writes = self.write_share;
        let reads =
            self.fit.copy_floor + (1.0 - self.fit.copy_floor) * conditions.third_party.sqrt();
        writes * self.copies.powf(-self.fit.copy_choice_writes)
            + (1.0 - writes) * reads * self.copies.powf(-self.fit.copy_choice)
    }
}
