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

/// A device and its export. The kernel refuses any change that does not repeat the export's name.
pub struct Binding {
    pub device: KernelDevice,
    pub backend: String,
}

impl Binding {
    fn addressed(&self) -> Attributes {
        addressed(self.device).with_text(BACKEND, &self.backend)
    }
}

/// What a device is to be.
pub struct Shape {
    pub size: u64,
    pub block_size: u32,
    pub flags: ExportFlags,
    /// How long a new request waits for a dead connection to be replaced.
    pub patience: Duration,
}

pub struct Driver {
    netlink: Netlink,
    family: Family,
}

impl Driver {
    pub fn open() -> io::Result<Self> {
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
        Ok(Self { netlink, family })
    }

    pub fn connect(&self, binding: &Binding, socket: BorrowedFd, shape: &Shape) -> io::Result<()> {
        let list = with_socket(binding.addressed(), socket)
            .with(SIZE, shape.size.to_ne_bytes())
            .with(BLOCK_SIZE, u64::from(shape.block_size).to_ne_bytes())
            .with(SERVER_FLAGS, u64::from(shape.flags.bits()).to_ne_bytes())
            // With any other value, a request that is merely slow would kill the connection.
            .with(TIMEOUT, 0u64.to_ne_bytes())
            .with(DEAD_CONNECTION_TIMEOUT, shape.patience.as_secs().to_ne_bytes());
        self.call(CONNECT, &list)
    }

    /// The kernel takes the socket if it has a dead one, and reports success either way.
    pub fn offer(&self, binding: &Binding, socket: BorrowedFd) -> io::Result<()> {
        self.call(RECONFIGURE, &with_socket(binding.addressed(), socket))
    }

    pub fn resize(&self, binding: &Binding, size: u64) -> io::Result<()> {
        self.call(RECONFIGURE, &binding.addressed().with(SIZE, size.to_ne_bytes()))
    }

    pub fn disconnect(&self, device: KernelDevice) -> io::Result<()> {
        self.call(DISCONNECT, &addressed(device))
    }

    /// Fails if the device has been disconnected. For as long as something holds it open, sysfs
    /// goes on showing it as attached, so only a change that changes nothing can tell.
    pub fn check_not_cut_off(&self, device: KernelDevice) -> io::Result<()> {
        let Some(backend) = device.backend() else { return Ok(()) };
        match self.call(RECONFIGURE, &Binding { device, backend }.addressed()) {
            Err(error) if error.kind() == ErrorKind::InvalidInput => Err(io::Error::new(
                ErrorKind::ResourceBusy,
                "it was detached by force, or gave up on its server, and is still in use\n  \
                 help: unmount it, and close whatever has it open",
            )),
            outcome => outcome,
        }
    }

    /// A socket on which the driver's notices arrive from now on.
    pub fn subscribe(&self) -> io::Result<Netlink> {
        let notices = Netlink::open()?;
        notices.subscribe(self.family.group).map_err(explain)?;
        Ok(notices)
    }

    /// Takes in every waiting notice, and says whether the device's connection may have died.
    /// A disconnection that was asked for brings no notice.
    pub fn link_died(&self, device: KernelDevice, notices: &Netlink) -> io::Result<bool> {
        let (index, mut died) = (device.index().to_ne_bytes(), false);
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

    fn call(&self, command: u8, list: &Attributes) -> io::Result<()> {
        self.netlink.call(self.family.id, command, list).map(drop).map_err(explain)
    }
}

fn addressed(device: KernelDevice) -> Attributes {
    Attributes::default().with(INDEX, device.index().to_ne_bytes())
}

fn with_socket(list: Attributes, socket: BorrowedFd) -> Attributes {
    let item = Attributes::default().with(SOCKET_FD, socket.as_raw_fd().to_ne_bytes());
    list.with_nested(SOCKETS, Attributes::default().with_nested(SOCKET_ITEM, item))
}

pub fn explain(error: io::Error) -> io::Error {
    let text = match error.kind() {
        ErrorKind::PermissionDenied => "only root may do that\n  help: run it with sudo",
        ErrorKind::ResourceBusy => {
            "it is in use\n  help: unmount it, and close whatever has it open"
        }
        _ => return error,
    };
    io::Error::new(error.kind(), text)
}
