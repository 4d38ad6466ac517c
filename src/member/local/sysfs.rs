//! What the kernel says of a device, or of the device under a file.

use std::fs::{self, File, Metadata};
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};

use rustix::fs::{AtFlags, StatxFlags, major, minor};

use crate::member::Hardware;

pub fn folder_of(device: u64) -> Option<PathBuf> {
    fs::canonicalize(format!("/sys/dev/block/{}:{}", major(device), minor(device))).ok()
}

pub fn folder_under(file: &File, metadata: &Metadata) -> Option<PathBuf> {
    let device = if metadata.is_file() { metadata.dev() } else { metadata.rdev() };
    folder_of(device).or_else(|| folder_of(mount_source(file)?))
}

/// The folders of the whole disks that a device is made of.
pub fn disks_under(folder: &Path) -> Vec<PathBuf> {
    let whole = folder.parent().filter(|_| folder.join("partition").exists()).unwrap_or(folder);
    let below = fs::read_dir(whole.join("slaves")).into_iter().flatten().flatten();
    let below = below.filter_map(|entry| fs::canonicalize(entry.path()).ok());
    let mut disks: Vec<_> = below.flat_map(|below| disks_under(&below)).collect();
    disks.sort();
    disks.dedup();
    if disks.is_empty() { vec![whole.into()] } else { disks }
}

pub fn hardware(folder: &Path) -> Hardware {
    let disks = disks_under(folder);
    let text = |name: &str, skip: usize| {
        let [disk] = &disks[..] else { return None };
        let bytes = fs::read(disk.join(name)).ok()?;
        let text = String::from_utf8_lossy(bytes.get(skip..)?);
        Some(text.trim_matches(|c: char| c <= ' ').to_owned()).filter(|text| !text.is_empty())
    };
    // NVMe, virtio, and the page that SCSI and SATA disks give after a header.
    let serials = [("device/serial", 0), ("serial", 0), ("device/vpd_pg80", 4)];
    Hardware {
        model: text("device/model", 0),
        serial: serials.into_iter().find_map(|(name, skip)| text(name, skip)),
        disks: disks.iter().filter_map(|it| Some(it.file_name()?.to_str()?.into())).collect(),
    }
}

pub fn rotates(folder: &Path) -> bool {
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

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_volume_on_a_partition_has_the_model_and_serial_number_of_its_disk() {
        let sys = tempfile::tempdir().unwrap();
        let path = |name: &str| sys.path().join(name);
        for folder in ["sda/device", "sda/sda1", "dm-0/slaves"] {
            fs::create_dir_all(path(folder)).unwrap();
        }
        fs::write(path("sda/device/model"), "WDC WD40EFRX    \n").unwrap();
        fs::write(path("sda/device/vpd_pg80"), b"\0\x80\0\x0a  WD-12345").unwrap();
        fs::write(path("sda/sda1/partition"), "1\n").unwrap();
        std::os::unix::fs::symlink("../../sda/sda1", path("dm-0/slaves/sda1")).unwrap();
        let found = hardware(&path("dm-0"));
        assert_eq!(found.model.as_deref(), Some("WDC WD40EFRX"));
        assert_eq!(found.serial.as_deref(), Some("WD-12345"));
        assert_eq!(found.disks, ["sda"]);
    }
}
