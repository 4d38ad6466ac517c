//! What an array is made of: files, block devices, remote NBD exports and simulated disks.

pub mod blkid;
pub mod discover;
pub mod remote;

mod error;
mod local;
mod open;
mod options;
mod overlay;
pub mod signature;
pub mod sim;

use std::io;
use std::pin::Pin;
use std::rc::Rc;

use bytes::Bytes;
use serde::{Deserialize, Serialize};

pub use error::OpenError;
pub use local::{identity, runtime};
pub use open::{create_sparse, open, open_all, open_each};
pub use options::{Io, OpenOptions};
pub use overlay::Overlay;

/// An operation that is already under way.
///
/// It was queued by the call that returned it, and runs to its end whether or not it is polled
/// or dropped. Awaiting several in turn therefore runs them side by side.
pub type Op<T> = Pin<Box<dyn Future<Output = io::Result<T>>>>;

/// Opens the device at a path, if it is there.
pub type Opener = Rc<dyn Fn(String) -> Pin<Box<dyn Future<Output = Option<Rc<dyn Member>>>>>>;

/// What is known about a member once it is open.
#[derive(Clone, Debug, Default)]
pub struct MemberInfo {
    /// The path or URI that names it.
    pub path: String,
    /// Equal for two paths that lead to the same file, device or export.
    pub identity: String,
    /// Differs once a disk has been plugged in anew, a file made anew, or an export reconnected.
    pub plugging: String,
    pub size: u64,
    pub rotational: bool,
    /// Its I/O passes through the page cache.
    pub buffered: bool,
    /// How its I/O is done, such as `io_uring, O_DIRECT`.
    pub backend: String,
    pub hardware: Hardware,
}

/// What a member lies on, as far as the kernel tells.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default)]
pub struct Hardware {
    pub model: Option<String>,
    pub serial: Option<String>,
    /// The kernel's names for the physical disks.
    pub disks: Vec<String>,
}

/// Each physical disk that several of these members lie on, with their names.
pub fn shared_disks<'a>(
    members: impl Iterator<Item = (&'a str, &'a Hardware)>,
) -> Vec<(&'a str, Vec<&'a str>)> {
    let mut users = std::collections::BTreeMap::<&str, Vec<&str>>::new();
    for (name, hardware) in members {
        hardware.disks.iter().for_each(|disk| users.entry(disk).or_default().push(name));
    }
    users.into_iter().filter(|(_, names)| names.len() > 1).collect()
}

/// A disk, used from the one thread that opened it.
///
/// Arrays send offsets and lengths that are multiples of 4 KiB. The error's kind tells them what
/// to do: `StorageFull` and `QuotaExceeded` mean try again later; `UnexpectedEof` (too short) and
/// `NotConnected` (vanished) mean that the member has to be opened anew; any other may concern that
/// range or the whole member. A flush that fails, in any way, may have dropped what it covered.
pub trait Member {
    fn info(&self) -> &MemberInfo;

    /// Reads exactly `len` bytes.
    fn read(&self, offset: u64, len: usize) -> Op<Bytes>;

    /// Writes all of the parts, one after another, however many and wherever in memory.
    fn write(&self, offset: u64, parts: Vec<Bytes>) -> Op<()>;

    /// As [`Self::write`], and this write alone is durable when it ends. `None` where the member
    /// has no quicker way to that than a write and a flush.
    ///
    /// It has no default, because a wrapper that forgot to pass it on would only be slower.
    fn write_durably(&self, offset: u64, parts: &[Bytes]) -> Option<Op<()>>;

    /// Makes durable every write that completed before this call.
    fn flush(&self) -> Op<()>;

    /// Gives space back where the member can. The range's contents become unspecified.
    fn discard(&self, offset: u64, len: u64) -> Op<()>;

    /// Fails if the member has shrunk or vanished in a way that writes would not notice.
    fn verify(&self) -> io::Result<()> {
        Ok(())
    }

    /// A handle for all of it, if it has grown since it was opened. It reads nothing.
    fn enlarged(&self) -> Option<Rc<dyn Member>> {
        None
    }
}
