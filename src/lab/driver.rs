//! Puts a load on a target and measures it, in real or in virtual time.
//!
//! The load runs without a break from [`Driver::start`] to [`Driver::stop`]. Each call of
//! [`Driver::measure`] covers the time since the last one ended, so a warm-up is a measurement
//! that is thrown away.

use std::cell::{Cell, RefCell};
use std::iter::repeat_n;
use std::rc::Rc;
use std::time::Duration;

use anyhow::{Error, Result, anyhow};
use futures_util::future::{Either, select};
use tokio::sync::{Notify, oneshot};
use tokio::task::{JoinHandle, spawn_local};

use super::measurement::{Measurement, Tally, Window};
use super::trace::Trace;
use super::workload::{
    Arrivals, Generator, Load, MAX_CONCURRENCY, Replay, Request, Stream, Workload,
};
use crate::base::GIB;

/// An open load holds requests back once this many bytes are in flight.
const MAX_BYTES_IN_FLIGHT: u64 = GIB;

/// What a load runs on: an array, or one member.
pub trait Target: 'static {
    fn size(&self) -> u64;

    /// Offsets and lengths must be multiples of this.
    fn grain(&self) -> u64;

    fn perform(&self, request: Request) -> impl Future<Output = Result<()>>;
}

/// Times count from any fixed moment.
pub trait Clock: 'static {
    fn now(&self) -> Duration;

    fn sleep_until(&self, time: Duration) -> impl Future<Output = ()>;
}

/// Real time. It sleeps to the millisecond, so an open load arrives in bursts that far apart.
pub struct WallClock(tokio::time::Instant);

impl WallClock {
    pub fn start() -> Self {
        Self(tokio::time::Instant::now())
    }
}

impl Clock for WallClock {
    fn now(&self) -> Duration {
        self.0.elapsed()
    }

    async fn sleep_until(&self, time: Duration) {
        tokio::time::sleep_until(self.0 + time).await;
    }
}

pub struct Driver {
    state: Rc<State>,
    task: JoinHandle<()>,
}

/// Says when a measurement is long enough, and where it goes.
type Watcher = (Box<dyn FnMut(&Tally) -> bool>, oneshot::Sender<Measurement>);

struct State {
    window: RefCell<Window>,
    watcher: RefCell<Option<Watcher>>,
    failure: RefCell<Option<Error>>,
    stopping: Cell<bool>,
    stopped: Notify,
    finished: Cell<bool>,
}

struct Run<T, C> {
    target: Rc<T>,
    clock: C,
    state: Rc<State>,
    /// The requests and bytes that an open load or a trace has in flight.
    in_flight: Cell<(usize, u64)>,
    completed: Notify,
}

impl Driver {
    /// Starts the load on the current local runtime.
    pub fn start<T: Target, C: Clock>(target: Rc<T>, clock: C, load: &Load) -> Result<Self> {
        load.check().map_err(Error::msg)?;
        let state = Rc::new(State {
            window: Window::open(clock.now()).into(),
            watcher: None.into(),
            failure: None.into(),
            stopping: false.into(),
            stopped: Notify::new(),
            finished: false.into(),
        });
        let (in_flight, completed) = Default::default();
        let run = Rc::new(Run { target, clock, state: state.clone(), in_flight, completed });
        let source = match load {
            Load::Synthetic(workload) => {
                let generator = Generator::new(workload, run.target.size(), run.target.grain());
                Either::Left(run.clone().generate(generator.map_err(Error::msg)?, workload.clone()))
            }
            Load::Trace(replay) => {
                Either::Right(run.clone().replay(Trace::open(&replay.source)?, replay.clone()))
            }
        };
        let task = spawn_local(async move {
            source.await;
            run.wait_for_room(1).await;
            run.state.finished.set(true);
            run.state.watcher.take();
        });
        Ok(Self { state, task })
    }

    /// Measures until `enough`, which is asked as each request completes, or the trace's end.
    pub async fn measure(
        &self,
        enough: impl FnMut(&Tally) -> bool + 'static,
    ) -> Result<Measurement> {
        if !self.state.finished.get() {
            let (sender, receiver) = oneshot::channel();
            self.state.watcher.replace(Some((Box::new(enough), sender)));
            if let Ok(measurement) = receiver.await {
                return Ok(measurement);
            }
        }
        match self.state.failure.take() {
            Some(error) => Err(error),
            None => Ok(self.state.window.replace(Window::open(Duration::ZERO)).close()),
        }
    }

    /// Sends no more requests, and waits for those in flight.
    pub async fn stop(mut self) {
        self.state.stop();
        if let Err(error) = (&mut self.task).await
            && let Ok(panic) = error.try_into_panic()
        {
            std::panic::resume_unwind(panic);
        }
    }
}

impl Drop for Driver {
    fn drop(&mut self) {
        self.state.stop();
    }
}

impl State {
    fn stop(&self) {
        self.stopping.set(true);
        self.stopped.notify_waiters();
    }

    fn fail(&self, error: Error) {
        self.failure.borrow_mut().get_or_insert(error);
        self.stop();
    }

    fn record(&self, request: &Request, due: Duration, now: Duration) {
        let mut window = self.window.borrow_mut();
        window.record(request, due, now);
        let watcher = self.watcher.borrow_mut().take_if(|(enough, _)| enough(&window.tally));
        if let Some((_, sender)) = watcher {
            let _ = sender.send(std::mem::replace(&mut *window, Window::open(now)).close());
        }
    }
}

impl<T: Target, C: Clock> Run<T, C> {
    async fn generate(self: Rc<Self>, generator: Generator, workload: Workload) {
        let mut streams = generator.streams();
        if let Arrivals::Closed { concurrency, .. } = workload.arrivals {
            let shared = streams.flat_map(|it| repeat_n(Rc::new(RefCell::new(it)), workload.depth));
            let start = |stream| spawn_local(self.clone().client(stream));
            for client in shared.take(concurrency).map(start).collect::<Vec<_>>() {
                if let Err(error) = client.await {
                    self.state.fail(anyhow!("a client of the load failed: {error}"));
                }
            }
        } else if let Some(mut stream) = streams.next() {
            let mut due = self.clock.now();
            while !self.state.stopping.get() {
                due += stream.pause();
                let flush_first = stream.flush_follows();
                self.send_at(due, stream.request(), flush_first).await;
            }
        }
    }

    async fn client(self: Rc<Self>, stream: Rc<RefCell<Stream>>) {
        while !self.state.stopping.get() {
            let pause = stream.borrow_mut().pause();
            if !pause.is_zero() {
                self.sleep_until(self.clock.now() + pause).await;
            }
            let request = stream.borrow_mut().request();
            let flush_follows = stream.borrow().flush_follows();
            self.perform(request, self.clock.now()).await;
            if flush_follows {
                self.perform(Request::FLUSH, self.clock.now()).await;
            }
        }
    }

    async fn replay(self: Rc<Self>, trace: Trace, replay: Replay) {
        let start = self.clock.now();
        for record in trace {
            let record = match record {
                Ok(_) if self.state.stopping.get() => return,
                Ok(record) => record,
                Err(error) => return self.state.fail(error),
            };
            let request = record.fit(self.target.size(), self.target.grain());
            match (replay.concurrency, record.time) {
                (None, Some(time)) => {
                    let due = start + time.div_f64(replay.speed);
                    self.send_at(due, request, record.flush_first).await
                }
                (concurrency, _) => {
                    self.wait_for_room(concurrency.unwrap_or(1)).await;
                    self.send(self.clock.now(), request, record.flush_first);
                }
            }
        }
    }

    /// Sleeps, unless the load is stopped first.
    async fn sleep_until(&self, time: Duration) {
        if time > self.clock.now() && !self.state.stopping.get() {
            let (sleep, stopped) = (self.clock.sleep_until(time), self.state.stopped.notified());
            select(std::pin::pin!(sleep), std::pin::pin!(stopped)).await;
        }
    }

    async fn send_at(self: &Rc<Self>, due: Duration, request: Request, flush_first: bool) {
        self.sleep_until(due).await;
        if self.wait_for_room(MAX_CONCURRENCY).await {
            self.state.window.borrow_mut().overloaded = true;
        }
        self.send(due, request, flush_first);
    }

    /// Waits until fewer than `limit` requests are in flight, and says whether it had to.
    async fn wait_for_room(&self, limit: usize) -> bool {
        let mut waited = false;
        while let (requests, bytes) = self.in_flight.get()
            && (requests >= limit || bytes >= MAX_BYTES_IN_FLIGHT)
        {
            self.completed.notified().await;
            waited = true;
        }
        waited
    }

    fn send(self: &Rc<Self>, due: Duration, request: Request, flush_first: bool) {
        self.in_flight.update(|(requests, bytes)| (requests + 1, bytes + request.length));
        let run = self.clone();
        spawn_local(async move {
            if flush_first {
                run.perform(Request::FLUSH, due).await;
            }
            run.perform(request, due).await;
            run.in_flight.update(|(requests, bytes)| (requests - 1, bytes - request.length));
            run.completed.notify_waiters();
        });
    }

    async fn perform(&self, request: Request, due: Duration) {
        if self.state.stopping.get() {
            return;
        }
        match self.target.perform(request).await {
            Ok(()) => self.state.record(&request, due, self.clock.now()),
            Err(error) => self.state.fail(error),
        }
        // A target that answers from memory would otherwise keep the thread for ever.
        tokio::task::coop::consume_budget().await;
    }
}
