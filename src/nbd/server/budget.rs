//! The memory that requests in flight may hold, across all connections and threads.
//!
//! A request is paid for whole before any of its memory is taken, and waits in one fair queue.
//! Whatever holds memory can therefore finish without asking for more, and nothing deadlocks.

use std::pin::Pin;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::task::{Context, Poll, ready};

use tokio::sync::{OwnedSemaphorePermit, Semaphore};

use crate::base::{GIB, MIB};

#[derive(Clone)]
pub struct Budget {
    free: Arc<Semaphore>,
    waiting: Arc<AtomicUsize>,
    total: u32,
}

impl Budget {
    /// A request larger than the whole budget is let through alone.
    pub fn new(bytes: u64) -> Self {
        let total = bytes.clamp(1, 2 * GIB) as u32;
        Self { free: Arc::new(Semaphore::new(total as usize)), waiting: Arc::default(), total }
    }

    /// The bytes that requests hold now.
    pub fn used(&self) -> u64 {
        u64::from(self.total) - self.free.available_permits() as u64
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
    queued: Option<Pin<Box<dyn Future<Output = OwnedSemaphorePermit>>>>,
}

impl Account {
    pub fn new(budget: Budget) -> Self {
        Self { budget, held: 0, queued: None }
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
        self.budget.free.add_permits(bytes as usize);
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
