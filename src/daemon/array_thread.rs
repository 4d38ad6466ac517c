//! One array's thread: how it starts, and how other threads reach it.

use std::rc::Rc;
use std::sync::Arc;

use anyhow::{Context, Result, anyhow};
use tokio::sync::broadcast::error::RecvError;
use tokio::sync::{mpsc, oneshot, watch};
use tokio::task::spawn_local;

use super::advisor::{Stopwatches, Watcher};
use super::alerts::{Alert, Alerts};
use super::served::ServedArray;
use super::stop::Stop;
use super::{assemble, presence, rejoin};
use crate::config::ArrayConfig;
use crate::member;
use crate::nbd::Export;

/// `None` ends the thread.
type Work = Option<Box<dyn FnOnce(Rc<ServedArray>) + Send>>;

/// Counts its own clones.
#[derive(Clone, Default)]
pub struct Tally(Arc<()>);

impl Tally {
    pub fn count(&self) -> usize {
        Arc::strong_count(&self.0) - 1
    }
}

pub struct ArrayThread {
    work: mpsc::UnboundedSender<Work>,
    export: watch::Receiver<Export>,
    /// Each open connection holds a clone.
    pub(super) connections: Tally,
    /// So does each that the array's own thread serves.
    pub(super) direct_connections: Tally,
    /// Closes when the thread has let go of the members.
    alive: watch::Receiver<()>,
}

impl ArrayThread {
    /// Assembles and recovers an array on a new thread.
    pub(super) async fn start(config: ArrayConfig, alerts: Alerts, stop: Stop) -> Result<Self> {
        let (work, inbox) = mpsc::unbounded_channel();
        let (started, outcome) = oneshot::channel();
        let (living, alive) = watch::channel(());
        let thread = move || {
            let _living = living;
            let _span =
                config.name.as_ref().map(|name| tracing::error_span!("array", name).entered());
            match member::runtime() {
                Ok(runtime) => {
                    runtime.block_on(async {
                        match open(config, alerts, stop).await {
                            Ok(served) => {
                                let _ = started.send(Ok(served.exports()));
                                let _ = spawn_local(take_work(served, inbox)).await;
                            }
                            Err(error) => drop(started.send(Err(error))),
                        }
                    });
                    runtime.shutdown_background();
                }
                Err(error) => drop(started.send(Err(error).context("cannot start a runtime"))),
            }
        };
        std::thread::Builder::new()
            .name("array".into())
            .spawn(thread)
            .context("cannot start a thread")?;
        let export = outcome.await??;
        Ok(Self {
            work,
            export,
            connections: Tally::default(),
            direct_connections: Tally::default(),
            alive,
        })
    }

    pub fn export(&self) -> Export {
        self.export.borrow().clone()
    }

    pub(super) fn exports(&self) -> watch::Receiver<Export> {
        self.export.clone()
    }

    /// Drops every task of an array that has been closed, and with them its members.
    pub(super) async fn end(&self) {
        let _ = self.work.send(None);
        let _ = self.alive.clone().changed().await;
    }

    /// Starts a task on the array's thread.
    pub fn spawn(&self, work: impl AsyncFnOnce(Rc<ServedArray>) + Send + 'static) {
        let _ = self
            .work
            .send(Some(Box::new(|served| drop(spawn_local(async { work(served).await })))));
    }

    /// Runs `work` on the array's thread. It runs to its end even if this future is dropped.
    pub async fn call<T: Send + 'static>(
        &self,
        work: impl AsyncFnOnce(Rc<ServedArray>) -> T + Send + 'static,
    ) -> Result<T> {
        let (reply, outcome) = oneshot::channel();
        self.spawn(async |served| drop(reply.send(work(served).await)));
        outcome.await.map_err(|_| anyhow!("the array has stopped"))
    }
}

async fn take_work(served: Rc<ServedArray>, mut inbox: mpsc::UnboundedReceiver<Work>) {
    while let Some(Some(work)) = inbox.recv().await {
        work(served.clone());
    }
}

async fn open(config: ArrayConfig, alerts: Alerts, stop: Stop) -> Result<Rc<ServedArray>> {
    let stopwatches = Stopwatches::default();
    let (service, left_out) = assemble::assemble(&config, &stopwatches, &stop).await?;
    let (array, mut events) = (service.array(), service.events());
    let (stopped, waiting) = (stop.raised(), service.clone());
    spawn_local(async move {
        stopped.await;
        waiting.stop_waiting();
    });
    let watcher = Watcher::resume(&array, stopwatches, config.advisor).await;
    let served = ServedArray::new(service, config.clone(), watcher, left_out);
    served.publish();
    if let Some(alert) = served.announce() {
        alerts.raise(alert);
    }
    served.add_spares(&config.spares).await;
    spawn_local(served.clone().keep_advising(stop.clone()));
    spawn_local(presence::keep_looking(served.clone(), stop.clone()));
    spawn_local(presence::keep_seeking(served.clone(), stop.clone()));
    spawn_local(rejoin::keep_trying(served.clone(), stop));
    let watched = served.clone();
    spawn_local(async move {
        loop {
            match events.recv().await {
                Ok(event) => alerts.raise(Alert::of(&watched.name, event)),
                Err(RecvError::Lagged(missed)) => tracing::warn!("{missed} events raised no alert"),
                Err(RecvError::Closed) => return,
            }
            watched.publish();
            watched.changed.notify_one();
        }
    });
    Ok(served)
}
