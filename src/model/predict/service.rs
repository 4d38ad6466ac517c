//! How long the members take over one stage, apart from queueing, among all the others.

use super::network::{Conditions, Network};
use super::stage::{After, Stage};
use crate::model::disk::Direction;
use crate::model::papers::simitci::Scaling;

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
    /// `accesses` is [`Self::accesses_in_a_visit`].
    pub fn times(&self, stage: &Stage, conditions: &Conditions, accesses: f64) -> Times {
        match self.device.rotating {
            true => self.on_platters(stage, conditions, accesses),
            false => self.on_flash(stage),
        }
    }

    pub fn accesses_in_a_visit(&self) -> f64 {
        let visits: f64 = self.stages.iter().map(|stage| stage.weight * stage.width).sum();
        (self.accesses().iter().sum::<f64>() / visits.max(1e-12)).max(1.0)
    }

    fn on_platters(&self, stage: &Stage, conditions: &Conditions, accesses: f64) -> Times {
        let Conditions { utilisation: busy, waiting, .. } = *conditions;
        let (device, fit) = (&self.device, &self.fit);
        // A visit of several accesses takes several places in the drive's queue.
        let choices = (fit.queue_choice * waiting).min((device.queue_depth - 1.0) / accesses);
        let mut positioning = device.positioning(stage.direction, 1.0 + choices);
        if self.has_choice(stage) {
            // Between equal queues the nearer arm wins, so each copy comes to serve a part.
            let parts = 1.0
                + (self.copies - 1.0)
                    * fit.nearer_arm
                    * (1.0 - busy)
                    * (1.0 - fit.arms_rejoin * self.write_share);
            let saved = device.seek(device.span / 3.0) - device.seek(device.span / 3.0 / parts);
            positioning -= saved * positioning / device.positioning(stage.direction, 1.0);
        }
        let arms = (stage.contenders * stage.teams / stage.width).max(1.0);
        let seek_spread = fit.seek_spread * device.seek_deviation * excess(arms);
        let mut work = stage.width * positioning + stage.time;
        let mut slowest = positioning
            + stage.longest
            + stage.rotation_spread.hypot(seek_spread)
            + fit.hop_miss * device.revolution * (1.0 - stage.width / stage.accesses);
        if let Some((after, undisturbed)) = stage.follows {
            let calm = match after {
                After::OwnReads => {
                    (1.0 - busy).powf(fit.revisit)
                        + fit.revisit_reordered * busy * f64::from(device.queue_depth > 1.0)
                            / stage.width
                }
                After::Run => self.run_undisturbed,
            };
            // One disturbed member is enough to hold up the stage.
            let all_calm = calm.min(1.0).powf(stage.width.powf(fit.all_calm));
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
                * (rotation + device.seek_deviation.powi(2) * (1.0 - fit.common_seek * share)),
        }
    }

    pub fn has_choice(&self, stage: &Stage) -> bool {
        self.copies > 1.0 && stage.direction == Direction::Read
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
