//! The predictor: throughput and response time of an array under a load, without running it.
//!
//! The production planner says what sampled requests make the members do (`planned`). The disk
//! model says how long that takes (`stage`). A fork-join queueing model says how requests delay
//! each other (`network`). `paths` adds the cache, the logs and the checksum table.

mod destage;
mod device;
mod fit;
mod log;
mod network;
mod paths;
mod planned;
mod sample;
mod service;
mod stage;
mod system;
#[cfg(test)]
mod tests;

use serde::Serialize;

pub use paths::{EngineSettings, reshape_rate};

use self::device::Device;
use self::network::{Flow, Network};
use self::planned::Builder;
use super::demand::{Demand, Pace};
use super::disk::{Direction, Disk};
use crate::raid::{Geometry, Level};

/// What holds the array back.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
#[serde(rename_all = "kebab-case")]
pub enum Limit {
    /// They ask for little.
    Clients,
    /// Clients wait for members that have time to spare.
    Latency,
    Members,
    Log,
    Destage,
}

#[derive(Clone, Copy, Debug, PartialEq, Serialize)]
pub struct Prediction {
    pub bytes_per_second: f64,
    pub requests_per_second: f64,
    #[serde(rename = "response_seconds")]
    pub response_time: f64,
    /// The mean number of requests at the array.
    pub in_flight: f64,
    /// Of the busiest member.
    pub utilisation: f64,
    /// Accesses for each client request.
    pub member_reads: f64,
    pub member_writes: f64,
    pub limit: Limit,
    /// The load is open and the array carries all of it, so only response time can improve.
    pub keeps_up: bool,
}

impl Prediction {
    /// How much faster this is than `other`: 1 is twice as fast.
    pub fn gain_over(&self, other: &Self) -> f64 {
        match self.keeps_up && other.keeps_up {
            true => other.response_time / self.response_time - 1.0,
            false => self.bytes_per_second / other.bytes_per_second - 1.0,
        }
    }
}

#[derive(Clone, Copy)]
pub struct Predictor<'a> {
    pub disk: &'a Disk,
    /// `None` for a bare array.
    pub engine: Option<EngineSettings>,
    pub demand: &'a Demand,
}

impl Predictor<'_> {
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
        let mut builder = Builder::new(geometry, device, demand, queue);
        if let Some(engine) = &self.engine {
            return engine.predict(builder);
        }
        demand.classes.iter().for_each(|class| builder.add_class(class, class.share));
        let network = builder.finish();
        let flow = network.solve(demand.pace);
        prediction(demand, &flow, network.accesses())
    }
}

impl Network {
    /// Member reads and writes for each client request.
    fn accesses(&self) -> [f64; 2] {
        [Direction::Read, Direction::Write].map(|direction| {
            let stages = self.stages.iter().filter(|stage| stage.direction == direction);
            stages.fold(0.0, |sum, stage| sum + stage.weight * stage.accesses)
        })
    }
}

fn prediction(demand: &Demand, flow: &Flow, [member_reads, member_writes]: [f64; 2]) -> Prediction {
    const BUSY: f64 = 0.7;
    let thinks =
        matches!(demand.pace, Pace::Closed { think_time, .. } if think_time > flow.response_time);
    Prediction {
        bytes_per_second: flow.rate * demand.mean_size(),
        requests_per_second: flow.rate,
        response_time: flow.response_time,
        in_flight: flow.rate * flow.response_time,
        utilisation: flow.utilisation.min(1.0),
        member_reads,
        member_writes,
        limit: match flow.utilisation {
            BUSY.. => Limit::Members,
            _ if thinks => Limit::Clients,
            _ => Limit::Latency,
        },
        keeps_up: flow.keeps_up,
    }
}
