//! What the page asks for: an array, and all that has been done to it.

use std::ops::Range;

use serde::{Deserialize, Serialize};

#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Script {
    pub setup: Setup,
    pub moves: Vec<Move>,
    /// The first move whose steps are wanted.
    pub from: usize,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Setup {
    pub level: String,
    pub members: usize,
    pub unit: u64,
    /// Left aside at a level that has no choice.
    pub layout: String,
    pub mode: Mode,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum Mode {
    /// RAID as the textbooks have it.
    Bare,
    /// The server's engine, which is drained after each move and starts the next with nothing cached.
    Log,
    /// The server's engine, left to destage when it sees fit.
    Cache,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Move {
    pub action: Action,
    pub cut: Option<Moment>,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum Action {
    Look,
    /// Blocks of the export.
    Read(Range<u64>),
    Write(Range<u64>),
    /// Many small writes in quick succession.
    Burst,
    Drain,
    Fail(u8),
    /// Every member that has failed.
    Rebuild,
    Rot {
        slot: u8,
        row: u64,
    },
    Scrub,
    PowerOn,
}

/// A point in a move. It counts writes in place apart, so that it is the same point whether or not
/// a log adds operations of its own.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Moment {
    pub placed: u32,
    /// Other writes and flushes since the last of those.
    pub others: u32,
}

impl From<Action> for Move {
    fn from(action: Action) -> Self {
        Self { action, cut: None }
    }
}
