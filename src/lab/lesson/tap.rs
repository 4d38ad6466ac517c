//! Watches what an array does to its members, and cuts their power at a chosen moment.
//!
//! Each block of the lesson is one byte, repeated. Parity is bytewise, so its blocks are too.

use std::cell::{Cell, RefCell};
use std::ops::Range;
use std::rc::Rc;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use tokio::sync::broadcast;
use tokio::time::{Instant, sleep};

use super::board::Spot;
use super::script::Moment;
use crate::base::{BLOCK, BLOCK64};
use crate::lab::explain::picture::Gauge;
use crate::member::sim::{Power, SimDisk};
use crate::member::{Member, MemberInfo, Op};
use crate::raid::{Plan, Slot};

/// An access in place has to seek, and so lets a burst of writes get ahead of destaging.
const SEEK: Duration = Duration::from_millis(6);
const APPEND: Duration = Duration::from_millis(1);

/// What one access carries.
pub type Blocks = Vec<(Spot, u8)>;

#[derive(Clone, Debug)]
pub enum Event {
    /// From the data area, and when.
    Read(Blocks, Instant),
    /// To the data area.
    Placed(Blocks),
    /// The blocks in it, without the log's own headers.
    Logged(Slot, Vec<u8>),
    /// A write of checksums, marks or a superblock.
    Noted(Slot),
    Flushed(Slot),
    Planned(Arc<Plan>),
    /// A client's request, and its answer.
    AskedToRead(Range<u64>),
    AskedToWrite(Range<u64>, Vec<u8>),
    Returned(Range<u64>, Vec<u8>),
    Acknowledged(Range<u64>),
    Cache(Gauge),
    Failed(Slot),
    Replaced(Slot),
    Rebuilt(Slot),
    Rotted(Spot, u8),
    PowerOff,
    PowerOn,
    /// The engine has emptied its cache and its logs.
    Stopped,
    /// What a client would read from each block, if anything.
    Surveyed(Vec<Option<u8>>),
    /// An outcome or a refusal.
    Said(String),
}

/// Where things lie on each member.
pub struct Areas {
    pub log: Range<u64>,
    pub data: Range<u64>,
}

pub struct Recorder {
    power: Rc<Power>,
    areas: Areas,
    events: RefCell<Vec<(Event, Moment)>>,
    now: Cell<Moment>,
    cut: Cell<Option<Moment>>,
    /// It then leaves out all but changes to the data area.
    quiet: Cell<bool>,
    /// Rises at each cut, after which the engine that was running is not heard again.
    boot: Cell<u32>,
    plans: RefCell<Option<broadcast::Receiver<Arc<Plan>>>>,
}

struct Tap {
    recorder: Rc<Recorder>,
    boot: u32,
    slot: Slot,
    disk: Rc<SimDisk>,
    member: Rc<dyn Member>,
}

impl Recorder {
    pub fn new(power: &Rc<Power>, areas: Areas) -> Rc<Self> {
        let (events, now, cut, quiet, boot, plans) = Default::default();
        Rc::new(Self { power: power.clone(), areas, events, now, cut, quiet, boot, plans })
    }

    pub fn tap(self: &Rc<Self>, slot: Slot, disk: &Rc<SimDisk>) -> Rc<dyn Member> {
        let (recorder, boot) = (self.clone(), self.boot.get());
        Rc::new(Tap { recorder, boot, slot, disk: disk.clone(), member: disk.open() })
    }

    /// The offset of a row on its member.
    pub fn offset_of(&self, row: u64) -> u64 {
        self.areas.data.start + row * BLOCK64
    }

    pub fn follow(&self, plans: broadcast::Receiver<Arc<Plan>>) {
        self.plans.replace(Some(plans));
    }

    pub fn begin(&self, cut: Option<Moment>) {
        self.now.take();
        self.cut.set(cut);
        self.quiet.set(false);
    }

    pub fn take(&self) -> Vec<(Event, Moment)> {
        self.events.take()
    }

    pub fn has_just_powered_on(&self) -> bool {
        matches!(self.events.borrow().last(), Some((Event::PowerOn, _)))
    }

    pub async fn quietly<T>(&self, work: impl Future<Output = T>) -> T {
        let was = self.quiet.replace(true);
        let outcome = work.await;
        self.quiet.set(was);
        outcome
    }

    pub fn record(&self, event: Event) {
        let mut events = self.events.borrow_mut();
        while let Some(plan) = self.plans.borrow_mut().as_mut().and_then(|it| it.try_recv().ok()) {
            events.push((Event::Planned(plan), self.now.get()));
        }
        events.push((event, self.now.get()));
    }

    /// The members keep all that they have been given, which is one of the things a cut may do.
    pub fn cut_power(&self) {
        self.plans.take();
        self.power.cut();
        self.boot.set(self.boot.get() + 1);
    }

    /// Counts an operation that changes a member, unless the power goes first.
    fn change(&self, event: Event) {
        let (now, in_place) = (self.now.get(), matches!(event, Event::Placed(_)));
        if self.quiet.get() && !in_place {
            return;
        }
        let is_due =
            |cut: Moment| now.placed >= cut.placed && (in_place || now.others >= cut.others);
        if self.cut.get().is_some_and(is_due) {
            return self.cut_power();
        }
        self.record(event);
        self.now.set(match in_place {
            true => Moment { placed: now.placed + 1, others: 0 },
            false => Moment { others: now.others + 1, ..now },
        });
        if let Some((_, moment)) = self.events.borrow_mut().last_mut() {
            *moment = self.now.get();
        }
    }
}

impl Tap {
    fn is_heard(&self) -> bool {
        self.boot == self.recorder.boot.get()
    }

    fn change(&self, event: Event) {
        if self.is_heard() {
            self.recorder.change(event);
        }
    }

    /// The blocks of an access that lie on the board, given the value at each offset.
    fn blocks(&self, offset: u64, len: usize, value: impl Fn(u64) -> u8) -> Blocks {
        let data = &self.recorder.areas.data;
        let offsets = (offset..offset + len as u64).step_by(BLOCK).filter(|at| data.contains(at));
        offsets.map(|at| ((self.slot, (at - data.start) / BLOCK64), value(at))).collect()
    }
}

/// The operation takes effect at once, so that the order of events is the order of effects.
fn answered_after<T: 'static>(delay: Duration, operation: Op<T>) -> Op<T> {
    let wait = sleep(delay);
    Box::pin(async {
        wait.await;
        operation.await
    })
}

impl Member for Tap {
    fn info(&self) -> &MemberInfo {
        self.member.info()
    }

    fn read(&self, offset: u64, len: usize) -> Op<Bytes> {
        let blocks = self.blocks(offset, len, |at| self.disk.peek(at, 1)[0]);
        if blocks.is_empty() || !self.is_heard() || self.recorder.quiet.get() {
            return self.member.read(offset, len);
        }
        self.recorder.record(Event::Read(blocks, Instant::now()));
        answered_after(SEEK, self.member.read(offset, len))
    }

    fn write(&self, offset: u64, parts: Vec<Bytes>) -> Op<()> {
        let data = parts.concat();
        let blocks = self.blocks(offset, data.len(), |at| data[(at - offset) as usize]);
        let (event, delay) = if !blocks.is_empty() {
            (Event::Placed(blocks), SEEK)
        } else if self.recorder.areas.log.contains(&offset) {
            let plain = data.chunks(BLOCK).filter(|block| block[1..] == block[..block.len() - 1]);
            (Event::Logged(self.slot, plain.map(|block| block[0]).collect()), APPEND)
        } else {
            (Event::Noted(self.slot), Duration::ZERO)
        };
        self.change(event);
        answered_after(delay, self.member.write(offset, parts))
    }

    /// A write and then a flush are two steps to look at.
    fn write_durably(&self, _: u64, _: &[Bytes]) -> Option<Op<()>> {
        None
    }

    fn flush(&self) -> Op<()> {
        self.change(Event::Flushed(self.slot));
        self.member.flush()
    }

    /// A member may keep what is discarded, and these do.
    fn discard(&self, _: u64, _: u64) -> Op<()> {
        Box::pin(std::future::ready(Ok(())))
    }
}
