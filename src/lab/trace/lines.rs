//! The lines of a trace that are not blank: numbered, in lower case, and of bounded length.

use std::collections::VecDeque;
use std::io::{BufRead, Read};

use anyhow::{Result, bail};

pub const LONGEST_LINE: usize = 16 << 10;

pub type Line = (u64, String);

pub struct Lines {
    input: Box<dyn BufRead>,
    number: u64,
    returned: VecDeque<Line>,
}

impl Lines {
    pub fn new(input: Box<dyn BufRead>) -> Self {
        Self { input, number: 0, returned: VecDeque::new() }
    }

    pub fn next(&mut self) -> Result<Option<Line>> {
        if let Some(line) = self.returned.pop_front() {
            return Ok(Some(line));
        }
        loop {
            let mut bytes = Vec::with_capacity(128);
            self.input.by_ref().take(LONGEST_LINE as u64).read_until(b'\n', &mut bytes)?;
            self.number += 1;
            match bytes[..] {
                [] => return Ok(None),
                [0x1f, 0x8b, ..]
                | [b'P', b'K', 3, 4, ..]
                | [0xfd, b'7', b'z', ..]
                | [0x28, 0xb5, 0x2f, 0xfd, ..]
                | [b'B', b'Z', b'h', b'1'..=b'9', b'1', ..] => {
                    bail!("it is compressed, or a workbook\n  help: unpack it, or save it as CSV")
                }
                [_, 0x74, 0x61, 0x65, _, _, _, 0, ..] => {
                    bail!("it is blktrace's binary output\n  help: turn it into text with blkparse")
                }
                _ if bytes.contains(&0) => bail!("line {}: this is not text", self.number),
                _ if bytes.len() == LONGEST_LINE => bail!("line {}: it is too long", self.number),
                _ => {}
            }
            // Only names can hold other than ASCII, so a legacy code page does no harm.
            let mut line = String::from_utf8(bytes)
                .unwrap_or_else(|error| String::from_utf8_lossy(error.as_bytes()).into_owned());
            line.make_ascii_lowercase();
            line.retain(|c| !matches!(c, '\n' | '\u{feff}' | '\u{200b}' | '\u{1a}'));
            if !line.trim().is_empty() {
                return Ok(Some((self.number, line)));
            }
        }
    }

    /// Makes these the next lines again.
    pub fn put_back(&mut self, lines: Vec<Line>) {
        lines.into_iter().rev().for_each(|line| self.returned.push_front(line));
    }
}

pub fn is_comment(line: &str) -> bool {
    let line = line.trim_start();
    let spreadsheet_errors = ["#n/a", "#ref!", "#value!", "#div/0!", "#name?", "#num!", "#null!"];
    let is_error = spreadsheet_errors.iter().any(|error| line.starts_with(error));
    (line.starts_with('#') && !is_error) || line.starts_with("//")
}
