//! Recognising a client that flushes after each write, as a database's log does.
//!
//! Its writes are made durable as they are logged, which saves the members a second request.

use std::cell::Cell;

/// This many flushes in a row, each after one write, make the next one likely.
const HABIT: u32 = 4;

#[derive(Default)]
pub struct Commits {
    writes_since_flush: Cell<u32>,
    in_a_row: Cell<u32>,
}

impl Commits {
    pub fn note_flush(&self) {
        let after_one = self.writes_since_flush.take() == 1;
        self.in_a_row.set(if after_one { self.in_a_row.get().saturating_add(1) } else { 0 });
    }

    /// Takes note of a write, and says whether a flush is likely to follow it.
    pub fn note_write(&self) -> bool {
        let earlier = self.writes_since_flush.get();
        self.writes_since_flush.set(earlier.saturating_add(1));
        earlier == 0 && self.in_a_row.get() >= HABIT
    }
}
