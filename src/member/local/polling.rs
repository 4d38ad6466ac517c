//! When to keep the thread awake.
//!
//! A client that sends one request at a time to a fast device spends a third of its time waiting
//! for this thread to wake: once for the request, and once for the device. Only such a client is
//! polled for, and only briefly, so slow devices and an idle server cost nothing. A deep queue
//! of small writes looks the same, since they share each write to the log.

use std::cell::Cell;
use std::time::{Duration, Instant};

/// A round is polled for this long, if the one before it took no longer.
const QUICK: Duration = Duration::from_micros(250);
/// And the client's next request for this long.
const LINGER: Duration = Duration::from_micros(50);

/// What one submission holds.
#[derive(Clone, Copy, PartialEq)]
pub enum Round {
    /// A few reads or writes, with nothing else under way.
    Transfer,
    /// The same with a flush, which needs the cores for the kernel's workers.
    Flush,
    Crowded,
}

pub struct Polling {
    /// With one core, it would only keep the client from running.
    allowed: bool,
    /// When the round that has the ring to itself was submitted.
    lone_round: Cell<Option<Instant>>,
    was_quick: Cell<bool>,
    until: Cell<Option<Instant>>,
}

impl Polling {
    pub fn new(cores: usize) -> Self {
        let (lone_round, was_quick, until) = Default::default();
        Self { allowed: cores > 1, lone_round, was_quick, until }
    }

    pub fn note_submission(&self, round: Round, now: Instant) {
        self.lone_round.set((round != Round::Crowded && self.allowed).then_some(now));
        self.until.set((round == Round::Transfer && self.was_quick.get()).then(|| now + QUICK));
    }

    /// The last request under way has completed.
    pub fn note_idle(&self, now: Instant) {
        self.was_quick.set(self.lone_round.take().is_some_and(|started| now - started < QUICK));
        self.until.set(self.was_quick.get().then(|| now + LINGER));
    }

    pub fn is_on(&self, now: Instant) -> bool {
        self.until.get().is_some_and(|until| now < until)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Whether each round, of these lengths, is polled for as it starts and once it has ended.
    fn polled(cores: usize, round: Round, micros: &[u64]) -> Vec<(bool, bool)> {
        let (polling, mut now) = (Polling::new(cores), Instant::now());
        let run = |micros: &u64| {
            polling.note_submission(round, now);
            let during = polling.is_on(now);
            assert!(!polling.is_on(now + QUICK));
            now += Duration::from_micros(*micros);
            polling.note_idle(now);
            assert!(!polling.is_on(now + LINGER));
            (during, polling.is_on(now))
        };
        micros.iter().map(run).collect()
    }

    #[test]
    fn only_lone_rounds_on_a_fast_device_are_polled_for() {
        let expected = [(false, true), (true, true), (true, false), (false, false)];
        assert_eq!(polled(2, Round::Transfer, &[60, 60, 5000, 5000]), expected);
        assert_eq!(polled(2, Round::Flush, &[60, 60]), [(false, true); 2]);
        assert_eq!(polled(2, Round::Crowded, &[60, 60]), [(false, false); 2]);
        assert_eq!(polled(1, Round::Transfer, &[60, 60]), [(false, false); 2]);
    }
}
