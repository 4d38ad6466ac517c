//! A fair lock on ranges of addresses, for tasks that share one thread.
//!
//! A claim waits for the earlier claims that it conflicts with and for nothing else, so there is
//! no deadlock as long as no holder makes a second claim.

use std::cell::{Cell, RefCell};
use std::collections::BTreeMap;
use std::ops::Range;
use std::rc::Rc;

use smallvec::SmallVec;

use super::task::Signal;

type Ranges<P> = SmallVec<[Range<P>; 1]>;

pub struct RangeLock<P = u64>(Rc<Claims<P>>);

impl<P> Default for RangeLock<P> {
    fn default() -> Self {
        let (held, next_ticket, released) = Default::default();
        Self(Rc::new(Claims { held, next_ticket, released }))
    }
}

struct Claims<P> {
    /// Shared claims, then exclusive ones, each by ticket.
    held: [RefCell<BTreeMap<u64, Ranges<P>>>; 2],
    next_ticket: Cell<u64>,
    released: Signal,
}

/// Releases its claim when dropped.
pub struct RangeGuard<P = u64> {
    claims: Rc<Claims<P>>,
    ticket: u64,
    exclusive: bool,
}

impl<P: Copy + Ord> RangeLock<P> {
    /// Locks sorted, disjoint ranges against exclusive claims.
    pub async fn shared(&self, ranges: &[Range<P>]) -> RangeGuard<P> {
        self.claim(ranges, false).await
    }

    /// Locks sorted, disjoint ranges against all claims.
    pub async fn exclusive(&self, ranges: &[Range<P>]) -> RangeGuard<P> {
        self.claim(ranges, true).await
    }

    async fn claim(&self, ranges: &[Range<P>], exclusive: bool) -> RangeGuard<P> {
        let ticket = self.0.next_ticket.replace(self.0.next_ticket.get() + 1);
        self.0.held[usize::from(exclusive)].borrow_mut().insert(ticket, ranges.into());
        let guard = RangeGuard { claims: self.0.clone(), ticket, exclusive };
        let clear_of = |held: &RefCell<BTreeMap<u64, Ranges<P>>>| {
            !held.borrow().range(..ticket).any(|(_, earlier)| intersect(earlier, ranges))
        };
        let rivals = &self.0.held[usize::from(!exclusive)..];
        self.0.released.when(|| rivals.iter().all(clear_of)).await;
        guard
    }
}

impl<P: Copy + Ord> RangeGuard<P> {
    /// The claimed range that holds a position, if any does.
    pub fn range_at(&self, position: P) -> Option<Range<P>> {
        let ranges = &self.claims.held[usize::from(self.exclusive)].borrow()[&self.ticket];
        let range = ranges.get(ranges.partition_point(|range| range.end <= position))?;
        range.contains(&position).then(|| range.clone())
    }
}

impl<P> Drop for RangeGuard<P> {
    fn drop(&mut self) {
        self.claims.held[usize::from(self.exclusive)].borrow_mut().remove(&self.ticket);
        self.claims.released.notify();
    }
}

fn intersect<P: Copy + Ord>(one: &[Range<P>], other: &[Range<P>]) -> bool {
    let (few, many) = if one.len() < other.len() { (one, other) } else { (other, one) };
    few.iter().any(|range| {
        let next = many.partition_point(|candidate| candidate.end <= range.start);
        many.get(next).is_some_and(|candidate| candidate.start < range.end)
    })
}
