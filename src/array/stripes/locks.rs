//! Locks on addresses. A writer locks whole bands, so a reader need lock only what it reads to
//! keep every block that its data could be rebuilt from still.

use std::ops::Range;
use std::rc::Rc;

use super::column::Column;
use crate::base::position::Address;
use crate::base::range_lock::RangeGuard;
use crate::base::task::Uncancelled;

/// Keeps writers out, until its last clone is dropped. A reader that was let past a writer that
/// waits for space has one that is not held.
#[derive(Clone)]
pub struct ReadLock(pub(super) Option<Rc<RangeGuard<Address>>>);

/// Keeps everybody else out of whole bands. Only work that nothing drops halfway can have one.
pub struct WriteLock {
    pub(super) shared: ReadLock,
    pub(super) task: Uncancelled,
}

impl ReadLock {
    pub fn is_held(&self) -> bool {
        self.0.is_some()
    }

    pub fn covers(&self, ranges: &[Range<Address>]) -> bool {
        let covers = |range: &Range<Address>| {
            let held = self.0.as_ref().and_then(|guard| guard.range_at(range.start));
            range.is_empty() || held.is_some_and(|held| range.end <= held.end)
        };
        ranges.iter().all(covers)
    }

    /// Whether it keeps writers out of a column.
    pub(super) fn guards(&self, column: &Column) -> bool {
        column.addresses().any(|address| self.covers(&[address.block()]))
    }
}

impl std::ops::Deref for WriteLock {
    type Target = ReadLock;

    fn deref(&self) -> &ReadLock {
        &self.shared
    }
}
