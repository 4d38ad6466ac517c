//! What a modelled drive is asked to do, and the nanoseconds in which it is timed.

use super::Direction;

pub const NANOSECONDS: f64 = 1e9;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Command {
    pub direction: Direction,
    pub offset: u64,
    pub length: u64,
}

pub fn nanoseconds(seconds: f64) -> u64 {
    (seconds * NANOSECONDS).round() as u64
}
