//! Times a small share of each member's reads and writes, to learn how fast the members are.

use std::cell::{Cell, RefCell};
use std::collections::VecDeque;
use std::io;
use std::rc::{Rc, Weak};
use std::time::Instant;

use bytes::Bytes;

use crate::member::{Member, MemberInfo, Op};
use crate::model::disk::Direction;
use crate::model::speed::Timing;

/// After each collection a member's first commands are all timed, and then a burst in each period.
const FIRST: u32 = 256;
const PERIOD: u32 = 8192;
const BURST: u32 = 128;
/// The start of a burst does not know what is already in flight, so it is not kept.
const RUN_UP: u32 = 32;
const MOST_KEPT: usize = 512;

/// The stopwatches of one array's members.
#[derive(Clone, Default)]
pub struct Stopwatches(Rc<RefCell<Vec<Weak<Stopwatch>>>>);

impl Stopwatches {
    /// The same member, with its I/O timed.
    pub fn watch(&self, member: Rc<dyn Member>) -> Rc<dyn Member> {
        let (path, issued, state) = (member.info().path.clone(), Cell::new(0), RefCell::default());
        let stopwatch = Rc::new(Stopwatch { path, size: member.info().size, issued, state });
        let mut all = self.0.borrow_mut();
        all.retain(|other| other.strong_count() > 0);
        all.push(Rc::downgrade(&stopwatch));
        Rc::new(Timed { member, stopwatch })
    }

    /// The size of the smallest of the members whose paths are `wanted`.
    pub(super) fn smallest(&self, wanted: impl Fn(&str) -> bool) -> u64 {
        let all = self.0.borrow();
        all.iter()
            .filter_map(Weak::upgrade)
            .filter(|at| wanted(&at.path))
            .map(|at| at.size)
            .min()
            .unwrap_or(0)
    }

    /// Takes what has been timed on the members whose paths are `wanted`.
    pub(super) fn collect(&self, wanted: impl Fn(&str) -> bool) -> Vec<Timing> {
        let all = self.0.borrow();
        let take = |stopwatch: Rc<Stopwatch>| {
            stopwatch.issued.set(0);
            std::mem::take(&mut stopwatch.state.borrow_mut().kept)
        };
        all.iter().filter_map(Weak::upgrade).filter(|at| wanted(&at.path)).flat_map(take).collect()
    }
}

struct Stopwatch {
    path: String,
    size: u64,
    issued: Cell<u32>,
    state: RefCell<State>,
}

#[derive(Default)]
struct State {
    depth: u32,
    bytes_in_flight: u64,
    /// When and where the last timed command ended.
    previous: Option<(Instant, u64)>,
    kept: VecDeque<Timing>,
}

struct Timed {
    member: Rc<dyn Member>,
    stopwatch: Rc<Stopwatch>,
}

impl Timed {
    fn time<T: 'static>(
        &self,
        direction: Direction,
        offset: u64,
        length: u64,
        start: impl FnOnce() -> Op<T>,
    ) -> Op<T> {
        let serial = self.stopwatch.issued.replace(self.stopwatch.issued.get().wrapping_add(1));
        if serial >= FIRST && serial % PERIOD >= BURST {
            return start();
        }
        let (stopwatch, began, op) = (self.stopwatch.clone(), Instant::now(), start());
        let (depth, bytes_in_flight) = {
            let mut state = stopwatch.state.borrow_mut();
            state.depth += 1;
            state.bytes_in_flight += length;
            (state.depth, state.bytes_in_flight)
        };
        // The caller may await other operations first, so a task of its own sees when this ends.
        let task = tokio::task::spawn_local(async move {
            let outcome = op.await;
            let (now, mut state) = (Instant::now(), stopwatch.state.borrow_mut());
            state.depth -= 1;
            state.bytes_in_flight -= length;
            if let Some((then, previous_end)) = state.previous.replace((now, offset + length))
                && outcome.is_ok()
                && serial % PERIOD >= RUN_UP
            {
                if state.kept.len() == MOST_KEPT {
                    state.kept.pop_front();
                }
                let [latency, since_previous] =
                    [began, then].map(|from| (now - from).as_secs_f64());
                state.kept.push_back(Timing {
                    direction,
                    offset,
                    length,
                    latency,
                    depth,
                    bytes_in_flight,
                    previous_end,
                    since_previous,
                });
            }
            outcome
        });
        Box::pin(async move { task.await.map_err(io::Error::other)? })
    }
}

impl Member for Timed {
    fn info(&self) -> &MemberInfo {
        self.member.info()
    }

    fn read(&self, offset: u64, len: usize) -> Op<Bytes> {
        self.time(Direction::Read, offset, len as u64, || self.member.read(offset, len))
    }

    fn write(&self, offset: u64, parts: Vec<Bytes>) -> Op<()> {
        let length = parts.iter().map(|part| part.len() as u64).sum();
        self.time(Direction::Write, offset, length, || self.member.write(offset, parts))
    }

    fn write_durably(&self, offset: u64, parts: &[Bytes]) -> Option<Op<()>> {
        self.member.write_durably(offset, parts)
    }

    fn flush(&self) -> Op<()> {
        self.member.flush()
    }

    fn discard(&self, offset: u64, len: u64) -> Op<()> {
        self.member.discard(offset, len)
    }

    fn verify(&self) -> io::Result<()> {
        self.member.verify()
    }

    fn enlarged(&self) -> Option<Rc<dyn Member>> {
        Some(Rc::new(Self { member: self.member.enlarged()?, stopwatch: self.stopwatch.clone() }))
    }
}
