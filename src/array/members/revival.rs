//! One try to bring a device back from a lapse: see that it answers, give it again all that it may
//! have dropped, and flush it.

use std::io::{self, ErrorKind};
use std::rc::Rc;
use std::time::Duration;

use bytes::Bytes;
use futures_util::future::join_all;
use tokio::time::{Instant, sleep};

use super::disk::Disk;
use super::flights::Effect;
use super::unflushed::Expected;
use crate::base::buffer::zeros;
use crate::base::tuning::READINGS;
use crate::base::{BLOCK, BLOCK64};
use crate::format::superblock::{SLOT_OFFSETS, SLOT_ROOM};
use crate::format::{HEAD, SCRATCH_OFFSET, SECOND_SCRATCH_OFFSET};
use crate::member::Op;

pub const NO_SPACE_RETRY: Duration = Duration::from_millis(100);
const LONGEST_RUN: usize = 256;
const PAUSE: Duration = Duration::from_millis(25);
/// A block is bad once it has failed this often and for this long, each time just after its device
/// answered for another.
const PERSISTENCE: (u32, Duration) = (2, Duration::from_secs(5));
const PAUSE_ON_BAD_BLOCK: Duration = Duration::from_millis(100);

const LACKS_WRITES: Setback =
    Setback::Stale("it came back without writes that it had acknowledged, as after a power cut");

pub enum Setback {
    Error(io::Error),
    /// Writes that were not kept cannot be read back just now.
    Unconfirmed(io::Error),
    /// It does not hold what it should, for this reason. No later try can do better.
    Stale(&'static str),
}

impl From<io::Error> for Setback {
    fn from(error: io::Error) -> Self {
        Self::Error(error)
    }
}

pub fn is_gone(error: &io::Error) -> bool {
    matches!(error.kind(), ErrorKind::UnexpectedEof | ErrorKind::NotConnected)
}

pub fn is_full(error: &io::Error) -> bool {
    matches!(error.kind(), ErrorKind::StorageFull | ErrorKind::QuotaExceeded)
}

/// What a try needs of the array.
pub trait Overseer {
    /// Waits for an operation, and takes note if its device stops making progress.
    async fn oversee<T: 'static>(&self, disk: &Rc<Disk>, op: (Op<T>, Effect)) -> io::Result<T>;

    fn can_do_without(&self, disk: &Disk) -> bool;

    /// The device takes writes again, but for blocks that can be moved.
    fn note_improvement(&self, disk: &Disk);

    fn note_relocation(&self, disk: &Disk, blocks: usize);
}

/// A device's operations, whatever state it is in.
pub struct Contact<'a, O> {
    pub overseer: &'a O,
    pub disk: &'a Rc<Disk>,
}

impl<O: Overseer> Contact<'_, O> {
    async fn read(&self, offset: u64, len: usize) -> io::Result<Bytes> {
        let op = self.disk.relocations.read(&*self.disk.member()?, offset, len);
        self.overseer.oversee(self.disk, (op, Effect::Reads)).await
    }

    pub async fn write(&self, offset: u64, parts: Vec<Bytes>) -> io::Result<()> {
        let op = self.disk.relocations.write(&*self.disk.member()?, offset, parts);
        self.overseer.oversee(self.disk, (op, Effect::Changes)).await
    }

    pub async fn flush(&self) -> io::Result<()> {
        let op = self.disk.member()?.flush();
        self.overseer.oversee(self.disk, (op, Effect::Changes)).await
    }

    /// Has the device show that it is alive. One of the two blocks tried may be bad.
    pub async fn ping(&self) -> io::Result<()> {
        match self.read(SCRATCH_OFFSET, BLOCK).await {
            Err(error) if !is_gone(&error) => {
                self.read(SECOND_SCRATCH_OFFSET, BLOCK).await.map(drop)
            }
            outcome => outcome.map(drop),
        }
    }

    /// Has it show that it takes writes, likewise.
    async fn scribble(&self) -> io::Result<()> {
        match self.write(SCRATCH_OFFSET, vec![zeros(BLOCK)]).await {
            Err(error) if !is_gone(&error) && !is_full(&error) => {
                self.write(SECOND_SCRATCH_OFFSET, vec![zeros(BLOCK)]).await
            }
            outcome => outcome,
        }
    }

    pub async fn revive(&self) -> Result<(), Setback> {
        // A write that is still out could land after those that follow it.
        while self.disk.flights.is_changing() && !self.disk.dropped.get() {
            sleep(PAUSE).await;
        }
        if self.disk.used_elsewhere.get() {
            return Err(Setback::Stale("another server has used it meanwhile"));
        }
        self.ping().await?;
        let (mut blocks, mark) = {
            let unflushed = self.disk.unflushed.borrow();
            if !unflushed.was_ever_flushed() {
                return Err(LACKS_WRITES);
            }
            (unflushed.blocks(), unflushed.mark())
        };
        if blocks.remove(&SCRATCH_OFFSET).is_some() {
            self.scribble().await?;
        }
        let blocks: Vec<_> = blocks.into_iter().collect();
        let alike = |one: &(u64, Expected), next: &(u64, Expected)| {
            one.0 + BLOCK64 == next.0
                && std::mem::discriminant(&one.1) == std::mem::discriminant(&next.1)
        };
        for run in blocks.chunk_by(alike).flat_map(|run| run.chunks(LONGEST_RUN)) {
            // Even what reads back right may lie in a cache that will not write it out again.
            self.rewrite(run[0].0, self.contents(run).await?).await?;
        }
        self.flush().await?;
        self.disk.unflushed.borrow_mut().note_flushed(mark);
        Ok(())
    }

    async fn contents(&self, run: &[(u64, Expected)]) -> Result<Vec<Bytes>, Setback> {
        let kept = |(_, expected): &(u64, Expected)| match expected {
            Expected::Data(data) => Some(data.clone()),
            Expected::Sum(_) => None,
        };
        let mut blocks: Vec<Option<Bytes>> = run.iter().map(kept).collect();
        for _ in 0..READINGS {
            if !blocks.contains(&None) {
                break;
            }
            let held = self.read_back(run[0].0, run.len() * BLOCK).await?;
            for (index, (_, expected)) in run.iter().enumerate() {
                let block = held.slice(index * BLOCK..(index + 1) * BLOCK);
                if matches!(expected, Expected::Sum(sum) if crc32fast::hash(&block) == *sum) {
                    blocks[index] = Some(block);
                }
            }
        }
        blocks.into_iter().collect::<Option<_>>().ok_or(LACKS_WRITES)
    }

    async fn read_back(&self, offset: u64, len: usize) -> Result<Bytes, Setback> {
        let (started, mut rounds) = (Instant::now(), 0);
        loop {
            let error = match self.read(offset, len).await {
                Ok(data) => return Ok(data),
                Err(error) => error,
            };
            self.ping().await?;
            rounds += 1;
            if rounds >= PERSISTENCE.0 && started.elapsed() >= PERSISTENCE.1 {
                return Err(Setback::Unconfirmed(error));
            }
            sleep(PAUSE_ON_BAD_BLOCK).await;
        }
    }

    async fn rewrite(&self, offset: u64, blocks: Vec<Bytes>) -> io::Result<()> {
        match self.write(offset, blocks.clone()).await {
            Err(error) if !is_gone(&error) && !is_full(&error) => {}
            outcome => return outcome,
        }
        let all: Vec<(u64, Bytes)> = (offset..).step_by(BLOCK).zip(blocks).collect();
        let mut refused = self.refused(all.clone()).await?;
        if offset < HEAD && !refused.is_empty() {
            return self.rewrite_in_head(offset, all.into_iter().map(|it| it.1).collect()).await;
        }
        while !refused.is_empty() {
            refused.iter().for_each(|(offset, _)| self.disk.relocations.add(*offset));
            self.overseer.note_relocation(self.disk, refused.len());
            refused = self.refused(refused).await?;
        }
        Ok(())
    }

    /// Writes blocks one by one, and returns those that the device refuses while it takes others.
    /// It fails if they are more than can be moved.
    async fn refused(&self, mut blocks: Vec<(u64, Bytes)>) -> io::Result<Vec<(u64, Bytes)>> {
        let started = Instant::now();
        for round in 0.. {
            self.scribble().await?;
            if round >= PERSISTENCE.0 && started.elapsed() >= PERSISTENCE.1 {
                break;
            }
            let writes = blocks.iter().map(|(at, block)| self.write(*at, vec![block.clone()]));
            let mut refused = Vec::new();
            for (outcome, block) in join_all(writes).await.into_iter().zip(blocks) {
                match outcome {
                    Err(error) if is_gone(&error) || is_full(&error) => return Err(error),
                    Err(_) => refused.push(block),
                    Ok(()) => {}
                }
            }
            blocks = refused;
            if blocks.is_empty() {
                break;
            } else if blocks[0].0 >= HEAD {
                if blocks.len() > self.disk.relocations.room() {
                    return Err(io::Error::other("too many of its blocks refuse writes"));
                }
                self.overseer.note_improvement(self.disk);
            }
            sleep(PAUSE_ON_BAD_BLOCK).await;
        }
        Ok(blocks)
    }

    /// Nothing depends on the note. A superblock can go to the other slot, though a torn write may
    /// then leave none whole, so only a device that the array needs is kept at that price.
    async fn rewrite_in_head(&self, offset: u64, blocks: Vec<Bytes>) -> io::Result<()> {
        let holds = |slot: &u64| (*slot..*slot + SLOT_ROOM as u64).contains(&offset);
        let Some(slot) = SLOT_OFFSETS.iter().position(holds) else { return Ok(()) };
        if self.overseer.can_do_without(self.disk) {
            return Err(io::Error::other("its superblock refuses writes"));
        }
        self.disk.bad_superblock.set(Some((slot, Instant::now())));
        self.write(SLOT_OFFSETS[1 - slot], blocks).await
    }
}
