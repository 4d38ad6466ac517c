//! A fair lock on ranges of addresses, for tasks that share one thread.
//!
//! A claim waits for the earlier claims that it conflicts with and for nothing else, so there is
//! no deadlock as long as no holder makes a second claim. It waits for one of them at a time, the
//! latest first, so a release wakes only the claims that were next in line behind it.

use std::cell::{Cell, OnceCell, RefCell};
use std::collections::BTreeMap;
use std::ops::Range;
use std::rc::Rc;

use smallvec::SmallVec;

use super::task::Signal;

pub struct RangeLock<P = u64>(Rc<Claims<P>>);

impl<P> Default for RangeLock<P> {
    fn default() -> Self {
        let (held, next_ticket) = Default::default();
        Self(Rc::new(Claims { held, next_ticket }))
    }
}

struct Claims<P> {
    /// Shared claims, then exclusive ones, each by ticket.
    held: [RefCell<BTreeMap<u64, Claim<P>>>; 2],
    next_ticket: Cell<u64>,
}

struct Claim<P> {
    ranges: SmallVec<[Range<P>; 1]>,
    /// Made by the first claim that waits for this one.
    released: OnceCell<Rc<Signal>>,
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
        let claim = Claim { ranges: ranges.into(), released: OnceCell::new() };
        self.0.held[usize::from(exclusive)].borrow_mut().insert(ticket, claim);
        let guard = RangeGuard { claims: self.0.clone(), ticket, exclusive };
        for rivals in self.0.held[usize::from(!exclusive)..].iter().rev() {
            let latest_before = |ticket| {
                let rivals = rivals.borrow();
                let (&ticket, rival) =
                    rivals.range(..ticket).rfind(|(_, rival)| intersect(&rival.ranges, ranges))?;
                Some((ticket, rival.released.get_or_init(Rc::default).clone()))
            };
            let mut clear_from = ticket;
            while let Some((rival, released)) = latest_before(clear_from) {
                released.next().await;
                clear_from = rival;
            }
        }
        guard
    }
}

impl<P: Copy + Ord> RangeGuard<P> {
    /// The claimed range that holds a position, if any does.
    pub fn range_at(&self, position: P) -> Option<Range<P>> {
        let ranges = &self.claims.held[usize::from(self.exclusive)].borrow()[&self.ticket].ranges;
        let range = ranges.get(ranges.partition_point(|range| range.end <= position))?;
        range.contains(&position).then(|| range.clone())
    }
}

impl<P> Drop for RangeGuard<P> {
    fn drop(&mut self) {
        let claim = self.claims.held[usize::from(self.exclusive)].borrow_mut().remove(&self.ticket);
        if let Some(released) = claim.and_then(|claim| claim.released.into_inner()) {
            released.notify();
        }
    }
}

fn intersect<P: Copy + Ord>(one: &[Range<P>], other: &[Range<P>]) -> bool {
    let (few, many) = if one.len() < other.len() { (one, other) } else { (other, one) };
    few.iter().any(|range| {
        let next = many.partition_point(|candidate| candidate.end <= range.start);
        many.get(next).is_some_and(|candidate| candidate.start < range.end)
    })
}

#[cfg(test)]
mod tests {
    use std::cmp::Ordering;
    use std::slice::from_ref;

    use futures_util::FutureExt;
    use futures_util::stream::{FuturesUnordered, StreamExt};

    use super::*;

    thread_local!(static COMPARISONS: Cell<u64> = const { Cell::new(0) });

    /// A position that counts how often it is compared.
    #[derive(Clone, Copy, PartialEq, Eq)]
    struct Counted(u64);

    impl Ord for Counted {
        fn cmp(&self, other: &Self) -> Ordering {
            COMPARISONS.set(COMPARISONS.get() + 1);
            self.0.cmp(&other.0)
        }
    }

    impl PartialOrd for Counted {
        fn partial_cmp(&self, other: &Self) -> Option<Ordering> {
            Some(self.cmp(other))
        }
    }

    /// Each overlaps the one before, as the edges of a misaligned stream do.
    #[tokio::test]
    async fn a_claim_looks_at_each_earlier_one_once() {
        const CLAIMS: u64 = 200;
        let lock = RangeLock::default();
        let range = |at: u64| Counted(at)..Counted(at + 2);
        let first = lock.exclusive(from_ref(&range(0))).await;
        let claim = async |at| (at, lock.exclusive(from_ref(&range(at))).await);
        let mut waiting: FuturesUnordered<_> = (1..CLAIMS).map(claim).collect();
        assert!(waiting.next().now_or_never().is_none());
        drop(first);
        for expected in 1..CLAIMS {
            let (at, _held) = waiting.next().await.unwrap();
            assert_eq!(at, expected);
            assert!(waiting.next().now_or_never().flatten().is_none());
        }
        assert!(COMPARISONS.get() <= CLAIMS * CLAIMS, "{} comparisons", COMPARISONS.get());
    }

    #[test]
    fn a_claim_is_granted_once_no_earlier_one_conflicts() {
        let (lock, mut rng) = (RangeLock::default(), fastrand::Rng::with_seed(1));
        let mut claims = Vec::new();
        for _ in 0..2000 {
            if rng.usize(..24) < claims.len() {
                // Whether it holds the lock or still waits.
                drop(claims.remove(rng.usize(..claims.len())));
            } else {
                let (start, exclusive, lock) = (rng.u64(..20), rng.bool(), &lock);
                let range = start..start + rng.u64(1..5);
                let ranges = [range.clone()];
                let claim = Box::pin(async move { lock.claim(&ranges, exclusive).await });
                claims.push((range, exclusive, claim, None));
            }
            for at in 0..claims.len() {
                let (earlier, rest) = claims.split_at_mut(at);
                let (range, exclusive, claim, guard) = &mut rest[0];
                *guard = guard.take().or_else(|| claim.now_or_never());
                let mut rivals = earlier.iter().filter(|other| *exclusive || other.1);
                let blocked = rivals.any(|it| it.0.start < range.end && range.start < it.0.end);
                assert_eq!(guard.is_none(), blocked);
            }
        }
    }
}
