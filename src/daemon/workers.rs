//! The threads that serve an array's second and later connections.

use std::cell::RefCell;
use std::io;
use std::os::fd::OwnedFd;
use std::rc::Rc;

use anyhow::{Context, Result};
use tokio::sync::{mpsc, oneshot};
use tokio::task::spawn_local;
use tracing::warn;

use super::array_thread::ArrayThread;
use super::device::ArrayDevice;
use super::stop::Stop;
use super::{forward, process};
use crate::nbd::{Budget, Session};

type Work = Box<dyn FnOnce() + Send>;

/// Threads that do the socket and TLS work of connections. Each starts when it is first needed.
pub struct Workers {
    most: usize,
    started: RefCell<Vec<Rc<Worker>>>,
}

/// Each of its connections holds a reference.
pub struct Worker(mpsc::UnboundedSender<Work>);

impl Workers {
    pub fn new(most: usize) -> Self {
        Self { most, started: RefCell::default() }
    }

    /// The least busy worker, or `None` if the connection is best served by the array's thread.
    pub fn choose(&self, thread: &ArrayThread) -> Result<Option<Rc<Worker>>> {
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
        let work = move || match process::runtime() {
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

    pub fn serve(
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
