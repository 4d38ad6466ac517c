//! Waiting and spawning, for tasks that share one thread.

use tokio::sync::Notify;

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
