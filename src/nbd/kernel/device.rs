//! A `/dev/nbdN`, and what sysfs says of it.

use std::fmt;
use std::fs::{self, File};
use std::io;
use std::os::unix::fs::OpenOptionsExt;
use std::path::{Path, PathBuf};
use std::str::FromStr;

use crate::base::SECTOR;
use crate::nbd::Uri;

/// Devices that nobody asked for by number start here, clear of those that somebody may yet ask for.
const FIRST_CHOSEN: u16 = 100;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct KernelDevice(u16);

impl KernelDevice {
    /// Every one that is attached.
    pub fn attached() -> Vec<Self> {
        let all = names_in("/sys/block".as_ref()).filter_map(|name| name.parse::<Self>().ok());
        let mut attached: Vec<_> = all.filter(|device| device.is_attached()).collect();
        attached.sort_by_key(|device| device.0);
        attached
    }

    /// The one that has this export already, or else a free one, which the driver makes on demand.
    pub(super) fn choose(backend: &str) -> Self {
        let attached = Self::attached();
        let own = attached.iter().copied().find(|it| it.backend().as_deref() == Some(backend));
        let free = || (FIRST_CHOSEN..u16::MAX).map(Self).find(|it| !attached.contains(it));
        own.or_else(free).unwrap_or(Self(u16::MAX))
    }

    pub(super) fn index(self) -> u32 {
        self.0.into()
    }

    pub fn is_attached(self) -> bool {
        self.attribute("pid").is_some()
    }

    /// What it is attached to, if whoever attached it said so. Linux keeps this from 5.14 on.
    pub(super) fn backend(self) -> Option<String> {
        self.attribute("backend")
    }

    /// The export that `attach` gave it.
    pub fn export(self) -> Option<Uri> {
        self.backend()?.split(' ').next()?.parse().ok()
    }

    /// Opens an attribute that lasts as long as the present attachment, and no longer.
    pub(super) fn pin(self) -> io::Result<File> {
        File::open(self.folder().join("backend"))
    }

    /// Its own path, and those of its partitions.
    pub(super) fn with_partitions(self) -> Vec<String> {
        let paths = names_in(&self.folder()).map(|name| format!("/dev/{name}"));
        paths.filter(|path| path.starts_with(&self.to_string())).chain([self.to_string()]).collect()
    }

    /// Has udev look at it again. The driver's own event comes before the export has its name.
    pub(super) fn announce(self) {
        self.set("uevent", "change");
    }

    pub fn size(self) -> u64 {
        let sectors = self.attribute("size").and_then(|text| text.parse::<u64>().ok());
        sectors.unwrap_or(0) * SECTOR as u64
    }

    pub fn is_read_only(self) -> bool {
        self.attribute("ro").is_some_and(|text| text == "1")
    }

    /// Changes a setting of its request queue, which matters for speed alone.
    pub(super) fn tune(self, setting: &str, value: u64) {
        self.set(&format!("queue/{setting}"), &value.to_string());
    }

    /// Opens it, unless it or a partition of it is mounted or otherwise claimed.
    pub(super) fn claim(self) -> io::Result<File> {
        File::options().read(true).custom_flags(libc::O_EXCL).open(self.to_string())
    }

    fn attribute(self, name: &str) -> Option<String> {
        Some(fs::read_to_string(self.folder().join(name)).ok()?.trim_end().into())
    }

    fn set(self, attribute: &str, value: &str) {
        let path = self.folder().join(attribute);
        if let Err(error) = fs::write(&path, value) {
            tracing::warn!("cannot set {}: {error}", path.display());
        }
    }

    fn folder(self) -> PathBuf {
        format!("/sys/block/nbd{}", self.0).into()
    }
}

fn names_in(folder: &Path) -> impl Iterator<Item = String> + use<> {
    let entries = fs::read_dir(folder).into_iter().flatten().flatten();
    entries.filter_map(|entry| entry.file_name().into_string().ok())
}

impl FromStr for KernelDevice {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        let digits = text.strip_prefix("/dev/").unwrap_or(text).strip_prefix("nbd");
        let index = digits.and_then(|digits| digits.parse().ok());
        index.map(Self).ok_or("expected a whole NBD device, such as /dev/nbd0")
    }
}

impl fmt::Display for KernelDevice {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "/dev/nbd{}", self.0)
    }
}
