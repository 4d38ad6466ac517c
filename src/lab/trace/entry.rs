//! What the reader of each format makes of a line.

use crate::lab::workload::Request;

pub enum Parsed {
    Request(Entry),
    /// Another recording starts here, and may count its time afresh.
    Header,
    /// A comment, a trim, or an event that is not counted.
    Nothing,
}

/// A request as one line gives it. Times are in nanoseconds, from any moment.
pub struct Entry {
    pub request: Request,
    pub flush_first: bool,
    pub device: String,
    pub time: Option<i128>,
    pub latency: Option<i128>,
}
