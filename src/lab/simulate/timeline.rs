//! Virtual time, in nanoseconds.
//!
//! Tokio's paused clock counts milliseconds, which is too coarse for disks. So events wait in a
//! queue of our own, and the next one fires only when the runtime has nothing left to run. Before
//! an event in a later millisecond fires, tokio's clock is let run up to that millisecond, so
//! that the engine's timers fire in their proper order.

use std::cell::{Cell, RefCell};
use std::cmp::Ordering;
use std::collections::BinaryHeap;
use std::pin::pin;
use std::rc::Rc;
use std::sync::Arc;
use std::time::Duration;

use futures_util::future::select;
use tokio::runtime::{Builder, LocalOptions};
use tokio::sync::{Notify, oneshot};
use tokio::task::spawn_local;
use tokio::time::Instant;

use crate::lab::driver::Clock;

const MILLISECOND: u64 = 1_000_000;

#[derive(Clone)]
pub struct Timeline(Rc<Queue>);

struct Queue {
    origin: Instant,
    /// The time of the latest event that fired.
    fired: Cell<u64>,
    events: RefCell<BinaryHeap<Event>>,
    count: Cell<u64>,
    added: Notify,
}

struct Event {
    /// Its time, then the order in which it was added.
    rank: (u64, u64),
    action: Box<dyn FnOnce()>,
}

impl Ord for Event {
    fn cmp(&self, other: &Self) -> Ordering {
        other.rank.cmp(&self.rank)
    }
}

impl PartialOrd for Event {
    fn partial_cmp(&self, other: &Self) -> Option<Ordering> {
        Some(self.cmp(other))
    }
}

impl PartialEq for Event {
    fn eq(&self, other: &Self) -> bool {
        self.rank == other.rank
    }
}

impl Eq for Event {}

/// Runs `body` on a runtime of its own, where time passes only while every task waits.
pub fn in_virtual_time<T: 'static>(body: impl AsyncFnOnce(Timeline) -> T + 'static) -> T {
    let idle = Arc::new(Notify::new());
    let parking = idle.clone();
    let runtime = Builder::new_current_thread()
        .enable_time()
        .start_paused(true)
        .on_thread_park(move || parking.notify_waiters())
        .build_local(LocalOptions::default())
        .expect("a runtime without I/O needs nothing of the system");
    runtime.block_on(async {
        let (fired, events, count, added) = Default::default();
        let timeline =
            Timeline(Rc::new(Queue { origin: Instant::now(), fired, events, count, added }));
        spawn_local(timeline.clone().fire_events(idle));
        // As a task, because the runtime counts as idle even when its main future is ready.
        let inner = timeline.clone();
        let outcome = spawn_local(async move { body(inner).await }).await;
        // Events hold disks, which hold the timeline.
        timeline.0.events.take();
        outcome.unwrap_or_else(|error| std::panic::resume_unwind(error.into_panic()))
    })
}

impl Timeline {
    pub fn nanoseconds(&self) -> u64 {
        self.0.fired.get().max(self.coarse())
    }

    fn coarse(&self) -> u64 {
        self.0.origin.elapsed().as_nanos() as u64
    }

    /// Runs `action` at a time, in nanoseconds.
    pub fn at(&self, time: u64, action: impl FnOnce() + 'static) {
        let rank = (time, self.0.count.replace(self.0.count.get() + 1));
        self.0.events.borrow_mut().push(Event { rank, action: Box::new(action) });
        self.0.added.notify_waiters();
    }

    async fn fire_events(self, idle: Arc<Notify>) {
        let queue = &self.0;
        loop {
            idle.notified().await;
            let next = queue.events.borrow().peek().map(|event| event.rank.0);
            let Some(time) = next else {
                queue.added.notified().await;
                continue;
            };
            let millisecond = time / MILLISECOND * MILLISECOND;
            if millisecond > self.coarse() {
                let sleep =
                    tokio::time::sleep_until(queue.origin + Duration::from_nanos(millisecond));
                select(pin!(sleep), pin!(queue.added.notified())).await;
                continue;
            }
            queue.fired.set(queue.fired.get().max(time));
            let event = queue.events.borrow_mut().pop();
            event.into_iter().for_each(|event| (event.action)());
        }
    }
}

impl Clock for Timeline {
    fn now(&self) -> Duration {
        Duration::from_nanos(self.nanoseconds())
    }

    async fn sleep_until(&self, time: Duration) {
        let (sender, woken) = oneshot::channel();
        // Far beyond any run, yet within what both clocks can count.
        self.at(time.as_nanos().min(1 << 62) as u64, move || _ = sender.send(()));
        let _ = woken.await;
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn events_and_tokios_timers_fire_in_one_order() {
        let times = in_virtual_time(async |timeline| {
            let times = Rc::new(RefCell::new(Vec::new()));
            let sleeper = |coarse_ms: u64, fine_ns: u64| {
                let (timeline, times) = (timeline.clone(), times.clone());
                spawn_local(async move {
                    tokio::time::sleep(Duration::from_millis(coarse_ms)).await;
                    timeline.sleep_until(timeline.now() + Duration::from_nanos(fine_ns)).await;
                    times.borrow_mut().push(timeline.nanoseconds());
                })
            };
            for task in [sleeper(0, 9_000_001), sleeper(3, 7), sleeper(0, 250), sleeper(60_000, 0)]
            {
                task.await.unwrap();
            }
            times.take()
        });
        assert_eq!(times, [250, 3_000_007, 9_000_001, 60_000_000_000]);
    }
}
