//! Logs: both rings, the work that they still describe, and the settle that lets them forget it.
//!
//! - A record is appended only where there is room, and only while the logs are open.
//! - A batch never overlaps an unsettled direct write, and a direct write overlaps nothing that is
//!   unsettled. Recovery can therefore treat the two kinds apart, and in either order.
//! - Space is reused only once the superblocks say that recovery starts past it.
//! - One settle runs at a time, and none while the logs or the table change their place.

mod restart;
mod settle;
mod unsettled;

use std::cell::Cell;
use std::ops::Range;
use std::rc::Rc;
use std::time::Duration;

use bytes::Bytes;
use tokio::sync::Mutex;

use self::unsettled::Unsettled;
pub use self::unsettled::{Ticket, Work};
use super::checksums::Checksums;
use super::error::IoError;
use super::members::{Members, Replicas};
use crate::base::position::{Address, LogPosition};
use crate::base::task::Signal;
use crate::format::frame::{Batch, LogId, Record};
use crate::log::{Receipt, Ring};
use crate::raid::Spans;

/// How long a record waits for another before a flush that seeks, and how often.
const LINGER: Duration = Duration::from_millis(2);
const LONGEST_LINGER: u32 = 8;

/// A record that changes nothing.
const MARK: Record = Record::Void { address: Address::ZERO, length: 0 };

/// What the data log takes.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum LogState {
    Open,
    /// It is to be emptied, so fewer blocks may come than are destaged.
    WindingDown,
    /// Nothing, until it starts afresh.
    Closed,
    /// Nothing: its last journal device has failed. What it held is safe once it is destaged.
    Lost,
}

/// How full the data log is, for whoever holds its blocks and so can empty it.
#[derive(Clone, Copy, Debug)]
pub struct LogUse {
    pub state: LogState,
    pub capacity: u64,
    pub tail: LogPosition,
    pub head: LogPosition,
    pub first_held: Option<LogPosition>,
    /// Somebody waits for every block before this to be destaged.
    pub wanted_before: LogPosition,
}

pub struct Logs {
    members: Rc<Members>,
    checksums: Rc<Checksums>,
    stripe: Rc<Ring>,
    data: Rc<Ring>,
    /// Never `Lost`, which follows from the members.
    state: Cell<LogState>,
    /// Whether the data log's ring is on journal devices.
    journaled: Cell<bool>,
    wanted_before: Cell<LogPosition>,
    /// Fires when the data log's frames, its state or what is wanted of it change.
    changed: Rc<Signal>,
    restarting: Mutex<()>,
    unsettled: Unsettled,
    /// The end of the latest direct write's record, and how far the log says durably that direct
    /// writes have landed.
    direct_to: Cell<LogPosition>,
    landed_to: Cell<LogPosition>,
    landing: Mutex<()>,
    /// What `direct_to` was at the latest flush.
    flushed_directs_to: Cell<LogPosition>,
    settling: Mutex<()>,
    /// How many settles have started, and the number of the last to finish.
    settles: Cell<(u64, u64)>,
    /// The next settle lets no intent mark linger.
    clear_marks: Cell<bool>,
}

impl Logs {
    /// The logs where the record puts them, holding these positions: the stripe log's, then the
    /// data log's.
    pub fn new(
        members: &Rc<Members>,
        checksums: &Rc<Checksums>,
        held: [Range<LogPosition>; 2],
    ) -> Rc<Self> {
        let (record, changed) = (members.record(), Rc::<Signal>::default());
        let ([stripe, data], [in_stripe, in_data]) = (Replicas::logs(members, &record), held);
        let id = |epoch| LogId { array: record.uuid, epoch };
        Rc::new(Self {
            members: members.clone(),
            checksums: checksums.clone(),
            stripe: Ring::new(stripe, id(record.stripe_log.epoch), in_stripe, Rc::default()),
            data: Ring::new(data, id(record.data_log.epoch), in_data, changed.clone()),
            state: Cell::new(LogState::Open),
            journaled: Cell::new(record.journal_blocks.is_some()),
            wanted_before: Cell::default(),
            changed,
            restarting: Mutex::new(()),
            unsettled: Unsettled::default(),
            direct_to: Cell::default(),
            landed_to: Cell::default(),
            landing: Mutex::new(()),
            flushed_directs_to: Cell::default(),
            settling: Mutex::new(()),
            settles: Cell::default(),
            clear_marks: Cell::new(false),
        })
    }

    pub fn state(&self) -> LogState {
        let record = self.members.record();
        // The record names the log's next home a little before the ring moves there.
        let moving = self.journaled.get() && record.journal_blocks.is_none();
        if moving || record.journal_is_lost() { LogState::Lost } else { self.state.get() }
    }

    pub fn is_lost(&self) -> bool {
        self.state() == LogState::Lost
    }

    pub fn is_open(&self) -> bool {
        matches!(self.state(), LogState::Open | LogState::WindingDown) && !self.data.is_broken()
    }

    pub fn usage(&self) -> LogUse {
        LogUse {
            state: self.state(),
            capacity: self.data.capacity(),
            tail: self.data.tail(),
            head: self.data.head(),
            first_held: self.data.first_held(),
            wanted_before: self.wanted_before.get(),
        }
    }

    /// The blocks that the data log holds.
    pub fn capacity(&self) -> u64 {
        self.data.capacity()
    }

    /// The blocks that the stripe log holds.
    pub fn stripe_capacity(&self) -> u64 {
        self.stripe.capacity()
    }

    /// Waits for a change in [`Self::usage`].
    pub fn next_change(&self) -> impl Future<Output = ()> {
        self.changed.next()
    }

    /// Waits until something holds that the logs, their work or the parts below bring about.
    pub async fn when(&self, holds: impl Fn() -> bool) -> Result<(), IoError> {
        while !holds() {
            self.members.alive()?;
            tokio::select! {
                biased;
                () = self.changed.next() => {}
                () = self.unsettled.next_end() => {}
                () = self.checksums.next_change() => {}
                () = self.members.next_change() => {}
            }
        }
        self.members.alive()
    }

    /// Whether the data log would take a record now.
    pub fn takes(&self, record: &Record) -> bool {
        self.is_open() && self.data.has_room(record.header_bytes(), record.payload_blocks())
    }

    /// Queues a record that the data log [takes](Self::takes), with its blocks and their CRCs.
    pub fn append(
        &self,
        record: Record,
        payload: impl IntoIterator<Item = (Bytes, u32)>,
    ) -> Receipt {
        assert!(self.state.get() != LogState::Closed, "the log is about to be forgotten");
        if record != MARK {
            self.members.note_writing();
        }
        self.data.append(record, payload)
    }

    /// Hints that the next frames will be flushed as soon as they are written.
    pub fn expect_flush(&self) {
        self.data.expect_flush();
    }

    /// Waits until a frame of the data log is written, or a restart has made it needless.
    pub fn until_written(&self, frame: LogPosition) -> impl Future<Output = ()> {
        self.data.until_written(frame)
    }

    /// Waits until the data log is written up to `end`, and says whether it ever will be.
    pub fn until_written_to(&self, end: LogPosition) -> impl Future<Output = bool> {
        self.data.until_written_to(end)
    }

    /// Notes work whose record is appended before anything else runs.
    pub fn begin(&self, work: Work, bands: &Spans<Address>) -> Ticket {
        if !bands.is_empty() {
            self.members.note_writing();
        }
        self.unsettled.begin(work, bands)
    }

    /// Logs the checksums of a direct write, unless that would have to wait for room.
    pub fn log_direct(
        &self,
        range: Range<Address>,
        crcs: Vec<u32>,
    ) -> Option<(Ticket, LogPosition)> {
        let (record, bands) = (Record::Direct { address: range.start, crcs }, Spans::from(range));
        assert!(!self.unsettled.conflicts(Work::Direct, &bands), "it lies over unsettled work");
        let log = || (self.begin(Work::Direct, &bands), self.append(record.clone(), []).frame);
        self.takes(&record).then(log).inspect(|(_, frame)| self.direct_to.set(*frame + 1))
    }

    /// Whether the data log shares disks that seek with the data.
    fn takes_seeks(&self) -> bool {
        !self.journaled.get() && self.members.rotational()
    }

    /// Keeps a direct write from drawing the members' arms away between the two flushes of a landing.
    pub async fn give_way(&self) {
        if self.takes_seeks() {
            drop(self.landing.lock().await);
        }
    }

    /// Where a flush of the data log costs seeks, waits for as long as more records keep coming to
    /// share it.
    pub async fn await_company(&self) {
        for _ in (0..LONGEST_LINGER).take_while(|_| self.takes_seeks()) {
            let head = self.data.head();
            tokio::time::sleep(LINGER).await;
            if self.data.head() == head {
                break;
            }
        }
    }

    /// Makes a frame of the data log durable, and says whether it could.
    pub async fn secure(&self, frame: LogPosition) -> Result<bool, IoError> {
        let is_written = self.data.until_written_to(frame + 1).await;
        let written = self.data.written();
        self.members.flush(self.data.unflushed_slots()).await?;
        self.data.note_flushed(written);
        Ok(is_written && !self.is_lost())
    }

    /// Makes a batch durable in the stripe log, with all that it points to.
    pub async fn log_batch(
        self: &Rc<Self>,
        batch: Batch,
        payload: Vec<(Bytes, u32)>,
        bands: &Spans<Address>,
    ) -> Result<Ticket, IoError> {
        let record = Record::Batch(batch);
        while !self.stripe.has_room(record.header_bytes(), record.payload_blocks()) {
            self.settle().await?;
        }
        assert!(!self.unsettled.conflicts(Work::Batch, bands), "it lies over a direct write");
        let ticket = self.begin(Work::Batch, bands);
        let frame = self.stripe.append(record, payload).frame;
        self.stripe.until_written_to(frame + 1).await;
        // The parity must be durable in the log first: a crash between the data and parity
        // writes would otherwise corrupt a neighbour rebuilt from this stripe.
        self.flush_devices().await?;
        Ok(ticket)
    }

    /// Makes durable every write to any device that has completed.
    pub async fn flush_devices(&self) -> Result<(), IoError> {
        let written = [self.stripe.written(), self.data.written()];
        self.members.flush_all().await?;
        self.stripe.note_flushed(written[0]);
        self.data.note_flushed(written[1]);
        Ok(())
    }

    /// Makes durable every write that has been acknowledged.
    pub async fn flush(self: &Rc<Self>) -> Result<(), IoError> {
        if !self.land().await? {
            self.settle_fully().await?;
        }
        self.settle_if_direct_writes_end();
        self.flush_logged().await
    }

    /// Makes the direct writes so far durable, and then has the log say so, if it has room.
    /// Recovery may undo any other, and would take damage to it for the crash's doing.
    async fn land(&self) -> Result<bool, IoError> {
        let needed = self.direct_to.get();
        let is_due = || self.landed_to.get() < needed && self.unsettled.any(Work::Direct);
        if !is_due() {
            return Ok(true);
        }
        let _turn = self.landing.lock().await;
        if !is_due() {
            return Ok(true);
        }
        let (id, end) = (self.data.id(), self.data.seal());
        self.unsettled.until_in_place().await;
        self.data.until_written_to(end).await;
        self.flush_devices().await?;
        if self.data.id() != id || !self.takes(&MARK) {
            return Ok(false);
        }
        self.data.note_landed(end);
        self.expect_flush();
        let frame = self.append(MARK, []).frame;
        let landed = self.secure(frame).await?;
        if landed {
            self.landed_to.set(end);
        }
        Ok(landed)
    }

    /// Makes durable every write that has been acknowledged from the data log.
    pub async fn flush_logged(&self) -> Result<(), IoError> {
        let (id, written) = (self.data.id(), self.data.written());
        self.members.flush(self.data.unflushed_slots()).await?;
        // What a lost journal held is safe once it is destaged, and the log then starts afresh.
        self.changed.when(|| self.data.id() != id || !self.is_lost()).await;
        self.data.note_flushed(written);
        Ok(())
    }

    /// Waits until every block logged so far has been destaged or replaced by a later write.
    pub async fn drain(&self) -> Result<(), IoError> {
        let end = self.data.seal();
        self.wanted_before.set(end);
        self.changed.notify();
        self.when(|| self.data.first_held().is_none_or(|first| first >= end)).await
    }
}
