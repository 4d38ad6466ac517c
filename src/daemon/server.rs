//! The main thread's state: which arrays there are, and on which terms clients reach them.

use std::cell::RefCell;
use std::rc::Rc;
use std::time::Duration;

use anyhow::{Context, Result, anyhow, bail, ensure};
use futures_util::future::join_all;
use tokio::sync::{mpsc, oneshot, watch};
use tokio::task::{JoinHandle, spawn_local};
use tokio::time::timeout;
use tracing::level_filters::LevelFilter;
use tracing::{error, info, warn};

use super::alerts::{Alert, Alerts, START_FAILED};
use super::array_thread::ArrayThread;
use super::sockets::Sockets;
use super::status::{ServerStatus, Unavailable};
use super::stop::Stop;
use super::workers::Workers;
use super::{local_users, process, systemd};
use crate::config::{Config, Listen, TlsConfig};
use crate::nbd::{Budget, Export, Exports, Policy, ServerTls};

/// How long alerts that are still queued may delay the exit.
const LAST_ALERTS: Duration = Duration::from_secs(5);

/// A change to which arrays run. One task makes them all, one at a time.
pub enum Order {
    Reload,
    Release(String),
}

type Ordered = (Order, oneshot::Sender<Result<()>>);

pub struct Server {
    pub config: RefCell<Config>,
    pub stop: Stop,
    pub budget: Budget,
    pub workers: Workers,
    /// Each connection subscribes for as long as it is open.
    pub sessions: watch::Sender<()>,
    /// In the order of the config's arrays.
    arrays: RefCell<Vec<Result<Rc<ArrayThread>, Unavailable>>>,
    policy: RefCell<Policy>,
    listen: Vec<Listen>,
    metrics: Option<Listen>,
    orders: mpsc::Sender<Ordered>,
    alerts: Alerts,
    alerting: RefCell<Option<JoinHandle<()>>>,
    closed: tokio::sync::Notify,
}

fn load_tls(tls: &TlsConfig) -> Result<Option<ServerTls>> {
    let (Some(certificate), Some(key)) = (&tls.certificate, &tls.key) else { return Ok(None) };
    Ok(Some(ServerTls::load(certificate, key, tls.client_ca.as_deref(), tls.required)?))
}

impl Server {
    pub fn new(
        config: Config,
        sockets: &Sockets,
        stop: Stop,
    ) -> Result<(Rc<Self>, mpsc::Receiver<Ordered>)> {
        let (orders, ordered) = mpsc::channel(1);
        let (alerts, queue) = Alerts::new();
        let server = Rc::new(Self {
            stop,
            budget: Budget::new(super::process::request_memory(&config)),
            workers: Workers::new(config.workers),
            sessions: watch::Sender::default(),
            arrays: RefCell::default(),
            policy: Policy::new(config.limits, load_tls(&config.tls)?).into(),
            listen: sockets.nbd.iter().map(|listener| listener.address.clone()).collect(),
            metrics: sockets.metrics.as_ref().map(|listener| listener.address.clone()),
            orders,
            alerts,
            alerting: RefCell::default(),
            closed: tokio::sync::Notify::new(),
            config: config.into(),
        });
        server.alerting.replace(Some(spawn_local(server.clone().deliver_alerts(queue))));
        Ok((server, ordered))
    }

    /// Waits until an order has been carried out.
    pub async fn order(&self, order: Order) -> Result<()> {
        let (done, outcome) = oneshot::channel();
        let _ = self.orders.send((order, done)).await;
        outcome.await.context("the server is stopping")?
    }

    /// Starts each array that does not run yet. It fails only if none runs then: one array's
    /// trouble must not keep the others from their clients.
    pub async fn start_arrays(&self) -> Result<()> {
        let mut configs = self.config.borrow().arrays.clone();
        let share = process::checksum_memory(configs.len());
        for config in &mut configs {
            config.settings.table_cache = config.checksum_memory.unwrap_or(share);
        }
        let outcomes = join_all(configs.iter().enumerate().map(async |(index, config)| {
            let running = self.arrays.borrow().get(index).and_then(|array| array.clone().ok());
            match running {
                Some(thread) => Ok(thread),
                None => ArrayThread::start(config.clone(), self.alerts.clone(), self.stop.clone())
                    .await
                    .map(Rc::new),
            }
        }))
        .await;
        // Consent to a loss covers one attempt.
        self.config.borrow_mut().arrays.iter_mut().for_each(|array| array.settings.force = false);
        let none_runs = outcomes.iter().all(Result::is_err);
        let (mut arrays, mut fatal) = (Vec::new(), None);
        for (config, outcome) in configs.iter().zip(outcomes) {
            arrays.push(outcome.map_err(|cause| {
                let name = config.name.clone().unwrap_or_default();
                let reason = format!("{cause:#}");
                let cause = match config.name {
                    Some(_) => cause.context(format!("array {name} cannot start")),
                    None => cause,
                };
                if !self.stop.is_raised() {
                    let (array, state, detail) = (name.clone(), "failed".into(), reason.clone());
                    self.alerts.raise(Alert {
                        event: START_FAILED.into(),
                        array,
                        state,
                        member: None,
                        detail,
                    });
                }
                if none_runs && fatal.is_none() {
                    fatal = Some(cause)
                } else {
                    error!("{cause:#}")
                }
                Unavailable { name, reason: reason.into() }
            }));
        }
        self.arrays.replace(arrays);
        fatal.map_or(Ok(()), Err)
    }

    /// Applies what can change live, and names what cannot. Returns the log level to use.
    pub async fn reload(&self, newer: Result<Config>) -> Result<LevelFilter> {
        let (mut config, newer) = (self.config.borrow().clone(), newer?);
        // An array that does not run has nothing to restart, so all of its keys apply.
        for (array, state) in config.arrays.iter_mut().zip(self.arrays.borrow().iter()) {
            let same = newer.arrays.iter().find(|other| other.name == array.name);
            if let (Err(_), Some(same)) = (state, same) {
                array.clone_from(same);
            }
        }
        let changes = config.merge(&newer);
        // Certificates are read again even if their paths are the same.
        let tls = load_tls(&config.tls)?;
        for address in &self.listen {
            config.check_exposure(address).map_err(anyhow::Error::msg)?;
        }
        self.policy.replace_with(|policy| policy.with_tls(tls));
        self.config.replace(config.clone());
        let running = self.arrays.borrow().clone();
        for (thread, array) in running.into_iter().zip(config.arrays) {
            if let Ok(thread) = thread {
                thread.call(async |served| served.reconfigure(array).await).await?;
            }
        }
        self.start_arrays().await?;
        for change in &changes {
            match change.applied {
                true => info!("applied {}", change.key),
                false => warn!("{} needs a restart", change.key),
            }
        }
        info!("reloaded the settings");
        Ok(config.log_level)
    }

    /// Stops and forgets one array that has no clients, so that its members are free.
    pub async fn release(&self, name: &str) -> Result<()> {
        let index = self.arrays.borrow().iter().position(|array| name_of(array) == name);
        let Some(index) = index else { return Ok(()) };
        let clients = self.thread(Some(name)).map_or(0, |thread| thread.connections.count());
        ensure!(clients == 0, "array {name} has clients\n  help: disconnect them first");
        self.config.borrow_mut().arrays.remove(index);
        let Ok(thread) = self.arrays.borrow_mut().remove(index) else { return Ok(()) };
        let closed = close_array(&thread).await;
        thread.end().await;
        closed
    }

    /// Waits for the connections to end, then destages everything and marks the arrays clean.
    pub async fn close(&self) -> Result<()> {
        self.sessions.closed().await;
        let threads = self.threads();
        let closed = join_all(threads.iter().map(|thread| close_array(thread))).await;
        self.closed.notify_one();
        if let Some(alerting) = self.alerting.take() {
            let _ = timeout(LAST_ALERTS, alerting).await;
        }
        closed.into_iter().collect()
    }

    async fn deliver_alerts(self: Rc<Self>, mut queue: mpsc::Receiver<Alert>) {
        loop {
            let alert = tokio::select! {
                biased;
                Some(alert) = queue.recv() => alert,
                () = self.closed.notified() => return,
            };
            if !self.threads().is_empty() {
                systemd::describe(&self.status().await);
            }
            let config = self.config.borrow().clone();
            if let Err(cause) = alert.deliver(&config).await {
                warn!("{cause:#}");
            }
        }
    }

    /// Waits for every array's thread to answer, and says whether all did.
    pub async fn answers(&self) -> bool {
        for thread in self.threads() {
            if thread.call(async |_| ()).await.is_err() {
                return false;
            }
        }
        true
    }

    pub fn policy(&self, unix_socket: bool) -> Policy {
        let policy = self.policy.borrow();
        let plain = unix_socket && !self.config.borrow().tls.on_unix_sockets;
        if plain { policy.with_tls(None) } else { policy.clone() }
    }

    pub fn threads(&self) -> Vec<Rc<ArrayThread>> {
        self.arrays.borrow().iter().flatten().cloned().collect()
    }

    /// The array of this name, or else the only one.
    pub fn thread(&self, name: Option<&str>) -> Result<Rc<ArrayThread>> {
        let arrays = self.arrays.borrow();
        let names: Vec<_> = arrays.iter().map(name_of).collect();
        let known = names.join(", ");
        let index = match name {
            Some(name) => names.iter().position(|known| known == name),
            None if names.len() == 1 => Some(0),
            None => bail!("the server has several arrays\n  help: choose with --array: {known}"),
        };
        let name = name.unwrap_or_default();
        let index = index
            .ok_or_else(|| anyhow!("there is no array named {name:?}: the server has {known}"))?;
        arrays[index].clone().map_err(|array| anyhow!("{array}"))
    }

    pub async fn status(&self) -> ServerStatus {
        let threads = self.threads();
        let arrays = join_all(threads.iter().map(|thread| {
            let connections = thread.connections.count();
            thread.call(async move |served| served.report(connections))
        }))
        .await;
        let arrays: Vec<_> = arrays.into_iter().flatten().collect();
        let members = arrays.iter().flat_map(|it| &it.array().members).map(|it| &it.path[..]);
        ServerStatus {
            exposure: local_users::exposure(&self.config.borrow(), &self.listen, members),
            arrays,
            unavailable: self
                .arrays
                .borrow()
                .iter()
                .filter_map(|array| array.clone().err())
                .collect(),
            listen: self.listen.clone(),
            metrics: self.metrics.clone(),
            config: self.config.borrow().file.as_ref().map(|file| file.display().to_string()),
            version: env!("CARGO_PKG_VERSION").into(),
        }
    }
}

async fn close_array(thread: &ArrayThread) -> Result<()> {
    let name = thread.export().name;
    thread.call(async |served| served.save_profile().await).await?;
    thread.call(async |served| served.service.close().await).await?.with_context(|| {
        format!(
            "array {name} was not stopped cleanly\n  help: its log is kept, and the next start \
             replays it"
        )
    })?;
    info!("stopped {name} cleanly");
    Ok(())
}

fn name_of(array: &Result<Rc<ArrayThread>, Unavailable>) -> String {
    match array {
        Ok(thread) => thread.export().name,
        Err(unavailable) => unavailable.name.clone(),
    }
}

impl Exports for Server {
    fn names(&self) -> Vec<String> {
        self.threads().iter().map(|thread| thread.export().name).collect()
    }

    fn find(&self, name: &str) -> Result<Export, String> {
        let first = self.arrays.borrow().first().filter(|_| name.is_empty()).map(name_of);
        let thread = self.thread(Some(first.as_deref().unwrap_or(name)));
        thread.map(|thread| thread.export()).map_err(|why| why.to_string())
    }
}
