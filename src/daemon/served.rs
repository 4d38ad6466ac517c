//! One array's thread, and the handle by which other threads reach it.

use std::cell::{Cell, RefCell};
use std::rc::Rc;
use std::sync::Arc;

use anyhow::{Context, Result, anyhow};
use tokio::sync::broadcast::error::RecvError;
use tokio::sync::{Notify, mpsc, oneshot, watch};
use tokio::task::spawn_local;

use super::advisor::{self, Stopwatches, Watcher};
use super::alerts::{Alert, Alerts};
use super::latency::Requests;
use super::{Stop, assemble, rejoin};
use crate::array::Array;
use crate::cache::Service;
use crate::config::{ArrayConfig, Rate};
use crate::member;
use crate::nbd::Export;

/// Everything about one running array. It never leaves its thread.
pub struct ServedArray {
    /// The export's name.
    pub name: String,
    pub service: Rc<Service>,
    pub config: RefCell<ArrayConfig>,
    /// The cap on jobs that is in force, by the config or by command.
    pub job_rate: Cell<Rate>,
    pub(super) requests: RefCell<Requests>,
    pub(super) watcher: Watcher,
    /// Devices of the config that could not be opened, until they are added or removed.
    pub(super) left_out: RefCell<Vec<String>>,
    /// Wakes the task that reconnects remote members.
    pub(super) changed: Notify,
    export: watch::Sender<Export>,
}

impl ServedArray {
    pub fn array(&self) -> Rc<Array> {
        self.service.array()
    }

    pub(super) fn limit_jobs(&self, rate: Rate) {
        self.job_rate.set(rate);
        self.array().set_job_rate(rate);
    }

    /// Shows new connections the array's present size.
    pub(super) fn publish(&self) {
        let array = self.array();
        self.export.send_replace(Export {
            name: self.name.clone(),
            description: array.uuid().to_string(),
            size: self.service.volume().size(),
            read_only: array.read_only(),
            rotational: array.rotational(),
        });
    }

    /// Takes over the settings that can change live, from a config that differs only in those.
    pub(super) async fn reconfigure(&self, newer: ArrayConfig) {
        let older = self.config.replace(newer.clone());
        self.watcher.reconfigure(newer.advisor);
        self.service.volume().reconfigure(newer.cache);
        // A limit that was set by command stays until the file's own changes.
        if newer.settings.job_rate != older.settings.job_rate {
            self.limit_jobs(newer.settings.job_rate);
        }
        self.left_out.borrow_mut().retain(|name| newer.devices().any(|listed| listed == name));
        assemble::add_spares(self, &newer.spares).await;
    }
}

type Work = Box<dyn FnOnce(Rc<ServedArray>) + Send>;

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
}

impl ArrayThread {
    /// Assembles and recovers an array on a new thread.
    pub(super) async fn start(config: ArrayConfig, alerts: Alerts, stop: Stop) -> Result<Self> {
        let (work, inbox) = mpsc::unbounded_channel();
        let (started, outcome) = oneshot::channel();
        let thread = move || {
            let _span =
                config.name.as_ref().map(|name| tracing::error_span!("array", name).entered());
            match member::runtime() {
                Ok(runtime) => {
                    runtime.block_on(async {
                        match open(config, alerts, stop).await {
                            Ok(served) => {
                                let _ = started.send(Ok(served.export.subscribe()));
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
        })
    }

    pub fn export(&self) -> Export {
        self.export.borrow().clone()
    }

    /// Starts a task on the array's thread.
    pub fn spawn(&self, work: impl AsyncFnOnce(Rc<ServedArray>) + Send + 'static) {
        let _ = self.work.send(Box::new(|served| drop(spawn_local(async { work(served).await }))));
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
    while let Some(work) = inbox.recv().await {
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
    let served = Rc::new(ServedArray {
        name: config.name.clone().unwrap_or_else(|| array.name().to_string()),
        service,
        config: RefCell::new(config.clone()),
        job_rate: config.settings.job_rate.into(),
        requests: RefCell::default(),
        watcher,
        left_out: RefCell::new(left_out),
        changed: Notify::new(),
        export: watch::Sender::default(),
    });
    served.publish();
    if let Some(alert) = assemble::announce(&served) {
        alerts.raise(alert);
    }
    assemble::add_spares(&served, &config.spares).await;
    spawn_local(advisor::keep_advising(served.clone(), stop.clone()));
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
