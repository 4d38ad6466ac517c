//! Gives an export to Linux's NBD driver as `/dev/nbdN`, and keeps it connected.

mod attachment;
mod device;
mod driver;
mod netlink;

pub use attachment::{AttachOptions, Attachment, detach};
pub use device::KernelDevice;
