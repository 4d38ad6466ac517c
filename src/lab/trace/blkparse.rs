//! blkparse's default text: `DEVICE CPU SEQUENCE TIME PID EVENT RWBS [SECTOR + COUNT] ...`.
//!
//! A request passes through several events, and only one kind is counted.

use super::entry::{Entry, Parsed};
use super::lines::{Lines, is_comment};
use super::operation::Codes;
use super::values::{self, SECOND};

/// Queued, issued, inserted and completed: the first of these that the trace has is counted.
const EVENTS: [&str; 4] = ["q", "d", "i", "c"];
/// The lines that are searched for them.
const SURVEY: usize = 2000;
/// An event from just before the first prints as this many nanoseconds, less its lead: the
/// difference wraps round in 64 bits, and then its seconds in 32.
const WRAPPED: i128 = (1 << 64) % ((1 << 32) * SECOND);

pub struct Blkparse {
    event: &'static str,
    in_summary: bool,
}

pub fn is_event(line: &str) -> bool {
    let mut words = line.split_whitespace();
    let is_number = |text: &str| text.parse::<u32>().is_ok();
    let device = words.next().and_then(|word| word.split_once(','));
    device.is_some_and(|(major, minor)| is_number(major) && is_number(minor))
        && words.next().is_some_and(is_number)
}

impl Blkparse {
    pub fn survey(lines: &mut Lines) -> Self {
        let has = |event: &&str| {
            let matches =
                |line: &str| is_event(line) && line.split_whitespace().nth(5) == Some(event);
            (0..SURVEY).map_while(|at| lines.ahead(at).map(matches)).any(|found| found)
        };
        Self { event: EVENTS.into_iter().find(has).unwrap_or(EVENTS[0]), in_summary: false }
    }

    pub fn parse(&mut self, line: &str) -> Result<Parsed, String> {
        let wrong =
            || "expected a device, CPU, sequence, time, process, event and type".to_string();
        if !is_event(line) {
            let starts = ["cpu", "total", "input file", "throughput", "events"];
            self.in_summary |= starts.iter().any(|start| line.trim_start().starts_with(start));
            return if self.in_summary || is_comment(line) {
                Ok(Parsed::Nothing)
            } else {
                Err(wrong())
            };
        }
        self.in_summary = false;
        let words: Vec<_> = line.split_whitespace().collect();
        let [device, _, _, time, _, event, kind, ref rest @ ..] = words[..] else {
            return Err(wrong());
        };
        if event != self.event {
            return Ok(Parsed::Nothing);
        }
        let Some(operation) = Codes::None.read(kind)? else { return Ok(Parsed::Nothing) };
        let (sector, count) = match *rest {
            [sector, "+", count, ..] => (sector, count),
            [] | [_, "+"] => return Err("the line ends before its sector count".into()),
            // A flush alone, or a command that passes through to the device.
            _ => ("0", "0"),
        };
        let bytes = |what, text| move || values::bytes(what, text, 512);
        let request = operation.request(bytes("sector count", count), bytes("sector", sector))?;
        let Some((request, flush_first)) = request else { return Ok(Parsed::Nothing) };
        let time = values::time("time", time, SECOND)?;
        let is_early = (WRAPPED - 3600 * SECOND..WRAPPED).contains(&time);
        let time = Some(if is_early { time - WRAPPED } else { time });
        Ok(Parsed::Request(Entry {
            request,
            flush_first,
            device: device.into(),
            time,
            latency: None,
        }))
    }
}
