//! What is on offer, on which terms, and what a client ends up with.

use std::sync::Arc;
use std::time::Duration;

use tokio::sync::{OwnedSemaphorePermit, Semaphore, watch};

use crate::nbd::ServerTls;
use crate::nbd::stream::Stream;
use crate::nbd::wire::ExportFlags;

/// How many clients past the limit may be told so at once. Any more are just closed.
const REFUSALS: usize = 16;

/// An export as it is when a client asks for it.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Export {
    /// Its own name, even if the client asked for the default.
    pub name: String,
    pub description: String,
    pub size: u64,
    pub read_only: bool,
    pub rotational: bool,
}

impl Export {
    pub(super) fn flags(&self, structured: bool) -> ExportFlags {
        use ExportFlags as F;
        let mut flags = F::HAS_FLAGS | F::FLUSH | F::FUA | F::MULTI_CONN | F::CACHE;
        flags.set(F::READ_ONLY, self.read_only);
        flags.set(F::TRIM | F::WRITE_ZEROES | F::FAST_ZERO, !self.read_only);
        flags.set(F::ROTATIONAL, self.rotational);
        flags.set(F::DONT_FRAGMENT, structured);
        flags
    }
}

pub trait Exports {
    fn names(&self) -> Vec<String>;

    /// The export that a client means by `name`, or the reason to give it for a refusal.
    fn find(&self, name: &str) -> Result<Export, String>;
}

/// A lone export, which the empty name means too.
impl Exports for Export {
    fn names(&self) -> Vec<String> {
        vec![self.name.clone()]
    }

    fn find(&self, name: &str) -> Result<Export, String> {
        if name.is_empty() || name == self.name {
            Ok(self.clone())
        } else {
            Err(format!("there is no export named {name:?}"))
        }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Limits {
    /// Open connections, counting those that still negotiate.
    pub connections: usize,
    /// The time from connecting to choosing an export.
    pub handshake: Duration,
    /// How long a client that does not move its data may keep others waiting for memory.
    pub stall: Duration,
    /// How long a device that finishes none of a connection's requests may keep others waiting.
    pub outage: Duration,
    /// How long requests in flight get to finish when the server stops.
    pub shutdown: Duration,
}

impl Default for Limits {
    fn default() -> Self {
        let ten_seconds = Duration::from_secs(10);
        Self {
            connections: 256,
            handshake: ten_seconds,
            stall: ten_seconds,
            outage: Duration::from_secs(1),
            shutdown: ten_seconds,
        }
    }
}

/// The terms on which clients are let in. Clones share one count of connections.
#[derive(Clone)]
pub struct Policy {
    pub(super) limits: Limits,
    pub(super) tls: Option<ServerTls>,
    pub(super) permits: Arc<Semaphore>,
    pub(super) refusals: Arc<Semaphore>,
}

impl Policy {
    pub fn new(mut limits: Limits, tls: Option<ServerTls>) -> Self {
        limits.connections = limits.connections.min(Semaphore::MAX_PERMITS);
        let permits = Arc::new(Semaphore::new(limits.connections));
        Self { limits, tls, permits, refusals: Arc::new(Semaphore::new(REFUSALS)) }
    }

    /// The same terms and count of connections, with other certificates.
    pub fn with_tls(&self, tls: Option<ServerTls>) -> Self {
        Self { tls, ..self.clone() }
    }

    /// How many connections are open.
    pub fn connections(&self) -> usize {
        self.limits.connections - self.permits.available_permits()
    }
}

/// What a client and the server agreed on.
pub(super) struct Terms {
    pub export: Export,
    /// The export as it is now, if it can grow.
    pub latest: Option<watch::Receiver<Export>>,
    pub structured: bool,
    /// The client may ask for block status.
    pub allocation: bool,
    pub patience: Duration,
}

impl Terms {
    pub fn reaches(&self, end: u64) -> bool {
        end <= self.export.size || self.latest.as_ref().is_some_and(|it| end <= it.borrow().size)
    }
}

/// A connection that is ready for requests. It belongs to no runtime, so any thread may take it.
pub struct Session {
    pub(super) stream: Stream,
    pub(super) terms: Terms,
    pub(super) limits: Limits,
    pub(super) permit: OwnedSemaphorePermit,
}

impl Session {
    pub fn export(&self) -> &Export {
        &self.terms.export
    }

    /// Lets the client use the room that the export gains from now on.
    pub fn follow(&mut self, latest: watch::Receiver<Export>) {
        self.terms.latest = Some(latest);
    }

    /// How long the client would rather wait than get an error for an outage. It is zero unless
    /// the client said otherwise, and short enough to add to any instant.
    pub fn patience(&self) -> Duration {
        self.terms.patience
    }

    pub fn is_tls(&self) -> bool {
        self.stream.is_tls()
    }
}
