//! The memory that requests in flight may hold, across all connections and threads.
//!
//! A request is paid for whole before any of its memory is taken, and waits in one fair queue.
//! Whatever holds memory can therefore finish without asking for more, and nothing deadlocks.
//!
//! Requests may wait for minutes for an array that has failed. Their cost then moves to a reserve
//! as large as the budget, so that they do not hold up the queue.

use std::pin::Pin;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::task::{Context, Poll, ready};

use tokio::sync::{OwnedSemaphorePermit, Semaphore};

use crate::base::{GIB, MIB};

#[derive(Clone)]
pub struct Budget {
    free: Arc<Semaphore>,
    reserve: Arc<Semaphore>,
    waiting: Arc<AtomicUsize>,
    total: u32,
}

impl Budget {
    /// A request larger than the whole budget is let through alone.
    pub fn new(bytes: u64) -> Self {
        let total = bytes.clamp(1, 2 * GIB) as u32;
        let pool = || Arc::new(Semaphore::new(total as usize));
        Self { free: pool(), reserve: pool(), waiting: Arc::default(), total }
    }

    /// The bytes that requests hold now.
    pub fn used(&self) -> u64 {
        let unused = self.free.available_permits() + self.reserve.available_permits();
        2 * u64::from(self.total) - unused as u64
    }
}

impl Default for Budget {
    fn default() -> Self {
        Self::new(64 * MIB)
    }
}

/// One connection's share, which goes back when it is dropped.
pub(super) struct Account {
    budget: Budget,
    held: u32,
    /// The part of `held` that the reserve pays for.
    aside: u32,
    queued: Option<Pin<Box<dyn Future<Output = OwnedSemaphorePermit>>>>,
}

impl Account {
    pub fn new(budget: Budget) -> Self {
        Self { budget, held: 0, aside: 0, queued: None }
    }

    /// What a request that needs so many bytes is charged.
    pub fn price(&self, bytes: u32) -> u32 {
        bytes.min(self.budget.total)
    }

    /// Whether this connection may ask for more. Half of the budget is kept for the others.
    pub fn has_room_for(&self, price: u32) -> bool {
        self.held == 0
            || u64::from(self.held) + u64::from(price) <= u64::from(self.budget.total / 2)
    }

    /// Takes `price` from the budget. Call it with the same price until it is ready.
    pub fn poll_charge(&mut self, cx: &mut Context<'_>, price: u32) -> Poll<()> {
        let queued = match &mut self.queued {
            Some(queued) => queued,
            None => {
                if let Ok(permit) = self.budget.free.try_acquire_many(price) {
                    permit.forget();
                    self.held += price;
                    return Poll::Ready(());
                }
                self.budget.waiting.fetch_add(1, Relaxed);
                let turn = self.budget.free.clone().acquire_many_owned(price);
                self.queued.insert(Box::pin(async { turn.await.expect("it is never closed") }))
            }
        };
        ready!(queued.as_mut().poll(cx)).forget();
        self.held += price;
        self.leave_queue();
        Poll::Ready(())
    }

    pub fn leave_queue(&mut self) {
        if self.queued.take().is_some() {
            self.budget.waiting.fetch_sub(1, Relaxed);
        }
    }

    pub fn refund(&mut self, bytes: u32) {
        self.held -= bytes;
        let repaid = bytes.min(self.aside);
        if repaid > 0 {
            self.aside -= repaid;
            self.budget.reserve.add_permits(repaid as usize);
        }
        self.budget.free.add_permits((bytes - repaid) as usize);
    }

    /// Moves all that it holds to the reserve, if that has room. Its own limit stays as it is.
    pub fn step_aside(&mut self) {
        let bytes = self.held - self.aside;
        if let Ok(permit) = self.budget.reserve.try_acquire_many(bytes) {
            permit.forget();
            self.aside = self.held;
            self.budget.free.add_permits(bytes as usize);
        }
    }

    pub fn keeps_others_waiting(&self) -> bool {
        self.held > 0 && self.budget.waiting.load(Relaxed) > usize::from(self.queued.is_some())
    }
}

impl Drop for Account {
    fn drop(&mut self) {
        self.leave_queue();
        self.refund(self.held);
    }
}
