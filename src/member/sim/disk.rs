//! One simulated disk: its contents, its volatile cache, and what its faults do to an operation.

use std::cell::{Cell, RefCell, RefMut};
use std::collections::BTreeMap;
use std::io::{self, ErrorKind};
use std::ops::Range;
use std::rc::Rc;

use bytes::Bytes;
use rustc_hash::FxHashMap;
use tokio::time::Instant;

use super::power::Volatile;
use super::{Faults, Power};
use crate::base::buffer::{Buffer, zero_slice};
use crate::base::{BLOCK, BLOCK64, SECTOR};
use crate::member::MemberInfo;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Traffic {
    pub reads: u64,
    pub writes: u64,
    pub flushes: u64,
    pub read_bytes: u64,
    pub written_bytes: u64,
}

/// `None` is a block of zeros.
type Block = Option<Rc<[u8]>>;

#[derive(Clone, Default)]
struct Contents {
    /// By offset. A block that is absent was never written, or was discarded.
    current: FxHashMap<u64, Block>,
    /// For each block with unflushed writes: what is durable, then each write with its number.
    versions: BTreeMap<u64, Vec<(u64, Block)>>,
    /// What is durable of the blocks that no flush will write out, until they are written again.
    dropped: BTreeMap<u64, Block>,
    writes: u64,
    /// What blocks that were never written hold.
    blank: Block,
}

pub struct SimDisk {
    info: MemberInfo,
    pub(super) power: Rc<Power>,
    contents: RefCell<Contents>,
    faults: RefCell<Faults>,
    traffic: Cell<Traffic>,
    /// The boot in which its queue was last added to, and when that queue ends.
    pub(super) busy_until: Cell<Option<(u64, Instant)>>,
    /// Rises at each disconnection. What was opened before it is dead.
    pub(super) connection: Cell<u64>,
}

impl Volatile for SimDisk {
    fn lose_power(&self) {
        self.lose_cache();
    }
}

impl SimDisk {
    pub fn new(name: &str, size: u64, power: &Rc<Power>) -> Rc<Self> {
        let info = MemberInfo {
            path: name.into(),
            identity: name.into(),
            plugging: power.disks.borrow().len().to_string(),
            size,
            rotational: power.rotational.get(),
            buffered: false,
            backend: "simulated".into(),
            ..MemberInfo::default()
        };
        let (contents, faults, traffic, busy_until, connection) = Default::default();
        let power = power.clone();
        let disk = Rc::new(Self { info, power, contents, faults, traffic, busy_until, connection });
        disk.power.disks.borrow_mut().push(Rc::<Self>::downgrade(&disk));
        disk
    }

    /// Makes it a used disk: whatever has not been written holds noise.
    pub fn used(self: Rc<Self>) -> Rc<Self> {
        let noise =
            std::iter::repeat_with(|| self.power.rng.borrow_mut().u8(..)).take(BLOCK).collect();
        self.contents.borrow_mut().blank = Some(noise);
        self
    }

    /// A copy of it, as `dd` would make.
    pub fn duplicate(&self, name: &str) -> Rc<Self> {
        let copy = Self::new(name, self.info.size, &self.power);
        let Contents { current, blank, .. } = self.contents.borrow().clone();
        copy.contents.replace(Contents { current, blank, ..Contents::default() });
        copy
    }

    pub fn info(&self) -> &MemberInfo {
        &self.info
    }

    pub fn faults(&self) -> RefMut<'_, Faults> {
        self.faults.borrow_mut()
    }

    /// Kills every handle that is open, even one that nobody is using.
    pub fn disconnect(&self) {
        self.connection.set(self.connection.get() + 1);
    }

    pub fn traffic(&self) -> Traffic {
        self.traffic.get()
    }

    /// The bytes that have been written and not discarded.
    pub fn allocated_bytes(&self) -> u64 {
        self.contents.borrow().current.len() as u64 * BLOCK64
    }

    /// The offsets of those blocks, in order.
    pub fn allocated_blocks(&self) -> Vec<u64> {
        let mut blocks: Vec<u64> = self.contents.borrow().current.keys().copied().collect();
        blocks.sort_unstable();
        blocks
    }

    pub(super) fn completed_writes(&self) -> u64 {
        self.contents.borrow().writes
    }

    pub fn is_flushed(&self) -> bool {
        self.contents.borrow().versions.is_empty()
    }

    /// Looks at the contents, with no delay and no fault.
    pub fn peek(&self, offset: u64, len: usize) -> Bytes {
        let (contents, mut out) = (self.contents.borrow(), Buffer::new(len));
        for (block, within, part) in spans(offset, len) {
            out[part].copy_from_slice(
                &bytes_of(contents.current.get(&block).unwrap_or(&contents.blank))[within],
            );
        }
        out.freeze()
    }

    /// Changes the contents behind the server's back, as rot does: in every version.
    pub fn poke(&self, offset: u64, data: &[u8]) {
        let contents = &mut *self.contents.borrow_mut();
        for (block, within, part) in spans(offset, data.len()) {
            let current = contents.current.entry(block).or_insert_with(|| contents.blank.clone());
            let versions =
                contents.versions.get_mut(&block).into_iter().flatten().map(|(_, version)| version);
            versions
                .chain(contents.dropped.get_mut(&block))
                .chain([current])
                .for_each(|held| *held = patched(held, within.clone(), &data[part.clone()]));
        }
    }

    fn store(&self, offset: u64, data: &[u8]) {
        let contents = &mut *self.contents.borrow_mut();
        contents.writes += 1;
        for (block, within, part) in spans(offset, data.len()) {
            let old = contents.current.get(&block).unwrap_or(&contents.blank).clone();
            let new = patched(&old, within, &data[part]);
            contents
                .versions
                .entry(block)
                .or_insert_with(|| vec![(0, contents.dropped.remove(&block).unwrap_or(old))])
                .push((contents.writes, new.clone()));
            contents.current.insert(block, new);
        }
    }

    /// Keeps, loses or tears each write and discard that was not flushed.
    pub fn lose_cache(&self) {
        let (contents, mut rng) = (&mut *self.contents.borrow_mut(), self.power.rng.borrow_mut());
        contents.current.extend(std::mem::take(&mut contents.dropped));
        let mut fates = FxHashMap::default();
        for (block, versions) in std::mem::take(&mut contents.versions) {
            let mut held = versions[0].1.clone();
            for (write, version) in &versions[1..] {
                match *fates.entry(*write).or_insert_with(|| rng.u8(..3)) {
                    0 => held = version.clone(),
                    1 => {}
                    _ => {
                        for at in (0..BLOCK).step_by(SECTOR).filter(|_| rng.bool()) {
                            held = patched(
                                &held,
                                at..at + SECTOR,
                                &bytes_of(version)[at..at + SECTOR],
                            );
                        }
                    }
                }
            }
            contents.current.insert(block, held);
        }
    }

    fn count(&self, change: impl FnOnce(&mut Traffic)) {
        let mut traffic = self.traffic.get();
        change(&mut traffic);
        self.traffic.set(traffic);
    }

    fn check_range(&self, offset: u64, len: usize) -> io::Result<()> {
        if offset + len as u64 > self.info.size {
            Err(ErrorKind::UnexpectedEof.into())
        } else {
            Ok(())
        }
    }

    pub(super) fn read(&self, offset: u64, len: usize) -> io::Result<Bytes> {
        self.check_range(offset, len)?;
        self.count(|it| (it.reads, it.read_bytes) = (it.reads + 1, it.read_bytes + len as u64));
        let mut faults = self.faults();
        match faults.fails_read(offset, len) {
            true => Err(io::Error::other("unreadable sector")),
            false => Ok(faults.garble(offset, self.peek(offset, len))),
        }
    }

    pub(super) fn write(&self, offset: u64, data: &[u8]) -> io::Result<()> {
        self.check_range(offset, data.len())?;
        let (mut faults, range) = (self.faults(), offset..offset + data.len() as u64);
        if faults.failing_writes
            || (faults.refusing.start < range.end && offset < faults.refusing.end)
        {
            return Err(io::Error::other("write error"));
        } else if faults.full_in_place.contains(&offset) {
            return Err(ErrorKind::StorageFull.into());
        } else if let Some(&bad) = faults.unwritable.range(range.clone()).next() {
            self.take_space(faults.full, offset, (bad - offset) as usize)?;
            self.store(offset, &data[..(bad - offset) as usize]);
            return Err(io::Error::other("unwritable sector"));
        }
        self.take_space(faults.full, offset, data.len())?;
        self.count(|it| {
            (it.writes, it.written_bytes) = (it.writes + 1, it.written_bytes + data.len() as u64)
        });
        if !faults.stay_unreadable {
            faults.unreadable.retain(|block| !range.contains(block));
        }
        if faults.dropping.contains(&offset) {
            return Ok(());
        }
        match faults.stray_write.take_if(|(within, _)| within.contains(&offset)) {
            Some((_, elsewhere)) => {
                elsewhere.into_iter().for_each(|offset| self.poke(offset, data))
            }
            None => self.store(offset, data),
        }
        Ok(())
    }

    fn take_space(&self, full: bool, offset: u64, len: usize) -> io::Result<()> {
        let Some(room) = self.power.room.get().or(full.then_some(0)) else { return Ok(()) };
        let contents = self.contents.borrow();
        let new = spans(offset, len).filter(|(block, ..)| !contents.current.contains_key(block));
        let left = room.checked_sub(new.count() as u64).ok_or(ErrorKind::StorageFull)?;
        self.power.room.set(self.power.room.get().map(|_| left));
        Ok(())
    }

    pub(super) fn flush(&self, covered: u64) -> io::Result<()> {
        self.count(|it| it.flushes += 1);
        let contents = &mut *self.contents.borrow_mut();
        if std::mem::take(&mut self.faults().failing_flush) {
            let durable = std::mem::take(&mut contents.versions)
                .into_iter()
                .map(|(block, mut all)| (block, all.swap_remove(0).1));
            match self.faults().shows_dropped {
                true => contents.dropped.extend(durable),
                false => contents.current.extend(durable),
            }
            return Err(io::Error::other("flush error"));
        }
        contents.versions.retain(|_, versions| {
            versions.drain(..versions.partition_point(|(write, _)| *write <= covered).max(1) - 1);
            versions.len() > 1
        });
        Ok(())
    }

    /// Makes some blocks durable as they are, and no others.
    pub(super) fn persist(&self, offset: u64, len: usize) -> io::Result<()> {
        if std::mem::take(&mut self.faults().full_at_sync) {
            self.faults().failing_flush = true;
            return self.flush(0).map_err(|_| ErrorKind::StorageFull.into());
        } else if self.faults().failing_flush {
            return self.flush(0);
        }
        let versions = &mut self.contents.borrow_mut().versions;
        spans(offset, len).for_each(|(block, ..)| drop(versions.remove(&block)));
        Ok(())
    }

    /// Like a write, it may be lost or torn until it is flushed.
    pub(super) fn discard(&self, range: Range<u64>) {
        if self.faults().ignores_discards {
            return;
        }
        let Contents { current, versions, dropped, writes, blank } =
            &mut *self.contents.borrow_mut();
        *writes += 1;
        for (block, old) in current.extract_if(|block, _| range.contains(block)) {
            let old = dropped.remove(&block).unwrap_or(old);
            versions.entry(block).or_insert_with(|| vec![(0, old)]).push((*writes, blank.clone()));
            self.power.room.set(self.power.room.get().map(|room| room + 1));
        }
    }
}

/// The blocks that some bytes fall in: each one's offset, its part, and the bytes' part.
fn spans(offset: u64, len: usize) -> impl Iterator<Item = (u64, Range<usize>, Range<usize>)> {
    let end = offset + len as u64;
    (offset / BLOCK64 * BLOCK64..end).step_by(BLOCK).map(move |block| {
        let (from, to) = (block.max(offset), end.min(block + BLOCK64));
        (
            block,
            (from - block) as usize..(to - block) as usize,
            (from - offset) as usize..(to - offset) as usize,
        )
    })
}

fn bytes_of(block: &Block) -> &[u8] {
    block.as_deref().unwrap_or(zero_slice(BLOCK))
}

fn patched(block: &Block, within: Range<usize>, data: &[u8]) -> Block {
    if within.len() == BLOCK {
        return (data != zero_slice(BLOCK)).then(|| data.into());
    }
    let mut bytes = bytes_of(block).to_vec();
    bytes[within].copy_from_slice(data);
    patched(&None, 0..BLOCK, &bytes)
}
