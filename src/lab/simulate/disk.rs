//! A member that takes as long as a modelled disk would.

use std::cell::{Cell, RefCell};
use std::rc::Rc;

use bytes::Bytes;
use tokio::sync::oneshot;

use super::Timeline;
use super::processor::Processor;
use crate::base::buffer::Buffer;
use crate::member::{Member, MemberInfo, Op};
use crate::model::disk::{Command, Direction, Disk, Drive};

pub struct ModelledDisk {
    info: MemberInfo,
    /// What holds the bytes. Without it, writes vanish and reads give zeros.
    contents: RefCell<Option<Rc<dyn Member>>>,
    mechanism: Rc<Mechanism>,
    /// Where it starts on its disk.
    base: u64,
    processor: Option<Rc<Processor>>,
    /// Its reads and its writes.
    commands: [Cell<u64>; 2],
}

struct Mechanism {
    timeline: Timeline,
    drive: RefCell<Drive<Option<oneshot::Sender<()>>>>,
}

impl Mechanism {
    fn start_commands(self: &Rc<Self>) {
        let now = self.timeline.nanoseconds();
        while let Some((end, done)) = self.drive.borrow_mut().start(now) {
            let mechanism = self.clone();
            self.timeline.at(end, move || {
                let _ = done.map(|done| done.send(()));
                mechanism.start_commands();
            });
        }
    }
}

/// Zeros of any length, which cost nothing after the longest so far. They are not the shared
/// zeros, which the cache takes for a hole and does not keep.
pub fn blank(len: usize) -> Bytes {
    thread_local!(static LONGEST: RefCell<Bytes> = RefCell::default());
    LONGEST.with_borrow_mut(|longest| {
        if longest.len() < len {
            *longest = Buffer::zeroed(len.next_power_of_two()).freeze();
        }
        longest.slice(..len)
    })
}

impl ModelledDisk {
    /// `phase`, from 0 to 1, is where its platters stand at time zero.
    pub fn new(
        timeline: &Timeline,
        name: String,
        disk: &Disk,
        phase: f64,
        contents: Option<Rc<dyn Member>>,
    ) -> Self {
        let info = MemberInfo {
            identity: name.clone(),
            path: name,
            size: disk.size(),
            rotational: disk.is_rotational(),
            buffered: false,
            backend: format!("a model of {}", disk.name),
            ..MemberInfo::default()
        };
        let drive = Drive::new(disk, phase).into();
        let mechanism = Rc::new(Mechanism { timeline: timeline.clone(), drive });
        let (base, processor, commands) = Default::default();
        Self { info, contents: contents.into(), mechanism, base, processor, commands }
    }

    /// Makes it the `nth` stretch of its size on the disk that `whole` models.
    pub fn lying_on(self, whole: &Self, nth: u64) -> Self {
        Self { mechanism: whole.mechanism.clone(), base: nth * self.info.size, ..self }
    }

    /// Has its commands cost a processor time.
    pub fn driven_by(self, processor: Option<Rc<Processor>>) -> Self {
        Self { processor, ..self }
    }

    /// How many reads and writes it has had.
    pub fn commands(&self) -> [u64; 2] {
        self.commands.each_ref().map(Cell::get)
    }

    /// From now on it holds nothing, and so needs no memory however much is written.
    pub fn forget_contents(&self) {
        self.contents.take();
    }

    /// The nanoseconds for which it has been at work.
    pub fn busy(&self) -> u64 {
        self.mechanism.drive.borrow().busy()
    }

    pub fn seeks(&self) -> u64 {
        self.mechanism.drive.borrow().seeks()
    }

    pub fn flushes(&self) -> u64 {
        self.mechanism.drive.borrow().flushes()
    }

    fn submit(&self, direction: Direction, offset: u64, len: usize) -> oneshot::Receiver<()> {
        let (sender, done) = oneshot::channel();
        let command = Command { direction, offset: self.base + offset, length: len as u64 };
        self.commands[direction as usize].update(|count| count + 1);
        self.processor.iter().for_each(|processor| processor.charge(command.length));
        self.mechanism.drive.borrow_mut().submit(command, Some(sender));
        self.mechanism.start_commands();
        done
    }
}

/// Completes when both the model and the contents have.
fn after<T: 'static>(
    done: oneshot::Receiver<()>,
    contents: Option<Op<T>>,
    otherwise: impl FnOnce() -> T + 'static,
) -> Op<T> {
    Box::pin(async {
        let _ = done.await;
        match contents {
            Some(op) => op.await,
            None => Ok(otherwise()),
        }
    })
}

impl Member for ModelledDisk {
    fn info(&self) -> &MemberInfo {
        &self.info
    }

    fn read(&self, offset: u64, len: usize) -> Op<Bytes> {
        let contents = self.contents.borrow().as_ref().map(|contents| contents.read(offset, len));
        after(self.submit(Direction::Read, offset, len), contents, move || blank(len))
    }

    fn write(&self, offset: u64, parts: Vec<Bytes>) -> Op<()> {
        let done = self.submit(Direction::Write, offset, parts.iter().map(Bytes::len).sum());
        after(
            done,
            self.contents.borrow().as_ref().map(|contents| contents.write(offset, parts)),
            || (),
        )
    }

    /// The disk models have no such command.
    fn write_durably(&self, _: u64, _: &[Bytes]) -> Option<Op<()>> {
        None
    }

    fn flush(&self) -> Op<()> {
        let (sender, done) = oneshot::channel();
        self.mechanism.drive.borrow_mut().flush(Some(sender));
        self.mechanism.start_commands();
        after(done, self.contents.borrow().as_ref().map(|contents| contents.flush()), || ())
    }

    fn discard(&self, offset: u64, len: u64) -> Op<()> {
        match &*self.contents.borrow() {
            Some(contents) => contents.discard(offset, len),
            None => Box::pin(async { Ok(()) }),
        }
    }
}
