//! Clients that write, zero, read and flush at random, and check each answer.

use std::ops::Range;
use std::rc::Rc;

use futures_util::future::join_all;
use stripewise::array::IoError;
use stripewise::base::{BLOCK64, KIB, MIB, SECTOR};
use stripewise::cache::{Service, Volume, ZeroOptions};

use super::history::Crash;
use super::trial::{Boot, Trial, eventually};
use crate::rig::{read, sleep_ms};

/// Where most requests go: it straddles two regions.
pub const HOT: Range<usize> = 6144..8192;

#[derive(Clone, Copy, Debug, PartialEq)]
enum Request {
    Read,
    Write,
    DurableWrite,
    Zero,
}

/// A zeroing that had to stop the array to free space may land after writes that overlap it and
/// were sent later. That holds whether it ends or a crash cuts it short.
struct LateZero<'a>(&'a Trial, Rc<Volume>, Range<usize>, bool);

impl Drop for LateZero<'_> {
    fn drop(&mut self) {
        let Self(trial, volume, sectors, direct) = self;
        if volume.array().alive().is_err() {
            trial.history.borrow_mut().zero(sectors.clone(), *direct);
        }
    }
}

impl Trial {
    pub async fn client(&self, service: &Rc<Service>, this: &Boot) {
        loop {
            // Clients ease off during a fault, or it would take most of the trial's time.
            let pause = if this.troubles.get() % 2 == 1 { self.pick(&[2, 2, 2, 900]) } else { 2 };
            sleep_ms(if self.below(300) == 0 { 6000 } else { self.below(pause) as u64 }).await;
            while this.lull.get() {
                sleep_ms(500).await;
            }
            let count = self.pick(&[1, 3, 8, 8, 8, 16, 40, 128, 128, 600]);
            match self.below(20) {
                0 | 1 => {
                    let started = self.history.borrow().now();
                    let flush = service.request(this.patience, async |it| it.flush().await);
                    if self.outcome(this, &(0..0), flush).await.is_some() {
                        self.history.borrow_mut().flushed_up_to(started);
                    }
                }
                2 => {
                    let count = self.pick(&[count, count, count, 700, 20_000]);
                    self.request(service, this, Request::Zero, None, count).await
                }
                3..=5 => self.request(service, this, Request::Read, None, count).await,
                // A stream, as the kernel cuts it up.
                kind @ (6 | 7) => {
                    let first = (HOT.start + self.below(1024)) / 64 * 64 + self.pick(&[0, 0, 63]);
                    let piece = self.pick(&[32, 64]);
                    let kind = if kind == 6 { Request::Write } else { Request::Read };
                    let pieces = (0..8).map(|at| Some(first + at * piece));
                    join_all(pieces.map(|at| self.request(service, this, kind, at, piece))).await;
                }
                _ => self.request(service, this, Request::Write, None, count).await,
            }
        }
    }

    /// Writes through the log, if it finds that many sectors free.
    pub async fn write_durably(
        &self,
        service: &Rc<Service>,
        this: &Boot,
        first: usize,
        count: usize,
    ) {
        self.request(service, this, Request::DurableWrite, Some(first), count).await
    }

    /// The same, in whichever way the array chooses.
    pub async fn write(&self, service: &Rc<Service>, this: &Boot, first: usize, count: usize) {
        self.request(service, this, Request::Write, Some(first), count).await
    }

    /// Sectors for a request. Writes may overlap each other, unless they may be sent again after
    /// an outage, which changes their order.
    fn claim(
        &self,
        this: &Boot,
        reads: bool,
        first: Option<usize>,
        count: usize,
    ) -> Option<Range<usize>> {
        let (sectors, align) = (self.history.borrow().len(), self.pick(&[1, 8, 8, 8, 128]));
        let area = if self.below(8) == 0 || count > 1024 { 0..sectors } else { HOT };
        let anywhere = (area.start + self.below(area.len())).saturating_sub(count / 2);
        let first = first.unwrap_or(anywhere / align * align);
        let range = first..sectors.min(first + count);
        let mut in_flight = this.in_flight.borrow_mut();
        let meets =
            |(other, _): &&(Range<usize>, bool)| other.start < range.end && range.start < other.end;
        let rivals: Vec<bool> = in_flight.iter().filter(meets).map(|(_, reads)| *reads).collect();
        let may_overlap = !reads && !rivals.contains(&true) && this.patience.is_zero();
        if range.is_empty() || !(rivals.is_empty() || may_overlap) {
            return None;
        }
        self.count_by("overlapping write", (!rivals.is_empty()).into());
        in_flight.push((range.clone(), reads));
        Some(range)
    }

    async fn request(
        &self,
        service: &Rc<Service>,
        this: &Boot,
        kind: Request,
        first: Option<usize>,
        count: usize,
    ) {
        let Some(sectors) = self.claim(this, kind == Request::Read, first, count) else { return };
        let (offset, length) = (self.address(sectors.start), (sectors.len() * SECTOR) as u64);
        let fua = self.below(10) == 0 || kind == Request::DurableWrite;
        let direct = this.writes_directly() && length >= 16 * KIB;
        let acknowledge = |request, done: Option<()>| {
            if done.is_some() {
                self.history.borrow_mut().acknowledge(request, sectors.clone(), fua);
            }
        };
        match kind {
            Request::Read => {
                let reading =
                    service.request(this.patience, async |it| read(it, offset, length).await);
                let data = self.outcome(this, &sectors, reading).await.unwrap_or_default();
                for (sector, data) in sectors.clone().zip(data.chunks(SECTOR)) {
                    let found = self.history.borrow().identify(sector, data, Crash::default());
                    assert!(
                        found.is_ok() || self.may_be_salvaged(sector, Crash::default()),
                        "{found:?}"
                    );
                }
            }
            Request::Write | Request::DurableWrite => {
                let (request, data) =
                    self.history.borrow_mut().write(sectors.clone(), direct && !fua);
                let writing = service
                    .request(this.patience, async |it| it.write(offset, data.clone(), fua).await);
                acknowledge(request, self.outcome(this, &sectors, writing).await);
            }
            Request::Zero => {
                let request = self.history.borrow_mut().zero(sectors.clone(), direct);
                let options = ZeroOptions { may_trim: length > MIB || self.below(4) > 0, fua };
                let zeroing = service.zero(this.patience, offset, length, options);
                let done = {
                    let _late = LateZero(self, service.volume(), sectors.clone(), direct);
                    self.outcome(this, &sectors, zeroing).await
                };
                acknowledge(request, done);
            }
        }
        let mut in_flight = this.in_flight.borrow_mut();
        let own = in_flight.iter().position(|(other, _)| *other == sectors).unwrap();
        in_flight.swap_remove(own);
    }

    /// Waits for a request, which may fail only if some fault excuses that.
    async fn outcome<T>(
        &self,
        this: &Boot,
        sectors: &Range<usize>,
        request: impl Future<Output = Result<T, IoError>>,
    ) -> Option<T> {
        let troubles = if this.patience.is_zero() { &this.troubles } else { &this.read_troubles };
        let before = troubles.get();
        let error = match eventually("a request", request).await {
            Ok(value) => return Some(value),
            Err(error) => error,
        };
        let blocks = self.address(sectors.start) / BLOCK64 * BLOCK64..self.address(sectors.end);
        let doomed = self.doomed.borrow().range(blocks).next().is_some();
        assert!(doomed || before % 2 == 1 || troubles.get() != before, "{sectors:?}: {error}");
        None
    }
}
