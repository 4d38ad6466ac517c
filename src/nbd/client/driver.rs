//! The task that owns a client's connection.

use std::future::poll_fn;
use std::io;
use std::os::fd::AsFd;
use std::task::{Context, Poll, ready};
use std::time::Duration;

use bytes::Bytes;
use futures_util::FutureExt;
use rustc_hash::FxHashMap;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::runtime::Handle;
use tokio::sync::{mpsc, oneshot};
use tokio::time::{sleep, timeout};

use super::history::{History, Mark, Witness};
use super::liveness::{HostWatch, within};
use super::{Offer, handshake};
use crate::base::BLOCK;
use crate::nbd::inbox::{Inbox, Payload};
use crate::nbd::outbox::{Head, Outbox};
use crate::nbd::stream::Stream;
use crate::nbd::wire::{Request, SimpleReply, command, errno};
use crate::nbd::{Uri, violation};

const RETRY_PAUSE: Duration = Duration::from_millis(100);
/// Keeps a server that drops idle connections at once from being called in a tight loop.
const IDLE_PAUSE: Duration = Duration::from_secs(1);
/// Connections in a row that may die without answering a request.
const MAX_FRUITLESS: u32 = 2;

pub struct Job {
    pub request: Request,
    pub payload: Vec<Bytes>,
    pub done: oneshot::Sender<io::Result<Bytes>>,
}

/// A request that awaits its reply.
struct Pending {
    request: Request,
    mark: Mark,
    done: oneshot::Sender<io::Result<Bytes>>,
}

/// What lasts as long as one connection.
struct Link {
    stream: Stream,
    inbox: Inbox<{ SimpleReply::LEN }>,
    outbox: Outbox,
    /// The read whose data is arriving.
    reading: Option<(u64, Payload)>,
    host: Option<HostWatch>,
    /// No request is out.
    idle: bool,
    /// Requests that the server has turned away because it is shutting down.
    turned_away: usize,
}

impl Link {
    fn poll_host(&mut self, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        match &mut self.host {
            Some(host) => host.poll_dead(cx, self.stream.socket().as_fd(), self.idle),
            None => Poll::Pending,
        }
    }
}

/// Says goodbye even when the task ends with its runtime, so that the server logs no fault.
impl Drop for Link {
    fn drop(&mut self) {
        // With requests out, a goodbye would ask the server to go on with them.
        if self.idle && self.outbox.sent == self.outbox.queued && Handle::try_current().is_ok() {
            self.stream.socket().detach();
            let goodbye = Request { command: command::DISCONNECT, ..Request::default() }.encode();
            let _ = self.stream.send(&goodbye).now_or_never();
            let _ = self.stream.io().shutdown().now_or_never();
        }
    }
}

pub struct Driver {
    uri: Uri,
    offer: Offer,
    connect_time: Duration,
    jobs: mpsc::UnboundedReceiver<Job>,
    pending: FxHashMap<u64, Pending>,
    next_cookie: u64,
    history: History,
    fruitless: u32,
}

impl Driver {
    pub fn new(
        uri: Uri,
        offer: Offer,
        connect_time: Duration,
        jobs: mpsc::UnboundedReceiver<Job>,
    ) -> Self {
        let (pending, history) = Default::default();
        Self { uri, offer, connect_time, jobs, pending, next_cookie: 0, history, fruitless: 0 }
    }

    /// Runs until the client is dropped or the connection is lost for good.
    pub async fn run(mut self, mut stream: Stream) {
        let mut first = None;
        let why = loop {
            let Err(error) = self.converse(stream, first.take()).await else { return };
            self.fruitless += u32::from(!self.pending.is_empty());
            if !self.history.is_settled() {
                break format!("{error}, with writes unflushed");
            }
            if self.fruitless > MAX_FRUITLESS {
                break error.to_string();
            }
            // Even an idle member calls again, or nobody would learn that its server has gone.
            if self.pending.is_empty() {
                match timeout(IDLE_PAUSE, self.jobs.recv()).await {
                    Ok(None) => return,
                    job => first = job.ok().flatten(),
                }
            }
            stream = match self.reconnect().await {
                Ok(stream) => stream,
                Err(error) => break error.to_string(),
            };
            tracing::info!(uri = %self.uri, "reconnected to the NBD server");
        };
        // Before any request fails, so that its owner finds the client disconnected.
        self.jobs.close();
        tracing::warn!(uri = %self.uri, "lost the NBD server: {why}");
    }

    async fn converse(&mut self, mut stream: Stream, first: Option<Job>) -> io::Result<()> {
        let mut link = Link {
            host: HostWatch::start(stream.socket().as_fd())?,
            stream,
            inbox: Inbox::new(),
            outbox: Outbox::default(),
            reading: None,
            idle: self.pending.is_empty(),
            turned_away: 0,
        };
        // What an earlier connection left unanswered changes nothing, and has no payload.
        for pending in self.pending.values() {
            link.outbox.push(Head::from_slice(&pending.request.encode()), []);
        }
        if let Some(job) = first {
            self.enqueue(&mut link, job);
        }
        poll_fn(|cx| self.poll_link(cx, &mut link)).await
    }

    fn enqueue(&mut self, link: &mut Link, Job { mut request, payload, done }: Job) {
        request.cookie = self.next_cookie;
        self.next_cookie += 1;
        link.idle = false;
        let mark = self.history.sent(&request, &payload);
        link.outbox.push(Head::from_slice(&request.encode()), payload);
        self.pending.insert(request.cookie, Pending { request, mark, done });
    }

    /// Ready once the client is dropped and its requests are answered.
    fn poll_link(&mut self, cx: &mut Context<'_>, link: &mut Link) -> Poll<io::Result<()>> {
        // Replies come first: a hang-up must be seen before a new write is put at risk.
        while self.poll_reply(cx, link)?.is_ready() {}
        if link.turned_away > 0 {
            // The specification asks for a goodbye, once the other requests have their replies.
            let _ = link.outbox.poll_send(cx, &mut link.stream)?;
            link.idle = link.turned_away >= self.pending.len();
            if link.idle {
                return Poll::Ready(Err(io::Error::other("it is shutting down")));
            }
            return link.poll_host(cx);
        }
        let dropped = loop {
            match self.jobs.poll_recv(cx) {
                Poll::Ready(Some(job)) => self.enqueue(link, job),
                Poll::Ready(None) => break true,
                Poll::Pending => break false,
            }
        };
        let _ = link.outbox.poll_send(cx, &mut link.stream)?;
        link.idle = self.pending.is_empty();
        if link.idle && dropped { Poll::Ready(Ok(())) } else { link.poll_host(cx) }
    }

    /// Takes in a reply's header, or its data.
    fn poll_reply(&mut self, cx: &mut Context<'_>, link: &mut Link) -> Poll<io::Result<()>> {
        if let Some((_, payload)) = &mut link.reading {
            ready!(link.inbox.poll_payload(cx, &mut link.stream, payload))?;
        }
        if let Some((cookie, payload)) = link.reading.take() {
            self.finish(cookie, Ok(payload.into_bytes()));
        }
        let header = ready!(link.inbox.poll_header(cx, &mut link.stream))?;
        let SimpleReply { error, cookie } = SimpleReply::decode(&header)?;
        let Some(Pending { request, .. }) = self.pending.get(&cookie) else {
            return Poll::Ready(Err(violation("it answered a request that was never made")));
        };
        match error {
            0 if request.command == command::READ => {
                link.reading = Some((cookie, Payload::new(request.length as usize)));
                return Poll::Ready(Ok(()));
            }
            0 => self.finish(cookie, Ok(Bytes::new())),
            errno::ESHUTDOWN => link.turned_away += 1,
            errno::EPERM | errno::EINVAL | errno::ENOSPC | errno::ENOMEM => {
                self.finish(cookie, Err(io::Error::from_raw_os_error(error as i32)));
            }
            _ => self.finish(cookie, Err(io::Error::from_raw_os_error(libc::EIO))),
        }
        link.inbox.no_payload();
        Poll::Ready(Ok(()))
    }

    fn finish(&mut self, cookie: u64, outcome: io::Result<Bytes>) {
        if let Some(Pending { request, mark, done }) = self.pending.remove(&cookie) {
            self.history.answered(&request, mark, outcome.as_deref().ok());
            self.fruitless = 0;
            let _ = done.send(outcome);
        }
    }

    async fn reconnect(&self) -> io::Result<Stream> {
        let mut why = handshake::late(self.connect_time);
        let attempts = async {
            let mut left = self.connect_time;
            loop {
                match handshake::open(&self.uri, self.connect_time, Duration::ZERO).await {
                    Ok(opened) => break Ok(opened),
                    // Too little time is left for a pause and another try.
                    Err(error) if left <= 2 * RETRY_PAUSE => break Err(error),
                    Err(error) => why = error,
                }
                sleep(RETRY_PAUSE).await;
                left -= RETRY_PAUSE;
            }
        };
        let (mut stream, offer) = within(self.connect_time, attempts).await.ok_or(why)??;
        let grown = Offer { size: offer.size.max(self.offer.size), ..self.offer.clone() };
        let mut same = offer == grown;
        for witness in self.history.witnesses() {
            same = same && Self::recognise(&mut stream, witness).await?;
        }
        if same {
            Ok(stream)
        } else {
            Err(io::Error::other("it came back with a different export"))
        }
    }

    /// Whether the export still holds a block that it was last known to.
    async fn recognise(stream: &mut Stream, witness: Witness) -> io::Result<bool> {
        let (offset, length) = (witness.offset, BLOCK as u32);
        stream
            .send(
                &Request { command: command::READ, offset, length, ..Request::default() }.encode(),
            )
            .await?;
        let (mut header, mut block) = ([0; SimpleReply::LEN], vec![0; BLOCK]);
        stream.io().read_exact(&mut header).await?;
        if SimpleReply::decode(&header)? != (SimpleReply { error: 0, cookie: 0 }) {
            return Ok(false);
        }
        stream.io().read_exact(&mut block).await?;
        Ok(witness.matches(&block))
    }
}
