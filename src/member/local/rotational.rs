//! Whether a device, or the device under a file, has to seek.

use std::fs::{self, File, Metadata};
use std::os::unix::fs::MetadataExt;
use std::path::PathBuf;

use rustix::fs::{AtFlags, StatxFlags, major, minor};

pub fn sysfs_folder(device: u64) -> Option<PathBuf> {
    fs::canonicalize(format!("/sys/dev/block/{}:{}", major(device), minor(device))).ok()
}

/// False where the kernel cannot tell.
pub fn detect(file: &File, metadata: &Metadata) -> bool {
    let device = if metadata.is_file() { metadata.dev() } else { metadata.rdev() };
    let Some(folder) = sysfs_folder(device).or_else(|| sysfs_folder(mount_source(file)?)) else {
        return false;
    };
    // A partition has no queue of its own: its parent folder is the disk.
    folder.ancestors().take(2).any(|disk| {
        // virtio-blk has no way to say what is behind it, and always claims to rotate.
        let virtio =
            disk.file_name().is_some_and(|name| name.as_encoded_bytes().starts_with(b"vd"));
        !virtio && fs::read(disk.join("queue/rotational")).is_ok_and(|flag| flag.starts_with(b"1"))
    })
}

/// The device that a file's mount names. btrfs gives its files a made-up device number.
fn mount_source(file: &File) -> Option<u64> {
    let status = rustix::fs::statx(file, c"", AtFlags::EMPTY_PATH, StatxFlags::MNT_ID).ok()?;
    let mounts = fs::read_to_string("/proc/self/mountinfo").ok()?;
    let mount = mounts.lines().find(|line| line.starts_with(&format!("{} ", status.stx_mnt_id)))?;
    let source = mount.split_once(" - ")?.1.split(' ').nth(1)?;
    Some(fs::metadata(source.starts_with("/dev/").then_some(source)?).ok()?.rdev())
}
