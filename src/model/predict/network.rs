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
use crate::model::papers::simitci::Scaling;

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

/// How far the slowest of `count` uniform times lies above their mean, in standard deviations.
fn excess(count: f64) -> f64 {
    3f64.sqrt() * (Scaling::Uniform.slowest_of(count) - 1.0)
}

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
        let (mut stages, detours) = (0.0, self.detours());
        let (mut log_extra, mut map_extra) = (0.0, 0.0);
        let way_back = self.device.seek_between(Zone::Table, Zone::Data)
            - self.device.seek_between(Zone::Data, Zone::Data);
        let copy_wait = self.copy_wait(conditions);
        let drift = FIT.team_drift * f64::from(self.device.rotating && !self.device.synchronized);
        for stage in &self.stages {
            let times = match self.device.rotating {
                true => self.on_platters(stage, conditions, &detours),
                false => self.on_flash(stage),
            };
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
            let convoy = if matches!(stage.follows, Some((After::OwnReads, _))) {
                FIT.revisit_wait
            } else {
                1.0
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

    /// What a stage waits beyond its mean seek, for an arm that comes from further than the rest.
    /// That arm is also one more than the `arms` that move apart.
    fn straggler(&self, stage: &Stage, arms: f64, detours: &Detours) -> f64 {
        let seek = |from| self.device.seek_between(from, stage.zone);
        let (far, further) = match stage.zone {
            Zone::Log => return 0.0,
            Zone::Data => (
                detours.at_table,
                FIT.straggler * (seek(Zone::Table) - seek(Zone::Data))
                    + FIT.straggler_spread * self.device.seek_deviation / arms,
            ),
            Zone::Table => (
                1.0 - detours.at_table,
                FIT.table_straggler * (seek(Zone::Data) - seek(Zone::Table)),
            ),
        };
        further * (1.0 - (1.0 - far).powf(stage.width) - far).max(0.0)
    }

    fn detours(&self) -> Detours {
        const ZONES: [Zone; 3] = [Zone::Log, Zone::Data, Zone::Table];
        let mut visits = [0.0, 1e-12, 0.0];
        self.stages
            .iter()
            .for_each(|stage| visits[stage.zone as usize] += stage.weight * stage.width);
        let device = &self.device;
        let extra = ZONES.map(|to| {
            // A visit to the log that follows another is accounted for as undisturbed.
            let from = ZONES.into_iter().filter(|&from| (from, to) != (Zone::Log, Zone::Log));
            let seeks: f64 = from
                .clone()
                .map(|from| visits[from as usize] * device.seek_between(from, to))
                .sum();
            seeks / from.map(|from| visits[from as usize]).sum::<f64>()
                - device.seek_between(Zone::Data, Zone::Data)
        });
        Detours { extra, at_table: visits[Zone::Table as usize] / visits.iter().sum::<f64>() }
    }

    /// The mean time of one stage, queueing included.
    pub fn time_of(&self, stage: &Stage, conditions: &Conditions, wait: f64) -> f64 {
        let times = match self.device.rotating {
            true => self.on_platters(stage, conditions, &self.detours()),
            false => self.on_flash(stage),
        };
        times.slowest + wait
    }

    fn on_platters(&self, stage: &Stage, conditions: &Conditions, detours: &Detours) -> Times {
        let Conditions { utilisation: busy, waiting, .. } = *conditions;
        let device = &self.device;
        let choice = match (stage.zone, stage.direction) {
            (Zone::Log, _) => FIT.log_choice,
            (Zone::Table, Direction::Read) => FIT.table_choice,
            _ => FIT.queue_choice,
        };
        let mut positioning = device.positioning(stage.direction, 1.0 + choice * waiting);
        // A drive that reorders also gathers its visits to each zone.
        positioning += detours.extra[stage.zone as usize]
            * (positioning / device.positioning(stage.direction, 1.0)).powf(FIT.zone_gathering);
        if self.has_choice(stage) {
            // Between equal queues the nearer arm wins, so each copy comes to serve a part.
            let parts = 1.0
                + (self.copies - 1.0)
                    * FIT.nearer_arm
                    * (1.0 - busy)
                    * (1.0 - FIT.arms_rejoin * self.write_share)
                    * (1.0 - detours.at_table).powf(FIT.table_rejoins);
            let saved = device.seek(device.span / 3.0) - device.seek(device.span / 3.0 / parts);
            positioning -= saved * positioning / device.positioning(stage.direction, 1.0);
        }
        let arms = (stage.contenders * stage.teams / stage.width).max(1.0);
        let seek_spread = FIT.seek_spread * device.seek_deviation * excess(arms);
        let mut work = stage.width * positioning + stage.time;
        let mut slowest = positioning
            + stage.longest
            + stage.rotation_spread.hypot(seek_spread)
            + self.straggler(stage, arms, detours);
        if let Some((after, undisturbed)) = stage.follows {
            let calm = match after {
                After::OwnReads => {
                    (1.0 - busy).powf(FIT.revisit)
                        + FIT.revisit_reordered * busy * f64::from(device.queue_depth > 1.0)
                            / stage.width
                }
                After::Run => self.run_undisturbed,
                After::Frame(chance) => chance,
            };
            // One disturbed member is enough to hold up the stage.
            let all_calm = calm.min(1.0).powf(stage.width.powf(FIT.all_calm));
            work += calm.min(1.0) * (undisturbed.work - work);
            slowest += all_calm * (undisturbed.slowest - slowest);
        }
        let positioning = (work - stage.time) / stage.width;
        let share = stage.width / self.members;
        let rotation =
            device.revolution.powi(2) / 12.0 * if device.synchronized { 1.0 - share } else { 1.0 };
        let shrunk = (positioning / device.positioning(stage.direction, 1.0)).powi(2);
        Times {
            slowest,
            work,
            work_squares: stage.time_squares
                + positioning * (2.0 * stage.time + stage.width * positioning),
            variance: shrunk
                * (rotation + device.seek_deviation.powi(2) * (1.0 - FIT.common_seek * share)),
        }
    }

    /// A read's wait when it takes the shortest of its copies' queues, against that with no choice.
    /// It waits only if a write holds all copies, or a third client's read holds the other.
    fn copy_wait(&self, conditions: &Conditions) -> f64 {
        let writes = self.write_share;
        let reads = FIT.copy_floor + (1.0 - FIT.copy_floor) * conditions.third_party.sqrt();
        writes * self.copies.powf(-FIT.copy_choice_writes)
            + (1.0 - writes) * reads * self.copies.powf(-FIT.copy_choice)
    }

    fn has_choice(&self, stage: &Stage) -> bool {
        self.copies > 1.0 && (stage.direction, stage.zone) == (Direction::Read, Zone::Data)
    }

    /// Latencies overlap up to the number of lanes, and transfers take turns on one link.
    /// Whichever of the two is scarcer acts as the queue.
    fn on_flash(&self, stage: &Stage) -> Times {
        let latency = self.device.positioning(stage.direction, 1.0);
        let lanes = stage.accesses * latency / self.device.lanes;
        let work = stage.time.max(lanes);
        let rounds = (lanes / stage.width - stage.longest).max(0.0)
            * f64::from(stage.accesses > stage.width * self.device.lanes);
        Times {
            slowest: latency + stage.longest + rounds,
            work,
            work_squares: stage.time_squares * (work / stage.time).powi(2),
            variance: 0.0,
        }
    }
}

/// What visits to the logs and the table do to the arms.
struct Detours {
    /// For each zone, how much longer than a seek among the data it takes to get there.
    extra: [f64; 3],
    /// The chance that an arm is at the table.
    at_table: f64,
}

/// One stage under given conditions.
struct Times {
    slowest: f64,
    /// The sum over its visits of their mean times, and of the squares of those.
    work: f64,
    work_squares: f64,
    /// Of one visit's time, apart from what all of them share.
    variance: f64,
}
