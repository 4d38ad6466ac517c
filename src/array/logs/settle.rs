//! Settling: making finished batches and direct writes durable in place, so that the logs need
//! no longer describe them.

use std::rc::Rc;
use std::time::Duration;

use super::Logs;
use super::unsettled::Work;
use crate::array::checksums::{Snapshot, regions_of};
use crate::array::error::IoError;
use crate::array::members::Progress;
use crate::base::position::Address;
use crate::base::task::detach;
use crate::format::Standing;
use crate::raid::Spans;

/// Work waits no longer than this for a settle.
const SETTLE_INTERVAL: Duration = Duration::from_secs(5);
/// A settle starts at this many dirty table pages, and writers wait for it at twice as many.
const DIRTY_PAGES: usize = 1024;
/// An intent mark outlives its last write by this, in case the stream goes on.
const INTENT_LINGER: Duration = Duration::from_secs(2);
/// The same after a flush.
const END_OF_STREAM: Duration = Duration::from_millis(200);

impl Logs {
    /// Settles whatever must not lie under new work on these bands.
    pub async fn settle_under(
        self: &Rc<Self>,
        work: Work,
        bands: &Spans<Address>,
    ) -> Result<(), IoError> {
        if self.unsettled.conflicts(work, bands) || self.checksums.dirty_pages() >= 2 * DIRTY_PAGES
        {
            self.settle().await?;
        }
        Ok(())
    }

    /// Settles everything that has begun. Concurrent callers share the work.
    pub fn settle(self: &Rc<Self>) -> impl Future<Output = Result<(), IoError>> + use<> {
        let (logs, needed) = (self.clone(), self.settles.get().0 + 1);
        detach(async move {
            let _turn = logs.settling.lock().await;
            let (started, finished) = logs.settles.get();
            if finished < needed {
                logs.settles.set((started + 1, finished));
                logs.settle_now().await?;
                logs.settles.set((started + 1, started + 1));
            }
            logs.members.alive()
        })
    }

    /// Settles, and leaves intent marks only where direct writes have begun since.
    pub async fn settle_fully(self: &Rc<Self>) -> Result<(), IoError> {
        self.clear_marks.set(true);
        self.settle().await
    }

    /// Settles, unless that would change nothing.
    pub async fn settle_if_needed(self: &Rc<Self>) -> Result<(), IoError> {
        if self.has_unsettled_work() { self.settle().await } else { Ok(()) }
    }

    /// Settles fully in a moment, unless a direct write comes first. A client that has flushed and
    /// stopped should leave no marks behind.
    pub(super) fn settle_if_direct_writes_end(self: &Rc<Self>) {
        let (logs, latest) = (self.clone(), self.direct_to.get());
        if self.flushed_directs_to.replace(latest) == latest {
            return;
        }
        drop(detach(async move {
            tokio::time::sleep(END_OF_STREAM).await;
            let has_traces = logs.unsettled.any(Work::Direct) || logs.checksums.map().has_intents();
            let is_due = has_traces && logs.direct_to.get() == latest;
            if is_due { logs.settle_fully().await } else { Ok(()) }
        }));
    }

    /// Does something that a settle under way must not see happen.
    pub async fn between_settles<T>(&self, work: impl FnOnce() -> T) -> T {
        let _turn = self.settling.lock().await;
        work()
    }

    async fn settle_now(&self) -> Result<(), IoError> {
        let (unsettled, checksums) = (&self.unsettled, &self.checksums);
        let linger = if self.clear_marks.take() { Duration::ZERO } else { INTENT_LINGER };
        let (stripe_end, data_end) = (self.stripe.seal(), self.data.seal());
        let data_tail = self.data.next_tail();
        unsettled.start_retiring().await;
        // A frame is freed because a later one replaces its blocks, so that one must be durable.
        let is_written = self.data.until_written_to(data_end).await;

        // The pages are taken before the flush, so they describe nothing that it does not cover.
        let snapshot = checksums.snapshot();
        let is_marked = self.secure_work().await?;
        checksums.store(&snapshot).await?;
        self.mark_missed(&snapshot).await?;
        if is_marked {
            // A torn write of the map could otherwise clear a mark, and not vouch for all under it.
            checksums.store_map().await?;
        }
        checksums.map().clear_intents(linger, |range| unsettled.is_recent(Work::Direct, &range));
        checksums.store_map().await?;

        let data = (is_written && !self.is_lost()).then_some((data_tail, data_end));
        self.members.note(Progress::Settled { stripe: stripe_end, data });
        self.members.commit().await?;
        self.stripe.release(stripe_end);
        data.into_iter().for_each(|(tail, _)| self.data.release(tail));
        unsettled.finish_retiring();
        Ok(())
    }

    /// Makes durable all that the table's pages describe now. A crash may store half of a column's
    /// entries, and only the record of a direct write, or else its mark, leads recovery to the rest.
    /// Says whether it had to set marks.
    async fn secure_work(&self) -> Result<bool, IoError> {
        let direct = self.unsettled.all(Work::Direct);
        if !direct.is_empty() {
            self.data.until_written_to(self.data.seal()).await;
        }
        self.flush_devices().await?;
        let redundant = self.members.record().shape.geometry.tolerance() > 0;
        let marks = redundant && !direct.is_empty() && self.is_lost();
        if marks {
            direct.iter().for_each(|range| _ = self.checksums.map().intend_exactly(range));
            if self.review_away_marks() {
                // Recovery would otherwise count on a member that missed a write into holes.
                self.checksums.map().mark_away(direct.iter().flat_map(regions_of));
            }
            self.checksums.store_map().await?;
        }
        Ok(marks)
    }

    /// Marks the work of this settle for the members that are behind, if any is.
    async fn mark_missed(&self, snapshot: &Snapshot) -> Result<(), IoError> {
        if !self.review_away_marks() {
            return Ok(());
        }
        // Until the marks are durable the logs still name the same places, and recovery marks
        // them. They cover a member that was there for the work, but failed to flush it.
        let written = self.unsettled.retiring();
        let regions = written.iter().flat_map(regions_of).chain(snapshot.regions());
        self.checksums.map().mark_away(regions);
        if self.unsettled.any(Work::Direct) {
            // Where a region is marked, only a direct write's record shows recovery that the
            // member was still there for that write.
            self.data.until_written_to(self.data.seal()).await;
            self.flush_devices().await?;
        }
        Ok(())
    }

    /// Says whether any member has yet to get what it missed. If none has, the marks are cleared.
    pub fn review_away_marks(&self) -> bool {
        let mut members =
            self.members.record().roster.clone().into_iter().filter(|it| it.is_member());
        let behind = members.any(|it| it.is_away() || it.standing == Standing::CatchingUp);
        if !behind {
            self.checksums.map().clear_away();
        }
        behind
    }

    /// The blocks of the data log that a settle would free.
    pub(super) fn freeable(&self) -> u64 {
        if self.is_lost() { 0 } else { self.data.next_tail() - self.data.tail() }
    }

    /// Whether a settle would free space that is running out.
    fn settle_is_urgent(&self) -> bool {
        let (data, stripe, freeable) = (&self.data, &self.stripe, self.freeable());
        // The less room is left, the less is worth a settle.
        let room = data.capacity() - (data.head() - data.tail());
        freeable >= data.capacity() / 4
            || (freeable > 0 && (freeable >= room || room <= data.capacity() / 8))
            || stripe.head() - stripe.tail() >= stripe.capacity() / 2
            || self.checksums.dirty_pages() >= DIRTY_PAGES
    }

    fn has_unsettled_work(&self) -> bool {
        self.unsettled.any(Work::Batch)
            || self.unsettled.any(Work::Direct)
            || self.freeable() > 0
            || self.checksums.has_pages_to_store()
            || !self.checksums.map().is_at_rest()
            || self.members.has_unsaved_progress()
    }

    /// Settles in the background, and sleeps for good while there is nothing to settle.
    pub async fn keep_settling(self: Rc<Self>) -> Result<(), IoError> {
        loop {
            self.when(|| self.has_unsettled_work()).await?;
            let _ =
                tokio::time::timeout(SETTLE_INTERVAL, self.when(|| self.settle_is_urgent())).await;
            self.settle_if_needed().await?;
        }
    }
}
