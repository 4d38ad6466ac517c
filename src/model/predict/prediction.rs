//! How an array does under a load, by the queueing model or in a replay.

use serde::Serialize;

use super::network::Flow;
use crate::model::demand::{Demand, Pace};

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
    Processor,
}

impl Limit {
    /// What is at work for this share of the time sets the pace.
    pub const BUSY: f64 = 0.7;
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
        let [throughput, response] = self.gains_over(other);
        if self.goes_by_response(other) { response } else { throughput }
    }

    /// Whether that gain is in response time. The arrivals cap the throughput of an array that keeps
    /// up, so beside one that falls behind, throughput alone would hide most of the difference.
    pub fn goes_by_response(&self, other: &Self) -> bool {
        let [throughput, response] = self.gains_over(other);
        match (self.keeps_up, other.keeps_up) {
            (true, false) => response > throughput,
            (false, true) => response < throughput,
            (both, _) => both,
        }
    }

    fn gains_over(&self, other: &Self) -> [f64; 2] {
        [self.bytes_per_second / other.bytes_per_second, other.response_time / self.response_time]
            .map(|ratio| ratio - 1.0)
    }
}

pub(super) fn prediction(
    demand: &Demand,
    flow: &Flow,
    [member_reads, member_writes]: [f64; 2],
) -> Prediction {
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
            Limit::BUSY.. => Limit::Members,
            _ if thinks => Limit::Clients,
            _ => Limit::Latency,
        },
        keeps_up: flow.keeps_up,
    }
}
