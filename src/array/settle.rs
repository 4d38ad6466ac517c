//! Settling: making finished batches and direct writes durable in place, so that the logs need
//! no longer describe them.
//!
//! A batch never overlaps an unsettled direct write, and a direct write overlaps nothing that is
//! unsettled. Recovery can therefore treat the two kinds apart, and in either order.

use std::cell::{Cell, RefCell};
use std::collections::BTreeSet;
use std::ops::Range;
use std::rc::Rc;
use std::time::Duration;

use rangemap::RangeSet;
use tokio::sync::Mutex;

use super::map::regions_of;
use super::{Array, IoError};
use crate::base::task::{Signal, detach};
use crate::base::tuning::{DIRTY_PAGES, SETTLE_INTERVAL};
use crate::format::page::mark;
use crate::format::{LogState, Standing};
use crate::raid::Spans;

/// An intent mark outlives its last write by this, in case the stream goes on.
const INTENT_LINGER: Duration = Duration::from_secs(2);

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Kind {
    Batch,
    Direct,
}

#[derive(Default)]
pub(super) struct Unsettled {
    /// The bands of each kind of work that began after the latest settle did.
    recent: RefCell<[RangeSet<u64>; 2]>,
    /// Those that the running settle covers.
    retiring: RefCell<[RangeSet<u64>; 2]>,
    under_way: Rc<UnderWay>,
    started: Cell<u64>,
    finished: Cell<u64>,
    pub turn: Mutex<()>,
    clear_marks: Cell<bool>,
    /// The record has changes that are worth writing, though nothing waits for them.
    pub record_changed: Cell<bool>,
}

#[derive(Default)]
struct UnderWay {
    tickets: RefCell<BTreeSet<u64>>,
    issued: Cell<u64>,
    ended: Signal,
}

/// Stands for a batch or direct write from its record's append until it is wholly in place.
pub(super) struct Ticket(Rc<UnderWay>, u64);

impl Drop for Ticket {
    fn drop(&mut self) {
        self.0.tickets.borrow_mut().remove(&self.1);
        self.0.ended.notify();
    }
}

impl Unsettled {
    fn overlaps(&self, kind: Kind, range: &Range<u64>) -> bool {
        [&self.recent, &self.retiring]
            .iter()
            .any(|sets| sets.borrow()[kind as usize].overlaps(range))
    }

    fn any(&self, kind: Kind) -> bool {
        self.overlaps(kind, &(0..u64::MAX))
    }
}

impl Array {
    /// Notes work whose record is appended before anything else runs.
    pub(super) fn begin(&self, kind: Kind, bands: &Spans) -> Ticket {
        let under_way = &self.unsettled.under_way;
        self.unsettled.recent.borrow_mut()[kind as usize].extend(bands.runs().iter().cloned());
        let number = under_way.issued.replace(under_way.issued.get() + 1);
        under_way.tickets.borrow_mut().insert(number);
        Ticket(under_way.clone(), number)
    }

    /// Settles whatever must not lie under new work on these bands, which the caller holds.
    pub(super) async fn settle_overlap(
        self: &Rc<Self>,
        kind: Kind,
        bands: &Spans,
    ) -> Result<(), IoError> {
        let conflicts = |range: &Range<u64>| {
            self.unsettled.overlaps(Kind::Direct, range)
                || (kind == Kind::Direct && self.unsettled.overlaps(Kind::Batch, range))
        };
        if bands.runs().iter().any(conflicts) || self.table.dirty_pages() >= 2 * DIRTY_PAGES {
            self.settle().await?;
        }
        Ok(())
    }

    /// Settles everything that has begun. Concurrent callers share the work.
    pub(super) fn settle(self: &Rc<Self>) -> impl Future<Output = Result<(), IoError>> + use<> {
        let (array, needed) = (self.clone(), self.unsettled.started.get() + 1);
        detach(async move {
            let _turn = array.unsettled.turn.lock().await;
            if array.unsettled.finished.get() < needed {
                array.settle_now().await?;
            }
            array.members.alive()
        })
    }

    /// Settles, and leaves intent marks only where direct writes have begun since.
    pub(super) async fn settle_fully(self: &Rc<Self>) -> Result<(), IoError> {
        self.unsettled.clear_marks.set(true);
        self.settle().await
    }

    async fn settle_now(self: &Rc<Self>) -> Result<(), IoError> {
        let (unsettled, under_way) = (&self.unsettled, &self.unsettled.under_way);
        unsettled.started.set(unsettled.started.get() + 1);
        unsettled.retiring.replace(unsettled.recent.take());
        unsettled.record_changed.set(false);
        let linger = if unsettled.clear_marks.take() { Duration::ZERO } else { INTENT_LINGER };
        let (stripe_end, data_end) = (self.stripe_log.seal(), self.data_log.seal());
        let (data_tail, issued) = (self.data_log.next_tail(), under_way.issued.get());
        under_way
            .ended
            .when(|| under_way.tickets.borrow().first().is_none_or(|&first| first >= issued))
            .await;
        // A frame is freed because a later one replaces its blocks, so that one must be durable.
        let log_is_written = self.data_log.until_written_to(data_end).await;

        // The pages are taken before the flush, so they describe nothing that it does not cover.
        let snapshot = self.table.snapshot();
        self.flush_everything().await?;
        self.table.store(&snapshot).await?;
        if self.mark_away(snapshot.regions()) && unsettled.any(Kind::Direct) {
            // Where a region is marked, only a direct write's record shows recovery that the member
            // was still there for that write.
            self.data_log.until_written_to(self.data_log.seal()).await;
            self.flush_everything().await?;
        }
        self.table.map.clear_intents(linger, |range| {
            unsettled.recent.borrow()[Kind::Direct as usize].overlaps(&range)
        });
        self.table.store_map().await?;

        let log_is_whole = log_is_written && !self.log_is_lost();
        self.members.edit(|record| {
            record.stripe_log =
                LogState { tail: stripe_end, settled: stripe_end, ..record.stripe_log };
            if log_is_whole {
                record.data_log =
                    LogState { tail: data_tail, settled: data_end, ..record.data_log };
            }
        });
        self.members.commit().await?;
        self.stripe_log.release(stripe_end);
        self.data_log.release(self.members.record().data_log.tail);
        unsettled.retiring.take();
        unsettled.finished.set(unsettled.started.get());
        Ok(())
    }

    /// Marks what a member that is away, or was when it failed to flush, has missed. Until the
    /// marks are durable the logs still name the same places, and recovery marks them. Says whether
    /// there is such a member.
    pub(super) fn mark_away(&self, rewritten_pages: impl Iterator<Item = u64>) -> bool {
        let behind = |seat: &crate::format::Seat| {
            seat.is_member() && (seat.is_away() || seat.standing == Standing::CatchingUp)
        };
        if !self.members.record().seats.iter().any(behind) {
            self.table.map.clear_away();
            return false;
        }
        let retiring = self.unsettled.retiring.borrow();
        let written = retiring.iter().flat_map(RangeSet::iter).flat_map(regions_of);
        written
            .chain(rewritten_pages)
            .for_each(|region| self.table.map.set(region, mark::AWAY, true));
        true
    }

    /// Makes durable every write to any device that has completed.
    pub(super) async fn flush_everything(&self) -> Result<(), IoError> {
        let written = [self.stripe_log.written(), self.data_log.written()];
        self.members.flush_all().await?;
        self.stripe_log.note_flushed(written[0]);
        self.data_log.note_flushed(written[1]);
        Ok(())
    }

    /// Makes durable every write that has been acknowledged.
    pub async fn flush(self: &Rc<Self>) -> Result<(), IoError> {
        if self.unsettled.any(Kind::Direct) {
            // Recovery may undo a direct write that is not settled, even one that was flushed.
            self.settle_fully().await?;
        }
        self.flush_log().await
    }

    /// Makes durable every write that has been acknowledged from the data log.
    pub async fn flush_log(&self) -> Result<(), IoError> {
        let (id, written) = (self.data_log.id(), self.data_log.written());
        let slots = self.data_log.unflushed_slots();
        self.members.flush(slots).await?;
        // What a lost journal held is safe once it is destaged, and the log then starts afresh.
        self.data_log.changed.when(|| self.data_log.id() != id || !self.log_is_lost()).await;
        self.data_log.note_flushed(written);
        Ok(())
    }

    /// Whether a settle would free space that is running out.
    fn settle_is_urgent(&self) -> bool {
        let (data, stripe) = (&self.data_log, &self.stripe_log);
        let (freeable, used) = (data.next_tail() - data.tail(), data.head() - data.tail());
        // The less room is left, the less is worth a settle.
        let room = data.capacity() - used;
        let crowded = freeable >= data.capacity() / 4
            || (freeable > 0 && (freeable >= room || room <= data.capacity() / 8));
        (crowded && !self.log_is_lost())
            || stripe.head() - stripe.tail() >= stripe.capacity() / 2
            || self.table.dirty_pages() >= DIRTY_PAGES
    }

    fn has_unsettled_work(&self) -> bool {
        let unsettled = &self.unsettled;
        let freeable = self.data_log.next_tail() > self.data_log.tail() && !self.log_is_lost();
        let metadata = self.table.dirty_pages() > 0
            || !self.table.map.is_at_rest()
            || unsettled.record_changed.get();
        unsettled.any(Kind::Batch) || unsettled.any(Kind::Direct) || freeable || metadata
    }

    /// Waits until something holds that the logs, batches or members bring about.
    pub(super) async fn when(&self, holds: impl Fn() -> bool) -> Result<(), IoError> {
        while !holds() {
            self.members.alive()?;
            tokio::select! {
                biased;
                () = self.data_log.changed.next() => {}
                () = self.unsettled.under_way.ended.next() => {}
                () = self.members.changed.next() => {}
            }
        }
        self.members.alive()
    }

    /// Settles in the background, and sleeps for good while there is nothing to settle.
    pub(super) async fn keep_settling(self: Rc<Self>) -> Result<(), IoError> {
        loop {
            self.when(|| self.has_unsettled_work()).await?;
            let _ =
                tokio::time::timeout(SETTLE_INTERVAL, self.when(|| self.settle_is_urgent())).await;
            if self.has_unsettled_work() && !self.closing.get() {
                self.settle().await?;
            }
            self.when(|| !self.closing.get()).await?;
        }
    }
}
