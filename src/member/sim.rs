//! Simulated disks in memory, with volatile write caches and faults on demand.
//!
//! Given its seed and a paused clock, everything that they do repeats exactly.

use std::cell::{Cell, RefCell, RefMut};
use std::collections::{BTreeMap, BTreeSet};
use std::io::{self, ErrorKind};
use std::ops::Range;
use std::rc::Rc;
use std::time::Duration;

use bytes::Bytes;
use rustc_hash::FxHashMap;

use super::{Member, MemberInfo, Op};
use crate::base::buffer::{Buffer, zero_slice};
use crate::base::task::{Signal, detach};
use crate::base::{BLOCK, BLOCK64, SECTOR};

/// The supply that a set of disks share with the server that uses them.
pub struct Power {
    rng: RefCell<fastrand::Rng>,
    /// Writes, discards and flushes left before the cut.
    budget: Cell<Option<u64>>,
    off: Cell<bool>,
    /// Rises at each restore. What was opened or issued before it never completes.
    boot: Cell<u64>,
    jitter: Cell<bool>,
    went_off: Signal,
    disks: RefCell<Vec<std::rc::Weak<SimDisk>>>,
}

impl Power {
    pub fn new(seed: u64) -> Rc<Self> {
        let (budget, off, boot, jitter, went_off, disks) = Default::default();
        Rc::new(Self {
            rng: RefCell::new(fastrand::Rng::with_seed(seed)),
            budget,
            off,
            boot,
            jitter,
            went_off,
            disks,
        })
    }

    /// Has operations take a few random milliseconds, so that they overtake each other.
    pub fn set_jitter(&self, on: bool) {
        self.jitter.set(on);
    }

    /// Lets this many more writes, discards and flushes complete, and then nothing.
    pub fn cut_after(&self, operations: u64) {
        self.budget.set(Some(operations));
    }

    pub fn cut(&self) {
        self.off.set(true);
        self.went_off.notify();
    }

    pub fn is_off(&self) -> bool {
        self.off.get()
    }

    pub async fn until_off(&self) {
        self.went_off.when(|| self.off.get()).await;
    }

    /// Keeps, loses or tears each write that was not flushed. Without this a cut is a `kill -9`.
    pub fn lose_caches(&self) {
        self.disks
            .borrow()
            .iter()
            .filter_map(std::rc::Weak::upgrade)
            .for_each(|disk| disk.lose_cache());
    }

    pub fn restore(&self) {
        self.boot.set(self.boot.get() + 1);
        self.budget.set(None);
        self.off.set(false);
    }

    /// Counts an operation that changes a disk, and says whether it gets to complete.
    fn spend(&self) -> bool {
        match self.budget.get() {
            Some(0) => self.cut(),
            left => self.budget.set(left.map(|left| left - 1)),
        }
        !self.off.get()
    }
}

#[derive(Default)]
pub struct Faults {
    /// Blocks, by offset, that cannot be read until they are written.
    pub unreadable: BTreeSet<u64>,
    /// Writing them does not help.
    pub stay_unreadable: bool,
    /// This many of the next reads fail.
    pub failing_reads: u32,
    pub failing_writes: bool,
    /// The next flush fails, and drops the writes that it should have covered.
    pub failing_flush: bool,
    /// The next durable write finds no space as it syncs, which drops all unflushed writes.
    pub full_at_sync: bool,
    /// Every operation fails at once.
    pub vanished: bool,
    /// No operation completes.
    pub hung: bool,
    pub read_delay: Duration,
    pub write_delay: Duration,
    /// Writes that need new space fail.
    pub full: bool,
    /// The next write within these offsets is acknowledged but goes elsewhere: to the given
    /// offset, or nowhere.
    pub stray_write: Option<(Range<u64>, Option<u64>)>,
}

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
    writes: u64,
    /// What blocks that were never written hold.
    blank: Block,
}

pub struct SimDisk {
    info: MemberInfo,
    power: Rc<Power>,
    contents: RefCell<Contents>,
    faults: RefCell<Faults>,
    traffic: Cell<Traffic>,
}

impl SimDisk {
    pub fn new(name: &str, size: u64, power: &Rc<Power>) -> Rc<Self> {
        let info = MemberInfo {
            path: name.into(),
            identity: name.into(),
            size,
            rotational: false,
            backend: "simulated".into(),
        };
        let (contents, faults, traffic) = Default::default();
        let disk = Rc::new(Self { info, power: power.clone(), contents, faults, traffic });
        power.disks.borrow_mut().push(Rc::downgrade(&disk));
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
        copy.contents
            .replace(Contents { versions: BTreeMap::new(), ..self.contents.borrow().clone() });
        copy
    }

    pub fn open(self: &Rc<Self>) -> Rc<dyn Member> {
        Rc::new(Handle { disk: self.clone(), boot: self.power.boot.get() })
    }

    pub fn info(&self) -> &MemberInfo {
        &self.info
    }

    pub fn faults(&self) -> RefMut<'_, Faults> {
        self.faults.borrow_mut()
    }

    pub fn traffic(&self) -> Traffic {
        self.traffic.get()
    }

    /// The bytes that have been written and not discarded.
    pub fn allocated_bytes(&self) -> u64 {
        self.contents.borrow().current.len() as u64 * BLOCK64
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
                .or_insert_with(|| vec![(0, old)])
                .push((contents.writes, new.clone()));
            contents.current.insert(block, new);
        }
    }

    fn lose_cache(&self) {
        let (contents, mut rng) = (&mut *self.contents.borrow_mut(), self.power.rng.borrow_mut());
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

    fn read(&self, offset: u64, len: usize) -> io::Result<Bytes> {
        self.check_range(offset, len)?;
        self.count(|it| (it.reads, it.read_bytes) = (it.reads + 1, it.read_bytes + len as u64));
        let mut faults = self.faults();
        let passing = faults.failing_reads > 0;
        faults.failing_reads -= u32::from(passing);
        if passing
            || faults
                .unreadable
                .range(offset / BLOCK64 * BLOCK64..offset + len as u64)
                .next()
                .is_some()
        {
            return Err(io::Error::other("unreadable sector"));
        }
        Ok(self.peek(offset, len))
    }

    fn write(&self, offset: u64, data: &[u8]) -> io::Result<()> {
        self.check_range(offset, data.len())?;
        let (mut faults, range) = (self.faults(), offset..offset + data.len() as u64);
        if faults.failing_writes {
            return Err(io::Error::other("write error"));
        } else if faults.full
            && spans(offset, data.len())
                .any(|(block, ..)| !self.contents.borrow().current.contains_key(&block))
        {
            return Err(ErrorKind::StorageFull.into());
        }
        self.count(|it| {
            (it.writes, it.written_bytes) = (it.writes + 1, it.written_bytes + data.len() as u64)
        });
        if !faults.stay_unreadable {
            faults.unreadable.retain(|block| !range.contains(block));
        }
        match faults.stray_write.take_if(|(within, _)| within.contains(&offset)) {
            Some((_, elsewhere)) => {
                elsewhere.into_iter().for_each(|offset| self.poke(offset, data))
            }
            None => self.store(offset, data),
        }
        Ok(())
    }

    fn flush(&self, covered: u64) -> io::Result<()> {
        self.count(|it| it.flushes += 1);
        let contents = &mut *self.contents.borrow_mut();
        if std::mem::take(&mut self.faults().failing_flush) {
            let durable = std::mem::take(&mut contents.versions)
                .into_iter()
                .map(|(block, mut all)| (block, all.swap_remove(0).1));
            contents.current.extend(durable);
            return Err(io::Error::other("flush error"));
        }
        contents.versions.retain(|_, versions| {
            versions.drain(..versions.partition_point(|(write, _)| *write <= covered).max(1) - 1);
            versions.len() > 1
        });
        Ok(())
    }

    /// Makes some blocks durable as they are, and no others.
    fn persist(&self, offset: u64, len: usize) -> io::Result<()> {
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

    fn discard(&self, range: Range<u64>) {
        let contents = &mut *self.contents.borrow_mut();
        contents.current.retain(|block, _| !range.contains(block));
        contents.versions.retain(|block, _| !range.contains(block));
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

struct Handle {
    disk: Rc<SimDisk>,
    boot: u64,
}

impl Handle {
    /// Runs an operation after its delay. `changes` says whether it counts towards a cut.
    fn start<T: 'static>(
        &self,
        delay: Duration,
        changes: bool,
        run: impl FnOnce(&SimDisk) -> io::Result<T> + 'static,
    ) -> Op<T> {
        let (disk, boot, power) = (self.disk.clone(), self.boot, &self.disk.power);
        let jitter = power
            .jitter
            .get()
            .then(|| power.rng.borrow_mut().choice([0, 0, 1, 1, 2, 3, 9]))
            .flatten();
        let delay = delay + Duration::from_millis(jitter.unwrap_or(0));
        let finish = move || {
            let live = boot == disk.power.boot.get() && !disk.power.is_off() && !disk.faults().hung;
            if live && disk.faults().vanished {
                return Some(Err(ErrorKind::NotConnected.into()));
            }
            let completes = live && (!changes || disk.power.spend());
            completes.then(|| run(&disk))
        };
        let outcome = async |result: Option<io::Result<T>>| match result {
            Some(result) => result,
            None => std::future::pending().await,
        };
        if delay.is_zero() && jitter.is_none() {
            return Box::pin(outcome(finish()));
        }
        Box::pin(detach(async move {
            if !delay.is_zero() {
                tokio::time::sleep(delay).await;
            }
            outcome(finish()).await
        }))
    }
}

impl Member for Handle {
    fn info(&self) -> &MemberInfo {
        &self.disk.info
    }

    fn read(&self, offset: u64, len: usize) -> Op<Bytes> {
        let delay = self.disk.faults().read_delay;
        // The data is read at the start, so that a slow read can be overtaken by a write.
        let early = (!delay.is_zero()).then(|| self.disk.peek(offset, len));
        self.start(delay, false, move |disk| {
            disk.read(offset, len).map(|late| early.unwrap_or(late))
        })
    }

    fn write(&self, offset: u64, parts: Vec<Bytes>) -> Op<()> {
        let delay = self.disk.faults().write_delay;
        self.start(delay, true, move |disk| disk.write(offset, &parts.concat()))
    }

    fn write_durably(&self, offset: u64, parts: &[Bytes]) -> Option<Op<()>> {
        // The power may go between the write and its reaching the medium.
        let write = self.write(offset, parts.to_vec());
        let len = parts.iter().map(Bytes::len).sum();
        let handle = Self { disk: self.disk.clone(), boot: self.boot };
        Some(Box::pin(detach(async move {
            write.await?;
            handle.start(Duration::ZERO, true, move |disk| disk.persist(offset, len)).await
        })))
    }

    fn flush(&self) -> Op<()> {
        let covered = self.disk.contents.borrow().writes;
        self.start(Duration::ZERO, true, move |disk| disk.flush(covered))
    }

    fn discard(&self, offset: u64, len: u64) -> Op<()> {
        self.start(Duration::ZERO, true, move |disk| {
            disk.discard(offset..offset + len);
            Ok(())
        })
    }
}
