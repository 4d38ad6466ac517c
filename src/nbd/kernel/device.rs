//! A `/dev/nbdN`, and what sysfs says of it.

use std::fmt;
use std::fs::{self, File};
use std::io;
use std::os::unix::fs::OpenOptionsExt;
use std::str::FromStr;

use crate::base::SECTOR;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct KernelDevice(u16);

impl KernelDevice {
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

    pub(super) fn size(self) -> u64 {
        let sectors = self.attribute("size").and_then(|text| text.parse::<u64>().ok());
        sectors.unwrap_or(0) * SECTOR as u64
    }

    pub(super) fn is_read_only(self) -> bool {
        self.attribute("ro").is_some_and(|text| text == "1")
    }

    /// Changes a setting of its request queue, which matters for speed alone.
    pub(super) fn tune(self, setting: &str, value: u64) {
        let path = format!("/sys/block/nbd{}/queue/{setting}", self.0);
        if let Err(error) = fs::write(&path, value.to_string()) {
            tracing::warn!("cannot set {path}: {error}");
        }
    }

    /// Opens it, unless it or a partition of it is mounted or otherwise claimed.
    pub(super) fn claim(self) -> io::Result<File> {
        File::options().read(true).custom_flags(libc::O_EXCL).open(self.to_string())
    }

    fn attribute(self, name: &str) -> Option<String> {
        let text = fs::read_to_string(format!("/sys/block/nbd{}/{name}", self.0)).ok()?;
        Some(text.trim_end().into())
    }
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
