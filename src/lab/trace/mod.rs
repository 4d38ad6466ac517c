//! Reads block traces, a line at a time, in whichever known format they turn out to be.

mod blkparse;
mod columns;
mod entry;
mod fio;
mod format;
mod header;
mod lines;
mod operation;
mod reader;
mod source;
mod table;
#[cfg(test)]
mod tests;
mod values;

use std::fs::File;
use std::io::Read;
use std::mem::take;
use std::time::Duration;

use anyhow::{Context, Result, bail};
use rustc_hash::FxHashMap;

pub use columns::Columns;
pub use format::Format;
pub use source::{Form, Source};

use super::workload::{Action, LONGEST_REQUEST, Request};
use crate::base::units::format_size;
use crate::base::{MIB, SECTOR};
use entry::{Entry, Parsed};
use lines::Lines;
use reader::Reader;
use source::Flaws;
use values::SECOND;

/// Devices after this many count as the last one.
const MAX_DEVICES: usize = 4096;
/// In nanoseconds: ten years.
const LONGEST_TRACE: i128 = 10 * 366 * 86_400 * SECOND;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Record {
    pub request: Request,
    /// A flush must complete before the request starts.
    pub flush_first: bool,
    /// Which of the trace's disks or files, counted from 0 as they appear.
    pub device: u32,
    /// When it was sent, from the first request. It never goes back.
    pub time: Option<Duration>,
    /// How long it took when it was recorded.
    pub latency: Option<Duration>,
}

impl Record {
    /// The request on a target of `size` bytes that takes multiples of `grain`. Each device
    /// starts at a place of its own, and offsets past the end wrap round.
    pub fn fit(&self, size: u64, grain: u64) -> Request {
        const GOLDEN: f64 = 0.618_033_988_749_895;
        let Request { action, offset, length } = self.request;
        if action == Action::Flush {
            return self.request;
        }
        let size = size / grain * grain;
        let start = ((f64::from(self.device) * GOLDEN).fract() * size as f64) as u64 / MIB * MIB;
        let length = (offset % grain + length).next_multiple_of(grain).min(size);
        let offset = (start + offset % size) % size / grain * grain;
        Request { action, offset: offset.min(size - length), length }
    }
}

/// The records of a trace. A few bad lines are skipped, and reported to its [`Source`]. Many end
/// it with an error, which names the first.
pub struct Trace {
    source: Source,
    lines: Lines,
    reader: Reader,
    flaws: Flaws,
    devices: FxHashMap<String, u32>,
    /// The recorded time that counts as zero.
    origin: Option<i128>,
    /// The time of the last record.
    latest: i128,
    after_header: bool,
    has_requests: bool,
    ended: bool,
}

fn unreadable(source: &Source) -> String {
    format!("cannot read the trace {}", source.path.display())
}

fn duration(nanoseconds: i128) -> Duration {
    Duration::from_nanos(nanoseconds as u64)
}

impl Trace {
    pub fn open(source: &Source) -> Result<Self> {
        let file = File::open(&source.path);
        Self::read(
            source,
            file.with_context(|| format!("cannot open the trace {}", source.path.display()))?,
        )
    }

    fn read(source: &Source, input: impl Read + 'static) -> Result<Self> {
        let mut flaws = Flaws::default();
        let mut lines = Lines::new(input).with_context(|| unreadable(source))?;
        let reader = Reader::find(&mut lines, &source.form, &mut flaws)
            .with_context(|| unreadable(source))?;
        let (devices, origin, latest, after_header, has_requests, ended) = Default::default();
        let source = source.clone();
        Ok(Self {
            source,
            lines,
            reader,
            flaws,
            devices,
            origin,
            latest,
            after_header,
            has_requests,
            ended,
        })
    }

    fn next_record(&mut self) -> Result<Option<Record>> {
        while let Some((number, line)) = self.lines.next()? {
            let parsed = self.reader.parse(line, &mut self.lines);
            match parsed.and_then(|parsed| self.admit(parsed)) {
                Ok(None) => {}
                Ok(record) => return Ok(record),
                Err(why) => self.flaws.skip(number, &why),
            }
            if let Some(why) = self.flaws.refusal(false) {
                bail!(why);
            }
        }
        match self.flaws.refusal(true) {
            Some(why) => bail!(why),
            None if !self.has_requests => bail!("it holds no reads or writes"),
            None => Ok(None),
        }
    }

    fn admit(&mut self, parsed: Parsed) -> Result<Option<Record>, String> {
        self.after_header |= matches!(parsed, Parsed::Header);
        let Parsed::Request(Entry { request, flush_first, device, time, latency }) = parsed else {
            return Ok(None);
        };
        if request.length > LONGEST_REQUEST {
            let (length, most) = (format_size(request.length), format_size(LONGEST_REQUEST));
            return Err(format!("a request of {length} is longer than the limit of {most}"));
        }
        if request.offset > i64::MAX as u64 {
            return Err(format!("the offset {} is beyond any disk", request.offset));
        }
        if latency.is_some_and(|latency| !(0..=LONGEST_TRACE).contains(&latency)) {
            return Err("a latency is longer than ten years".into());
        }
        let time = time.map(|time| self.place(time)).transpose()?;
        self.flaws.requests += 1;
        self.flaws.untimed +=
            u64::from(matches!(&self.reader, Reader::Table(table) if table.may_hide_times()));
        if request.action != Action::Flush {
            self.has_requests = true;
            self.flaws.short += u64::from(request.length < SECTOR as u64);
        }
        let count = self.devices.len();
        let device = match self.devices.get(&device) {
            Some(&known) => known,
            None if count == MAX_DEVICES => count as u32 - 1,
            None => *self.devices.entry(device).or_insert(count as u32),
        };
        Ok(Some(Record { request, flush_first, device, time, latency: latency.map(duration) }))
    }

    /// A recorded time, counted from the first. A recording that starts its clock afresh goes on
    /// from the end of the one before.
    fn place(&mut self, recorded: i128) -> Result<Duration, String> {
        let origin = self.origin.get_or_insert(recorded);
        if take(&mut self.after_header) {
            *origin = (recorded - self.latest).min(*origin);
        }
        let time = recorded - *origin;
        if time.abs() > LONGEST_TRACE {
            return Err("a time lies more than ten years from the first".into());
        }
        self.flaws.unsorted += u64::from(time + SECOND < self.latest);
        self.latest = self.latest.max(time);
        Ok(duration(self.latest))
    }
}

impl Iterator for Trace {
    type Item = Result<Record>;

    fn next(&mut self) -> Option<Self::Item> {
        if self.ended {
            return None;
        }
        let next = self.next_record().transpose();
        self.ended = !matches!(next, Some(Ok(_)));
        next.map(|next| next.with_context(|| unreadable(&self.source)))
    }
}

impl Drop for Trace {
    fn drop(&mut self) {
        self.source.report(take(&mut self.flaws));
    }
}
