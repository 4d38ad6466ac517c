//! The lines of a trace that are not blank: numbered, in lower case, and of bounded length.

use std::collections::VecDeque;
use std::io::{self, BufRead, Read};

use anyhow::{Error, Result, bail};
use flate2::read::MultiGzDecoder;

use crate::base::text;

pub const LONGEST_LINE: usize = 16 << 10;
const GZIP: [u8; 2] = [0x1f, 0x8b];
/// Where a tar archive says what it is.
const TAR: (usize, &[u8]) = (257, b"ustar");

pub type Line = (u64, String);

pub struct Lines {
    input: Box<dyn BufRead>,
    number: u64,
    /// Lines that have been read and not yet taken, and any error that came after them.
    waiting: VecDeque<Line>,
    failure: Option<Error>,
}

impl Lines {
    /// Unpacks and decodes the input as its first bytes say.
    pub fn new(mut input: impl Read + 'static) -> Result<Self> {
        let mut start = Vec::new();
        input.by_ref().take(GZIP.len() as u64).read_to_end(&mut start)?;
        let (is_gzip, input) = (start == GZIP, io::Cursor::new(start).chain(input));
        let input: Box<dyn BufRead> = match is_gzip {
            true => Box::new(text::decode(Gzip(MultiGzDecoder::new(input)))?),
            false => Box::new(text::decode(input)?),
        };
        Ok(Self { input, number: 0, waiting: VecDeque::new(), failure: None })
    }

    pub fn next(&mut self) -> Result<Option<Line>> {
        self.ahead(0);
        match self.waiting.pop_front() {
            None => self.failure.take().map_or(Ok(None), Err),
            line => Ok(line),
        }
    }

    /// A line that is still to come: the next is number 0.
    pub fn ahead(&mut self, index: usize) -> Option<&str> {
        while self.waiting.len() <= index && self.failure.is_none() {
            match self.read() {
                Ok(line) => self.waiting.push_back(line?),
                Err(error) => self.failure = Some(error),
            }
        }
        self.waiting.get(index).map(|(_, line)| line.as_str())
    }

    /// Drops lines that have been seen ahead.
    pub fn pass(&mut self, count: usize) {
        self.waiting.drain(..count);
    }

    /// Makes this the next line again.
    pub fn put_back(&mut self, line: Line) {
        self.waiting.push_front(line);
    }

    fn read(&mut self) -> Result<Option<Line>> {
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
                    bail!(
                        "it is a workbook, or packed other than by gzip\n  help: unpack it, or save \
                         it as CSV"
                    )
                }
                _ if bytes.contains(&0)
                    && bytes.get(TAR.0..).is_some_and(|it| it.starts_with(TAR.1)) =>
                {
                    bail!("it is a tar archive\n  help: unpack it, or pipe it through `tar -xOf`")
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
}

/// Says whose errors they are.
struct Gzip<R>(MultiGzDecoder<R>);

impl<R: Read> Read for Gzip<R> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        self.0.read(buffer).map_err(|cause| {
            io::Error::new(cause.kind(), format!("its gzip data is damaged or cut short: {cause}"))
        })
    }
}

pub fn is_comment(line: &str) -> bool {
    let line = line.trim_start();
    let spreadsheet_errors = ["#n/a", "#ref!", "#value!", "#div/0!", "#name?", "#num!", "#null!"];
    let is_error = spreadsheet_errors.iter().any(|error| line.starts_with(error));
    (line.starts_with('#') && !is_error) || line.starts_with("//")
}
