//! What the reader of each format makes of a line.

use crate::lab::workload::{Action, Request};

/// A request as one line gives it. Times are in nanoseconds, from any moment.
pub struct Entry {
    pub request: Request,
    pub device: String,
    pub time: Option<i128>,
    pub latency: Option<i128>,
}

pub const FLUSH: Request = Request { action: Action::Flush, offset: 0, length: 0 };
