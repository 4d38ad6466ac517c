//! A pipelined client that reconnects when, and only when, nothing can have been lost.

mod driver;
pub(super) mod handshake;
mod history;
mod liveness;

use std::io;
use std::time::Duration;

use bytes::Bytes;
use tokio::sync::{mpsc, oneshot};

use self::driver::{Driver, Job};
pub use self::handshake::Offer;
use super::Uri;
use super::wire::{CommandFlags, ExportFlags, Request, command};

/// How long a connection and its handshake may take.
pub(super) const CONNECT_TIME: Duration = Duration::from_secs(5);

/// A connection to an export.
///
/// Each request is queued by the call that makes it, and runs whether or not its future is polled.
/// The caller keeps to the limits of [`Client::offer`]. Once the connection is lost for good,
/// every request fails with `NotConnected`.
///
/// A request has no time limit: that is the caller's to set. It stays pending for as long as the
/// connection lives, even after the client is dropped, so its end shows that it can no longer land.
pub struct Client {
    jobs: mpsc::UnboundedSender<Job>,
    offer: Offer,
}

impl Client {
    pub async fn connect(uri: &Uri) -> io::Result<Self> {
        Self::connect_within(uri, CONNECT_TIME).await
    }

    /// A reconnection keeps trying for `limit` too.
    pub async fn connect_within(uri: &Uri, limit: Duration) -> io::Result<Self> {
        let (stream, offer) =
            handshake::open(uri, limit, Duration::ZERO).await.map_err(|error| {
                io::Error::new(error.kind(), format!("cannot connect to {uri}: {error}"))
            })?;
        let (jobs, queue) = mpsc::unbounded_channel();
        tokio::spawn(Driver::new(uri.clone(), offer.clone(), limit, queue).run(stream));
        Ok(Self { jobs, offer })
    }

    pub fn offer(&self) -> &Offer {
        &self.offer
    }

    /// False once the connection is lost for good.
    pub fn is_connected(&self) -> bool {
        !self.jobs.is_closed()
    }

    pub fn read(
        &self,
        offset: u64,
        length: u32,
    ) -> impl Future<Output = io::Result<Bytes>> + use<> {
        self.submit(
            Request { command: command::READ, offset, length, ..Request::default() },
            vec![],
        )
    }

    /// Where the server has FUA but no flush, that is the only way to make a change durable.
    fn flags_of_changes(&self) -> CommandFlags {
        let durability = self.offer.flags & (ExportFlags::FLUSH | ExportFlags::FUA);
        if durability == ExportFlags::FUA { CommandFlags::FUA } else { CommandFlags::empty() }
    }

    pub fn write(
        &self,
        offset: u64,
        parts: Vec<Bytes>,
    ) -> impl Future<Output = io::Result<()>> + use<> {
        let length = parts.iter().map(Bytes::len).sum::<usize>();
        let length = u32::try_from(length).expect("the caller keeps to the payload limit");
        let flags = self.flags_of_changes();
        let request = Request { command: command::WRITE, flags, offset, length, cookie: 0 };
        without_data(Some(self.submit(request, parts)))
    }

    /// Does nothing where the server has no flush.
    pub fn flush(&self) -> impl Future<Output = io::Result<()>> + use<> {
        self.if_offered(
            ExportFlags::FLUSH,
            Request { command: command::FLUSH, ..Request::default() },
        )
    }

    /// Does nothing where the server has no trim.
    pub fn trim(&self, offset: u64, length: u32) -> impl Future<Output = io::Result<()>> + use<> {
        let flags = self.flags_of_changes();
        let request = Request { command: command::TRIM, flags, offset, length, cookie: 0 };
        self.if_offered(ExportFlags::TRIM, request)
    }

    fn if_offered(
        &self,
        flag: ExportFlags,
        request: Request,
    ) -> impl Future<Output = io::Result<()>> + use<> {
        // A dead connection refuses the request, as it does any other.
        let wanted = self.offer.flags.contains(flag) || !self.is_connected();
        without_data(wanted.then(|| self.submit(request, Vec::new())))
    }

    fn submit(
        &self,
        request: Request,
        payload: Vec<Bytes>,
    ) -> impl Future<Output = io::Result<Bytes>> + use<> {
        let (done, outcome) = oneshot::channel();
        // If the driver has gone then so has `done`, which the future reports.
        let _ = self.jobs.send(Job { request, payload, done });
        async { outcome.await.unwrap_or_else(|_| Err(lost())) }
    }
}

async fn without_data(reply: Option<impl Future<Output = io::Result<Bytes>>>) -> io::Result<()> {
    match reply {
        Some(reply) => reply.await.map(drop),
        None => Ok(()),
    }
}

/// The error of every request once the connection is lost for good.
pub fn lost() -> io::Error {
    io::Error::new(io::ErrorKind::NotConnected, "the connection to the NBD server is lost")
}
