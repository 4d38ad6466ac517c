//! The names under which members may be found. Nothing here opens one.

use std::collections::HashSet;
use std::fs;
use std::os::unix::fs::{FileTypeExt, MetadataExt};
use std::path::{Path, PathBuf};

use super::identity;
use super::local::sysfs;
use crate::base::MIB;
use crate::nbd::Uri;

/// Smaller files are no members.
const SMALLEST: u64 = 4 * MIB;
/// Memory, removable media, and NBD. One of our own exports may be waiting for whoever reads it.
const PASSED_OVER: [&str; 5] = ["ram", "zram", "sr", "fd", "nbd"];

fn lies_on(folder: &Path, is_meant: impl Fn(&Path, &str) -> bool) -> bool {
    let is_meant =
        |disk: &PathBuf| is_meant(disk, &disk.file_name().unwrap_or_default().to_string_lossy());
    sysfs::disks_under(folder).iter().any(is_meant)
}

/// This machine's disks, partitions and volumes, but for those that are part of another.
pub fn block_devices() -> Vec<String> {
    let entries = fs::read_dir("/sys/class/block").into_iter().flatten().flatten();
    let name = |entry: fs::DirEntry| {
        let folder = fs::canonicalize(entry.path()).ok()?;
        let is_empty = fs::read_to_string(folder.join("size")).ok()?.trim() == "0";
        let is_held = fs::read_dir(folder.join("holders")).ok()?.next().is_some();
        let is_odd = lies_on(&folder, |_, name| PASSED_OVER.iter().any(|it| name.starts_with(it)));
        let path = format!("/dev/{}", entry.file_name().to_str()?.replace('!', "/"));
        (!is_empty && !is_held && !is_odd).then_some(path)
    };
    let mut names: Vec<_> = entries.filter_map(name).collect();
    names.sort();
    names
}

/// The files and devices that paths and globs name, or that lie in the folders that they name.
/// URIs stay as they are.
pub fn under(patterns: &[String]) -> Vec<String> {
    let mut names = Vec::new();
    for pattern in patterns {
        if Uri::is_uri(pattern) {
            names.push(pattern.clone());
        } else if Path::new(pattern).exists() {
            collect(pattern.as_ref(), &mut names);
        } else {
            let matches = glob::glob(pattern).into_iter().flatten().flatten();
            matches.for_each(|path| collect(&path, &mut names));
        }
    }
    names
}

fn collect(path: &Path, names: &mut Vec<String>) {
    let Ok(found) = fs::metadata(path) else { return };
    if found.is_dir() {
        let mut entries: Vec<_> = fs::read_dir(path).into_iter().flatten().flatten().collect();
        entries.sort_by_key(fs::DirEntry::file_name);
        // A link to a folder could lead in a circle.
        let paths =
            entries.iter().map(fs::DirEntry::path).filter(|it| !(it.is_symlink() && it.is_dir()));
        return paths.for_each(|path| collect(&path, names));
    }
    // `attach` gives the kernel the export's URI as the device's backend.
    let is_ours = |disk: &Path, _: &str| {
        fs::read_to_string(disk.join("backend")).is_ok_and(|backend| Uri::is_uri(&backend))
    };
    let is_disk = found.file_type().is_block_device()
        && !sysfs::folder_of(found.rdev()).is_some_and(|folder| lies_on(&folder, is_ours));
    if is_disk || (found.is_file() && found.len() >= SMALLEST) {
        names.extend(path.to_str().map(String::from));
    }
}

/// Keeps the first name of each file or device.
pub fn distinct(names: impl IntoIterator<Item = String>) -> Vec<String> {
    let mut seen = HashSet::new();
    let is_new = |name: &String| seen.insert(identity(name).unwrap_or_else(|| name.clone()));
    names.into_iter().filter(is_new).collect()
}

/// Changes whenever something else may have come to lie under a local name.
pub fn stamp(name: &str) -> Option<String> {
    let found = fs::metadata(name).ok()?;
    let Some(folder) = sysfs::folder_of(found.rdev()).filter(|_| !found.is_file()) else {
        return Some(format!("{} {}.{}", found.ino(), found.ctime(), found.ctime_nsec()));
    };
    // The node and the folder are made anew when a disk is plugged in.
    let told = ["size", "diskseq"].map(|name| fs::read_to_string(folder.join(name)).ok());
    Some(format!("{} {} {told:?}", found.ino(), fs::metadata(folder).ok()?.ino()))
}
