//! From an accepted socket to a session on the right thread.

use std::cell::RefCell;
use std::io;
use std::os::fd::OwnedFd;
use std::rc::Rc;

use anyhow::{Context, Result};
use tokio::sync::{mpsc, oneshot};
use tokio::task::spawn_local;
use tracing::{debug, info, warn};

use super::device::ArrayDevice;
use super::served::ArrayThread;
use super::server::Server;
use super::sockets::Listener;
use super::{Stop, forward};
use crate::nbd::{self, Budget, Session, Socket};

pub async fn accept(server: Rc<Server>, listener: Listener) {
    let unix = listener.is_unix();
    loop {
        let (fd, peer) = tokio::select! {
            biased;
            () = server.stop.raised() => return,
            accepted = listener.accept() => accepted,
        };
        let server = server.clone();
        spawn_local(async move {
            if let Err(error) = converse(&server, fd, &peer, unix).await {
                warn!("dropped the connection from {peer}: {error:#}");
            }
        });
    }
}

async fn converse(server: &Server, fd: OwnedFd, peer: &str, unix: bool) -> Result<()> {
    let _open = server.sessions.subscribe();
    let (watched, policy) = (fd.try_clone()?, server.policy(unix));
    let session = tokio::select! {
        () = server.stop.raised() => None,
        session = nbd::negotiate(Socket::new(fd)?, server, &policy) => session?,
    };
    let Some(session) = session else { return Ok(()) };
    let thread = server.thread(Some(&session.export().name))?;
    let name = session.export().name.clone();
    info!("{peer} connected to {name}{}", if session.is_tls() { " over TLS" } else { "" });

    let (budget, stop) = (server.budget.clone(), server.stop.clone());
    let _counted = thread.connections.clone();
    match server.workers.choose(&thread)? {
        Some(worker) => worker.serve(session, watched, &thread, budget, stop).await??,
        None => {
            drop(watched);
            let _direct = thread.direct_connections.clone();
            let work = async move |served| {
                let device = ArrayDevice::new(served, session.patience(), stop.clone());
                nbd::transmit(session, Rc::new(device), budget, stop.raised()).await
            };
            thread.call(work).await??;
        }
    }
    debug!("{peer} left {name}");
    Ok(())
}

type Work = Box<dyn FnOnce() + Send>;

/// Threads that do the socket and TLS work of connections. Each starts when it is first needed.
pub struct Workers {
    most: usize,
    started: RefCell<Vec<Rc<Worker>>>,
}

/// Each of its connections holds a reference.
struct Worker(mpsc::UnboundedSender<Work>);

impl Workers {
    pub fn new(most: usize) -> Self {
        Self { most, started: RefCell::default() }
    }

    /// The least busy worker, or `None` if the connection is best served by the array's thread.
    fn choose(&self, thread: &ArrayThread) -> Result<Option<Rc<Worker>>> {
        if self.most == 0 || thread.direct_connections.count() == 0 {
            return Ok(None);
        }
        let mut started = self.started.borrow_mut();
        if started.len() < self.most && started.iter().all(|worker| Rc::strong_count(worker) > 1) {
            started.push(Rc::new(Worker::start()?));
        }
        Ok(started.iter().min_by_key(|worker| Rc::strong_count(worker)).cloned())
    }
}

impl Worker {
    fn start() -> Result<Self> {
        let (sender, mut inbox) = mpsc::unbounded_channel::<Work>();
        let work = move || match super::runtime() {
            Ok(runtime) => runtime.block_on(async {
                while let Some(work) = inbox.recv().await {
                    work();
                }
            }),
            Err(error) => warn!("{error:#}"),
        };
        std::thread::Builder::new()
            .name("worker".into())
            .spawn(work)
            .context("cannot start a worker")?;
        Ok(Self(sender))
    }

    fn serve(
        &self,
        session: Session,
        watched: OwnedFd,
        thread: &ArrayThread,
        budget: Budget,
        stop: Stop,
    ) -> oneshot::Receiver<io::Result<()>> {
        let (done, outcome) = oneshot::channel();
        let (near, far) = forward::link(watched);
        let (patience, far_stop) = (session.patience(), stop.clone());
        thread.spawn(async move |served| {
            far.serve(&ArrayDevice::new(served, patience, far_stop)).await
        });
        let _ = self.0.send(Box::new(move || {
            spawn_local(
                async move { done.send(near.transmit(session, budget, stop.raised()).await) },
            );
        }));
        outcome
    }
}
