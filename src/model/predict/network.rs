//! The members as one fork-join centre, solved for a closed or an open load.
//!
//! Three figures describe a request: its time on idle members, `alone`; the mean `demand` that it
//! puts on one member; and `crowding`, which scales its wait. As in Simitci and Reed's M/G/1
//! model, it takes `alone + crowding * U / (1 - U)` at utilisation U. As in mean value analysis,
//! an arriving request meets only the utilisation that the *other* clients cause.

use super::device::{Device, Zone};
use super::fit::FIT;
use super::stage::{After, Stage};
use crate::model::demand::Pace;
use crate::model::disk::Direction;

#[derive(Clone, Debug)]
pub(super) struct Network {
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
    /// Requests a second from the other clients.
    pub rate: f64,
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
pub(super) const ROUNDS: usize = 12;
pub(super) const STEP: f64 = 0.6;

/// Clients enough to stand for an open load that the array cannot keep up with.
pub(super) const OVERLOAD: Pace = Pace::Closed { concurrency: 256, think_time: 0.0 };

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
        self.rate += STEP * (others * flow.rate - self.rate);
        self.waiting += STEP * (waiting - self.waiting);
    }
}

impl Costs {
    /// The mean wait of one visit.
    pub fn wait(&self, flow: &Flow) -> f64 {
        (flow.response_time - self.alone).max(0.0) / self.waits.max(1e-12)
    }

    pub fn flow(&self, pace: Pace) -> Flow {
        let Self { alone, demand, .. } = *self;
        let (rate, response_time, keeps_up) = match pace {
            Pace::Open { rate } if rate * demand < 0.99 => {
                let busy = rate * demand;
                (rate, alone + (self.crowding + self.open_crowding) * busy / (1.0 - busy), true)
            }
            Pace::Open { .. } => return self.flow(OVERLOAD),
            Pace::Closed { concurrency, think_time } => {
                let clients = f64::from(concurrency.max(1));
                let independent = think_time / (think_time + alone);
                let crowding = self.crowding
                    + self.open_crowding
                        * (FIT.closed_arrivals + (1.0 - FIT.closed_arrivals) * independent);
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
            conditions.approach(pace, &costs, &costs.flow(pace));
        }
        self.costs(&conditions).flow(pace)
    }

    pub fn costs(&self, conditions: &Conditions) -> Costs {
        let (mut alone, mut work, mut visits, mut waits) = (0.0, 0.0, 0.0, 0.0);
        let (mut uneven, mut together, mut variance, mut variance_waits) = (0.0, 0.0, 0.0, 0.0);
        let (mut stages, traffic) = (0.0, self.traffic());
        let (mut log_extra, mut map_extra) = (0.0, 0.0);
        let way_back = self.device.seek_between(Zone::Table, Zone::Data)
            - self.device.seek_between(Zone::Data, Zone::Data);
        let copy_wait = self.copy_wait(conditions);
        let drift = FIT.team_drift * f64::from(self.device.rotating && !self.device.synchronized);
        for stage in &self.stages {
            let times = self.times(stage, conditions, &traffic);
            let (weight, share) = (stage.weight, stage.width / self.members);
            let mean = times.work / self.members;
            let choice = if self.has_choice(stage) { copy_wait } else { 1.0 };
            let queues = stage.teams + drift * (stage.width - stage.teams);
            stages += stage.waited;
            alone += stage.waited * times.slowest;
            work += weight * times.work;
            visits += weight * stage.width;
            let extra = weight * (times.work / stage.width - mean);
            match (stage.zone, stage.direction) {
                (Zone::Log, _) => log_extra += extra,
                (Zone::Table, Direction::Write) => {
                    map_extra += extra + weight * (1.0 - share) * FIT.map_return * way_back
                }
                _ => {}
            }
            // As with the largest of exponential times, the longest queue grows with the log.
            let longest = 1.0 + FIT.longest_queue * queues.ln();
            let convoy = match stage.follows {
                Some((After::OwnReads, earlier)) => {
                    earlier.revisited * FIT.revisit_wait + FIT.lockstep_wait / stage.teams
                }
                _ => 1.0,
            };
            waits += stage.waited * longest * choice * convoy;
            variance_waits += stage.waited * (1.0 + FIT.longest_drift * queues.ln()) * choice;
            uneven += weight * (times.work_squares / self.members - mean * mean).max(0.0);
            together += weight * mean * mean;
            variance += weight * share * times.variance;
        }
        let demand = (work / self.members).max(1e-15);
        // The log's head and the map keep to a few members. Wide requests cannot avoid the log's.
        // Every unmarked write needs the map's, however narrow it is.
        let hot = FIT.log_hot * log_extra * self.data_share().powf(FIT.hot_width)
            + FIT.map_hot * map_extra * (1.0 - FIT.map_busy * conditions.utilisation);
        Costs {
            alone,
            demand: demand * self.imbalance + hot,
            crowding: (uneven * waits + variance * variance_waits) / (2.0 * demand),
            open_crowding: together * stages / (2.0 * demand),
            visit: work / visits.max(1e-12),
            waits,
        }
    }

    /// The mean share of the members that a stage of data uses.
    fn data_share(&self) -> f64 {
        let stages = || self.stages.iter().filter(|stage| stage.zone == Zone::Data);
        let visits: f64 = stages().map(|stage| stage.weight * stage.width).sum();
        visits / self.members / stages().map(|stage| stage.weight).sum::<f64>().max(1e-12)
    }

    /// The mean time of one stage, queueing included.
    pub fn time_of(&self, stage: &Stage, conditions: &Conditions, wait: f64) -> f64 {
        let times = self.times(stage, conditions, &self.traffic());
        times.slowest + wait
    }

    /// A read's wait when it takes the shortest of its copies' queues, against that with no choice.
    /// It waits only if a write holds all copies, or a third client's read holds the other.
    fn copy_wait(&self, conditions: &Conditions) -> f64 {
        let writes = self.write_share;
        let reads = FIT.copy_floor + (1.0 - FIT.copy_floor) * conditions.third_party.sqrt();
        writes * self.copies.powf(-FIT.copy_choice_writes)
            + (1.0 - writes) * reads * self.copies.powf(-FIT.copy_choice)
    }
}
