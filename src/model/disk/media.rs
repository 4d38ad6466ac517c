//! The two kinds of media that a disk model may have.

use serde::{Deserialize, Serialize};

/// One arm, which serves one command at a time.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Rotating {
    pub rpm: f64,
    /// Between two random cylinders of the whole disk.
    pub seek_mean_ms: f64,
    /// To the next cylinder: an eighth of the mean by default.
    pub seek_min_ms: Option<f64>,
    /// Across the disk: twice the mean by default.
    pub seek_max_ms: Option<f64>,
    /// What a seek takes longer before a write.
    #[serde(default)]
    pub write_settle_ms: f64,
    /// 100,000 by default.
    pub cylinders: Option<u32>,
    /// Bytes a second at the start of the disk.
    pub outer_rate: u64,
    /// Bytes a second at its end. Zero means the same.
    #[serde(default, skip_serializing_if = "is_zero")]
    pub inner_rate: u64,
    /// Steps in which the rate falls: 16 by default.
    pub zones: Option<u32>,
    /// The drive takes the nearest of this many waiting commands. By default 1: first come,
    /// first served.
    pub queue_depth: Option<u32>,
    /// A command that starts where the last one ended need not wait for the platter.
    #[serde(default)]
    pub track_buffer: bool,
    /// How far it reads on by itself after a read.
    #[serde(default, skip_serializing_if = "is_zero")]
    pub look_ahead: u64,
    /// Bytes of writes that it answers before they are on the platters.
    #[serde(default, skip_serializing_if = "is_zero")]
    pub write_cache: u64,
    /// All spindles of an array turn in step.
    #[serde(default)]
    pub synchronized: bool,
}

/// A command holds one of `parallelism` lanes for its latency, then takes its turn on one link.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Solid {
    pub read_latency_ms: f64,
    pub write_latency_ms: f64,
    /// Bytes a second.
    pub read_rate: u64,
    pub write_rate: u64,
    pub parallelism: u32,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Direction {
    Read,
    Write,
}

pub(super) const MILLISECOND: f64 = 1e-3;

pub(super) fn is_zero(bytes: &u64) -> bool {
    *bytes == 0
}

impl Solid {
    pub(super) fn latency(&self, direction: Direction) -> f64 {
        MILLISECOND
            * match direction {
                Direction::Read => self.read_latency_ms,
                Direction::Write => self.write_latency_ms,
            }
    }

    pub(super) fn rate(&self, direction: Direction) -> f64 {
        match direction {
            Direction::Read => self.read_rate as f64,
            Direction::Write => self.write_rate as f64,
        }
    }
}
