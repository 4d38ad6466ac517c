//! The queue of writers that wait for room in the cache and in the data log.

use std::cell::Cell;
use std::rc::Rc;

use tokio::sync::Mutex;

use super::contents::Contents;
use super::counters::Raised;
use crate::array::LogState;
use crate::format::frame::Record;

pub struct Admission {
    contents: Rc<Contents>,
    queue: Mutex<()>,
    /// How many blocks the first of them needs.
    blocks_awaited: Cell<usize>,
    /// While the log winds down: how many blocks may be dirty.
    allowance: Cell<Option<usize>>,
}

impl Admission {
    pub fn new(contents: &Rc<Contents>) -> Rc<Self> {
        let (queue, blocks_awaited, allowance) = Default::default();
        Rc::new(Self { contents: contents.clone(), queue, blocks_awaited, allowance })
    }

    pub fn blocks_awaited(&self) -> usize {
        self.blocks_awaited.get()
    }

    /// A log that winds down takes one block for every two that are destaged.
    pub fn note_destaged(&self, blocks: usize) {
        self.allowance.set(self.allowance.get().map(|it| it.saturating_sub(blocks.div_ceil(2))));
    }

    fn has_room(&self, record: &Record) -> bool {
        let (logs, dirty) = (self.contents.array.logs(), self.contents.dirty().len());
        let winding_down = logs.state() != LogState::Open;
        self.allowance.set(winding_down.then(|| self.allowance.get().unwrap_or(dirty)));
        let limit =
            self.contents.settings().blocks().min(self.allowance.get().unwrap_or(usize::MAX));
        dirty + record.payload_blocks() <= limit && logs.takes(record)
    }

    /// Waits its turn for room, which lasts until the caller awaits. The record is made anew after
    /// each wait, since the cache or the log may have shrunk meanwhile.
    pub async fn make_room(&self, next_record: impl Fn() -> Record) -> Record {
        let fitting = || Some(next_record()).filter(|record| self.has_room(record));
        if self.queue.try_lock().is_ok()
            && let Some(record) = fitting()
        {
            return record;
        }
        self.contents.counters.stalls.add(1);
        let _first = self.queue.lock().await;
        let _awaited = Raised::by(&self.blocks_awaited, next_record().payload_blocks());
        if fitting().is_none() {
            self.contents.notify();
        }
        loop {
            match fitting() {
                Some(record) => return record,
                None => self.contents.next_change().await,
            }
        }
    }
}
