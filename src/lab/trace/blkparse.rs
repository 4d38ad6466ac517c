//! blkparse's default text: `DEVICE CPU SEQUENCE TIME PID EVENT RWBS [SECTOR + COUNT] ...`.
//!
//! A request passes through several events, and only one kind is counted.

use anyhow::Result;

use super::entry::{Entry, FLUSH};
use super::lines::{Lines, is_comment};
use super::values::{self, SECOND};
use crate::lab::workload::{Action, Request};

/// Queued, issued, inserted and completed: the first of these that the trace has is counted.
const EVENTS: [&str; 4] = ["q", "d", "i", "c"];
/// The lines that are searched for them.
const SURVEY: usize = 2000;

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
    pub fn survey(lines: &mut Lines) -> Result<Self> {
        let mut seen = Vec::new();
        while seen.len() < SURVEY
            && let Some(line) = lines.next()?
        {
            seen.push(line);
        }
        let has = |event: &&str| {
            let matches = |line: &str| line.split_whitespace().nth(5) == Some(event);
            seen.iter().any(|(_, line)| is_event(line) && matches(line))
        };
        let event = EVENTS.into_iter().find(has).unwrap_or(EVENTS[0]);
        lines.put_back(seen);
        Ok(Self { event, in_summary: false })
    }

    pub fn parse(&mut self, line: &str) -> Result<Option<Entry>, String> {
        let wrong =
            || "expected a device, CPU, sequence, time, process, event and type".to_string();
        if !is_event(line) {
            let starts = ["cpu", "total", "input file", "throughput", "events"];
            self.in_summary |= starts.iter().any(|start| line.trim_start().starts_with(start));
            return if self.in_summary || is_comment(line) { Ok(None) } else { Err(wrong()) };
        }
        self.in_summary = false;
        let words: Vec<_> = line.split_whitespace().collect();
        let [device, _, _, time, _, event, kind, ref rest @ ..] = words[..] else {
            return Err(wrong());
        };
        if event != self.event {
            return Ok(None);
        }
        let action = if kind.contains('w') { Action::Write } else { Action::Read };
        let request = match rest {
            [sector, "+", count, ..] if kind.contains(['r', 'w']) && *count != "0" => Request {
                action,
                offset: values::bytes("sector", sector, 512)?,
                length: values::bytes("sector count", count, 512)?,
            },
            [] | [_, "+"] => return Err("the line ends before its sector count".into()),
            _ if kind.starts_with('f') => FLUSH,
            // Discards, and commands that pass through to the device.
            _ => return Ok(None),
        };
        let time = Some(values::time("time", time, SECOND)?);
        Ok(Some(Entry { request, device: device.into(), time, latency: None }))
    }
}
