//! How requests and commands fail.

use crate::raid::Unavailable;

/// Why a client's request failed.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum IoError {
    #[error("the data cannot be read or written: too many members have failed or are damaged")]
    Io,
    #[error("the array has failed: it waits for its members to answer again")]
    Suspended,
    #[error("the filesystem under a member is full")]
    NoSpace,
    #[error("the data cannot be read until a write that has no space ends")]
    Blocked,
    #[error("the array is read-only")]
    ReadOnly,
    #[error("the request reaches past the end of the array")]
    OutOfRange,
}

impl From<Unavailable> for IoError {
    fn from(_: Unavailable) -> Self {
        Self::Io
    }
}

/// Why a command failed.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum Error {
    /// Nothing was changed.
    #[error("{why}\n  help: {help}")]
    Refused { why: String, help: String },
    /// The members found are too few, but more may yet turn up.
    #[error("{why}\n  help: {help}")]
    Incomplete { why: String, help: String },
    #[error(transparent)]
    Io(#[from] IoError),
}

impl Error {
    pub fn failed_at_start(paths: Vec<String>) -> Self {
        Self::Incomplete {
            why: format!(
                "the array cannot do without {}, which failed during the start",
                paths.join(" and ")
            ),
            help: "check the devices and their cables, and start again; --read-only writes to none"
                .into(),
        }
    }
}

pub fn refuse<T>(why: impl Into<String>, help: impl Into<String>) -> Result<T, Error> {
    Err(Error::Refused { why: why.into(), help: help.into() })
}
