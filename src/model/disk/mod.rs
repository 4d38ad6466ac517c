//! Disk models: what a member's I/O costs.
//!
//! A [`Disk`] is the description, as written in a TOML file. It answers questions about means,
//! for the queueing models. A [`Drive`] is one such disk in use, which times each command, for
//! the simulator. Methods take and return seconds and bytes.

mod arm;
mod command;
mod drive;
mod file;
mod forms;
mod media;
mod platters;
#[cfg(test)]
mod tests;
mod write_cache;

use serde::{Deserialize, Serialize};

pub use command::Command;
pub use drive::Drive;
pub use file::BUILT_IN;
pub use media::{Direction, Rotating, Solid};
use media::{MILLISECOND, is_zero};
use platters::Platters;

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Disk {
    pub name: String,
    #[serde(default, skip_serializing_if = "String::is_empty")]
    pub description: String,
    pub capacity: u64,
    /// How much of it, from the start, an array uses. Zero means all.
    #[serde(default, skip_serializing_if = "is_zero")]
    pub used: u64,
    /// Added to every read and write.
    #[serde(default)]
    pub overhead_ms: f64,
    /// How long a flush takes, once any write cache is empty.
    #[serde(default)]
    pub flush_ms: f64,
    /// Exactly one of this and `solid` is given.
    pub rotating: Option<Rotating>,
    pub solid: Option<Solid>,
}

enum Media<'a> {
    Rotating(&'a Rotating),
    Solid(&'a Solid),
}

impl Disk {
    fn media(&self) -> Media<'_> {
        match (&self.rotating, &self.solid) {
            (Some(rotating), _) => Media::Rotating(rotating),
            (_, solid) => Media::Solid(solid.as_ref().expect("a checked disk has its media")),
        }
    }

    fn platters(&self) -> Option<Platters> {
        self.rotating.as_ref().map(|rotating| Platters::new(rotating, self.capacity))
    }

    pub fn is_rotational(&self) -> bool {
        self.rotating.is_some()
    }

    /// The bytes that an array uses.
    pub fn size(&self) -> u64 {
        if self.used == 0 { self.capacity } else { self.used }
    }

    /// The same disk with only its first `bytes` in use, which shortens its seeks.
    pub fn using(&self, bytes: u64) -> Self {
        Self { used: bytes.clamp(1, self.capacity), ..self.clone() }
    }

    /// The same disk with no write cache and no look-ahead, as the queueing models see it.
    pub fn unbuffered(&self) -> Self {
        let rotating =
            self.rotating.clone().map(|it| Rotating { write_cache: 0, look_ahead: 0, ..it });
        Self { rotating, ..self.clone() }
    }

    /// Commands whose positioning overlaps.
    pub fn parallelism(&self) -> usize {
        self.solid.as_ref().map_or(1, |solid| solid.parallelism as usize)
    }

    /// Waiting commands among which the drive chooses.
    pub fn queue_depth(&self) -> usize {
        self.rotating.as_ref().and_then(|rotating| rotating.queue_depth).unwrap_or(1) as usize
    }

    /// One turn of the platters, or zero.
    pub fn revolution(&self) -> f64 {
        self.rotating.as_ref().map_or(0.0, |rotating| 60.0 / rotating.rpm)
    }

    pub fn overhead(&self) -> f64 {
        self.overhead_ms * MILLISECOND
    }

    pub fn flush_time(&self) -> f64 {
        self.flush_ms * MILLISECOND
    }

    /// The seek between two offsets, for a read.
    pub fn seek_time(&self, from: u64, to: u64) -> f64 {
        self.platters().map_or(0.0, |platters| {
            let distance = platters.locate(from).cylinder.abs_diff(platters.locate(to).cylinder);
            platters.seek(distance, Direction::Read)
        })
    }

    /// The mean seek between random offsets of the part in use.
    pub fn mean_seek(&self, direction: Direction) -> f64 {
        mean(&self.seeks(direction))
    }

    /// The mean time before a random command's first byte moves, overhead included.
    pub fn positioning_time(&self, direction: Direction) -> f64 {
        self.overhead()
            + match self.media() {
                Media::Rotating(_) => self.mean_seek(direction) + self.revolution() / 2.0,
                Media::Solid(solid) => solid.latency(direction),
            }
    }

    /// The variance of that time.
    pub fn positioning_variance(&self, direction: Direction) -> f64 {
        let seeks = self.seeks(direction);
        let squares = seeks.map(|seek| seek * seek);
        mean(&squares) - mean(&seeks).powi(2) + self.revolution().powi(2) / 12.0
    }

    /// The mean positioning time when the drive picks the nearest of `waiting` random commands.
    pub fn queued_positioning_time(&self, direction: Direction, waiting: f64) -> f64 {
        const STEPS: usize = 64;
        let choices = waiting.clamp(1.0, self.queue_depth() as f64);
        if choices == 1.0 {
            return self.positioning_time(direction);
        }
        // The mean of the least of n times is the integral of the chance that all exceed t.
        let (seeks, revolution) = (self.seeks(direction), self.revolution());
        let step = (seeks[seeks.len() - 1] + revolution) / STEPS as f64;
        let all_later = |at: usize| {
            let time = (at as f64 + 0.5) * step;
            let later = seeks.map(|seek| 1.0 - ((time - seek) / revolution).clamp(0.0, 1.0));
            mean(&later).powf(choices)
        };
        self.overhead() + step * (0..STEPS).map(all_later).sum::<f64>()
    }

    /// Bytes a second, over the part in use.
    pub fn transfer_rate(&self, direction: Direction) -> f64 {
        match self.media() {
            Media::Rotating(rotating) => {
                let time = Platters::new(rotating, self.capacity).transfer(0, self.size());
                self.size() as f64 / time
            }
            Media::Solid(solid) => solid.rate(direction),
        }
    }

    /// The mean time of one random command on an idle disk.
    pub fn service_time(&self, direction: Direction, bytes: f64) -> f64 {
        self.positioning_time(direction) + bytes / self.transfer_rate(direction)
    }

    /// The disk performance product: the bytes that it could read in one positioning time.
    pub fn dpp(&self) -> f64 {
        self.positioning_time(Direction::Read) * self.transfer_rate(Direction::Read)
    }

    /// Equally likely seek times between random offsets of the part in use, in rising order.
    fn seeks(&self, direction: Direction) -> [f64; 64] {
        let Some(platters) = self.platters() else { return [0.0; 64] };
        let span = f64::from(platters.locate(self.size() - 1).cylinder + 1);
        std::array::from_fn(|at| {
            // The distance between two uniform points has a triangular density.
            let share = 1.0 - (1.0 - (at as f64 + 0.5) / 64.0).sqrt();
            platters.seek((share * span).round() as u32, direction)
        })
    }
}

fn mean(values: &[f64]) -> f64 {
    values.iter().sum::<f64>() / values.len() as f64
}
