//! What the process asks of the kernel before it serves.

use std::ptr;

use anyhow::{Context, Result};
use rustix::mm::{self, MapFlags, MlockAllFlags, ProtFlags};
use rustix::process::{self, Resource, Rlimit};
use tokio::runtime::{Builder, LocalOptions, LocalRuntime};

use crate::base::memory::usable_memory;
use crate::base::{MIB, buffer};
use crate::config::Config;

/// Keeps memory reclaim from waiting on this process while this process waits for memory, which
/// is how a server deadlocks with a mount on its own host. Returns a warning if it may not.
///
/// Call it before any thread starts: threads inherit the flag, but cannot be given it.
pub fn guard_against_reclaim(lock_memory: bool) -> Option<String> {
    let mut lacking = Vec::new();
    if process::configure_io_flusher_behavior(true).is_err() {
        lacking.push("CAP_SYS_RESOURCE");
    }
    // Killing it frees no dirty page of its mount, and strands them all. This takes the same right.
    let _ = std::fs::write("/proc/self/oom_score_adj", "-1000");
    if lock_memory && !lock_all() {
        lacking.push("CAP_IPC_LOCK");
    }
    (!lacking.is_empty()).then(|| {
        format!(
            "without {}, a filesystem mounted on this same machine can stall when memory runs out; \
             run it as root to prevent that. Other clients are not affected",
            lacking.join(" and ")
        )
    })
}

/// Claims the buffers that serving needs before any client can mount. Later, dirty pages of that
/// mount may hold all the memory that is left, and only this process can clean them.
pub(super) fn set_memory_aside(config: &Config) {
    /// For batches, log frames and table pages on their way to the members.
    const IN_FLIGHT: u64 = 16 * MIB;
    let caches = config.arrays.iter().map(|array| array.cache.size.saturating_add(IN_FLIGHT));
    let wanted = caches.fold(request_memory(config), u64::saturating_add);
    // A cache that is set larger than the machine must not be what runs it out of memory.
    buffer::set_aside(wanted.min(usable_memory() / 2) as usize);
}

/// The budget for requests in flight, which on a small machine must leave room for the mount.
pub(super) fn request_memory(config: &Config) -> u64 {
    config.request_memory.min((usable_memory() / 16).max(MIB))
}

/// What each of so many arrays may take for checksums by default. It is taken as they are used.
pub(super) fn checksum_memory(arrays: usize) -> u64 {
    (usable_memory() / 16 / arrays.max(1) as u64 / MIB).max(1) * MIB
}

/// Locks pages as they are first touched, so that locking adds nothing to resident memory.
fn lock_all() -> bool {
    let flags = MlockAllFlags::CURRENT | MlockAllFlags::FUTURE | MlockAllFlags::ONFAULT;
    if mm::mlockall(flags).is_err() {
        return false;
    }
    // Under a limit that binds, some later allocation would fail. Find out now, by passing it.
    let Some(limit) = process::getrlimit(Resource::Memlock).current else { return true };
    let len = usize::try_from(limit).unwrap_or(usize::MAX).saturating_add(1);
    // SAFETY: a new anonymous mapping overlaps nothing, and nothing refers to it when it goes.
    let probe = unsafe {
        mm::mmap_anonymous(ptr::null_mut(), len, ProtFlags::empty(), MapFlags::PRIVATE)
            .and_then(|start| mm::munmap(start, len))
    };
    probe.inspect_err(|_| _ = mm::munlockall()).is_ok()
}

/// A connection takes up to three descriptors, and the usual soft limit is 1024.
pub(super) fn raise_file_limit() {
    let maximum = process::getrlimit(Resource::Nofile).maximum;
    let _ = process::setrlimit(Resource::Nofile, Rlimit { current: maximum, maximum });
}

/// The runtime would catch a task's panic and carry on with what that task left half done.
/// The log makes a crash safe; nothing makes that safe.
pub(super) fn abort_on_panic() {
    let report = std::panic::take_hook();
    std::panic::set_hook(Box::new(move |panic| {
        report(panic);
        std::process::abort();
    }));
}

/// The runtime of a thread that owns no members.
pub(super) fn runtime() -> Result<LocalRuntime> {
    let mut builder = Builder::new_current_thread();
    builder.enable_all().build_local(LocalOptions::default()).context("cannot start a runtime")
}
