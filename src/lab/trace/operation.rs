//! What a line asks for, in words, in Linux's flags or in a format's own codes.

use crate::lab::workload::{Action, Request};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Operation {
    action: Action,
    /// The disk's cache is flushed before it starts.
    flush_first: bool,
}

/// What a column may hold besides words.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub enum Codes {
    #[default]
    None,
    Pair {
        read: String,
        write: String,
    },
    /// SCSI operation codes, in hexadecimal.
    Scsi,
    /// DiskSim's flags, in hexadecimal: the lowest bit is set for a read.
    Flags,
}

impl Codes {
    /// `None` for what is not replayed, such as a trim. The text is in lower case.
    pub fn read(&self, text: &str) -> Result<Option<Operation>, String> {
        let action = match self.action(text) {
            Some(action) => action,
            None => match text {
                "rd" | "read" | "reads" => Action::Read,
                "wr" | "write" | "writes" => Action::Write,
                "flush" | "sync" | "fsync" | "datasync" | "fdatasync" => Action::Flush,
                "t" | "trim" | "discard" | "unmap" => return Ok(None),
                _ => return rwbs(text).ok_or_else(|| self.unknown(text)),
            },
        };
        Ok(Some(Operation { action, flush_first: false }))
    }

    /// What the text stands for, if it is one of these codes.
    pub fn action(&self, text: &str) -> Option<Action> {
        let number = || u32::from_str_radix(text.trim_start_matches("0x"), 16).ok();
        match self {
            Self::Pair { read, .. } if text == read => Some(Action::Read),
            Self::Pair { write, .. } if text == write => Some(Action::Write),
            Self::None | Self::Pair { .. } => None,
            Self::Flags => Some(if number()? & 1 == 1 { Action::Read } else { Action::Write }),
            Self::Scsi => match number()? {
                0x08 | 0x28 | 0x88 | 0xa8 => Some(Action::Read),
                0x0a | 0x2a | 0x8a | 0xaa => Some(Action::Write),
                0x35 | 0x91 => Some(Action::Flush),
                _ => None,
            },
        }
    }

    fn unknown(&self, text: &str) -> String {
        let help = match *self == Self::None && text.parse::<u8>().is_ok() {
            true => "\n  help: give the codes in --trace-columns, as op:read=0:write=1",
            false => "",
        };
        format!("the operation {text:?} is not read, write, flush or trim{help}")
    }
}

/// Linux's letters: F for a preflush; one of R, W, F (flush), D (discard) and N (no data); F for
/// FUA; then hints, in a fixed order, that do not matter here.
fn rwbs(text: &str) -> Option<Option<Operation>> {
    let after_preflush =
        text.strip_prefix('f').filter(|rest| rest.starts_with(['r', 'w', 'f', 'd', 'n']));
    let (kind, flags) = after_preflush.unwrap_or(text).split_at_checked(1)?;
    let unknown =
        "efabsmu".chars().fold(flags, |rest, flag| rest.strip_prefix(flag).unwrap_or(rest));
    let flush_first = after_preflush.is_some();
    let action = match kind {
        _ if !unknown.is_empty() || (flags.starts_with('e') && kind != "d") => return None,
        "r" => Action::Read,
        "w" if flags.starts_with('f') => Action::FuaWrite,
        "w" => Action::Write,
        "f" => Action::Flush,
        "d" | "n" if flush_first => Action::Flush,
        "d" | "n" => return Some(None),
        _ => return None,
    };
    Some(Some(Operation { action, flush_first }))
}

impl Operation {
    /// Its request, and whether a flush precedes that. `None` if it does nothing. The place of
    /// what moves no data is not asked for, since tools write anything there.
    pub fn request(
        self,
        length: impl FnOnce() -> Result<u64, String>,
        offset: impl FnOnce() -> Result<u64, String>,
    ) -> Result<Option<(Request, bool)>, String> {
        let Self { action, flush_first } = self;
        Ok(match if action == Action::Flush { 0 } else { length()? } {
            0 => (action == Action::Flush || flush_first).then_some((Request::FLUSH, false)),
            length => Some((Request { action, offset: offset()?, length }, flush_first)),
        })
    }
}
