//! Group commit: the data log and the map of write intents each have one write in flight, which
//! everyone who came meanwhile shares.

use super::device::{Device, Zone};
use super::fit::FIT;
use super::network::STEP;
use super::stage::{After, Stage, Undisturbed};
use crate::base::{BLOCK64, tuning};
use crate::model::disk::Direction::Write;

pub(super) const CHUNK: f64 = tuning::CHUNK as f64;
pub(super) const REGION: f64 = tuning::REGION as f64;
pub(super) const BLOCK: f64 = BLOCK64 as f64;

/// Where metadata goes.
#[derive(Clone, Copy, Debug)]
pub(super) struct Replicas {
    pub members: f64,
    pub copies: f64,
}

impl Replicas {
    /// Appending `bytes` to a log, `weight` times a client request.
    pub fn append(&self, device: &Device, weight: f64, bytes: f64) -> Stage {
        let chunks = 1.0 + (bytes - BLOCK) / CHUNK;
        let width = (self.copies * chunks).min(self.members);
        let mut stage =
            Stage::even(device, Write, Zone::Log, weight, width, bytes * self.copies / width);
        let even = bytes * self.copies / self.members;
        let most = if even > CHUNK { even + CHUNK / 2.0 } else { CHUNK.max(1.5 * even) };
        stage.longest =
            device.transfer(Write, (bytes * (1.0 - bytes / CHUNK / 4.0).max(0.75)).min(most));
        stage
    }
}

/// A queue whose waiting jobs are all served by the next write.
#[derive(Clone, Copy, Debug)]
pub(super) struct GroupCommit {
    /// How many join it for each client request.
    pub joins: f64,
    /// How many share one write, and how many writes' time each waits, its own included.
    pub group: f64,
    pub rounds: f64,
}

impl GroupCommit {
    pub fn new(joins: f64) -> Self {
        Self { joins, group: 1.0, rounds: 1.0 }
    }

    /// Moves towards the group that forms when a write takes `time`, at `rate` client requests a
    /// second from `clients`.
    pub fn approach(&mut self, time: f64, rate: f64, clients: f64) {
        let (offered, others) = (self.joins * rate * time, 1.0 - 1.0 / clients);
        // Clients that do nothing else form two groups, each of which waits out the other's write.
        let in_turns = (offered * self.rounds / clients).min(1.0).powf(FIT.log_in_turns);
        let blend = |by_chance: f64, in_turn: f64| by_chance + in_turns * (in_turn - by_chance);
        let busy = 1.0 - (-FIT.log_busy * others * offered).exp();
        let group = blend((others * offered).hypot(1.0), offered.max(1.0));
        self.group += STEP * (group.min(clients) - self.group);
        self.rounds = 1.0 + blend(FIT.log_residual * busy, f64::from(clients > 1.0));
    }

    pub fn writes(&self) -> f64 {
        self.joins / self.group
    }
}

/// Marks a frame as following the last one on its members, unless one of `other_visits` to each
/// has come between. `prompt` says that it is sent the moment that the last one ends.
pub(super) fn following(
    mut stage: Stage,
    device: &Device,
    other_visits: f64,
    prompt: bool,
) -> Stage {
    let each = stage.time / stage.width;
    // Unless the drive buffers, the copy that ended first has to wait for its platter to return.
    let (mean, slowest) = match (device.streams(0.0), prompt && device.synchronized) {
        (true, _) | (_, true) => (device.hop(Write, 0.0), device.hop(Write, 0.0)),
        _ => (device.revolution * FIT.log_turn / 2.0, device.revolution * FIT.log_turn),
    };
    let undisturbed = Undisturbed {
        work: stage.width * (mean + each),
        slowest: slowest + stage.longest,
        revisited: 1.0,
    };
    stage.follows = Some((After::Frame((-FIT.log_disturbed * other_visits).exp()), undisturbed));
    stage
}
