//! The server: arrays wired to listeners, with a control socket, metrics, alerts and signals.
//!
//! The main thread accepts, negotiates and answers commands. Each array has a thread of its own,
//! which also serves its first connection. Workers take on the socket work of further ones.

pub mod advisor;
pub mod alerts;
mod array_thread;
mod assemble;
mod connections;
pub mod control;
mod copies;
mod device;
mod forward;
pub mod latency;
mod local_users;
pub mod logging;
mod manage;
mod metrics;
mod new_files;
mod presence;
pub mod process;
mod rejoin;
pub mod scan;
mod served;
mod server;
pub mod sight;
mod sockets;
pub mod status;
mod stop;
pub mod systemctl;
mod systemd;
mod workers;

use std::rc::Rc;

use anyhow::{Context, Result};
use tokio::signal::unix::{SignalKind, signal};
use tokio::task::spawn_local;
use tracing::{error, info, warn};

pub use self::new_files::NewFiles;
use self::server::{Order, Server};
use self::sockets::Sockets;
use self::status::ServerStatus;
use crate::config::{Config, LogFormat};

/// Serves until SIGTERM or SIGINT, then destages everything and marks the arrays clean.
///
/// `reload` gives the settings to take over on SIGHUP. `ready` is called once clients are served.
/// The caller must not have started any thread.
pub fn run(
    config: Config,
    reload: impl Fn() -> Result<Config>,
    ready: impl FnOnce(&ServerStatus),
) -> Result<()> {
    let passed = systemd::passed_sockets()?;
    let unguarded = process::guard_against_reclaim(config.lock_memory);
    if config.lock_memory && unguarded.is_none() {
        process::set_memory_aside(&config);
    }
    process::raise_file_limit();
    let log_format = config.log_format;
    let log = logging::start(log_format, config.log_level)?;
    process::abort_on_panic();
    let runtime = process::runtime()?;
    let outcome = runtime.block_on(async {
        let stop = stop::watch_signals()?;
        let mut hang_ups = signal(SignalKind::hangup())?;
        // Sockets come first: an address that is taken must not cost the members a recovery.
        let sockets = Sockets::open(&config, passed)?;
        let (server, mut orders) = Server::new(config, &sockets, stop.clone())?;
        let started = systemd::patiently(server.start_arrays()).await;
        if started.is_ok() && !stop.is_raised() {
            unguarded.inspect(|why| warn!("{why}"));
            let files = serve(&server, sockets);
            let status = server.status().await;
            status.exposure.iter().for_each(|exposure| warn!("{exposure}"));
            systemd::ready(&status);
            ready(&status);
            let take_over = async || {
                systemd::reloading();
                let outcome = server.reload(reload()).await.map(|level| log.set_level(level));
                systemd::ready(&server.status().await);
                outcome.context("the settings stay as they were")
            };
            loop {
                tokio::select! {
                    () = stop.raised() => break,
                    _ = hang_ups.recv() => take_over().await.unwrap_or_else(|it| error!("{it:#}")),
                    Some((order, done)) = orders.recv() => drop(done.send(match order {
                        Order::Reload => take_over().await,
                        Order::Release(name) => server.release(&name).await,
                    })),
                }
            }
            systemd::stopping();
            let closed = systemd::patiently(server.close()).await;
            drop(files);
            return closed;
        }
        let closed = server.close().await;
        if stop.is_raised() { closed } else { started }
    });
    // A thread that waits on a hung member must not keep the process alive.
    runtime.shutdown_background();
    outcome.map_err(|cause| match log_format {
        LogFormat::Text => cause,
        LogFormat::Json => {
            error!("{cause:#}");
            Logged.into()
        }
    })
}

/// The reason for a failure is in the log, which plain text after it would spoil for a parser.
#[derive(Debug, thiserror::Error)]
#[error("see the log")]
pub struct Logged;

/// Starts answering on every socket. The socket files last as long as what it returns.
fn serve(server: &Rc<Server>, sockets: Sockets) -> impl Sized + use<> {
    let Sockets { nbd, control, metrics, files } = sockets;
    for listener in nbd {
        info!("listening on {}", listener.address);
        spawn_local(connections::accept(server.clone(), listener));
    }
    info!("taking commands on {}", control.address);
    spawn_local(control::accept(server.clone(), control));
    if let Some(listener) = metrics {
        info!("serving metrics on {}", listener.address);
        spawn_local(metrics::accept(server.clone(), listener));
    }
    let server = server.clone();
    spawn_local(systemd::feed_watchdog(async move || server.answers().await));
    files
}
