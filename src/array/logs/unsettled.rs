//! The work that is in place or on its way there, and that no settle has covered yet. No I/O.

use std::cell::{Cell, RefCell};
use std::collections::BTreeSet;
use std::ops::Range;
use std::rc::Rc;

use rangemap::RangeSet;

use crate::base::position::Address;
use crate::base::task::Signal;
use crate::raid::Spans;

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Work {
    Batch,
    Direct,
}

#[derive(Default)]
pub struct Unsettled {
    /// The bands of each kind of work that began after the latest settle did.
    recent: RefCell<[RangeSet<Address>; 2]>,
    /// Those that the running settle covers.
    retiring: RefCell<[RangeSet<Address>; 2]>,
    under_way: Rc<UnderWay>,
}

#[derive(Default)]
struct UnderWay {
    tickets: RefCell<BTreeSet<u64>>,
    issued: Cell<u64>,
    ended: Signal,
}

/// Stands for a batch or direct write from its record's append until it is wholly in place.
#[must_use]
pub struct Ticket(Rc<UnderWay>, u64);

impl Drop for Ticket {
    fn drop(&mut self) {
        self.0.tickets.borrow_mut().remove(&self.1);
        self.0.ended.notify();
    }
}

impl Unsettled {
    pub fn begin(&self, work: Work, bands: &Spans<Address>) -> Ticket {
        self.recent.borrow_mut()[work as usize].extend(bands.runs().iter().cloned());
        let number = self.under_way.issued.replace(self.under_way.issued.get() + 1);
        self.under_way.tickets.borrow_mut().insert(number);
        Ticket(self.under_way.clone(), number)
    }

    pub fn is_recent(&self, work: Work, range: &Range<Address>) -> bool {
        self.recent.borrow()[work as usize].overlaps(range)
    }

    fn overlaps(&self, work: Work, range: &Range<Address>) -> bool {
        self.is_recent(work, range) || self.retiring.borrow()[work as usize].overlaps(range)
    }

    pub fn any(&self, work: Work) -> bool {
        self.overlaps(work, &(Address::ZERO..Address::MAX))
    }

    /// Whether new work on these bands would lie over something that must be settled first.
    pub fn conflicts(&self, work: Work, bands: &Spans<Address>) -> bool {
        bands.runs().iter().any(|range| {
            self.overlaps(Work::Direct, range)
                || (work == Work::Direct && self.overlaps(Work::Batch, range))
        })
    }

    /// Gives all work so far to a settle. The result waits for the last of it to be in place.
    pub fn start_retiring(&self) -> impl Future<Output = ()> {
        self.retiring.replace(self.recent.take());
        self.until_in_place()
    }

    /// Waits for the work that has begun so far.
    pub fn until_in_place(&self) -> impl Future<Output = ()> {
        let (under_way, issued) = (&self.under_way, self.under_way.issued.get());
        under_way
            .ended
            .when(move || under_way.tickets.borrow().first().is_none_or(|&first| first >= issued))
    }

    pub fn retiring(&self) -> Vec<Range<Address>> {
        self.retiring.borrow().iter().flat_map(RangeSet::iter).cloned().collect()
    }

    pub fn all(&self, work: Work) -> Vec<Range<Address>> {
        let (recent, retiring) = (self.recent.borrow(), self.retiring.borrow());
        recent[work as usize].iter().chain(retiring[work as usize].iter()).cloned().collect()
    }

    pub fn finish_retiring(&self) {
        self.retiring.take();
    }

    pub fn next_end(&self) -> impl Future<Output = ()> {
        self.under_way.ended.next()
    }
}
