//! Waiting and spawning, for tasks that share one thread.

use std::cell::Cell;
use std::rc::Rc;
use std::time::Duration;

use tokio::sync::Notify;

/// How often waiting operations look at the clock. One shared timer costs far less than one each.
pub const TICK: Duration = Duration::from_millis(250);

/// Wakes tasks that wait for shared state to change. Nothing runs between a waiter's check and
/// its wait, so no change can be missed.
#[derive(Default)]
pub struct Signal(Notify);

impl Signal {
    pub fn notify(&self) {
        self.0.notify_waiters();
    }

    /// Waits for the next notification.
    pub fn next(&self) -> impl Future<Output = ()> {
        self.0.notified()
    }

    pub async fn when(&self, mut holds: impl FnMut() -> bool) {
        while !holds() {
            self.next().await;
        }
    }

    /// Waits for `work`, unless `check` fails first.
    pub async fn unless<T, E>(
        &self,
        check: impl Fn() -> Result<(), E>,
        work: impl Future<Output = Result<T, E>>,
    ) -> Result<T, E> {
        let failure = async {
            loop {
                check()?;
                self.next().await;
            }
        };
        tokio::select! {
            biased;
            result = work => result,
            error = failure => error,
        }
    }
}

/// Ticks while anybody waits, and not otherwise, so that an idle server sleeps. Counting ticks,
/// not seconds, keeps a pause of the whole process from being blamed on a device.
#[derive(Default)]
pub struct Ticker {
    running: Cell<bool>,
    wanted: Cell<bool>,
    tick: Signal,
}

impl Ticker {
    pub async fn next(self: &Rc<Self>) {
        self.wanted.set(true);
        if !self.running.replace(true) {
            let ticker = self.clone();
            tokio::task::spawn_local(async move {
                while ticker.wanted.get() {
                    tokio::time::sleep(TICK).await;
                    ticker.wanted.set(false);
                    ticker.tick.notify();
                    // Whoever still waits has said so by the time that this returns.
                    tokio::time::sleep(Duration::from_millis(1)).await;
                }
                ticker.running.set(false);
            });
        }
        self.tick.next().await;
    }
}

/// Waits for `work` until the process has run for `limit`, however long it is paused meanwhile.
pub async fn within<T>(limit: Duration, work: impl Future<Output = T>) -> Option<T> {
    let mut work = std::pin::pin!(work);
    for _ in 0..limit.div_duration_f64(TICK).ceil() as u64 {
        if let Ok(output) = tokio::time::timeout(TICK, &mut work).await {
            return Some(output);
        }
    }
    None
}

/// Shows that its holder runs in a task of its own, which nothing drops halfway.
#[derive(Clone, Copy)]
pub struct Uncancelled(());

/// As [`detach`], for work that has to show that it is.
pub fn uncancelled<T: 'static>(
    work: impl AsyncFnOnce(Uncancelled) -> T + 'static,
) -> impl Future<Output = T> {
    detach(async move { work(Uncancelled(())).await })
}

/// Runs work that must not stop halfway: it goes on even if the returned future is dropped.
pub fn detach<F: Future + 'static>(work: F) -> impl Future<Output = F::Output> {
    let task = tokio::task::spawn_local(work);
    async move {
        match task.await {
            Ok(output) => output,
            Err(error) if error.is_panic() => std::panic::resume_unwind(error.into_panic()),
            // The runtime is shutting down, and will drop this task too.
            Err(_) => std::future::pending().await,
        }
    }
}
