//! The signals that end the server.

use anyhow::Result;
use tokio::signal::unix::{SignalKind, signal};
use tokio::sync::watch;
use tokio::task::spawn_local;
use tracing::info;

/// Tells every thread that the server is stopping.
#[derive(Clone)]
pub struct Stop(watch::Receiver<bool>);

impl Stop {
    pub fn is_raised(&self) -> bool {
        *self.0.borrow()
    }

    pub fn raised(&self) -> impl Future<Output = ()> + use<> {
        let mut flag = self.0.clone();
        async move { drop(flag.wait_for(|&raised| raised).await) }
    }
}

pub fn watch_signals() -> Result<Stop> {
    let mut terminate = signal(SignalKind::terminate())?;
    let mut interrupt = signal(SignalKind::interrupt())?;
    let (raise, flag) = watch::channel(false);
    spawn_local(async move {
        loop {
            tokio::select! {
                _ = terminate.recv() => {}
                _ = interrupt.recv() => {}
            }
            match raise.send_replace(true) {
                false => info!("stopping"),
                true => info!("still stopping; SIGKILL is safe, as the next start replays the log"),
            }
        }
    });
    Ok(Stop(flag))
}
