//! Gives an export to Linux's NBD driver as `/dev/nbdN`, and keeps it connected.

mod attachment;
mod detach;
mod device;
mod driver;
mod netlink;

pub use attachment::{AttachOptions, Attachment};
pub use detach::{detach, detach_for_shutdown, is_connected};
pub use device::KernelDevice;
