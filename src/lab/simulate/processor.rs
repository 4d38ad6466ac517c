//! The one thread that serves an array, as a queue.

use std::cell::Cell;
use std::time::Duration;

use super::timeline::Timeline;
use crate::lab::driver::Clock;

/// What a client's request or a member's command costs the thread: seconds, and bytes a second.
/// These are round figures from the CPU column of `benches/run peers`.
const COST: (f64, f64) = (5e-6, 6e9);

/// The seconds that one request or command of this length takes on that benchmark's machine.
pub fn nominal_cost(bytes: u64) -> f64 {
    COST.0 + bytes as f64 / COST.1
}

pub struct Processor {
    timeline: Timeline,
    /// Its times over the nominal ones.
    slowness: f64,
    free_at: Cell<Duration>,
    busy: Cell<Duration>,
}

impl Processor {
    pub fn new(timeline: &Timeline, slowness: f64) -> Self {
        let (free_at, busy) = Default::default();
        Self { timeline: timeline.clone(), slowness, free_at, busy }
    }

    /// Takes on work that nothing waits for, except the requests that come after it.
    pub fn charge(&self, bytes: u64) {
        let cost = Duration::from_secs_f64(self.slowness * nominal_cost(bytes));
        self.free_at.set(self.free_at.get().max(self.timeline.now()) + cost);
        self.busy.update(|busy| busy + cost);
    }

    pub async fn serve(&self, bytes: u64) {
        self.charge(bytes);
        self.timeline.sleep_until(self.free_at.get()).await;
    }

    pub fn busy(&self) -> Duration {
        self.busy.get()
    }
}
