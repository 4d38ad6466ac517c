//! Notices a client or device that has stopped moving data, at no cost to one that has not.

use std::pin::Pin;
use std::task::Context;
use std::time::Duration;

use tokio::time::{Sleep, sleep};

use crate::base::MIB;

/// Less than this in a whole period is a stall, so that a trickle counts as one.
const PROGRESS: u64 = MIB;

pub struct StallWatch {
    period: Duration,
    /// Runs only once the server has had to wait, so an idle connection has no timer.
    timer: Option<Pin<Box<Sleep>>>,
    /// The bytes moved when the period began. `None` once it has caught up within it.
    mark: Option<u64>,
}

impl StallWatch {
    pub fn new(period: Duration) -> Self {
        Self { period, timer: None, mark: None }
    }

    /// Notes that the server has, for a moment at least, nothing to wait for.
    pub fn caught_up(&mut self) {
        self.mark = None;
    }

    /// Call while waiting for it. True at the end of each period that it stalled through.
    pub fn poll_stalled(&mut self, cx: &mut Context<'_>, moved: u64) -> bool {
        if self.timer.as_mut().is_some_and(|timer| timer.as_mut().poll(cx).is_pending()) {
            return false;
        }
        let stalled = self.mark.replace(moved).is_some_and(|mark| moved - mark < PROGRESS);
        if self.timer.insert(Box::pin(sleep(self.period))).as_mut().poll(cx).is_ready() {
            cx.waker().wake_by_ref();
        }
        stalled
    }
}
