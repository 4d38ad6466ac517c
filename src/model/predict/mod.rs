//! The queueing model of a bare array: its throughput and response time, without running it.
//!
//! The production planner says what sampled requests make the members do (`planned`). The disk
//! model says how long that takes (`stage`). A fork-join queueing model says how requests delay
//! each other (`network`). It knows nothing of the engine's cache, logs and checksums.

mod device;
mod fit;
mod network;
mod planned;
mod prediction;
mod sample;
mod service;
mod stage;
#[cfg(test)]
mod tests;

pub use fit::{FIT, Fit};
pub use prediction::{Limit, Prediction};

use self::device::Device;
use self::planned::Builder;
use self::prediction::prediction;
use super::demand::Demand;
use super::disk::Disk;
use crate::raid::{Geometry, Level};

#[derive(Clone, Copy)]
pub struct Predictor<'a> {
    pub disk: &'a Disk,
    pub demand: &'a Demand,
    pub fit: Fit,
}

impl<'a> Predictor<'a> {
    pub fn new(disk: &'a Disk, demand: &'a Demand) -> Self {
        Self { disk, demand, fit: FIT }
    }

    /// The steady state of a healthy array.
    pub fn predict(&self, geometry: &Geometry) -> Prediction {
        let idle = self.predict_with_queues(geometry, 0.0);
        // Where copies are not laid out alike, the choice among them changes a read's accesses.
        let choice_matters = match geometry.level() {
            Level::Raid10 => geometry.members() % 2 == 1,
            level => level == Level::TwoUnitMirror,
        };
        if !choice_matters {
            return idle;
        }
        let others = (idle.in_flight - 1.0).max(0.0) / geometry.members() as f64;
        self.predict_with_queues(geometry, others * (idle.member_reads + idle.member_writes).sqrt())
    }

    fn predict_with_queues(&self, geometry: &Geometry, queue: f64) -> Prediction {
        let demand = self.demand;
        let depth = demand.span.map_or(u64::MAX, |span| geometry.depth_below(span.min(1 << 60)));
        let device = Device::new(self.disk, depth);
        let mut builder = Builder::new(geometry, device, demand, queue, self.fit);
        demand.classes.iter().for_each(|class| builder.add_class(class, class.share));
        let network = builder.finish();
        let flow = network.solve(demand.pace);
        prediction(demand, &flow, network.accesses())
    }
}
