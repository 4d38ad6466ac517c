//! A server on a Unix socket, in the test's own thread.

use std::cell::RefCell;
use std::path::PathBuf;
use std::rc::Rc;
use std::time::Duration;

use stripewise::base::GIB;
use stripewise::nbd::{self, Address, Budget, Export, Limits, Policy, ServerTls, Socket, Uri};
use tempfile::TempDir;
use tokio::net::UnixListener;
use tokio::sync::watch;
use tokio::task::{JoinHandle, LocalSet, spawn_local};
use tokio::time::{sleep, timeout};

use super::ram::Ram;

pub const SIZE: u64 = 8 * GIB;

/// Runs a test, which fails rather than hangs.
pub fn run(test: impl Future<Output = ()>) {
    let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build().unwrap();
    let bounded = async { timeout(Duration::from_secs(120), test).await.expect("the test hung") };
    LocalSet::new().block_on(&runtime, bounded);
}

pub async fn until(mut condition: impl FnMut() -> bool) {
    while !condition() {
        sleep(Duration::from_millis(1)).await;
    }
}

pub struct Rig {
    pub ram: Rc<Ram>,
    pub export: RefCell<Export>,
    pub policy: Policy,
    pub budget: Budget,
    pub stop: watch::Sender<bool>,
    /// Why connections ended badly.
    pub errors: RefCell<Vec<String>>,
    pub folder: TempDir,
    connections: RefCell<Vec<JoinHandle<()>>>,
}

impl Rig {
    pub fn new() -> Rc<Self> {
        Self::with(Limits::default(), Budget::default(), None)
    }

    pub fn with(limits: Limits, budget: Budget, tls: Option<ServerTls>) -> Rc<Self> {
        let (name, description) = ("disk".into(), "in RAM".into());
        let rig = Rc::new(Self {
            ram: Rc::default(),
            export: Export { name, description, size: SIZE, ..Export::default() }.into(),
            policy: Policy::new(limits, tls),
            budget,
            stop: watch::Sender::new(false),
            errors: RefCell::default(),
            folder: TempDir::new().unwrap(),
            connections: RefCell::default(),
        });
        let (listener, server) = (UnixListener::bind(rig.path()).unwrap(), rig.clone());
        spawn_local(async move {
            loop {
                let stream = listener.accept().await.unwrap().0.into_std().unwrap();
                let task = spawn_local(server.clone().serve(Socket::new(stream).unwrap()));
                server.connections.borrow_mut().push(task);
            }
        });
        rig
    }

    async fn serve(self: Rc<Self>, socket: Socket) {
        let (export, mut stop) = (self.export.borrow().clone(), self.stop.subscribe());
        let stopped = async move { drop(stop.wait_for(|&stop| stop).await) };
        let outcome = match nbd::negotiate(socket, &export, &self.policy).await {
            Ok(Some(session)) => {
                nbd::transmit(session, self.ram.clone(), self.budget.clone(), stopped).await
            }
            other => other.map(drop),
        };
        self.errors.borrow_mut().extend(outcome.err().map(|error| error.to_string()));
    }

    pub fn path(&self) -> PathBuf {
        self.folder.path().join("nbd")
    }

    pub fn uri(&self) -> Uri {
        Uri::plain(Address::Unix(self.path()), "")
    }

    /// Ends every connection at once, as a crash would.
    pub async fn cut_connections(&self) {
        for task in self.connections.take() {
            task.abort();
            let _ = task.await;
        }
    }

    /// Waits for every connection to end, and checks that none panicked or left anything behind.
    pub async fn expect_idle(&self) {
        for task in self.connections.take() {
            task.await.unwrap();
        }
        assert_eq!(
            (self.policy.connections(), self.budget.used(), self.ram.active.get()),
            (0, 0, 0)
        );
    }

    pub fn logged(&self, text: &str) -> bool {
        self.errors.borrow().iter().any(|error| error.contains(text))
    }
}
