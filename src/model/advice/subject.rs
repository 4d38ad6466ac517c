//! The array that advice is sought for, and what it costs to change its shape.

use serde::{Deserialize, Serialize};

use super::gain::Gain;
use crate::base::GIB;
use crate::model::disk::Direction::{Read, Write};
use crate::model::disk::Disk;
use crate::raid::{Geometry, Level};

/// The share of the members' limit that a reshape reaches. `tests/engine/rotating.rs` holds it there.
const RESHAPE_SHARE: f64 = 0.7;

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Subject {
    pub geometry: Geometry,
    /// One member, with `used` set to what the array uses of it.
    pub disk: Disk,
    /// The bytes that a reshape would have to move.
    pub stored_bytes: u64,
    /// The limit on background jobs, in bytes a second.
    pub job_rate: Option<u64>,
    /// The largest unit that the members have the slack to reshape to.
    pub largest_unit: u64,
}

/// What it takes to get from the present shape to another.
#[derive(Clone, Copy, Debug, PartialEq, Serialize)]
pub struct Move {
    pub bytes: u64,
    /// On an otherwise idle array.
    pub seconds: f64,
    /// How long the load must go on afterwards to win back that much of the members' time, at the
    /// low end of the gain.
    pub payback_seconds: f64,
}

impl Subject {
    /// The members' time for reading everything once, and writing it in another shape.
    fn reshape_work(&self, to: &Geometry) -> f64 {
        let time = |shape: &Geometry, direction| {
            let depth = shape.depth_below(64 * GIB) as f64 / (64 * GIB) as f64;
            depth / self.disk.transfer_rate(direction)
        };
        self.stored_bytes as f64 * (time(&self.geometry, Read) + time(to, Write)) / RESHAPE_SHARE
    }

    /// How long a reshape takes while the array is otherwise idle.
    pub fn reshape_seconds(&self, to: &Geometry) -> f64 {
        let limited = self.job_rate.map_or(0.0, |it| self.stored_bytes as f64 / it.max(1) as f64);
        self.reshape_work(to).max(limited)
    }

    pub(super) fn move_to(&self, to: &Geometry, gain: &Gain) -> Move {
        // A limit stretches the move, but takes no more from the clients in all.
        let payback_seconds = self.reshape_work(to) / gain.gain_low.max(1e-9);
        Move { bytes: self.stored_bytes, seconds: self.reshape_seconds(to), payback_seconds }
    }

    pub(super) fn fits(&self, shape: &Geometry) -> bool {
        let is_mirror = shape.level() == Level::TwoUnitMirror;
        let second = shape.second_unit().unwrap_or(0)
            / if is_mirror { 1 } else { shape.data_units() as u64 };
        shape.stripe_unit().max(second) <= self.largest_unit
    }
}
