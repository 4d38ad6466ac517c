//! Starting the logs afresh: at each start, when the journal changes, and when a reshape moves them.

use std::cell::Cell;
use std::rc::Rc;

use tokio::sync::{Mutex, MutexGuard};
use uuid::Uuid;

use super::replicas::Replicas;
use super::{Array, IoError, Lock};
use crate::format::frame::{LogId, Record};
use crate::format::{Areas, ArrayRecord, LogState, Seat, Standing};
use crate::journal::Ring;

/// What the array asks of the cache, which owns the blocks in the data log.
#[derive(Default)]
pub(super) struct Demands {
    /// Destage every block that was logged before this position.
    pub destage_before: Cell<u64>,
    /// Admit fewer blocks than are destaged, until none is left.
    winding_down: Cell<bool>,
    /// Append nothing.
    closed: Cell<bool>,
    turn: Mutex<()>,
}

/// How pressing it is to destage the blocks that lie before each of three positions in the log.
pub struct Deadlines {
    /// A sweep does not pass over them.
    pub aging: u64,
    /// They go one batch after another, whatever the marks say.
    pub due: u64,
    /// They go as fast as can be. It is never past `due`.
    pub urgent: u64,
}

impl Deadlines {
    pub const NOW: Self = Self { aging: u64::MAX, due: u64::MAX, urgent: u64::MAX };
}

pub(super) fn nonce() -> u64 {
    let (high, low) = Uuid::new_v4().as_u64_pair();
    high ^ low
}

impl Array {
    pub fn data_log(&self) -> &Rc<Ring> {
        &self.data_log
    }

    pub(super) fn log_is_lost(&self) -> bool {
        // The record names the log's next home a little before the ring moves there.
        let moving = self.journaled.get() && self.members.record().journal_blocks.is_none();
        moving || self.members.record().journal_is_lost()
    }

    pub fn log_is_open(&self) -> bool {
        !self.demands.closed.get() && !self.log_is_lost() && !self.data_log.is_broken()
    }

    pub fn log_is_winding_down(&self) -> bool {
        self.demands.winding_down.get()
    }

    /// The tail moves only once a sweep has passed every old block, so a sweep must start well
    /// before the log is full. It must not start much sooner, since blocks that wait share writes.
    pub fn deadlines(&self) -> Deadlines {
        if self.log_is_winding_down() {
            return Deadlines::NOW;
        }
        let (head, capacity) = (self.data_log.head(), self.data_log.capacity());
        let pinned = self.data_log.first_held().map_or(0, |first| head - first);
        let sixteenths = |count: u64| capacity * count / 16;
        let before = |crowded: u64, kept: u64| {
            let for_space = if pinned > sixteenths(crowded) { head - sixteenths(kept) } else { 0 };
            for_space.max(self.demands.destage_before.get())
        };
        Deadlines {
            aging: head.saturating_sub(sixteenths(4)),
            due: before(12, 11),
            urgent: before(14, 14),
        }
    }

    /// Waits until every block logged so far has been destaged or replaced by a later write.
    pub async fn drain(&self) -> Result<(), IoError> {
        let end = self.data_log.seal();
        self.demands.destage_before.set(end);
        self.data_log.changed.notify();
        self.when(|| self.data_log.first_held().is_none_or(|first| first >= end)).await
    }

    /// Drains, and leaves nothing of that for a recovery to do.
    pub async fn drain_and_settle(self: &Rc<Self>) -> Result<(), IoError> {
        self.drain().await?;
        self.settle_fully().await
    }

    /// Appends a record that changes nothing, so that the tail can pass all before it.
    pub(super) async fn mark_log(self: &Rc<Self>) -> Result<(), IoError> {
        let record = Record::Void { address: 0, length: 0 };
        while !self.log_is_open() || !self.data_log.has_room(record.header_bytes(), 0) {
            let freeable = || self.data_log.next_tail() > self.data_log.tail();
            self.when(|| {
                self.log_is_open()
                    && (freeable() || self.data_log.has_room(record.header_bytes(), 0))
            })
            .await?;
            // Nobody else settles while the array closes.
            self.settle().await?;
        }
        self.data_log.seal();
        self.data_log.append(record, []);
        Ok(())
    }

    /// Slows writers until nothing in the logs is needed, and then stops them. Readers stop too,
    /// for as long as the result lives.
    pub(super) async fn empty_logs(self: &Rc<Self>) -> Result<(MutexGuard<'_, ()>, Lock), IoError> {
        let turn = self.demands.turn.lock().await;
        self.demands.winding_down.set(true);
        self.data_log.changed.notify();
        self.when(|| self.data_log.first_held().is_none()).await?;
        self.demands.closed.set(true);
        let lock = self.lock_everything().await;
        self.settle_fully().await?;
        Ok((turn, lock))
    }

    /// Empties the logs, applies a change that moves them or the table, and lets clients carry
    /// on. The caller must not be dropped.
    pub(super) async fn restart_logs(
        self: &Rc<Self>,
        change: impl FnOnce(&mut ArrayRecord),
    ) -> Result<(), IoError> {
        let (_turn, lock) = self.empty_logs().await?;
        self.new_epochs(true, change).await?;
        drop(lock);
        self.demands.winding_down.set(false);
        self.demands.closed.set(false);
        self.data_log.append(Record::Void { address: 0, length: 0 }, []);
        self.settle().await
    }

    /// Gives the stripe log, and perhaps the data log, a new epoch. They must hold nothing
    /// unsettled. Frames that lie past a torn one can never pass for new ones after this.
    pub(super) async fn new_epochs(
        &self,
        data_too: bool,
        change: impl FnOnce(&mut ArrayRecord),
    ) -> Result<(), IoError> {
        let _turn = self.unsettled.turn.lock().await;
        let fresh =
            |ring: &Ring| LogState { epoch: nonce(), tail: ring.head(), settled: ring.head() };
        self.members.edit_roster(|record| {
            change(record);
            record.stripe_log = fresh(&self.stripe_log);
            if data_too {
                record.data_log = fresh(&self.data_log);
                let serving = |seat: &&mut Seat| seat.is_journal() && !seat.is_away();
                let sizes = record.seats.iter_mut().filter(serving).filter_map(|seat| {
                    seat.standing = Standing::InSync;
                    Areas::journal_blocks(self.members.disk(seat.id)?.info.size)
                });
                record.journal_blocks = sizes.min();
            }
        });
        self.members.recorded().await?;
        let record = self.members.record().clone();
        let [stripe, data] = Replicas::logs(&self.members, &record);
        self.stripe_log
            .restart(stripe, LogId { array: record.uuid, epoch: record.stripe_log.epoch });
        if data_too {
            self.journaled.set(record.journal_blocks.is_some());
            self.data_log.restart(data, LogId { array: record.uuid, epoch: record.data_log.epoch });
        }
        Ok(())
    }

    /// Moves the data log to the members when its last journal device fails.
    pub(super) async fn watch_journal(self: Rc<Self>) -> Result<(), IoError> {
        loop {
            self.members
                .changed
                .when(|| self.members.record().journal_is_lost() || self.members.alive().is_err())
                .await;
            self.restart_logs(|_| ()).await?;
            self.members.announce("journal-failed", None, "the log now lies on the members".into());
        }
    }
}
