//! Trimming and zeroing. Whole bands become holes. Zeroing writes the edges, and a trim remembers them.

use std::ops::Range;
use std::rc::Rc;
use std::slice::from_ref;

use super::direct::Turn;
use super::settings::SyncMode;
use super::write::{Frame, Writer};
use crate::array::IoError;
use crate::base::buffer::{ZEROS_LEN, zeros};
use crate::base::position::{Address, LogPosition, Run, round_out};
use crate::base::task::{Uncancelled, uncancelled};
use crate::format::frame::Record;

#[derive(Clone, Copy, Debug, Default)]
pub struct ZeroOptions {
    /// The range may become a hole, and give its space back.
    pub may_trim: bool,
    pub fua: bool,
}

impl Writer {
    /// Frees the bands that this trim and earlier ones cover together.
    pub async fn trim(self: &Rc<Self>, range: Range<Address>, fua: bool) -> Result<(), IoError> {
        if range.is_empty() {
            return Ok(());
        }
        // No write may be under way in what earlier trims covered.
        let (array, band) = (&self.contents.array, self.contents.array.geometry().band());
        let bands = round_out(&range, band);
        let (turn, writer) = (self.take_turn(&bands).await, self.clone());
        let run = self.trimmed.add(range);
        let run = run.start.max(bands.start)..run.end.min(bands.end);
        if array.whole_bands(run.clone()).is_empty() {
            return Ok(());
        }
        let (_, frame) = uncancelled(async move |task| writer.punch(task, turn, run).await).await?;
        self.acknowledge(frame, fua).await
    }

    async fn acknowledge(&self, frame: Frame, fua: bool) -> Result<(), IoError> {
        self.await_frame(frame).await;
        let durable = fua || self.contents.settings().sync == SyncMode::Always;
        if durable { self.contents.array.logs().flush().await } else { Ok(()) }
    }

    pub async fn zero(
        self: &Rc<Self>,
        range: Range<Address>,
        options: ZeroOptions,
    ) -> Result<(), IoError> {
        let (array, turn) = (&self.contents.array, self.take_turn(&range).await);
        self.trimmed.forget(&range);
        let (mut holes, mut frame) = (range.end..range.end, None);
        if options.may_trim && !array.whole_bands(range.clone()).is_empty() {
            let (writer, turn, range) = (self.clone(), turn.clone(), range.clone());
            (holes, frame) =
                uncancelled(async move |task| writer.punch(task, turn, range).await).await?;
        }
        for edge in [range.start..holes.start, holes.end..range.end] {
            frame = frame.max(self.write_zeros(&turn, edge, options.may_trim).await?);
        }
        drop(turn);
        self.acknowledge(frame, options.fua).await
    }

    /// Turns the whole bands of a range into holes, and returns them.
    async fn punch(
        &self,
        task: Uncancelled,
        _turn: Turn,
        range: Range<Address>,
    ) -> Result<(Range<Address>, Frame), IoError> {
        let (contents, stripes) = (&self.contents, self.contents.array.stripes());
        let lock = stripes.lock_for_writing(task, from_ref(&range)).await;
        let holes = stripes.punch(&lock, range).await?;
        contents.dirty_mut().remove(holes.clone());
        contents.forget(&lock, &holes);
        self.trimmed.forget(&holes);
        drop(lock);
        if holes.is_empty() {
            return Ok((holes, None));
        }
        contents.notify();
        // Without this, recovery would replay the log's older writes into the holes.
        let void = || Record::Void { address: holes.start, length: holes.length() };
        let record = self.admission.make_room(void).await;
        Ok((holes, Some(contents.array.logs().append(record, []).frame)))
    }

    async fn write_zeros(
        &self,
        turn: &Turn,
        range: Range<Address>,
        may_skip_holes: bool,
    ) -> Result<Frame, IoError> {
        // Whole bands at a time, where they are short enough, so that they can go direct.
        let band = self.contents.array.geometry().band().min(ZEROS_LEN as u64);
        let (step, mut frame, mut at) = (ZEROS_LEN as u64 / band * band, None, range.start);
        while at < range.end {
            let end = range.end.min((at + 1).round_up(step));
            if !may_skip_holes || self.reader.holds_data(at..end).await? {
                frame = frame.max(self.store(turn, at, zeros((end - at) as usize)).await?);
            } else {
                // The holes may be those of a trim whose record is not written yet.
                let head = self.contents.array.logs().usage().head;
                frame = frame.max((head > LogPosition::ZERO).then(|| head.back(1)));
            }
            at = end;
        }
        Ok(frame)
    }
}
