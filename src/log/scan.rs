//! Reading a log back after a crash.

use std::collections::VecDeque;
use std::rc::Rc;

use bytes::Bytes;

use super::medium::{Copies, Gone, Medium};
use crate::base::buffer::Buffer;
use crate::base::position::{LogPosition, Run};
use crate::base::tuning::READINGS;
use crate::format::frame::{Header, LogId, Logged, Record};
use crate::format::{CHUNK_BLOCKS, LogStart};

/// How far past the first bad frame to look for a sign that it had been flushed, in blocks.
const LOOK_AHEAD: u64 = 4096;
const WINDOWS_KEPT: usize = 16;

/// What a log holds.
#[derive(Default)]
pub struct Scan {
    /// Each record of the unbroken run of frames from the tail, with its frame's position and
    /// its payload.
    pub records: Vec<(LogPosition, Record, Vec<Logged>)>,
    /// Where that run ends.
    pub end: LogPosition,
    /// The furthest that any of its frames calls landed.
    pub landed: LogPosition,
    /// The run ends too soon for a crash to explain: flushed frames are damaged on every copy,
    /// or no copy could be read.
    pub garbled: bool,
    /// Blocks of the run whose copies differ.
    uneven: Vec<Logged>,
    /// Its other blocks, as far as no frame calls them flushed.
    unflushed: VecDeque<Logged>,
}

pub struct Reader {
    medium: Rc<dyn Medium>,
    id: LogId,
    /// Copies that may be out of date. A frame's header shows whether one is.
    fallback: Option<Rc<dyn Medium>>,
    /// By first block: each block's copies, and how many of them are the medium's own.
    windows: VecDeque<(u64, Vec<(Copies, usize)>)>,
    /// The last position asked for of which the medium could give no copy.
    blind: Option<LogPosition>,
}

struct Frame {
    header: Header,
    /// All of its blocks, the header's first.
    blocks: Vec<Logged>,
}

fn holds(copy: &Option<Bytes>, logged: Logged) -> bool {
    copy.as_ref().is_some_and(|copy| crc32fast::hash(copy) == logged.crc)
}

impl Reader {
    pub fn new(medium: Rc<dyn Medium>, id: LogId) -> Self {
        Self { medium, id, fallback: None, windows: VecDeque::new(), blind: None }
    }

    pub fn fall_back_on(&mut self, medium: Rc<dyn Medium>) {
        self.fallback = Some(medium);
    }

    async fn copies(&mut self, position: LogPosition) -> Copies {
        self.counted_copies(position).await.0
    }

    async fn counted_copies(&mut self, position: LogPosition) -> (Copies, usize) {
        let block = position.0 % self.medium.blocks();
        let first = block / CHUNK_BLOCKS * CHUNK_BLOCKS;
        if !self.windows.iter().any(|(start, _)| *start == first) {
            let own = self.medium.read(first..first + CHUNK_BLOCKS).await;
            let mut window: Vec<_> = own.into_iter().map(|it| (it.clone(), it.len())).collect();
            if let Some(fallback) = &self.fallback {
                let more = fallback.read(first..first + CHUNK_BLOCKS).await;
                window.iter_mut().zip(more).for_each(|((copies, _), more)| copies.extend(more));
            }
            self.windows.truncate(WINDOWS_KEPT - 1);
            self.windows.push_front((first, window));
        }
        let (_, window) =
            self.windows.iter().find(|(start, _)| *start == first).expect("it was just read");
        let (copies, own) = window[(block - first) as usize].clone();
        if copies[..own].iter().all(Option::is_none) {
            self.blind = self.blind.max(Some(position));
        }
        (copies, own)
    }

    /// Looks for something until enough fresh readings have lacked it. One wrong read of a lone copy
    /// would otherwise pass for the end of the log.
    async fn insist<T>(&mut self, look: impl AsyncFn(&mut Self) -> Option<T>) -> Option<T> {
        let (before, mut blind, mut misses) = (self.blind, None, 0);
        for _ in 0..2 * READINGS {
            self.blind = None;
            let found = look(self).await;
            misses += u32::from(self.blind.is_none());
            blind = blind.max(std::mem::replace(&mut self.blind, before));
            if found.is_some() || misses == READINGS {
                return found;
            }
            self.windows.clear();
        }
        self.blind = before.max(blind);
        None
    }

    /// The counted copies of a block, if any of them has it right.
    async fn find(&mut self, logged: Logged) -> Option<(Copies, usize)> {
        self.insist(async |this| {
            let (copies, own) = this.counted_copies(logged.position).await;
            copies.iter().any(|copy| holds(copy, logged)).then_some((copies, own))
        })
        .await
    }

    /// A payload block, from any copy that has it right.
    pub async fn block(&mut self, logged: Logged) -> Option<Bytes> {
        let (copies, _) = self.find(logged).await?;
        let good = copies.into_iter().find(|copy| holds(copy, logged))??;
        // A slice would keep its whole window in memory.
        Some(Buffer::copy_of(&good).freeze())
    }

    pub async fn scan(&mut self, state: &LogStart) -> Scan {
        let limit = state.tail + self.medium.blocks();
        let mut scan = Scan { end: state.tail, ..Scan::default() };
        'frames: while let Some(frame) =
            self.insist(async |it| it.frame(scan.end, limit).await).await
        {
            let (mut uneven, mut even) = (Vec::new(), Vec::new());
            for &block in &frame.blocks {
                let Some((copies, own)) = self.find(block).await else { break 'frames };
                match own > 0 && copies[..own].iter().all(|copy| holds(copy, block)) {
                    true => even.push(block),
                    false => uneven.push(block),
                }
            }
            scan.uneven.append(&mut uneven);
            scan.unflushed.extend(even);
            let flushed = scan.unflushed.partition_point(|it| it.position < frame.header.flushed);
            scan.unflushed.drain(..flushed);
            scan.landed = scan.landed.max(frame.header.landed);
            let mut payload = frame.blocks[frame.blocks.len() - frame.header.crcs.len()..].iter();
            for record in frame.header.records {
                let owned = payload.by_ref().take(record.payload_blocks()).copied().collect();
                scan.records.push((scan.end, record, owned));
            }
            scan.end += frame.blocks.len() as u64;
        }
        scan.garbled = self.blind >= Some(scan.end)
            || scan.end < state.settled
            || self.was_flushed_past(scan.end, limit).await;
        scan
    }

    async fn was_flushed_past(&mut self, end: LogPosition, limit: LogPosition) -> bool {
        let (mut position, mut give_up) = (end, end + LOOK_AHEAD);
        while position < give_up.min(limit) {
            match self.frame(position, limit).await {
                Some(frame) if frame.header.flushed > end => return true,
                Some(frame) => {
                    position += frame.blocks.len() as u64;
                    give_up = position + LOOK_AHEAD;
                }
                None => position += 1,
            }
        }
        false
    }

    /// The frame at `position`, if some copy of its header is whole.
    async fn frame(&mut self, position: LogPosition, limit: LogPosition) -> Option<Frame> {
        for (copy, first) in self.copies(position).await.into_iter().enumerate() {
            let length = first.and_then(|first| Header::blocks(&first, self.id, position));
            let Some(length) = length.filter(|length| position + *length <= limit) else {
                continue;
            };
            let mut copies = Vec::new();
            for at in (position..position + length).steps(1) {
                copies.push(self.copies(at).await);
            }
            // A header that crosses into the next chunk has other members' copies there.
            for other in 0..copies.iter().map(Copies::len).max().unwrap_or(0) {
                let pick = |(at, block): (u64, &Copies)| {
                    let in_first_chunk = at / CHUNK_BLOCKS == position.0 / CHUNK_BLOCKS;
                    block
                        .get(if in_first_chunk { copy } else { other % block.len().max(1) })?
                        .clone()
                };
                let parts: Option<Vec<Bytes>> = (position.0..).zip(&copies).map(pick).collect();
                let Some(parts) = parts else { continue };
                let Some(header) = Header::decode(&parts.concat()) else { continue };
                let crcs = parts
                    .iter()
                    .map(|part| crc32fast::hash(part))
                    .chain(header.crcs.iter().copied());
                let blocks: Vec<_> = (position.0..)
                    .map(LogPosition)
                    .zip(crcs)
                    .map(|(position, crc)| Logged { position, crc })
                    .collect();
                return (position + blocks.len() as u64 <= limit)
                    .then_some(Frame { header, blocks });
            }
        }
        None
    }

    /// Brings every copy of the scanned run up to date, and says how many blocks needed it.
    /// Otherwise a record that recovery acts on now could vanish with one member later.
    pub async fn even_out(&mut self, scan: &Scan) -> Result<usize, Gone> {
        self.rewrite(&scan.uneven).await.map(|()| scan.uneven.len())
    }

    /// Writes again what was never flushed, and so may lie in a cache that will not write it out.
    pub async fn rewrite_unflushed(&mut self, scan: &Scan) -> Result<(), Gone> {
        self.rewrite(&Vec::from(scan.unflushed.clone())).await
    }

    async fn rewrite(&mut self, blocks: &[Logged]) -> Result<(), Gone> {
        for group in blocks.chunks(256) {
            let mut blocks = Vec::new();
            for &logged in group {
                blocks.push((
                    logged.position.0 % self.medium.blocks(),
                    self.block(logged).await.ok_or(Gone)?,
                ));
            }
            self.medium.write(blocks, false).await?;
        }
        Ok(())
    }
}
