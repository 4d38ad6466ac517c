//! An array, as parts that each own some state and call only those below them. [`Array`] opens and
//! closes them, and delegates. `docs/internals/architecture.md` says who owns what.
//!
//! One thread owns all of an array's state, so the code between two `await`s is atomic and the
//! crash simulator sees every interleaving that a server can. Work that must not stop halfway
//! runs in a task of its own. `docs/internals/crash-safety.md` argues the whole.

mod checksums;
mod create;
mod error;
mod event;
mod examine;
mod handle;
mod jobs;
mod logs;
mod members;
mod offline;
mod open;
mod operator;
mod parts;
mod recovery;
mod settings;
mod status;
mod stripes;

pub use create::{CreateOptions, Created, check_create, create};
pub use error::{Error, IoError};
pub use event::{Event, EventKind, State};
pub use examine::{Examination, MemberReport, Verdict, examine};
pub use handle::Array;
pub use jobs::{JobId, JobOutcome, JobStatus, ReshapePreview, ReshapeRequest, ScrubOptions};
pub use logs::{LogState, LogUse, Logs};
pub use members::{MemberState, MemberStatus, Objection};
pub use offline::{Amendment, Halted};
pub use operator::{Added, Operator, ReplaceOptions};
pub use recovery::Recovery;
pub use settings::Settings;
pub use status::{ArrayStatus, ChecksumCache, DamagedRange, GivenUp, LastScrub, WriteMethods};
pub use stripes::{NewBlock, Stripes, WriteLock};

pub use crate::format::JobKind;
