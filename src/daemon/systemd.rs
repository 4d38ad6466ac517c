//! Talking to systemd: passed sockets, readiness and the watchdog. Without it, all this is idle.

use std::os::fd::{FromRawFd, OwnedFd};
use std::pin::pin;
use std::time::Duration;

use anyhow::{Context, Result};
use sd_notify::NotifyState;
use tokio::time::{sleep, timeout};

use super::status::ServerStatus;
use crate::base::text::escape;

/// The sockets of socket activation, each with its `FileDescriptorName`. Call it once.
pub fn passed_sockets() -> Result<Vec<(OwnedFd, String)>> {
    let passed = sd_notify::listen_fds_with_names().context("cannot take systemd's sockets")?;
    // SAFETY: the descriptors were passed to this very process, they are open (their flags were
    // just set), and nothing else in it takes them.
    Ok(passed.map(|(fd, name)| (unsafe { OwnedFd::from_raw_fd(fd) }, name)).collect())
}

fn notify(states: &[NotifyState]) {
    if let Err(error) = sd_notify::notify(states) {
        tracing::warn!("cannot notify systemd: {error}");
    }
}

pub fn ready(status: &ServerStatus) {
    notify(&[NotifyState::Ready]);
    describe(status);
}

/// Sets the line that `systemctl status` shows.
pub fn describe(status: &ServerStatus) {
    notify(&[NotifyState::Status(&escape(&status.health().1.join("; ")))]);
}

pub fn reloading() {
    if let Ok(now) = NotifyState::monotonic_usec_now() {
        notify(&[NotifyState::Reloading, now]);
    }
}

pub fn stopping() {
    notify(&[NotifyState::Stopping]);
}

/// Asks for more time while `work` lasts. A recovery or a final destage takes as long as the
/// members need, and each of their requests has its own time limit.
pub async fn patiently<T>(work: impl Future<Output = T>) -> T {
    let mut work = pin!(work);
    loop {
        match timeout(Duration::from_secs(5), &mut work).await {
            Ok(outcome) => return outcome,
            Err(_) => notify(&[NotifyState::ExtendTimeoutUsec(30_000_000)]),
        }
    }
}

/// Reports in for as long as the server `answers`.
pub async fn feed_watchdog(answers: impl AsyncFn() -> bool) {
    let Some(period) = sd_notify::watchdog_enabled() else { return };
    while answers().await {
        notify(&[NotifyState::Watchdog]);
        sleep(period / 3).await;
    }
}
