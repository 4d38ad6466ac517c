//! Times a small share of each member's reads and writes, to learn how fast the members are.

use std::cell::{Cell, RefCell};
use std::collections::VecDeque;
use std::io;
use std::rc::{Rc, Weak};
use std::time::Instant;

use bytes::Bytes;

use crate::lab::simulate::nominal_cost;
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
pub struct Stopwatches {
    members: Rc<RefCell<Vec<Weak<Timed>>>>,
    /// The nominal cost to the processor of all commands so far.
    work: Rc<Cell<f64>>,
}

impl Stopwatches {
    /// The same member, with its I/O timed. Members of one physical disk share a stopwatch, since
    /// they wait for each other.
    pub fn watch(&self, member: Rc<dyn Member>) -> Rc<dyn Member> {
        let disks = &member.info().hardware.disks;
        let shares = |other: &Rc<Timed>| !disks.is_empty() && other.info().hardware.disks == *disks;
        let neighbour = self.among(|_| true).into_iter().find(shares);
        let stopwatch = neighbour.map(|other| other.stopwatch.clone()).unwrap_or_default();
        let timed = Rc::new(Timed { member, stopwatch, all: self.clone() });
        let mut members = self.members.borrow_mut();
        members.retain(|other| other.strong_count() > 0);
        members.push(Rc::downgrade(&timed));
        timed
    }

    fn among(&self, wanted: impl Fn(&str) -> bool) -> Vec<Rc<Timed>> {
        let members = self.members.borrow();
        members.iter().filter_map(Weak::upgrade).filter(|it| wanted(&it.info().path)).collect()
    }

    pub(super) fn work(&self) -> f64 {
        self.work.get()
    }

    /// The size of the smallest of the members whose paths are `wanted`.
    pub(super) fn smallest(&self, wanted: impl Fn(&str) -> bool) -> u64 {
        self.among(wanted).iter().map(|member| member.info().size).min().unwrap_or(0)
    }

    /// Takes what has been timed on the members whose paths are `wanted`.
    pub(super) fn collect(&self, wanted: impl Fn(&str) -> bool) -> Vec<Timing> {
        let take = |member: &Rc<Timed>| {
            member.stopwatch.issued.set(0);
            std::mem::take(&mut member.stopwatch.state.borrow_mut().kept)
        };
        self.among(wanted).iter().flat_map(take).collect()
    }

    /// The member at a path, untimed, and the stopwatch of its disk.
    pub(super) fn behind(&self, path: &str) -> Option<(Rc<dyn Member>, Rc<Stopwatch>)> {
        self.among(|it| it == path).pop().map(|it| (it.member.clone(), it.stopwatch.clone()))
    }
}

#[derive(Default)]
pub(super) struct Stopwatch {
    issued: Cell<u32>,
    /// It is kept for a rotating disk only.
    last_write: Cell<Option<Instant>>,
    state: RefCell<State>,
}

impl Stopwatch {
    /// Changes with every command.
    pub fn issued(&self) -> u32 {
        self.issued.get()
    }

    pub fn since_write(&self) -> f64 {
        self.last_write.get().map_or(f64::INFINITY, |then| then.elapsed().as_secs_f64())
    }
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
    all: Stopwatches,
}

impl Timed {
    fn time<T: 'static>(
        &self,
        direction: Direction,
        offset: u64,
        length: u64,
        start: impl FnOnce() -> Op<T>,
    ) -> Op<T> {
        self.all.work.update(|work| work + nominal_cost(length));
        if direction == Direction::Write && self.info().rotational {
            self.stopwatch.last_write.set(Some(Instant::now()));
        }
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
                    since_write: stopwatch.since_write(),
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
        Some(self.all.watch(self.member.enlarged()?))
    }
}
