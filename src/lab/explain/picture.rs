//! What a picture shows: members side by side, and values that flow between them and the controller.

use super::grid::Content;
use crate::raid::Slot;

#[derive(Clone, Default)]
pub struct Picture {
    /// Paragraphs above it, and below it.
    pub heading: Vec<String>,
    pub caption: Vec<String>,
    pub disks: Vec<Disk>,
    /// What the controller holds, or is adding up.
    pub tallies: Vec<Tally>,
    /// The controller is drawn with room for this many lines at least, so that steps do not jump.
    pub room: usize,
    pub power_is_off: bool,
    pub gauge: Option<Gauge>,
}

#[derive(Clone)]
pub struct Disk {
    pub slot: Slot,
    pub condition: Condition,
    /// `None` stands for rows that are left out.
    pub cells: Vec<Option<Cell>>,
    pub log: Option<Log>,
    /// What is on its way from it, and to it.
    pub read: Option<String>,
    pub write: Option<String>,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Condition {
    Working,
    Failed,
    /// It is being rebuilt.
    New,
}

#[derive(Clone)]
pub struct Cell {
    pub name: String,
    pub content: Content,
    pub value: String,
    pub state: Option<State>,
    pub read: bool,
    pub written: bool,
    /// The block of the export that a click on it means.
    pub block: Option<u64>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum State {
    /// Its member has failed. If it shows a value, that is what a client reads.
    Lost,
    /// It is lost, and a client reads what nobody wrote.
    Wrong,
    Rotten,
    /// Parity that does not match the data.
    Stale,
    /// The cache has a newer value.
    Dirty,
    /// The request is for it.
    Asked,
}

#[derive(Clone)]
pub struct Log {
    pub contents: String,
    pub written: bool,
}

/// Named values, one below the other. They are a sum if there is a total.
#[derive(Clone)]
pub struct Tally {
    pub terms: Vec<(String, u8)>,
    pub total: Option<(String, u8)>,
}

/// The cache's dirty blocks against its water marks.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Gauge {
    pub dirty: u64,
    pub low: u64,
    pub high: u64,
    pub most: u64,
}

impl State {
    pub fn word(self) -> &'static str {
        ["lost", "wrong", "rotten", "stale", "dirty", "asked"][self as usize]
    }
}

/// A value in binary, so that XOR can be checked by eye. Only Q needs all eight digits.
pub fn bits(value: u8) -> String {
    if value < 16 { format!("{value:04b}") } else { format!("{value:08b}") }
}

/// What the nth block or unit holds to begin with: four bits, never zero, and unlike its neighbours.
pub fn sample(index: u64) -> u8 {
    [3, 5, 9, 14, 6, 11, 2, 12, 7, 1, 10, 13, 4, 15, 8][(index % 15) as usize]
}

/// What a write brings in place of a value. It goes through all fifteen before it repeats.
pub fn successor(value: u8) -> u8 {
    (value % 15 + 6) % 15 + 1
}
