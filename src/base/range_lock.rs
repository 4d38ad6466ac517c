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

type Ranges = SmallVec<[Range<u64>; 1]>;

#[derive(Default)]
pub struct RangeLock(Rc<Claims>);

#[derive(Default)]
struct Claims {
    /// Shared claims, then exclusive ones, each by ticket.
    held: [RefCell<BTreeMap<u64, Ranges>>; 2],
    next_ticket: Cell<u64>,
    released: Signal,
}

/// Releases its claim when dropped.
pub struct RangeGuard {
    claims: Rc<Claims>,
    ticket: u64,
    exclusive: bool,
}

impl RangeLock {
    /// Locks sorted, disjoint ranges against exclusive claims.
    pub async fn shared(&self, ranges: &[Range<u64>]) -> RangeGuard {
        self.claim(ranges, false).await
    }

    /// Locks sorted, disjoint ranges against all claims.
    pub async fn exclusive(&self, ranges: &[Range<u64>]) -> RangeGuard {
        self.claim(ranges, true).await
    }

    async fn claim(&self, ranges: &[Range<u64>], exclusive: bool) -> RangeGuard {
        let ticket = self.0.next_ticket.replace(self.0.next_ticket.get() + 1);
        self.0.held[usize::from(exclusive)].borrow_mut().insert(ticket, ranges.into());
        let guard = RangeGuard { claims: self.0.clone(), ticket, exclusive };
        let clear_of = |held: &RefCell<BTreeMap<u64, Ranges>>| {
            !held.borrow().range(..ticket).any(|(_, earlier)| intersect(earlier, ranges))
        };
        let rivals = &self.0.held[usize::from(!exclusive)..];
        self.0.released.when(|| rivals.iter().all(clear_of)).await;
        guard
    }
}

impl Drop for RangeGuard {
    fn drop(&mut self) {
        self.claims.held[usize::from(self.exclusive)].borrow_mut().remove(&self.ticket);
        self.claims.released.notify();
    }
}

fn intersect(one: &[Range<u64>], other: &[Range<u64>]) -> bool {
    let (few, many) = if one.len() < other.len() { (one, other) } else { (other, one) };
    few.iter().any(|range| {
        let next = many.partition_point(|candidate| candidate.end <= range.start);
        many.get(next).is_some_and(|candidate| candidate.start < range.end)
    })
}
