//! Starting the logs afresh: at each start, when the journal changes, and when a reshape moves them.

use std::rc::Rc;

use super::{LogState, Logs, MARK};
use crate::array::error::IoError;
use crate::array::members::{Change, Progress, Replicas};
use crate::format::frame::LogId;
use crate::format::{LogStart, nonce};
use crate::log::Ring;

impl Logs {
    /// Appends a mark and settles, so that the tail can pass all before it.
    pub async fn mark_and_settle(self: &Rc<Self>) -> Result<(), IoError> {
        while !self.takes(&MARK) {
            self.when(|| self.takes(&MARK) || (self.is_open() && self.freeable() > 0)).await?;
            self.settle().await?;
        }
        self.data.seal();
        self.append(MARK, []);
        self.settle().await
    }

    /// Slows writers until nothing in the logs is needed, and then stops them. `quiet` has to keep
    /// everybody else out for as long as its result lives.
    async fn empty<T>(self: &Rc<Self>, quiet: impl Future<Output = T>) -> Result<T, IoError> {
        self.state.set(LogState::WindingDown);
        self.changed.notify();
        self.when(|| self.data.first_held().is_none()).await?;
        self.state.set(LogState::Closed);
        let quiet = quiet.await;
        self.settle_fully().await?;
        Ok(quiet)
    }

    /// Empties the logs, makes a change that moves them or the table, and lets clients carry on.
    pub async fn restart(
        self: &Rc<Self>,
        quiet: impl Future,
        change: impl FnOnce() -> Change,
    ) -> Result<(), IoError> {
        let _turn = self.restarting.lock().await;
        let quiet = self.empty(quiet).await?;
        self.new_epochs(true, change).await?;
        drop(quiet);
        self.state.set(LogState::Open);
        self.append(MARK, []);
        self.settle().await
    }

    /// Empties the logs, marks the array clean, and closes its members.
    pub async fn close(self: &Rc<Self>, quiet: impl Future) -> Result<(), IoError> {
        let _turn = self.restarting.lock().await;
        let _quiet = self.empty(quiet).await?;
        let _no_settle = self.settling.lock().await;
        self.members.note(Progress::Clean);
        self.members.commit().await?;
        self.members.close();
        Ok(())
    }

    /// Gives the stripe log, and perhaps the data log, a new epoch, and records that together with
    /// another change. They must hold nothing that is needed. Frames that lie past a torn
    /// one can never pass for new ones after this.
    pub async fn new_epochs(
        &self,
        data_too: bool,
        change: impl FnOnce() -> Change,
    ) -> Result<(), IoError> {
        let _turn = self.settling.lock().await;
        assert!(!data_too || self.data.first_held().is_none(), "the data log is still needed");
        let fresh =
            |ring: &Ring| LogStart { epoch: nonce(), tail: ring.head(), settled: ring.head() };
        self.members.change(change());
        let data = data_too.then(|| fresh(&self.data));
        self.members.change(Change::Epochs { stripe: fresh(&self.stripe), data });
        self.members.recorded().await?;
        let record = self.members.record();
        let [stripe, data] = Replicas::logs(&self.members, &record);
        self.stripe.restart(stripe, LogId { array: record.uuid, epoch: record.stripe_log.epoch });
        if data_too {
            self.journaled.set(record.journal_blocks.is_some());
            self.data.restart(data, LogId { array: record.uuid, epoch: record.data_log.epoch });
        }
        Ok(())
    }
}
