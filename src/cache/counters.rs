//! What the cache counts.

use std::cell::Cell;

use crate::base::counter::Counter;

/// In bytes, but for the stalls.
#[derive(Default)]
pub struct Counters {
    pub read: Counter,
    pub written: Counter,
    pub read_hits: Counter,
    pub read_misses: Counter,
    pub logged: Counter,
    pub absorbed: Counter,
    pub direct: Counter,
    pub destaged: Counter,
    pub ahead: Counter,
    pub ahead_used: Counter,
    pub ahead_wasted: Counter,
    pub stalls: Counter,
}

/// Raises a gauge for as long as it lives.
pub struct Raised<'a>(&'a Cell<usize>, usize);

impl<'a> Raised<'a> {
    pub fn by(gauge: &'a Cell<usize>, amount: usize) -> Self {
        gauge.set(gauge.get() + amount);
        Self(gauge, amount)
    }
}

impl Drop for Raised<'_> {
    fn drop(&mut self) {
        self.0.set(self.0.get() - self.1);
    }
}
