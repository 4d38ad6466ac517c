//! Reads block traces, a line at a time, in whichever known format they turn out to be.

mod blkparse;
mod columns;
mod entry;
mod fio;
mod lines;
mod table;
#[cfg(test)]
mod tests;
mod values;

use std::fs::File;
use std::io::Read;
use std::path::Path;
use std::time::Duration;

use anyhow::{Context, Error, Result, anyhow, bail};
use rustc_hash::FxHashMap;

use super::workload::{Action, LONGEST_REQUEST, Request};
use crate::base::units::format_size;
use crate::base::{MIB, text};
use entry::Entry;
use lines::Lines;

/// Lines of titles and notes that may come before the trace.
const MAX_PREAMBLE: usize = 100;
/// Devices after this many count as the last one.
const MAX_DEVICES: usize = 4096;
/// In nanoseconds: ten years.
const LONGEST_TRACE: i128 = 10 * 366 * 86_400 * 1_000_000_000;

const FORMATS: &str = "use an fio iolog, blkparse's text, an MSR Cambridge or SPC trace, or CSV \
                       with columns named op, offset and size";

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Record {
    pub request: Request,
    /// Which of the trace's disks or files, counted from 0 as they appear.
    pub device: u32,
    /// When it was sent, from the first request.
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

enum Format {
    Fio(fio::Fio),
    Blkparse(blkparse::Blkparse),
    Table(Box<table::Table>),
}

/// The records of a trace. It ends at its first error, which names the line.
pub struct Trace {
    name: String,
    lines: Lines,
    format: Format,
    devices: FxHashMap<String, u32>,
    origin: Option<i128>,
    has_requests: bool,
    ended: bool,
}

impl Trace {
    pub fn open(path: &Path) -> Result<Self> {
        let name = path.display().to_string();
        let file = File::open(path).with_context(|| format!("cannot open the trace {name}"))?;
        Self::read(name, file)
    }

    pub fn read(name: String, input: impl Read + 'static) -> Result<Self> {
        let start = || {
            let mut lines = Lines::new(Box::new(text::decode(input)?));
            detect(&mut lines).map(|format| (lines, format))
        };
        let (lines, format) = start().with_context(|| format!("cannot read the trace {name}"))?;
        let (devices, origin, has_requests, ended) = Default::default();
        Ok(Self { name, lines, format, devices, origin, has_requests, ended })
    }

    fn next_record(&mut self) -> Result<Option<Record>> {
        while let Some((number, line)) = self.lines.next()? {
            let entry = match &mut self.format {
                Format::Fio(fio) => fio.parse(&line),
                Format::Blkparse(blkparse) => blkparse.parse(&line),
                Format::Table(table) => table.parse(line, &mut self.lines),
            };
            let record = entry.and_then(|entry| entry.map_or(Ok(None), |entry| self.admit(entry)));
            if let Some(record) = record.map_err(|why| anyhow!("line {number}: {why}"))? {
                return Ok(Some(record));
            }
        }
        if !self.has_requests {
            bail!("it holds no reads or writes");
        }
        Ok(None)
    }

    fn admit(&mut self, entry: Entry) -> Result<Option<Record>, String> {
        let Entry { request, device, time, latency } = entry;
        if request.length > LONGEST_REQUEST {
            let (length, most) = (format_size(request.length), format_size(LONGEST_REQUEST));
            return Err(format!("a request of {length} is longer than the limit of {most}"));
        }
        if request.offset > i64::MAX as u64 {
            return Err(format!("the offset {} is beyond any disk", request.offset));
        }
        if request.action != Action::Flush && request.length == 0 {
            return Ok(None);
        }
        self.has_requests |= request.action != Action::Flush;
        let count = self.devices.len();
        let device = match self.devices.get(&device) {
            Some(&known) => known,
            None if count == MAX_DEVICES => count as u32 - 1,
            None => *self.devices.entry(device).or_insert(count as u32),
        };
        let duration = |nanoseconds: i128| match nanoseconds.abs() <= LONGEST_TRACE {
            true => Ok(Duration::from_nanos(nanoseconds.max(0) as u64)),
            false => Err("a time lies more than ten years from the first".to_string()),
        };
        let time =
            time.map(|time| duration(time - *self.origin.get_or_insert(time))).transpose()?;
        Ok(Some(Record { request, device, time, latency: latency.map(duration).transpose()? }))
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
        next.map(|next| next.with_context(|| format!("cannot read the trace {}", self.name)))
    }
}

/// Passes over titles to the first line that shows the format, and leaves the requests unread.
fn detect(lines: &mut Lines) -> Result<Format> {
    let mut near_miss = None;
    for _ in 0..MAX_PREAMBLE {
        let Some((number, line)) = lines.next()? else { break };
        let at_line = |why: String| anyhow!("line {number}: {why}");
        if let Some(fio) = fio::Fio::from_header(&line) {
            return fio.map(Format::Fio).map_err(at_line);
        }
        if blkparse::is_event(&line) {
            lines.put_back(vec![(number, line)]);
            return blkparse::Blkparse::survey(lines).map(Format::Blkparse);
        }
        match table::recognize(&line) {
            table::Line::Header(table) => return Ok(Format::Table(table)),
            table::Line::Row(table) => {
                lines.put_back(vec![(number, line)]);
                return Ok(Format::Table(table));
            }
            table::Line::BadHeader(why) => near_miss = Some(at_line(why)),
            // To skip this as a title could drop a request without a word.
            table::Line::Numbers => {
                let why = format!("this is not a request in a known format\n  help: {FORMATS}");
                return Err(near_miss.unwrap_or_else(|| at_line(why)));
            }
            table::Line::Title => {}
        }
    }
    Err(near_miss.unwrap_or_else(|| Error::msg(format!("it holds no trace\n  help: {FORMATS}"))))
}
