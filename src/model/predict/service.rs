//! How long the members take over one stage, apart from queueing, among all the others.

use super::device::Zone;
use super::fit::FIT;
use super::network::{Conditions, Network};
use super::stage::{After, Stage};
use crate::model::disk::Direction;
use crate::model::papers::simitci::Scaling;

/// What all the stages together do to the arms.
pub(super) struct Traffic {
    /// For each zone, how much longer than a seek among the data it takes to get there.
    detours: [f64; 3],
    /// The chance that an arm is at the table.
    at_table: f64,
    /// The mean number in a visit.
    accesses: f64,
}

/// One stage under given conditions.
pub(super) struct Times {
    pub slowest: f64,
    /// The sum over its visits of their mean times, and of the squares of those.
    pub work: f64,
    pub work_squares: f64,
    /// Of one visit's time, apart from what all of them share.
    pub variance: f64,
}

/// How far the slowest of `count` uniform times lies above their mean, in standard deviations.
fn excess(count: f64) -> f64 {
    3f64.sqrt() * (Scaling::Uniform.slowest_of(count) - 1.0)
}

impl Network {
    pub fn times(&self, stage: &Stage, conditions: &Conditions, traffic: &Traffic) -> Times {
        match self.device.rotating {
            true => self.on_platters(stage, conditions, traffic),
            false => self.on_flash(stage),
        }
    }

    /// What a stage waits beyond its mean seek, for an arm that comes from further than the rest.
    /// That arm is also one more than the `arms` that move apart.
    fn straggler(&self, stage: &Stage, arms: f64, traffic: &Traffic) -> f64 {
        let seek = |from| self.device.seek_between(from, stage.zone);
        let (far, further) = match stage.zone {
            Zone::Log => return 0.0,
            Zone::Data => (
                traffic.at_table,
                FIT.straggler * (seek(Zone::Table) - seek(Zone::Data))
                    + FIT.straggler_spread * self.device.seek_deviation / arms,
            ),
            Zone::Table => (
                1.0 - traffic.at_table,
                FIT.table_straggler * (seek(Zone::Data) - seek(Zone::Table)),
            ),
        };
        further * (1.0 - (1.0 - far).powf(stage.width) - far).max(0.0)
    }

    pub fn traffic(&self) -> Traffic {
        const ZONES: [Zone; 3] = [Zone::Log, Zone::Data, Zone::Table];
        let mut visits = [0.0, 1e-12, 0.0];
        self.stages
            .iter()
            .for_each(|stage| visits[stage.zone as usize] += stage.weight * stage.width);
        let device = &self.device;
        let detours = ZONES.map(|to| {
            // A visit to the log that follows another is accounted for as undisturbed.
            let from = ZONES.into_iter().filter(|&from| (from, to) != (Zone::Log, Zone::Log));
            let seeks: f64 = from
                .clone()
                .map(|from| visits[from as usize] * device.seek_between(from, to))
                .sum();
            seeks / from.map(|from| visits[from as usize]).sum::<f64>()
                - device.seek_between(Zone::Data, Zone::Data)
        });
        let (total, [reads, writes]) = (visits.iter().sum::<f64>(), self.accesses());
        Traffic {
            detours,
            at_table: visits[Zone::Table as usize] / total,
            accesses: ((reads + writes) / total).max(1.0),
        }
    }

    fn on_platters(&self, stage: &Stage, conditions: &Conditions, traffic: &Traffic) -> Times {
        let Conditions { utilisation: busy, waiting, .. } = *conditions;
        let device = &self.device;
        let choice = match (stage.zone, stage.direction) {
            (Zone::Log, _) => FIT.log_choice,
            (Zone::Table, Direction::Read) => FIT.table_choice,
            _ => FIT.queue_choice,
        };
        // A visit of several accesses takes several places in the drive's queue.
        let choices = (choice * waiting).min((device.queue_depth - 1.0) / traffic.accesses);
        let mut positioning = device.positioning(stage.direction, 1.0 + choices);
        // A drive that reorders also gathers its visits to each zone.
        positioning += traffic.detours[stage.zone as usize]
            * (positioning / device.positioning(stage.direction, 1.0)).powf(FIT.zone_gathering);
        if self.has_choice(stage) {
            // Between equal queues the nearer arm wins, so each copy comes to serve a part.
            let parts = 1.0
                + (self.copies - 1.0)
                    * FIT.nearer_arm
                    * (1.0 - busy)
                    * (1.0 - FIT.arms_rejoin * self.write_share)
                    * (1.0 - traffic.at_table).powf(FIT.table_rejoins);
            let saved = device.seek(device.span / 3.0) - device.seek(device.span / 3.0 / parts);
            positioning -= saved * positioning / device.positioning(stage.direction, 1.0);
        }
        let arms = (stage.contenders * stage.teams / stage.width).max(1.0);
        let seek_spread = FIT.seek_spread * device.seek_deviation * excess(arms);
        let mut work = stage.width * positioning + stage.time;
        let mut slowest = positioning
            + stage.longest
            + stage.rotation_spread.hypot(seek_spread)
            + self.straggler(stage, arms, traffic)
            + FIT.hop_miss * device.revolution * (1.0 - stage.width / stage.accesses);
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

    pub fn has_choice(&self, stage: &Stage) -> bool {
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
