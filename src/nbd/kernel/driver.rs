//! The netlink commands of Linux's NBD driver, as `linux/nbd-netlink.h` numbers them.

use std::io::{self, ErrorKind};
use std::os::fd::{AsRawFd, BorrowedFd};
use std::process::{Command, Stdio};
use std::time::Duration;

use super::KernelDevice;
use super::netlink::{self, Attributes, Family, Netlink};
use crate::nbd::wire::ExportFlags;

const CONNECT: u8 = 1;
const DISCONNECT: u8 = 2;
const RECONFIGURE: u8 = 3;
const LINK_DEAD: u8 = 4;

const INDEX: u16 = 1;
const SIZE: u16 = 2;
const BLOCK_SIZE: u16 = 3;
const TIMEOUT: u16 = 4;
const SERVER_FLAGS: u16 = 5;
const SOCKETS: u16 = 7;
const DEAD_CONNECTION_TIMEOUT: u16 = 8;
const BACKEND: u16 = 10;
const SOCKET_ITEM: u16 = 1;
const SOCKET_FD: u16 = 1;

/// What a device is to be.
pub struct Shape {
    pub size: u64,
    pub block_size: u32,
    pub flags: ExportFlags,
    /// How long a new request waits for a dead connection to be replaced.
    pub patience: Duration,
}

/// The driver, as it concerns one device.
pub struct Driver {
    netlink: Netlink,
    family: Family,
    device: KernelDevice,
}

impl Driver {
    pub fn open(device: KernelDevice) -> io::Result<Self> {
        let netlink = Netlink::open()?;
        let family = netlink.family("nbd").or_else(|_| {
            let _ = Command::new("modprobe").arg("nbd").stderr(Stdio::null()).status();
            netlink.family("nbd")
        });
        let family = family.map_err(|error| match error.kind() {
            ErrorKind::NotFound => io::Error::other(
                "the kernel's nbd driver is not loaded\n  help: run `modprobe nbd` as root; \
                 qemu-img and nbdcopy reach an array without it",
            ),
            _ => error,
        })?;
        Ok(Self { netlink, family, device })
    }

    /// The kernel keeps `backend`, and refuses any later change that does not repeat it.
    pub fn connect(&self, backend: &str, socket: BorrowedFd, shape: &Shape) -> io::Result<()> {
        let list = with_socket(self.addressed().with_text(BACKEND, backend), socket)
            .with(SIZE, shape.size.to_ne_bytes())
            .with(BLOCK_SIZE, u64::from(shape.block_size).to_ne_bytes())
            .with(SERVER_FLAGS, u64::from(shape.flags.bits()).to_ne_bytes())
            // With any other value, a request that is merely slow would kill the connection.
            .with(TIMEOUT, 0u64.to_ne_bytes())
            .with(DEAD_CONNECTION_TIMEOUT, shape.patience.as_secs().to_ne_bytes());
        self.call(CONNECT, &list)
    }

    /// The kernel takes the socket if it has a dead one, and reports success either way.
    pub fn offer(&self, backend: &str, socket: BorrowedFd) -> io::Result<()> {
        self.call(RECONFIGURE, &with_socket(self.addressed().with_text(BACKEND, backend), socket))
    }

    pub fn resize(&self, backend: &str, size: u64) -> io::Result<()> {
        let list = self.addressed().with_text(BACKEND, backend).with(SIZE, size.to_ne_bytes());
        self.call(RECONFIGURE, &list)
    }

    pub fn disconnect(&self) -> io::Result<()> {
        self.call(DISCONNECT, &self.addressed())
    }

    /// A socket on which the driver's notices arrive from now on.
    pub fn subscribe(&self) -> io::Result<Netlink> {
        let notices = Netlink::open()?;
        notices.subscribe(self.family.group)?;
        Ok(notices)
    }

    /// Takes in every waiting notice, and says whether the device's connection may have died.
    /// A disconnection that was asked for brings no notice.
    pub fn link_died(&self, notices: &Netlink) -> io::Result<bool> {
        let (index, mut died) = (self.device.index().to_ne_bytes(), false);
        loop {
            match notices.notice() {
                Ok((command, list)) => {
                    died |= command == LINK_DEAD && netlink::find(&list, INDEX) == Some(&index);
                }
                Err(error) if error.kind() == ErrorKind::WouldBlock => return Ok(died),
                // Some notices were lost, and a needless reconnection does no harm.
                Err(error) if error.raw_os_error() == Some(libc::ENOBUFS) => died = true,
                Err(error) => return Err(error),
            }
        }
    }

    fn addressed(&self) -> Attributes {
        Attributes::default().with(INDEX, self.device.index().to_ne_bytes())
    }

    fn call(&self, command: u8, list: &Attributes) -> io::Result<()> {
        self.netlink.call(self.family.id, command, list).map(drop)
    }
}

fn with_socket(list: Attributes, socket: BorrowedFd) -> Attributes {
    let item = Attributes::default().with(SOCKET_FD, socket.as_raw_fd().to_ne_bytes());
    list.with_nested(SOCKETS, Attributes::default().with_nested(SOCKET_ITEM, item))
}
