//! The signals that end the server.

use std::time::Duration;

use anyhow::Result;
use tokio::signal::unix::{SignalKind, signal};
use tokio::sync::watch;
use tokio::task::spawn_local;
use tokio::time::timeout;
use tracing::info;

use super::systemctl;

/// This leaves time to destage within the 90 s that systemd allows by default.
const UNMOUNT_TIME: Duration = Duration::from_secs(60);

/// Tells every thread that the server is stopping.
#[derive(Clone)]
pub struct Stop {
    flag: watch::Receiver<bool>,
    /// Each connection of a device on this machine subscribes.
    devices: watch::Sender<()>,
}

impl Stop {
    pub fn is_raised(&self) -> bool {
        *self.flag.borrow()
    }

    pub fn raised(&self) -> impl Future<Output = ()> + use<> {
        let mut flag = self.flag.clone();
        async move { drop(flag.wait_for(|&raised| raised).await) }
    }

    /// When the machine shuts down, the stop waits until the result is dropped. systemd does not
    /// know that a device which was attached by hand needs the server to be unmounted.
    pub fn await_device(&self) -> impl Sized + use<> {
        self.devices.subscribe()
    }
}

pub fn watch_signals() -> Result<Stop> {
    let mut terminate = signal(SignalKind::terminate())?;
    let mut interrupt = signal(SignalKind::interrupt())?;
    let (raise, flag) = watch::channel(false);
    let stop = Stop { flag, devices: watch::Sender::default() };
    let devices = stop.devices.clone();
    let mut signalled = async move || {
        tokio::select! {
            _ = terminate.recv() => {}
            _ = interrupt.recv() => {}
        }
    };
    spawn_local(async move {
        signalled().await;
        let unmounted = async {
            if !devices.is_closed() && systemctl::is_shutting_down().await {
                info!("waiting for this machine's devices to be detached");
                devices.closed().await;
            }
        };
        let _ = timeout(UNMOUNT_TIME, unmounted).await;
        raise.send_replace(true);
        info!("stopping");
        loop {
            signalled().await;
            info!("still stopping; SIGKILL is safe, as the next start replays the log");
        }
    });
    Ok(stop)
}
