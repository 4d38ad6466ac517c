//! fio's `write_iolog`: lines of `[TIME] FILE ACTION [OFFSET LENGTH]`.

use super::entry::{Entry, Parsed};
use super::lines::is_comment;
use super::operation::Codes;
use super::values::{self, MICROSECOND};

pub struct Fio {
    /// Version 3 starts each line with a time.
    timed: bool,
    /// Version 2 has waits instead: their sum, and whether one came after the last request.
    waited: i128,
    after_wait: bool,
}

impl Fio {
    pub fn from_header(line: &str) -> Option<Result<Self, String>> {
        let words: Vec<_> = line.split_whitespace().collect();
        let ["fio", "version", version, "iolog"] = words[..] else { return None };
        Some(match version {
            "2" | "3" => Ok(Self { timed: version == "3", waited: 0, after_wait: true }),
            _ => Err(format!("this is an iolog of version {version}, and only 2 and 3 are known")),
        })
    }

    pub fn parse(&mut self, line: &str) -> Result<Parsed, String> {
        if is_comment(line) {
            return Ok(Parsed::Nothing);
        }
        // fio appends to a log that exists.
        if let Some(appended) = Self::from_header(line) {
            *self = appended?;
            return Ok(Parsed::Header);
        }
        let words: Vec<_> = line.split_whitespace().collect();
        let (file, name, offset, length) = match words[usize::from(self.timed).min(words.len())..] {
            [_, .., "add" | "open" | "close"] => return Ok(Parsed::Nothing),
            [ref file @ .., name @ ("sync" | "datasync")] => (file, name, "0", "0"),
            [ref file @ .., name, offset, length] if !file.is_empty() => {
                (file, name, offset, length)
            }
            _ => return Err("expected a file, an action, an offset and a length".into()),
        };
        if name == "wait" {
            self.waited += values::time("wait", offset, MICROSECOND)?;
            self.after_wait = true;
            return Ok(Parsed::Nothing);
        }
        let Some(operation) = Codes::None.read(name)? else { return Ok(Parsed::Nothing) };
        let bytes = |what, text| move || values::bytes(what, text, 1);
        let request = operation.request(bytes("length", length), bytes("offset", offset))?;
        let Some((request, flush_first)) = request else { return Ok(Parsed::Nothing) };
        let time = match self.timed {
            true => Some(values::time("time", words[0], MICROSECOND)?),
            false => std::mem::take(&mut self.after_wait).then_some(self.waited),
        };
        Ok(Parsed::Request(Entry {
            request,
            flush_first,
            device: file.join(" "),
            time,
            latency: None,
        }))
    }
}
