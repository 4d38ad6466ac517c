//! Appending to a log, with group commit.
//!
//! `tail <= flushed <= written <= head`, all counted in blocks and all on frame boundaries. Frames
//! count as written strictly in order, so a writer never learns of success beyond a gap.

use std::cell::RefCell;
use std::collections::VecDeque;
use std::ops::Range;
use std::rc::{Rc, Weak};

use bytes::Bytes;

use super::medium::Medium;
use crate::base::BLOCK;
use crate::base::position::LogPosition;
use crate::base::task::Signal;
use crate::format::CHUNK_BLOCKS;
use crate::format::frame::{Header, LogId, Record};
use crate::raid::SlotSet;

/// A frame takes no further record beyond this many payload blocks, or a sixteenth of the log. Any
/// block pins its whole frame, so all of the first frame must be old by the time the log is full.
const FULL_FRAME: usize = 256;

/// Keeps a frame, and all after it, from being freed.
#[derive(Default)]
pub struct Hold(Rc<Signal>);

impl Drop for Hold {
    fn drop(&mut self) {
        self.0.notify();
    }
}

pub struct Receipt {
    /// The position of the frame that holds the record.
    pub frame: LogPosition,
    /// The position of the record's first payload block.
    pub payload: LogPosition,
    pub hold: Rc<Hold>,
}

pub struct Ring {
    state: RefCell<State>,
    /// Fires when frames are written or let go of, and when space is freed.
    changed: Rc<Signal>,
}

struct State {
    medium: Rc<dyn Medium>,
    id: LogId,
    tail: LogPosition,
    flushed: LogPosition,
    /// What frames say in the field of that name.
    landed: LogPosition,
    written: LogPosition,
    head: LogPosition,
    last_frame: LogPosition,
    queue: Vec<Draft>,
    holds: VecDeque<(LogPosition, Weak<Hold>)>,
    writing: bool,
    flush_follows: bool,
    /// A write has failed, and none follows until a restart.
    broken: bool,
}

struct Draft {
    header: Header,
    header_blocks: usize,
    header_bytes: usize,
    payload: Vec<Bytes>,
    hold: Rc<Hold>,
    sealed: bool,
}

impl Ring {
    /// A log that holds these positions already.
    pub fn new(
        medium: Rc<dyn Medium>,
        id: LogId,
        held: Range<LogPosition>,
        changed: Rc<Signal>,
    ) -> Rc<Self> {
        let state = RefCell::new(State::new(medium, id, held.start, held.end));
        Rc::new(Self { state, changed })
    }

    /// Starts afresh and empty at the present head, once nothing in the log is needed any more.
    pub fn restart(&self, medium: Rc<dyn Medium>, id: LogId) {
        let head = self.head();
        let old = self.state.replace(State::new(medium, id, head, head));
        assert!(!old.writing, "a log restarts only when idle");
        self.changed.notify();
    }

    pub fn id(&self) -> LogId {
        self.state.borrow().id
    }

    pub fn capacity(&self) -> u64 {
        self.state.borrow().medium.blocks()
    }

    pub fn tail(&self) -> LogPosition {
        self.state.borrow().tail
    }

    pub fn written(&self) -> LogPosition {
        self.state.borrow().written
    }

    pub fn head(&self) -> LogPosition {
        self.state.borrow().head
    }

    pub fn is_broken(&self) -> bool {
        self.state.borrow().broken
    }

    /// Whether a record with this much header and payload can be appended now.
    pub fn has_room(&self, header_bytes: usize, payload_blocks: usize) -> bool {
        let blocks = (Header::EMPTY_BYTES + header_bytes).div_ceil(BLOCK) + payload_blocks;
        self.head() + blocks as u64 <= self.tail() + self.capacity()
    }

    /// Queues a record with its payload blocks and their CRCs. There must be room.
    pub fn append(
        self: &Rc<Self>,
        record: Record,
        payload: impl IntoIterator<Item = (Bytes, u32)>,
    ) -> Receipt {
        let (bytes, blocks) = (record.header_bytes(), record.payload_blocks());
        assert!(self.has_room(bytes, blocks), "appending would overwrite the tail");
        let mut state = self.state.borrow_mut();
        let full = FULL_FRAME.min(state.medium.blocks() as usize / 16);
        let takes_it = |draft: &Draft| {
            !draft.sealed
                && draft.payload.len() + blocks <= full
                && draft.header_bytes + bytes <= draft.header_blocks * BLOCK
        };
        if !state.queue.last().is_some_and(takes_it) {
            state.open_frame(bytes, Rc::new(Hold(self.changed.clone())));
        }
        let first = state.head;
        state.head += blocks as u64;
        let draft = state.queue.last_mut().expect("a frame is open");
        let before = draft.payload.len();
        draft.header_bytes += bytes;
        draft.header.records.push(record);
        for (block, crc) in payload {
            draft.payload.push(block);
            draft.header.crcs.push(crc);
        }
        assert_eq!(draft.payload.len(), before + blocks, "a record comes with its payload");
        let receipt =
            Receipt { frame: draft.header.position, payload: first, hold: draft.hold.clone() };
        if !state.writing && !state.broken {
            state.writing = true;
            tokio::task::spawn_local(self.clone().write_queue());
        }
        receipt
    }

    /// Hints that the next frames will be flushed as soon as they are written.
    pub fn expect_flush(&self) {
        self.state.borrow_mut().flush_follows = true;
    }

    /// Ends the open frame, so that later records lie at or past the position returned.
    pub fn seal(&self) -> LogPosition {
        let mut state = self.state.borrow_mut();
        if let Some(draft) = state.queue.last_mut() {
            draft.sealed = true;
        }
        state.head
    }

    /// Waits until the frame at a position is written, or a restart has made it needless.
    pub async fn until_written(&self, frame: LogPosition) {
        self.changed.when(|| self.written() > frame).await;
    }

    /// Waits until everything before `end` is written, and says whether it ever will be.
    pub async fn until_written_to(&self, end: LogPosition) -> bool {
        self.changed.when(|| self.written() >= end || self.is_broken()).await;
        self.written() >= end
    }

    /// The slots that hold frames which are written and not known to be flushed.
    pub fn unflushed_slots(&self) -> SlotSet {
        let State { medium, flushed: LogPosition(flushed), written: LogPosition(written), .. } =
            &*self.state.borrow();
        let chunks = flushed / CHUNK_BLOCKS..if flushed < written {
            written.div_ceil(CHUNK_BLOCKS)
        } else {
            0
        };
        let slots = chunks.map(|chunk| medium.slots(chunk * CHUNK_BLOCKS % medium.blocks()));
        slots.fold(SlotSet::EMPTY, SlotSet::union)
    }

    /// Notes that the storage was flushed after the log was written up to `end`.
    pub fn note_flushed(&self, end: LogPosition) {
        let mut state = self.state.borrow_mut();
        state.flushed = state.flushed.max(end);
    }

    /// Has frames say from now on that the work recorded before `end` is durable in place.
    pub fn note_landed(&self, end: LogPosition) {
        let mut state = self.state.borrow_mut();
        state.landed = state.landed.max(end);
    }

    /// The position of the first frame that somebody holds.
    pub fn first_held(&self) -> Option<LogPosition> {
        let mut state = self.state.borrow_mut();
        while state.holds.front().is_some_and(|(_, hold)| hold.strong_count() == 0) {
            state.holds.pop_front();
        }
        state.holds.front().map(|(position, _)| *position)
    }

    /// How far the tail could move. The last frame always stays, so that recovery can tell a log
    /// that was wiped from one that is empty.
    pub fn next_tail(&self) -> LogPosition {
        self.first_held().unwrap_or_else(|| self.state.borrow().last_frame)
    }

    /// Frees the space before `tail`, once recovery is sure to start there.
    pub fn release(&self, tail: LogPosition) {
        assert!((self.tail()..=self.head()).contains(&tail), "the tail moves on, within the log");
        self.state.borrow_mut().tail = tail;
        self.changed.notify();
    }

    /// Writes one round of frames at a time: whatever arrives meanwhile shares the next.
    async fn write_queue(self: Rc<Self>) {
        loop {
            let (medium, blocks, end) = self.state.borrow_mut().take_queue();
            let flush_follows = std::mem::take(&mut self.state.borrow_mut().flush_follows);
            let result = medium.write(blocks, flush_follows).await;
            let mut state = self.state.borrow_mut();
            match result {
                Ok(()) => state.written = end,
                Err(_) => state.broken = true,
            }
            if state.broken {
                state.queue.clear();
            }
            state.writing = !state.queue.is_empty();
            self.changed.notify();
            if !state.writing {
                return;
            }
        }
    }
}

impl State {
    fn new(medium: Rc<dyn Medium>, id: LogId, tail: LogPosition, head: LogPosition) -> Self {
        let (queue, holds) = Default::default();
        let (flushed, written, last_frame) = (head, head, tail);
        Self {
            medium,
            id,
            tail,
            flushed,
            landed: LogPosition::ZERO,
            written,
            head,
            last_frame,
            queue,
            holds,
            writing: false,
            flush_follows: false,
            broken: false,
        }
    }

    fn open_frame(&mut self, first_record_bytes: usize, hold: Rc<Hold>) {
        let header_blocks = (Header::EMPTY_BYTES + first_record_bytes).div_ceil(BLOCK);
        self.holds.push_back((self.head, Rc::downgrade(&hold)));
        self.queue.push(Draft {
            header: Header { position: self.head, ..Header::default() },
            header_blocks,
            header_bytes: Header::EMPTY_BYTES,
            payload: Vec::new(),
            hold,
            sealed: false,
        });
        self.last_frame = self.head;
        self.head += header_blocks as u64;
    }

    fn take_queue(&mut self) -> (Rc<dyn Medium>, Vec<(u64, Bytes)>, LogPosition) {
        let capacity = self.medium.blocks();
        let mut blocks = Vec::with_capacity((self.head - self.written) as usize);
        for mut draft in self.queue.drain(..) {
            (draft.header.flushed, draft.header.landed) = (self.flushed, self.landed);
            let header = draft.header.encode(self.id, draft.header_blocks);
            let header =
                (0..draft.header_blocks).map(|at| header.slice(at * BLOCK..(at + 1) * BLOCK));
            let numbers = (draft.header.position.0..).map(|position| position % capacity);
            blocks.extend(numbers.zip(header.chain(draft.payload)));
        }
        (self.medium.clone(), blocks, self.head)
    }
}
