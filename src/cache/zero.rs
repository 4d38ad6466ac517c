//! Trimming and zeroing. Whole bands become holes; the edges are written as zeros.

use std::ops::Range;
use std::rc::Rc;
use std::slice::from_ref;

use super::write::{Frame, Turn};
use super::{SyncMode, Volume};
use crate::array::IoError;
use crate::base::buffer::{ZEROS_LEN, zeros};
use crate::base::task::detach;
use crate::format::frame::Record;

#[derive(Clone, Copy, Debug, Default)]
pub struct ZeroOptions {
    /// The range may become a hole, and give its space back.
    pub may_trim: bool,
    pub fua: bool,
}

impl Volume {
    /// Whether zeroing a range would be quicker than writing it.
    pub fn zero_is_fast(&self, offset: u64, len: u64, may_trim: bool) -> bool {
        let holes = self.array.whole_bands(offset..offset.saturating_add(len).min(self.size()));
        may_trim && 2 * (holes.end - holes.start) >= len
    }

    pub async fn zero(
        self: &Rc<Self>,
        offset: u64,
        len: u64,
        options: ZeroOptions,
    ) -> Result<(), IoError> {
        let range = self.accept(offset, len, true)?;
        let zero = async {
            let turn = self.take_turn(&range).await;
            let (holes, mut frame) =
                match options.may_trim && !self.array.whole_bands(range.clone()).is_empty() {
                    true => detach(self.clone().punch(turn.clone(), range.clone())).await?,
                    false => (range.end..range.end, None),
                };
            for edge in [range.start..holes.start, holes.end..range.end] {
                frame = frame.max(self.write_zeros(&turn, edge, options.may_trim).await?);
            }
            drop(turn);
            self.await_frame(frame).await?;
            let durable = options.fua || self.settings.get().sync == SyncMode::Always;
            if durable { self.array.flush().await } else { Ok(()) }
        };
        self.array.unless_stuck(zero).await
    }

    /// Turns the whole bands of a range into holes, and returns them.
    async fn punch(
        self: Rc<Self>,
        _turn: Turn,
        range: Range<u64>,
    ) -> Result<(Range<u64>, Frame), IoError> {
        let lock = self.array.lock_for_writing(from_ref(&range)).await;
        let holes = self.array.punch(&lock, range).await?;
        self.dirty.borrow_mut().remove(holes.clone());
        self.forget(&holes);
        drop(lock);
        if holes.is_empty() {
            return Ok((holes, None));
        }
        self.array.data_log().changed.notify();
        // Without this, recovery would replay the log's older writes into the holes.
        let void = || Record::Void { address: holes.start, length: holes.end - holes.start };
        let record = self.make_room(void).await;
        Ok((holes, Some(self.array.data_log().append(record, []).frame)))
    }

    async fn write_zeros(
        self: &Rc<Self>,
        turn: &Turn,
        range: Range<u64>,
        may_skip_holes: bool,
    ) -> Result<Frame, IoError> {
        // Whole bands at a time, where they are short enough, so that they can go direct.
        let band = self.array.geometry().band().min(ZEROS_LEN as u64);
        let (step, mut frame, mut at) = (ZEROS_LEN as u64 / band * band, None, range.start);
        while at < range.end {
            let end = range.end.min((at + 1).next_multiple_of(step));
            if !may_skip_holes || self.holds_data(at..end).await? {
                frame = frame.max(self.store(turn, at, zeros((end - at) as usize)).await?);
            } else {
                // The holes may be those of a trim whose record is not written yet.
                frame = frame.max(self.array.data_log().head().checked_sub(1));
            }
            at = end;
        }
        Ok(frame)
    }
}
