//! The workload profile: what clients ask of an array, kept in constant memory.
//!
//! A [`Recorder`] sees each request and counts it in a [`Tally`]. From time to time the tally is
//! folded into the two windows of a [`Profile`], in which old traffic fades. Only time with
//! traffic counts, so an idle night forgets nothing.

mod recorder;
mod summary;
mod tally;
#[cfg(test)]
mod tests;
mod watch;

use serde::{Deserialize, Serialize};

pub use recorder::{IDLE, Recorder, Ticket};
pub use summary::{Pattern, Summary};
pub use tally::Tally;

/// Seconds of traffic after which a request counts half in the long window.
const LONG_HALF_LIFE: f64 = 24.0 * 3600.0;
/// A window does not fade below this many requests, so that a slow load can be judged too.
const FEWEST_KEPT: f64 = 500.0;

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Profile {
    pub recent: Tally,
    pub long: Tally,
}

impl Profile {
    /// Ages both windows by the time that `latest` covers, and adds it to them.
    pub fn absorb(&mut self, latest: &Tally, recent_half_life: f64) {
        for (window, half_life) in
            [(&mut self.recent, recent_half_life), (&mut self.long, LONG_HALF_LIFE)]
        {
            let least = ((FEWEST_KEPT - latest.requests()) / window.requests().max(1.0)).min(1.0);
            window.fade_and_add((-latest.active_time() / half_life).exp2().max(least), latest);
        }
    }
}
