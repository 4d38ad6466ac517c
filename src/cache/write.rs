//! The write path: whole bands go direct, and all else is logged and kept dirty.

use std::ops::Range;
use std::rc::Rc;
use std::slice::from_ref;

use bytes::Bytes;
use futures_util::future::{join_all, try_join_all};
use smallvec::SmallVec;
use tokio::time::Instant;

use super::admission::Admission;
use super::commits::Commits;
use super::contents::Contents;
use super::direct::{Turn, write_direct};
use super::gather::Gathering;
use super::read::Reader;
use super::settings::{CacheMode, LargeWrites, SyncMode};
use super::trimmed::Trimmed;
use crate::array::{IoError, NewBlock};
use crate::base::buffer::Buffer;
use crate::base::position::{Address, LogPosition, Run, round_out};
use crate::base::range_lock::{RangeGuard, RangeLock};
use crate::base::tuning::SHORTEST_DIRECT;
use crate::base::{BLOCK, BLOCK64, KIB, MIB};
use crate::format::frame::{Logged, Record};
use crate::raid::Spans;

/// A shorter request is always logged, and does not wait for the rest of its band.
const SHORTEST_FRAGMENT: u64 = 16 * KIB;
/// A longer request is written as several, so that it starts sooner and holds less.
const LONGEST_DIRECT: u64 = 4 * MIB;
const LONGEST_RECORD: usize = 256;

/// The last frame that holds part of a write, if any does.
pub type Frame = Option<LogPosition>;

pub struct Writer {
    pub(super) contents: Rc<Contents>,
    pub(super) reader: Rc<Reader>,
    pub(super) admission: Rc<Admission>,
    pub(super) trimmed: Trimmed,
    gathering: Rc<Gathering>,
    commits: Commits,
    /// Held by a write until it has its place in the log, or has ended if it takes none.
    order: RangeLock<Address>,
    /// Held on a block that a write covers in part, from reading it to logging it.
    edges: RangeLock<Address>,
}

impl Writer {
    pub fn new(contents: &Rc<Contents>, reader: &Rc<Reader>, admission: Rc<Admission>) -> Rc<Self> {
        let (gathering, commits, order, edges) = Default::default();
        Rc::new(Self {
            contents: contents.clone(),
            reader: reader.clone(),
            admission,
            trimmed: Trimmed::default(),
            gathering,
            commits,
            order,
            edges,
        })
    }

    pub async fn write(
        &self,
        range: Range<Address>,
        data: Bytes,
        fua: bool,
    ) -> Result<(), IoError> {
        let logs = self.contents.array.logs();
        self.contents.counters.written.add(range.length());
        let fua = fua || self.contents.settings().sync == SyncMode::Always;
        if self.commits.note_write() || fua {
            logs.expect_flush();
        }
        let _in_flight = self.gathering.count_request();
        let turn = self.take_turn(&range).await;
        self.trimmed.forget(&range);
        // One flush makes a logged write durable, where a direct one takes a settle.
        let frame = match fua {
            true => self.log(&turn, range.start, data).await?,
            false => self.store(&turn, range.start, data).await?,
        };
        drop(turn);
        self.await_frame(frame).await;
        if fua { logs.flush_logged().await } else { Ok(()) }
    }

    pub async fn flush(&self) -> Result<(), IoError> {
        self.commits.note_flush();
        self.contents.array.logs().flush().await
    }

    pub(super) async fn take_turn(&self, range: &Range<Address>) -> Turn {
        Rc::new(self.order.exclusive(from_ref(range)).await)
    }

    /// Waits until what a frame holds may be acknowledged.
    pub(super) async fn await_frame(&self, frame: Frame) {
        let (Some(frame), logs) = (frame, self.contents.array.logs()) else { return };
        logs.until_written(frame).await;
        while self.contents.settings().mode == CacheMode::WriteThrough
            && logs.usage().first_held.is_some_and(|first| first <= frame)
        {
            self.contents.next_change().await;
        }
    }

    /// Writes each part of the data the cheapest way.
    pub(super) async fn store(
        &self,
        turn: &Turn,
        address: Address,
        data: Bytes,
    ) -> Result<Frame, IoError> {
        let (contents, range) = (&self.contents, address..address + data.len() as u64);
        let direct = contents.settings().large_writes == LargeWrites::Direct
            && range.length() >= SHORTEST_FRAGMENT;
        let Some(band) = direct.then(|| contents.array.stripes().direct_band()).flatten() else {
            return self.log(turn, address, data).await;
        };
        self.gathering.note(&range);
        let start = address.round_up(band).min(range.end);
        let end = range.end.round_down(band).max(start);
        let body = (start..end).slices(LONGEST_DIRECT.next_multiple_of(band));
        let parts =
            std::iter::once(address..start).chain(body).chain(std::iter::once(end..range.end));
        let store_part = async |part: Range<Address>| {
            let piece = (
                part.start,
                data.slice((part.start - address) as usize..(part.end - address) as usize),
            );
            let written = match part.length() {
                length if length < band => {
                    self.gathering.offer(contents, turn, band, &piece).await?
                }
                length if length < SHORTEST_DIRECT => false,
                _ => {
                    write_direct(
                        contents,
                        vec![turn.clone()],
                        [piece.clone()].into_iter().collect(),
                    )
                    .await?
                }
            };
            if written { Ok(None) } else { self.log(turn, piece.0, piece.1).await }
        };
        let frames = join_all(parts.filter(|part| !part.is_empty()).map(store_part)).await;
        frames.into_iter().try_fold(None, |last, frame| Ok(last.max(frame?)))
    }

    /// The blocks that a part of a request covers only in part, and a lock on them.
    async fn read_edges(
        &self,
        part: &Range<Address>,
        request: &Range<Address>,
    ) -> Result<(Option<RangeGuard<Address>>, Vec<(Address, Bytes)>), IoError> {
        let ends = [part.start, part.end].into_iter().filter(|end| !end.is_multiple_of(BLOCK64));
        let blocks: Spans<_> = ends.map(|end| end.round_down(BLOCK64).block()).collect();
        let lock = self.edges.exclusive(blocks.runs()).await;
        if part.end == request.end && request.length() <= LONGEST_DIRECT {
            // A stream that is off the grid would otherwise wait for a seek at each request.
            self.reader.read_ahead_of(request);
        }
        let read = async |address| self.reader.block(address).await.map(|block| (address, block));
        Ok((Some(lock), try_join_all(blocks.steps(BLOCK).map(read)).await?))
    }

    /// Appends data to the log and makes it dirty.
    async fn log(&self, turn: &Turn, start: Address, data: Bytes) -> Result<Frame, IoError> {
        let (contents, range) = (&self.contents, start..start + data.len() as u64);
        if range.is_empty() {
            return Ok(None);
        }
        let blocks = round_out(&range, BLOCK64);
        let request = turn.range_at(start).filter(|held| range.end <= held.end);
        let request = request.expect("it is this write's turn");
        let (_merging, edges) = match blocks == range {
            true => Default::default(),
            false => Box::pin(self.read_edges(&range, &request)).await?,
        };
        let block_at = |address: Address| {
            let mut block = Buffer::new(BLOCK);
            if let Some((_, old)) = edges.iter().find(|(edge, _)| *edge == address) {
                block.copy_from_slice(old);
            }
            let (from, to) = (address.max(range.start), range.end.min(address + BLOCK64));
            block[(from - address) as usize..(to - address) as usize]
                .copy_from_slice(&data[(from - start) as usize..(to - start) as usize]);
            let crc = crc32fast::hash(&block);
            (block.freeze(), crc)
        };

        let (logs, mut frame, mut address) = (contents.array.logs(), None, blocks.start);
        while address < blocks.end {
            let next_record = || {
                let most = LONGEST_RECORD
                    .min(contents.settings().blocks() / 8)
                    .min(logs.capacity() as usize / 16);
                Record::Data {
                    address,
                    blocks: most.min(((blocks.end - address) / BLOCK64) as usize) as u32,
                }
            };
            let record = self.admission.make_room(next_record).await;
            let count = record.payload_blocks();
            let payload: SmallVec<[_; 1]> = address.onward().take(count).map(block_at).collect();
            let (receipt, now) = (logs.append(record, payload.iter().cloned()), Instant::now());
            for (index, (data, crc)) in (0..).zip(payload) {
                let block = NewBlock {
                    address,
                    data,
                    logged: Logged { position: receipt.payload + index, crc },
                };
                let replaced = contents.dirty_mut().insert((block, receipt.hold.clone()), now);
                contents.counters.absorbed.add(u64::from(replaced) * BLOCK64);
                address += BLOCK64;
            }
            contents.counters.logged.add(count as u64 * BLOCK64);
            contents.share_memory();
            frame = Some(receipt.frame);
        }
        Ok(frame)
    }
}
