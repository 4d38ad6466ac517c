//! Carries a connection's requests from a worker's thread to its array's, and the answers back.
//!
//! Requests cross in batches, one for each turn of the connection, and start in the order of their
//! arrival. Those of a client that has hung up never start: it may have sent newer writes to the
//! same place on another connection.

use std::cell::RefCell;
use std::future::poll_fn;
use std::io;
use std::os::fd::OwnedFd;
use std::pin::pin;
use std::rc::Rc;
use std::task::Poll;

use bytes::Bytes;
use futures_util::StreamExt;
use futures_util::stream::FuturesUnordered;
use rustix::event::{PollFd, PollFlags, Timespec, poll};
use tokio::sync::{mpsc, oneshot};
use tokio::task::yield_now;

use crate::nbd::{self, Budget, Device, DeviceError, Extent, Session, Zeroing};

enum Request {
    Read(u64, usize),
    Write(u64, Bytes, bool),
    Flush,
    Zero(u64, u64, Zeroing),
    Trim(u64, u64, bool),
    Prefetch(u64, u64),
    Extents(u64, u64),
}

/// Whichever part the request asked for.
#[derive(Default)]
struct Answer {
    data: Vec<Bytes>,
    extents: Vec<Extent>,
}

type Outcome = Result<Answer, DeviceError>;
/// The connection's own limits bound how many of these are under way.
type Batch = Vec<(Request, oneshot::Sender<Outcome>)>;

/// The two ends of one connection's link. `socket` is a duplicate of the connection's.
pub fn link(socket: OwnedFd) -> (Near, Far) {
    let (sender, batches) = mpsc::unbounded_channel();
    let (ask, question) = oneshot::channel();
    (Near { batches: sender, question }, Far { batches, socket, ask: Some(ask) })
}

/// The end by the socket.
pub struct Near {
    batches: mpsc::UnboundedSender<Batch>,
    /// The far end has seen the client leave, and asks whether its requests still count.
    question: oneshot::Receiver<oneshot::Sender<()>>,
}

impl Near {
    pub async fn transmit(
        self,
        session: Session,
        budget: Budget,
        shutdown: impl Future<Output = ()>,
    ) -> io::Result<()> {
        let collector = Rc::new(Collector::default());
        self.carry(&collector, nbd::transmit(session, collector.clone(), budget, shutdown)).await
    }

    async fn carry<T>(self, collector: &Collector, connection: impl Future<Output = T>) -> T {
        let mut connection = pin!(connection);
        let turns = poll_fn(|cx| {
            let progress = connection.as_mut().poll(cx);
            if progress.is_pending() && !collector.0.borrow().is_empty() {
                let _ = self.batches.send(collector.0.take());
            }
            progress
        });
        let vouch = async {
            if let Ok(answer) = self.question.await {
                // This lets the runtime look at the socket, and the connection take its turn. It
                // ends there unless the client said goodbye.
                yield_now().await;
                yield_now().await;
                let _ = answer.send(());
            }
            std::future::pending().await
        };
        tokio::select! {
            biased;
            outcome = turns => outcome,
            never = vouch => never,
        }
    }
}

/// The device that the connection sees.
#[derive(Default)]
struct Collector(RefCell<Batch>);

impl Collector {
    async fn ask(&self, request: Request) -> Outcome {
        let (reply, outcome) = oneshot::channel();
        self.0.borrow_mut().push((request, reply));
        outcome.await.unwrap_or(Err(DeviceError::Stopped))
    }
}

impl Device for Collector {
    async fn read(&self, offset: u64, len: usize) -> Result<Vec<Bytes>, DeviceError> {
        Ok(self.ask(Request::Read(offset, len)).await?.data)
    }

    async fn write(&self, offset: u64, data: Bytes, fua: bool) -> Result<(), DeviceError> {
        self.ask(Request::Write(offset, data, fua)).await.map(drop)
    }

    async fn flush(&self) -> Result<(), DeviceError> {
        self.ask(Request::Flush).await.map(drop)
    }

    async fn zero(&self, offset: u64, len: u64, how: Zeroing) -> Result<(), DeviceError> {
        self.ask(Request::Zero(offset, len, how)).await.map(drop)
    }

    async fn trim(&self, offset: u64, len: u64, fua: bool) -> Result<(), DeviceError> {
        self.ask(Request::Trim(offset, len, fua)).await.map(drop)
    }

    async fn prefetch(&self, offset: u64, len: u64) -> Result<(), DeviceError> {
        self.ask(Request::Prefetch(offset, len)).await.map(drop)
    }

    async fn extents(&self, offset: u64, len: u64) -> Result<Vec<Extent>, DeviceError> {
        Ok(self.ask(Request::Extents(offset, len)).await?.extents)
    }
}

/// The end by the array.
pub struct Far {
    batches: mpsc::UnboundedReceiver<Batch>,
    socket: OwnedFd,
    /// Spent once the near end has vouched for a client that left.
    ask: Option<oneshot::Sender<oneshot::Sender<()>>>,
}

impl Far {
    /// Carries out requests until the near end is gone, and then drops whatever is left.
    pub async fn serve(mut self, device: &impl Device) {
        let mut running = FuturesUnordered::new();
        let mut finished = Vec::new();
        loop {
            let next = poll_fn(|cx| {
                if self.batches.is_closed() {
                    return Poll::Ready(None);
                }
                while let Poll::Ready(Some(done)) = running.poll_next_unpin(cx) {
                    finished.push(done);
                }
                // Sent together, so that the worker wakes to many.
                for (reply, outcome) in finished.drain(..) {
                    let _ = oneshot::Sender::send(reply, outcome);
                }
                self.batches.poll_recv(cx)
            });
            let Some(batch) = next.await else { return };
            if batch.iter().any(|(request, _)| request.changes_data()) && !self.still_wanted().await
            {
                return;
            }
            for (request, reply) in batch {
                running.push(async move { (reply, request.run(device).await) });
            }
        }
    }

    /// The worker may not have run since the client left, so ask the socket itself.
    async fn still_wanted(&mut self) -> bool {
        let mut socket = [PollFd::new(&self.socket, PollFlags::RDHUP)];
        let has_left = |_: &mut _| poll(&mut socket, Some(&Timespec::default())) != Ok(0);
        let Some(ask) = self.ask.take_if(has_left) else { return true };
        let (answer, vouched) = oneshot::channel();
        ask.send(answer).is_ok() && vouched.await.is_ok()
    }
}

impl Request {
    fn changes_data(&self) -> bool {
        matches!(self, Self::Write(..) | Self::Zero(..) | Self::Trim(..))
    }

    async fn run(self, device: &impl Device) -> Outcome {
        let mut answer = Answer::default();
        match self {
            Self::Read(offset, len) => answer.data = device.read(offset, len).await?,
            Self::Write(offset, data, fua) => device.write(offset, data, fua).await?,
            Self::Flush => device.flush().await?,
            Self::Zero(offset, len, how) => device.zero(offset, len, how).await?,
            Self::Trim(offset, len, fua) => device.trim(offset, len, fua).await?,
            Self::Prefetch(offset, len) => device.prefetch(offset, len).await?,
            Self::Extents(offset, len) => answer.extents = device.extents(offset, len).await?,
        }
        Ok(answer)
    }
}

#[cfg(test)]
mod tests {
    use std::os::unix::net::UnixStream;

    use futures_util::FutureExt;
    use futures_util::future::join_all;

    use super::*;

    /// Sends three writes across a link whose client has left or not. Its connection then either
    /// ends, as after a hang-up, or stays. Returns the offsets of the writes that started.
    async fn started(client_left: bool, connection_ends: bool) -> Vec<u64> {
        let (socket, client) = UnixStream::pair().unwrap();
        let _client = (!client_left).then_some(client);
        let (near, far) = link(socket.into());
        let (collector, array) = (Collector::default(), Collector::default());
        let writes = join_all([3, 1, 2].map(|offset| collector.write(offset, Bytes::new(), false)));
        let mut near = Box::pin(near.carry(&collector, writes));
        let mut far = pin!(far.serve(&array));
        assert!((&mut near).now_or_never().is_none());
        // The array's thread gets to the batch before the worker has looked at the socket again.
        assert!((&mut far).now_or_never().is_none());
        if connection_ends {
            drop(near);
            far.await;
        } else {
            for _ in 0..4 {
                assert!(
                    (&mut near).now_or_never().is_none() && (&mut far).now_or_never().is_none()
                );
            }
        }
        let offset =
            |(request, _)| if let Request::Write(offset, ..) = request { offset } else { 0 };
        array.0.take().into_iter().map(offset).collect()
    }

    #[tokio::test]
    async fn requests_start_in_the_order_of_their_arrival() {
        assert_eq!(started(false, false).await, [3, 1, 2]);
    }

    #[tokio::test]
    async fn writes_of_a_client_that_hung_up_never_start() {
        assert_eq!(started(true, true).await, [0; 0]);
    }

    #[tokio::test]
    async fn writes_of_a_client_that_said_goodbye_are_carried_out() {
        assert_eq!(started(true, false).await, [3, 1, 2]);
    }
}
