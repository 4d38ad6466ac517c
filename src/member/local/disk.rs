//! An open file or block device: its lock, its size, and whether it is still all there.

use std::fs::{self, File, Metadata};
use std::io::{self, ErrorKind, Seek, SeekFrom};
use std::os::fd::AsRawFd;
use std::os::unix::fs::{FileExt, FileTypeExt, MetadataExt, OpenOptionsExt};
use std::path::PathBuf;
use std::sync::OnceLock;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};
use std::time::Duration;

use rustix::fs::{AtFlags, FallocateFlags, OFlags, StatxFlags};

use super::{lock, sysfs};
use crate::base::BLOCK;
use crate::base::buffer::Buffer;
use crate::member::{Hardware, Io, OpenError, OpenOptions};

/// A killed server holds its members until its last I/O ends, so a busy one gets a second.
const BUSY_PAUSES: [Duration; 40] = [Duration::from_millis(25); 40];
const BLKROGET: libc::Ioctl = libc::_IO(0x12, 94);
const BLKDISCARD: libc::Ioctl = libc::_IO(0x12, 119);

enum Kind {
    File,
    /// With its folder in sysfs, where that is mounted.
    Device(Option<PathBuf>),
}

pub struct Disk {
    pub file: File,
    pub identity: String,
    pub plugging: String,
    size: AtomicU64,
    pub direct: bool,
    pub rotational: bool,
    pub hardware: Hardware,
    pub read_only: bool,
    kind: Kind,
    can_discard: AtomicBool,
    /// Latched: a file that was cut short has lost data even if it grows back.
    gone: OnceLock<(ErrorKind, String)>,
}

/// What [`Disk::identity`] would be, without opening anything.
pub fn identity(path: &str) -> Option<String> {
    fs::metadata(path).ok().as_ref().map(identity_of)
}

fn identity_of(metadata: &Metadata) -> String {
    if metadata.is_file() {
        format!("file {}:{}", metadata.dev(), metadata.ino())
    } else {
        format!("device {}", metadata.rdev())
    }
}

impl Disk {
    /// Blocks the calling thread.
    pub fn open(path: &str, options: &OpenOptions) -> Result<Self, OpenError> {
        let failed = |cause: io::Error| match cause.kind() {
            ErrorKind::NotFound => OpenError::Missing { path: path.into() },
            _ if is_busy(&cause) => OpenError::InUse { path: path.into() },
            _ => OpenError::Io { path: path.into(), cause },
        };
        // Looked at first, because merely opening a pipe or a tape has effects.
        let kind = fs::metadata(path).map_err(failed)?.file_type();
        if !kind.is_file() && !kind.is_block_device() {
            let what = match kind {
                _ if kind.is_dir() => "a directory",
                _ if kind.is_char_device() => "a character device",
                _ if kind.is_socket() => "a socket",
                _ => "a pipe",
            };
            return Err(OpenError::NotADisk { path: path.into(), what });
        }
        let mut pauses = BUSY_PAUSES.into_iter();
        let file = loop {
            let claimed = claim(path, kind.is_block_device(), options);
            match pauses.next().filter(|_| claimed.as_ref().is_err_and(is_busy)) {
                Some(pause) => std::thread::sleep(pause),
                None => break claimed.map_err(failed)?,
            }
        };
        let disk = Self::probe(file, options).map_err(failed)?;
        if !disk.direct && options.io != Io::Buffered {
            tracing::warn!("{path} does not support O_DIRECT: using buffered I/O");
        }
        Ok(disk)
    }

    fn probe(mut file: File, options: &OpenOptions) -> io::Result<Self> {
        let metadata = file.metadata()?;
        let kind = if metadata.is_file() {
            Kind::File
        } else if !options.read_only && is_write_protected(&file) {
            return Err(io::Error::new(ErrorKind::ReadOnlyFilesystem, "the device is read-only"));
        } else {
            Kind::Device(sysfs::folder_of(metadata.rdev()))
        };
        // Reads should not dirty the inode. Only the file's owner may ask for that.
        let _ = set_flag(&file, OFlags::NOATIME, true);
        let folder = sysfs::folder_under(&file, &metadata);
        // The kernel makes a disk's folder anew each time, where it may reuse its number.
        let made = match &kind {
            Kind::Device(Some(folder)) => fs::metadata(folder).unwrap_or_else(|_| metadata.clone()),
            _ => metadata.clone(),
        };
        Ok(Self {
            identity: identity_of(&metadata),
            plugging: format!("{} {:?}", made.ino(), made.created().ok()),
            size: file.seek(SeekFrom::End(0))?.into(),
            direct: options.io != Io::Buffered && go_direct(&file)?,
            rotational: folder.as_deref().is_some_and(sysfs::rotates),
            hardware: folder.as_deref().map(sysfs::hardware).unwrap_or_default(),
            read_only: options.read_only,
            file,
            kind,
            can_discard: AtomicBool::new(true),
            gone: OnceLock::new(),
        })
    }

    pub fn is_file(&self) -> bool {
        matches!(self.kind, Kind::File)
    }

    pub fn size(&self) -> u64 {
        self.size.load(Relaxed)
    }

    /// Takes in any growth, and returns the size.
    pub fn measure(&self) -> u64 {
        self.size.fetch_max(self.presence_and_size().map_or(0, |(_, size)| size), Relaxed);
        self.size()
    }

    pub fn verify(&self) -> io::Result<()> {
        if self.gone.get().is_none() {
            let (present, size) = self.presence_and_size()?;
            if !present {
                let what = if self.is_file() { "file was deleted" } else { "device has vanished" };
                let _ = self.gone.set((ErrorKind::NotConnected, format!("the {what}")));
            } else if size < self.size() {
                let shrank = format!("it shrank from {} to {size} bytes", self.size());
                let _ = self.gone.set((ErrorKind::UnexpectedEof, shrank));
            }
        }
        self.gone.get().map_or(Ok(()), |(kind, why)| Err(io::Error::new(*kind, why.as_str())))
    }

    fn presence_and_size(&self) -> io::Result<(bool, u64)> {
        if let Kind::Device(sysfs) = &self.kind {
            let size = (&self.file).seek(SeekFrom::End(0))?;
            return Ok((size > 0 && sysfs.as_ref().is_none_or(|folder| folder.exists()), size));
        }
        // Asking for times as well would make the next write stamp the inode afresh, and a network
        // filesystem must not stall the caller.
        let flags = AtFlags::EMPTY_PATH | AtFlags::STATX_DONT_SYNC;
        match rustix::fs::statx(&self.file, c"", flags, StatxFlags::SIZE | StatxFlags::NLINK) {
            Ok(status) => Ok((status.stx_nlink > 0, status.stx_size)),
            Err(_) => self.file.metadata().map(|status| (status.nlink() > 0, status.len())),
        }
    }

    /// Blocks the calling thread.
    pub fn discard(&self, offset: u64, len: u64) -> io::Result<()> {
        if !self.can_discard.load(Relaxed) {
            return Ok(());
        }
        let outcome = if self.is_file() {
            let punch = FallocateFlags::PUNCH_HOLE | FallocateFlags::KEEP_SIZE;
            rustix::fs::fallocate(&self.file, punch, offset, len).map_err(io::Error::from)
        } else {
            // SAFETY: this request reads two 64-bit numbers at the pointer.
            match unsafe { libc::ioctl(self.file.as_raw_fd(), BLKDISCARD, &[offset, len]) } {
                0 => Ok(()),
                _ => Err(io::Error::last_os_error()),
            }
        };
        let unsupported = [libc::EOPNOTSUPP, libc::ENOTTY, libc::ENOSYS].map(Some);
        if outcome.as_ref().is_err_and(|error| unsupported.contains(&error.raw_os_error())) {
            self.can_discard.store(false, Relaxed);
            return Ok(());
        }
        outcome
    }
}

impl Drop for Disk {
    fn drop(&mut self) {
        lock::release(&self.file);
    }
}

fn is_busy(error: &io::Error) -> bool {
    matches!(error.kind(), ErrorKind::ResourceBusy | ErrorKind::WouldBlock)
}

fn claim(path: &str, device: bool, options: &OpenOptions) -> io::Result<File> {
    let flags = if device && options.exclusive { libc::O_EXCL } else { 0 };
    let file =
        File::options().read(true).write(!options.read_only).custom_flags(flags).open(path)?;
    if options.exclusive {
        lock::take(&file, path, device, options.read_only)?;
    }
    Ok(file)
}

/// Linux opens a write-protected device for writing, and fails only the writes.
fn is_write_protected(device: &File) -> bool {
    let mut protected: libc::c_int = 0;
    // SAFETY: this request writes one `int` at the pointer.
    unsafe { libc::ioctl(device.as_raw_fd(), BLKROGET, &raw mut protected) };
    protected != 0
}

fn set_flag(file: &File, flag: OFlags, on: bool) -> io::Result<()> {
    let mut flags = rustix::fs::fcntl_getfl(file)?;
    flags.set(flag, on);
    Ok(rustix::fs::fcntl_setfl(file, flags)?)
}

/// Turns `O_DIRECT` on if it works for single blocks, which some accept the flag and then refuse.
fn go_direct(file: &File) -> io::Result<bool> {
    if set_flag(file, OFlags::DIRECT, true).is_err() {
        return Ok(false);
    }
    let probe = file.read_at(&mut Buffer::new(BLOCK), 0);
    if probe.is_err_and(|error| error.kind() == ErrorKind::InvalidInput) {
        return set_flag(file, OFlags::DIRECT, false).map(|()| false);
    }
    Ok(true)
}
