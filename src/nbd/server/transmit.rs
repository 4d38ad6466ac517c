//! Serves one connection's requests, all in one task.
//!
//! Each turn takes in the requests that have arrived, polls those in flight, and sends the replies
//! that are ready, so system calls and wake-ups are paid for by the batch.

use std::collections::VecDeque;
use std::future::poll_fn;
use std::io;
use std::mem;
use std::pin::pin;
use std::rc::Rc;
use std::task::{Context, Poll, ready};

use bytes::Bytes;
use futures_util::stream::FuturesUnordered;
use futures_util::{FutureExt, StreamExt};
use tokio::io::AsyncWriteExt;
use tokio::task::yield_now;
use tokio::time::timeout;

use super::budget::{Account, Budget};
use super::device::Device;
use super::execute::{Reply, bare_reply, check, execute, memory_for};
use super::session::{Session, Terms};
use super::stall::StallWatch;
use crate::base::MIB;
use crate::nbd::inbox::{Inbox, Payload};
use crate::nbd::outbox::Outbox;
use crate::nbd::stream::Stream;
use crate::nbd::wire::{Request, command};

/// The most requests of one connection between arrival and reply. Linux sends up to 128.
const MAX_OPEN: usize = 256;
/// After receiving this much the task lets the device, and other connections, have the thread.
const BYTES_PER_TURN: u64 = MIB;

/// Serves requests until the client leaves or `shutdown` completes.
///
/// A client that says goodbye has its requests finished. One that just hangs up has them dropped,
/// started or not: it may have sent newer writes elsewhere, which they must not overwrite.
pub async fn transmit<D: Device>(
    session: Session,
    device: Rc<D>,
    budget: Budget,
    shutdown: impl Future<Output = ()>,
) -> io::Result<()> {
    let Session { stream, terms, limits, permit: _permit } = session;
    let (device, structured) = (&*device, terms.structured);
    let mut connection = Connection {
        start: |request, data, price| {
            execute(device, request, data, structured).map(move |reply| (reply, price))
        },
        running: FuturesUnordered::new(),
        stream,
        terms,
        inbox: Inbox::new(),
        input: Input::Header,
        outbox: Outbox::default(),
        unsent: VecDeque::new(),
        account: Account::new(budget),
        slow_sender: StallWatch::new(limits.stall),
        slow_reader: StallWatch::new(limits.stall),
        slow_device: StallWatch::new(limits.outage),
        said_goodbye: false,
        deaf: false,
    };
    let outcome = tokio::select! {
        biased;
        () = pin!(shutdown) => {
            connection.stop_receiving();
            let late = || io::Error::new(io::ErrorKind::TimedOut, "requests outlasted the shutdown");
            timeout(limits.shutdown, connection.run()).await.unwrap_or_else(|_| Err(late()))
        }
        outcome = connection.run() => outcome,
    };
    outcome.or_else(|error| if super::is_hang_up(&error) { Ok(()) } else { Err(error) })
}

/// What the connection waits for next from its input.
enum Input {
    Header,
    /// Memory for a valid request.
    Budget(Request),
    /// The rest of a write, which has been charged this price.
    Payload(Request, u32, Payload),
    /// The rest of a refused request, which then gets its error.
    Refused {
        request: Request,
        error: u32,
        left: usize,
    },
    Ended,
}

enum Turn {
    Again,
    Finished,
}

struct Connection<S, F> {
    /// Makes a request's future, which gives its reply and the price to refund.
    start: S,
    running: FuturesUnordered<F>,
    stream: Stream,
    terms: Terms,
    inbox: Inbox<{ Request::LEN }>,
    input: Input,
    outbox: Outbox,
    /// For each reply in the outbox: where in the output it ends, and its request's price.
    unsent: VecDeque<(u64, u32)>,
    account: Account,
    slow_sender: StallWatch,
    slow_reader: StallWatch,
    slow_device: StallWatch,
    /// A disconnect request has arrived, though perhaps not yet its turn.
    said_goodbye: bool,
    /// Replies can no longer be sent.
    deaf: bool,
}

impl<S, F> Connection<S, F>
where
    S: Fn(Request, Bytes, u32) -> F,
    F: Future<Output = (Option<Reply>, u32)>,
{
    async fn run(&mut self) -> io::Result<()> {
        while let Turn::Again = poll_fn(|cx| self.poll_turn(cx)).await? {
            yield_now().await;
        }
        // TLS takes its leave if there is room to, but nothing is left that is worth waiting for.
        let _ = self.stream.io().shutdown().now_or_never();
        Ok(())
    }

    fn stop_receiving(&mut self) {
        self.account.leave_queue();
        if let Input::Payload(_, price, _) = mem::replace(&mut self.input, Input::Ended) {
            self.account.refund(price);
        }
    }

    fn poll_turn(&mut self, cx: &mut Context<'_>) -> Poll<io::Result<Turn>> {
        if !self.said_goodbye && self.stream.socket().poll_hung_up(cx)? {
            self.expect_goodbye(cx)?;
        }
        let paused = self.poll_requests(cx)?.is_ready();
        while let Poll::Ready(Some((reply, price))) = self.running.poll_next_unpin(cx) {
            self.slow_device.caught_up();
            match reply {
                Some(reply) => self.queue(reply, price),
                // The others that have started are still answered before the connection closes.
                None => {
                    self.account.refund(price);
                    self.stop_receiving();
                }
            }
        }
        let all_sent = self.poll_replies(cx)?.is_ready();
        self.evict_if_stalled(cx, all_sent)?;
        self.make_way_in_outage(cx)?;
        match self.input {
            Input::Ended if self.running.is_empty() && all_sent => Poll::Ready(Ok(Turn::Finished)),
            // With no room, it is a request finishing or a reply leaving that wakes the task.
            _ if paused && self.has_room() => Poll::Ready(Ok(Turn::Again)),
            _ => Poll::Pending,
        }
    }

    /// Whether the connection's own limits let it take in more.
    fn has_room(&self) -> bool {
        match &self.input {
            Input::Header => self.running.len() + self.unsent.len() < MAX_OPEN,
            Input::Budget(request) => self.account.has_room_for(self.price(request)),
            Input::Payload(..) | Input::Refused { .. } => true,
            Input::Ended => false,
        }
    }

    fn price(&self, request: &Request) -> u32 {
        self.account.price(memory_for(request))
    }

    /// Starts requests in order. It is ready when it stops of its own accord, with no wake-up due.
    fn poll_requests(&mut self, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        let enough = self.inbox.received + BYTES_PER_TURN;
        while self.has_room() && self.inbox.received < enough {
            match &mut self.input {
                Input::Header => {
                    let header = ready!(self.inbox.poll_header(cx, &mut self.stream))?;
                    self.input = self.admit(Request::decode(&header)?);
                }
                &mut Input::Budget(request) => {
                    let price = self.price(&request);
                    ready!(self.account.poll_charge(cx, price));
                    if request.payload_len() > 0 {
                        let payload = Payload::new(request.payload_len());
                        self.input = Input::Payload(request, price, payload);
                    } else {
                        self.inbox.no_payload();
                        self.running.push((self.start)(request, Bytes::new(), price));
                        self.input = Input::Header;
                    }
                }
                Input::Payload(_, _, payload) => {
                    ready!(self.inbox.poll_payload(cx, &mut self.stream, payload))?;
                    self.slow_sender.caught_up();
                    if let Input::Payload(request, price, payload) =
                        mem::replace(&mut self.input, Input::Header)
                    {
                        self.running.push((self.start)(request, payload.into_bytes(), price));
                    }
                }
                &mut Input::Refused { request, error, left: 0 } => {
                    self.queue(bare_reply(&request, error, self.terms.structured), 0);
                    self.input = Input::Header;
                }
                Input::Refused { left, .. } => {
                    *left -= ready!(self.inbox.poll_skip(cx, &mut self.stream, *left))?;
                }
                Input::Ended => break,
            }
        }
        Poll::Ready(Ok(()))
    }

    fn admit(&mut self, request: Request) -> Input {
        if request.command == command::DISCONNECT {
            self.said_goodbye = true;
            return Input::Ended;
        }
        match check(&request, &self.terms) {
            Ok(()) => Input::Budget(request),
            Err(error) => Input::Refused { request, error, left: request.payload_len() },
        }
    }

    fn queue(&mut self, reply: Reply, price: u32) {
        self.outbox.push(reply.head, reply.payload);
        self.unsent.push_back((self.outbox.queued, price));
    }

    fn poll_replies(&mut self, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        let mut progress = Poll::Ready(Ok(()));
        if !self.deaf {
            progress = self.outbox.poll_send(cx, &mut self.stream);
        }
        if let Poll::Ready(Err(_)) = progress {
            self.expect_goodbye(cx)?;
            (self.deaf, progress) = (true, Poll::Ready(Ok(())));
        }
        if self.deaf {
            self.outbox.discard();
        }
        let gone = self.unsent.partition_point(|&(end, _)| end <= self.outbox.sent);
        if gone > 0 {
            self.account.refund(self.unsent.drain(..gone).map(|(_, price)| price).sum());
        }
        progress
    }

    /// Fails unless a disconnect request is among what the departed client left behind.
    fn expect_goodbye(&mut self, cx: &mut Context<'_>) -> io::Result<()> {
        let mut next = match &self.input {
            _ if self.said_goodbye => return Ok(()),
            Input::Header => 0,
            Input::Budget(request) => request.payload_len(),
            Input::Payload(_, _, payload) => payload.missing(),
            Input::Refused { left, .. } => *left,
            Input::Ended => return Err(io::ErrorKind::UnexpectedEof.into()),
        };
        let remainder = self.inbox.remainder(cx, &mut self.stream);
        while let Some(header) = remainder.get(next..).and_then(<[u8]>::first_chunk) {
            let request = Request::decode(header)?;
            if request.command == command::DISCONNECT {
                self.said_goodbye = true;
                return Ok(());
            }
            next += Request::LEN + request.payload_len();
        }
        Err(io::ErrorKind::UnexpectedEof.into())
    }

    /// Keeps requests that the device holds up from harming other connections.
    fn make_way_in_outage(&mut self, cx: &mut Context<'_>) -> io::Result<()> {
        if self.running.is_empty() || !self.slow_device.poll_stalled(cx, 0) {
            return Ok(());
        }
        // Linux fails its open requests as it says goodbye. Carried out when the outage ends, they
        // could overwrite what the next mount has written.
        if self.said_goodbye && !self.terms.patience.is_zero() {
            return Err(io::Error::other("the client left while its requests were waiting"));
        }
        if self.account.keeps_others_waiting() {
            self.account.step_aside();
        }
        Ok(())
    }

    /// A client may be as slow as it likes, until it holds memory that others wait for.
    fn evict_if_stalled(&mut self, cx: &mut Context<'_>, all_sent: bool) -> io::Result<()> {
        if all_sent {
            self.slow_reader.caught_up();
        }
        let not_reading = !all_sent && self.slow_reader.poll_stalled(cx, self.outbox.sent);
        let not_sending = matches!(self.input, Input::Payload(..))
            && self.slow_sender.poll_stalled(cx, self.inbox.received);
        if (not_reading || not_sending) && self.account.keeps_others_waiting() {
            let reason = "the client stalled while holding memory that other clients wait for";
            return Err(io::Error::new(io::ErrorKind::TimedOut, reason));
        }
        Ok(())
    }
}
