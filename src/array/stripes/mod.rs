//! Stripes: the data area. Locks on bands; reads, batches and direct writes; healing; and the one
//! verdict of loss.
//!
//! - Every call takes a lock, and asserts that it covers what the call touches.
//! - No block is returned, or feeds parity, unless it passes its checksum.
//! - Nothing is overwritten before the logs can make its column whole again after a crash.
//! - A block is marked as lost only with a [`Loss`](heal::Loss), which takes every effort to read it.

mod batch;
mod bridge;
mod checker;
mod column;
mod direct;
mod draft;
mod heal;
mod locks;
mod prepare;
mod read;
mod salvage;
mod window;
mod witness;

use std::ops::Range;
use std::rc::Rc;
use std::slice::from_ref;
use std::sync::Arc;

use tokio::sync::{Mutex, broadcast};

pub use self::column::{Blocks, Column, Solution};
pub use self::draft::{NewBlock, Update, footprints};
pub use self::heal::{Cause, Healer};
pub use self::locks::{ReadLock, WriteLock};
use self::prepare::Preparer;
pub use self::window::{Window, all_roles};
pub use self::witness::Witness;
use super::checksums::Checksums;
use super::error::IoError;
use super::logs::Logs;
use super::members::{Change, Members};
use crate::base::counter::Counter;
use crate::base::position::Address;
use crate::base::range_lock::RangeLock;
use crate::base::task::Uncancelled;
use crate::raid::{Method, Plan};

pub struct Stripes {
    members: Rc<Members>,
    checksums: Rc<Checksums>,
    logs: Rc<Logs>,
    healer: Healer,
    locks: RangeLock<Address>,
    /// Long reads take turns to be checked.
    checking: Mutex<()>,
    /// Stripes written for clients, by method.
    methods: [Counter; Method::PlainWrite as usize + 1],
    plans: broadcast::Sender<Arc<Plan>>,
}

impl Stripes {
    pub fn new(
        members: &Rc<Members>,
        checksums: &Rc<Checksums>,
        logs: &Rc<Logs>,
        read_only: bool,
    ) -> Rc<Self> {
        Rc::new(Self {
            members: members.clone(),
            checksums: checksums.clone(),
            logs: logs.clone(),
            healer: Healer::new(members, checksums, read_only),
            locks: RangeLock::default(),
            checking: Mutex::new(()),
            methods: Default::default(),
            plans: broadcast::channel(1024).0,
        })
    }

    pub fn healer(&self) -> &Healer {
        &self.healer
    }

    pub fn written_by(&self, method: Method) -> u64 {
        self.methods[method as usize].get()
    }

    /// The plans that are being carried out.
    pub fn plans(&self) -> broadcast::Receiver<Arc<Plan>> {
        self.plans.subscribe()
    }

    fn observe(&self, plan: &Plan, for_client: bool) {
        for stripe in plan.stripes.iter().filter(|_| for_client) {
            self.methods[stripe.method as usize].add(1);
        }
        if self.plans.receiver_count() > 0 && !plan.stripes.is_empty() {
            let _ = self.plans.send(Arc::new(plan.clone()));
        }
    }

    /// Keeps writers out of sorted ranges.
    pub async fn lock_shared(&self, ranges: &[Range<Address>]) -> ReadLock {
        ReadLock(Some(Rc::new(self.locks.shared(ranges).await)))
    }

    /// The same for a client's read. A writer that waits for space may hold them for ever;
    /// checksums or full health then vouch for a read without the lock.
    pub async fn lock_for_reading(&self, ranges: &[Range<Address>]) -> Result<ReadLock, IoError> {
        tokio::select! {
            biased;
            lock = self.lock_shared(ranges) => return Ok(lock),
            () = self.members.when(|| self.members.is_starved()) => {}
        }
        let record = self.members.record();
        let vouched = record.checksums || (record.reshape.is_none() && record.missing().is_empty());
        if vouched { Ok(ReadLock(None)) } else { Err(IoError::Blocked) }
    }

    async fn lock_exclusive(&self, task: Uncancelled, ranges: &[Range<Address>]) -> WriteLock {
        WriteLock { shared: ReadLock(Some(Rc::new(self.locks.exclusive(ranges).await))), task }
    }

    /// Keeps everybody else out of the bands of sorted ranges.
    pub async fn lock_for_writing(
        &self,
        task: Uncancelled,
        ranges: &[Range<Address>],
    ) -> WriteLock {
        loop {
            let bands = self.members.record().bands(ranges);
            let lock = self.lock_exclusive(task, bands.runs()).await;
            // A reshape may have moved them meanwhile.
            if self.members.record().bands(ranges) == bands {
                return lock;
            }
        }
    }

    /// Waits for all that is under way, and keeps everybody out.
    pub async fn lock_everything(&self, task: Uncancelled) -> WriteLock {
        self.lock_exclusive(task, from_ref(&(Address::ZERO..Address::MAX))).await
    }

    /// Waits until all work so far is over, marked, and beyond repeating.
    pub async fn draw_a_line(&self, task: Uncancelled) -> Result<(), IoError> {
        drop(self.lock_everything(task).await);
        self.logs.settle_fully().await
    }

    /// As [`Logs::restart`].
    pub async fn restart_logs(
        &self,
        task: Uncancelled,
        change: impl FnOnce() -> Change,
    ) -> Result<(), IoError> {
        self.logs.restart(self.lock_everything(task), change).await
    }

    fn preparer<'a>(&'a self, lock: &'a WriteLock) -> Preparer<'a> {
        Preparer { members: &self.members, checksums: &self.checksums, healer: &self.healer, lock }
    }
}
