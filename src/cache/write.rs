//! The write path: whole bands go direct, and all else is logged and kept dirty.

use std::ops::Range;
use std::rc::Rc;
use std::slice::from_ref;

use bytes::Bytes;
use futures_util::future::join_all;
use tokio::time::Instant;

use super::{CacheMode, LargeWrites, Raised, SyncMode, Volume};
use crate::array::{IoError, NewBlock, round_out};
use crate::base::buffer::Buffer;
use crate::base::pieces::Pieces;
use crate::base::range_lock::RangeGuard;
use crate::base::task::detach;
use crate::base::tuning::{SHORTEST_DIRECT, SHORTEST_FRAGMENT};
use crate::base::{BLOCK, BLOCK64, MIB};
use crate::format::frame::{Logged, Record};

/// A longer request is written as several, so that it starts sooner and holds less.
const LONGEST_DIRECT: u64 = 4 * MIB;
const LONGEST_RECORD: usize = 256;

/// A write's place in the order of writes.
pub(super) type Turn = Rc<RangeGuard>;

/// The last frame that holds part of a write, if any does.
pub(super) type Frame = Option<u64>;

impl Volume {
    pub async fn write(
        self: &Rc<Self>,
        offset: u64,
        data: Bytes,
        fua: bool,
    ) -> Result<(), IoError> {
        let range = self.accept(offset, data.len() as u64, true)?;
        self.counters.written.add(data.len() as u64);
        let fua = fua || self.settings.get().sync == SyncMode::Always;
        if self.commits.note_write() || fua {
            self.array.data_log().expect_flush();
        }
        let _in_flight = Raised::by(&self.gathering.requests, 1);
        let write = async {
            let turn = self.take_turn(&range).await;
            // One flush makes a logged write durable, where a direct one takes a settle.
            let frame = if fua {
                self.log(offset, data).await?
            } else {
                self.store(&turn, offset, data).await?
            };
            drop(turn);
            self.await_frame(frame).await?;
            if fua { self.array.flush_log().await } else { Ok(()) }
        };
        self.array.unless_stuck(write).await
    }

    pub(super) async fn take_turn(&self, range: &Range<u64>) -> Turn {
        Rc::new(self.order.exclusive(from_ref(&round_out(range, BLOCK64))).await)
    }

    /// Waits until what a frame holds may be acknowledged.
    pub(super) async fn await_frame(&self, frame: Frame) -> Result<(), IoError> {
        let (Some(frame), log) = (frame, self.array.data_log()) else { return Ok(()) };
        log.until_written(frame).await;
        while self.settings.get().mode == CacheMode::WriteThrough
            && log.first_held().is_some_and(|first| first <= frame)
        {
            self.next_change().await;
        }
        Ok(())
    }

    /// Writes each part of the data the cheapest way.
    pub(super) async fn store(
        self: &Rc<Self>,
        turn: &Turn,
        offset: u64,
        data: Bytes,
    ) -> Result<Frame, IoError> {
        let (length, direct) =
            (data.len() as u64, self.settings.get().large_writes == LargeWrites::Direct);
        let band =
            (direct && length >= SHORTEST_FRAGMENT).then(|| self.array.direct_band()).flatten();
        let Some(band) = band else { return self.log(offset, data).await };
        self.gathering.note(offset..offset + length);
        let start = offset.next_multiple_of(band).min(offset + length);
        let end = ((offset + length) / band * band).max(start);
        let step = LONGEST_DIRECT.next_multiple_of(band);
        let body = (start..end).step_by(step as usize).map(|at| at..end.min(at + step));
        let parts =
            std::iter::once(offset..start).chain(body).chain(std::iter::once(end..offset + length));
        let store_part = async |part: Range<u64>| {
            let data = data.slice((part.start - offset) as usize..(part.end - offset) as usize);
            let written = match part.end - part.start {
                length if length < band => self.gather(turn, band, part.start, &data).await?,
                length if length < SHORTEST_DIRECT => false,
                _ => {
                    self.write_direct(
                        vec![turn.clone()],
                        [(part.start, data.clone())].into_iter().collect(),
                    )
                    .await?
                }
            };
            if written { Ok(None) } else { self.log(part.start, data).await }
        };
        let frames = join_all(parts.filter(|part| !part.is_empty()).map(store_part)).await;
        frames.into_iter().try_fold(None, |last, frame| Ok(last.max(frame?)))
    }

    /// Writes whole bands in place, or returns false having changed nothing. The turns stay
    /// taken until it ends, even if the clients have gone.
    pub(super) async fn write_direct(
        self: &Rc<Self>,
        turns: Vec<Turn>,
        new: Pieces,
    ) -> Result<bool, IoError> {
        let Some(range) = new.ranges().reduce(|first, last| first.start..last.end) else {
            return Ok(false);
        };
        // Its record voids what the log has for these blocks, which must not be their only copy.
        if self.dirty.borrow().within(range.clone()).next().is_some() {
            return Ok(false);
        }
        let volume = self.clone();
        let write = detach(async move {
            let (_turns, lock) = (turns, volume.array.lock_for_writing(from_ref(&range)).await);
            let Some(frame) = volume.array.write_direct(&lock, &new).await? else {
                return Ok(false);
            };
            volume.forget(&range);
            volume.counters.direct.add(range.end - range.start);
            drop(lock);
            volume.array.data_log().until_written(frame).await;
            Ok(true)
        });
        write.await
    }

    /// Appends data to the log and makes it dirty. The caller has its turn.
    pub(super) async fn log(self: &Rc<Self>, offset: u64, data: Bytes) -> Result<Frame, IoError> {
        let range = offset..offset + data.len() as u64;
        if range.is_empty() {
            return Ok(None);
        }
        let blocks = round_out(&range, BLOCK64);
        let mut edges = Vec::new();
        for address in [blocks.start, blocks.end - BLOCK64] {
            let partial = address < range.start || address + BLOCK64 > range.end;
            if partial && edges.last().is_none_or(|(last, _)| *last != address) {
                edges.push((address, Box::pin(self.read_block(address)).await?));
            }
        }
        let block_at = |address: u64| {
            let mut block = Buffer::new(BLOCK);
            if let Some((_, old)) = edges.iter().find(|(edge, _)| *edge == address) {
                block.copy_from_slice(old);
            }
            let (from, to) = (address.max(range.start), range.end.min(address + BLOCK64));
            block[(from - address) as usize..(to - address) as usize]
                .copy_from_slice(&data[(from - offset) as usize..(to - offset) as usize]);
            let crc = crc32fast::hash(&block);
            (block.freeze(), crc)
        };

        let (log, mut frame, mut address) = (self.array.data_log(), None, blocks.start);
        while address < blocks.end {
            let next_record = || {
                let most = LONGEST_RECORD
                    .min(self.settings.get().blocks() / 8)
                    .min(log.capacity() as usize / 16);
                let count = most.min(((blocks.end - address) / BLOCK64) as usize);
                Record::Data { address, blocks: count as u32 }
            };
            let record = self.make_room(next_record).await;
            let count = record.payload_blocks();
            let payload: smallvec::SmallVec<[_; 1]> =
                (address..).step_by(BLOCK).take(count).map(block_at).collect();
            let (receipt, now) = (log.append(record, payload.iter().cloned()), Instant::now());
            for (position, (data, crc)) in (receipt.payload..).zip(payload) {
                let block = NewBlock { address, data, logged: Logged { position, crc } };
                let replaced = self.dirty.borrow_mut().insert((block, receipt.hold.clone()), now);
                self.counters.absorbed.add(u64::from(replaced) * BLOCK64);
                address += BLOCK64;
            }
            self.counters.logged.add(count as u64 * BLOCK64);
            self.share_memory();
            frame = Some(receipt.frame);
        }
        Ok(frame)
    }

    /// Waits its turn for room in the cache and the log, which lasts until the caller awaits.
    /// The record is made anew after each wait, since either may have shrunk meanwhile.
    pub(super) async fn make_room(&self, next_record: impl Fn() -> Record) -> Record {
        let has_room = |record: &Record| {
            let (header_bytes, blocks) = (record.header_bytes(), record.payload_blocks());
            let dirty = self.dirty.borrow().len();
            let winding_down = self.array.log_is_winding_down();
            self.allowance.set(winding_down.then(|| self.allowance.get().unwrap_or(dirty)));
            let limit =
                self.settings.get().blocks().min(self.allowance.get().unwrap_or(usize::MAX));
            self.array.log_is_open()
                && dirty + blocks <= limit
                && self.array.data_log().has_room(header_bytes, blocks)
        };
        let fitting = || Some(next_record()).filter(has_room);
        if self.admission.try_lock().is_ok()
            && let Some(record) = fitting()
        {
            return record;
        }
        self.counters.stalls.add(1);
        let _first = self.admission.lock().await;
        let _awaited = Raised::by(&self.blocks_awaited, next_record().payload_blocks());
        if fitting().is_none() {
            self.changed.notify();
        }
        loop {
            match fitting() {
                Some(record) => return record,
                None => self.next_change().await,
            }
        }
    }
}
