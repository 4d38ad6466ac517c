//! Keeping other programs off a member: by `flock`, and by the bytes that qemu locks.
//!
//! qemu takes a shared lock on one byte for each thing that it does with an image, and on another
//! for each that it does not let others do. It then looks for anybody's lock on the counterparts.

use std::fs::File;
use std::io::{self, ErrorKind};
use std::os::fd::AsRawFd;

use rustix::fs::FlockOperation;

const DOES: i64 = 100;
const FORBIDS: i64 = 200;
const READ: i64 = 0;
const WRITE: i64 = 1;
const RESIZE: i64 = 3;

/// Fails with `WouldBlock` if the member is in use. Those who only read may share it.
pub fn take(file: &File, path: &str, is_device: bool, read_only: bool) -> io::Result<()> {
    let whole = match read_only {
        true => FlockOperation::NonBlockingLockShared,
        false => FlockOperation::NonBlockingLockExclusive,
    };
    // A device is opened exclusively, and udev would take this lock for a sign to keep away.
    let locked = if is_device { Ok(()) } else { rustix::fs::flock(file, whole) };
    let locked = locked.map_err(io::Error::from).and_then(|()| as_qemu_does(file, read_only));
    let unsupported = [libc::ENOLCK, libc::EOPNOTSUPP, libc::ENOSYS].map(Some);
    if locked.as_ref().is_err_and(|error| unsupported.contains(&error.raw_os_error())) {
        tracing::warn!("{path} cannot be locked: see that nothing else uses it");
        return Ok(());
    }
    locked.inspect_err(|_| release(file))
}

/// Closing is not enough while a child that is being spawned shares the descriptor.
pub fn release(file: &File) {
    let _ = rustix::fs::flock(file, FlockOperation::Unlock);
    let _ = lock_bytes(file, libc::F_OFD_SETLK, libc::F_UNLCK, 0, 0);
}

fn as_qemu_does(file: &File, read_only: bool) -> io::Result<()> {
    let uses = [READ, WRITE].into_iter().take(if read_only { 1 } else { 2 });
    let uses = uses.map(|what| (DOES + what, FORBIDS + what));
    for (own, rival) in uses.chain([WRITE, RESIZE].map(|what| (FORBIDS + what, DOES + what))) {
        lock_bytes(file, libc::F_OFD_SETLK, libc::F_RDLCK, own, 1)?;
        if lock_bytes(file, libc::F_OFD_GETLK, libc::F_WRLCK, rival, 1)? != libc::F_UNLCK {
            return Err(ErrorKind::WouldBlock.into());
        }
    }
    Ok(())
}

/// Returns the kind of lock that the kernel reports back.
fn lock_bytes(file: &File, command: i32, kind: i32, start: i64, len: i64) -> io::Result<i32> {
    // SAFETY: it is all integers, for which zero is a value.
    let mut lock: libc::flock = unsafe { std::mem::zeroed() };
    (lock.l_type, lock.l_start, lock.l_len) = (kind as libc::c_short, start, len);
    // SAFETY: these commands read and write one `flock` at the pointer.
    match unsafe { libc::fcntl(file.as_raw_fd(), command, &raw mut lock) } {
        0 => Ok(lock.l_type.into()),
        _ => Err(io::Error::last_os_error()),
    }
}
