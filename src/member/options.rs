//! How a member is to be opened.

use std::str::FromStr;

use serde::{Deserialize, Serialize};

/// How files and block devices are read and written.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case", try_from = "String")]
pub enum Io {
    /// io_uring and `O_DIRECT`, doing without whichever is unavailable.
    #[default]
    Auto,
    /// As `Auto`, but a kernel without io_uring is an error.
    Uring,
    /// A pool of threads in place of io_uring.
    Threads,
    /// The page cache in place of `O_DIRECT`.
    Buffered,
}

impl FromStr for Io {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        match text.trim().to_ascii_lowercase().as_str() {
            "auto" => Ok(Self::Auto),
            "uring" | "io_uring" | "io-uring" => Ok(Self::Uring),
            "threads" => Ok(Self::Threads),
            "buffered" => Ok(Self::Buffered),
            _ => Err(format!("{text:?} is no way to do I/O: use auto, uring, threads or buffered")),
        }
    }
}

impl TryFrom<String> for Io {
    type Error = String;

    fn try_from(text: String) -> Result<Self, String> {
        text.parse()
    }
}

impl std::fmt::Display for Io {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.pad(match self {
            Self::Auto => "auto",
            Self::Uring => "uring",
            Self::Threads => "threads",
            Self::Buffered => "buffered",
        })
    }
}

#[derive(Clone, Debug)]
pub struct OpenOptions {
    pub read_only: bool,
    /// Refuses a member that is in use, and keeps others out. Read-only users may share a file.
    pub exclusive: bool,
    pub io: Io,
}

impl Default for OpenOptions {
    fn default() -> Self {
        Self { read_only: false, exclusive: true, io: Io::Auto }
    }
}

impl OpenOptions {
    /// For looking at a member that a server may be using.
    pub fn inspect() -> Self {
        Self { read_only: true, exclusive: false, ..Self::default() }
    }
}
