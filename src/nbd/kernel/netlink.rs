//! As much generic netlink as the NBD driver needs. Numbers are in the machine's own byte order.

use std::io;
use std::os::fd::{AsRawFd, OwnedFd};
use std::sync::Arc;

use bytes::{Buf, BufMut};
use rustix::net::netlink::{self, SocketAddrNetlink};
use rustix::net::{self, AddressFamily, RecvFlags, SendFlags, SocketFlags, SocketType};

const HEADER: usize = 16;
/// The command, the version and two spare bytes.
const GENERIC_HEADER: usize = 4;
const NESTED: u16 = libc::NLA_F_NESTED as u16;

/// A list of attributes being built.
#[derive(Default)]
pub struct Attributes(Vec<u8>);

impl Attributes {
    pub fn with(mut self, kind: u16, value: impl AsRef<[u8]>) -> Self {
        self.0.put_u16_ne(4 + value.as_ref().len() as u16);
        self.0.put_u16_ne(kind);
        self.0.put_slice(value.as_ref());
        self.0.resize(self.0.len().next_multiple_of(4), 0);
        self
    }

    pub fn with_text(self, kind: u16, text: &str) -> Self {
        self.with(kind, [text.as_bytes(), &[0]].concat())
    }

    pub fn with_nested(self, kind: u16, inner: Self) -> Self {
        self.with(kind | NESTED, inner.0)
    }
}

/// The kind and value of each attribute in a list.
fn attributes(mut list: &[u8]) -> impl Iterator<Item = (u16, &[u8])> {
    std::iter::from_fn(move || {
        let len = usize::from(list.try_get_u16_ne().ok()?).checked_sub(4)?;
        let kind = list.try_get_u16_ne().ok()? & !NESTED;
        let value = list.get(..len)?;
        list = list.get(len.next_multiple_of(4)..).unwrap_or_default();
        Some((kind, value))
    })
}

pub fn find(list: &[u8], kind: u16) -> Option<&[u8]> {
    attributes(list).find(|attribute| attribute.0 == kind).map(|attribute| attribute.1)
}

/// How the kernel numbers a family of messages, and its first group of notices.
#[derive(Clone, Copy)]
pub struct Family {
    pub id: u16,
    pub group: u32,
}

pub struct Netlink(pub Arc<OwnedFd>);

impl Netlink {
    pub fn open() -> io::Result<Self> {
        let (domain, flags) = (AddressFamily::NETLINK, SocketFlags::CLOEXEC);
        let fd = net::socket_with(domain, SocketType::RAW, flags, Some(netlink::GENERIC))?;
        // Connected, it hears from the kernel alone.
        net::connect(&fd, &SocketAddrNetlink::new(0, 0))?;
        Ok(Self(Arc::new(fd)))
    }

    pub fn family(&self, name: &str) -> io::Result<Family> {
        let query = Attributes::default().with_text(libc::CTRL_ATTR_FAMILY_NAME as u16, name);
        let reply = self.call(libc::GENL_ID_CTRL as u16, libc::CTRL_CMD_GETFAMILY as u8, &query)?;
        let parse = || {
            let id = find(&reply, libc::CTRL_ATTR_FAMILY_ID as u16)?.try_get_u16_ne().ok()?;
            let groups = find(&reply, libc::CTRL_ATTR_MCAST_GROUPS as u16)?;
            let mut group =
                find(attributes(groups).next()?.1, libc::CTRL_ATTR_MCAST_GRP_ID as u16)?;
            Some(Family { id, group: group.try_get_u32_ne().ok()? })
        };
        parse().ok_or_else(malformed)
    }

    pub fn subscribe(&self, group: u32) -> io::Result<()> {
        let (fd, value) = (self.0.as_raw_fd(), (&raw const group).cast());
        // SAFETY: the option reads four bytes, and `value` points to a live `u32`.
        match unsafe {
            libc::setsockopt(fd, libc::SOL_NETLINK, libc::NETLINK_ADD_MEMBERSHIP, value, 4)
        } {
            0 => Ok(()),
            _ => Err(io::Error::last_os_error()),
        }
    }

    /// Sends a command and waits for its verdict. Gives the attributes of its reply, if it has one.
    pub fn call(&self, family: u16, command: u8, list: &Attributes) -> io::Result<Vec<u8>> {
        let mut message = Vec::new();
        message.put_u32_ne((HEADER + GENERIC_HEADER + list.0.len()) as u32);
        message.put_u16_ne(family);
        message.put_u16_ne((libc::NLM_F_REQUEST | libc::NLM_F_ACK) as u16);
        // One call is out at a time, so it needs no sequence number.
        message.put_bytes(0, 8);
        message.put_slice(&[command, 1, 0, 0]);
        message.put_slice(&list.0);
        net::send(&self.0, &message, SendFlags::empty())?;
        let mut reply = Vec::new();
        loop {
            let (kind, body) = self.receive(RecvFlags::empty())?;
            if kind != libc::NLMSG_ERROR as u16 {
                reply = body.get(GENERIC_HEADER..).ok_or_else(malformed)?.into();
                continue;
            }
            return match (&body[..]).try_get_i32_ne().map_err(|_| malformed())? {
                0 => Ok(reply),
                error => Err(io::Error::from_raw_os_error(-error)),
            };
        }
    }

    /// The command and attributes of a notice, or `WouldBlock`.
    pub fn notice(&self) -> io::Result<(u8, Vec<u8>)> {
        let (_, body) = self.receive(RecvFlags::DONTWAIT)?;
        let (header, list) = body.split_at_checked(GENERIC_HEADER).ok_or_else(malformed)?;
        Ok((header[0], list.into()))
    }

    /// The kind and body of the next message. Outside dumps, each has a datagram to itself.
    fn receive(&self, flags: RecvFlags) -> io::Result<(u16, Vec<u8>)> {
        let mut buffer = [0; 16 << 10];
        let (len, _) = rustix::io::retry_on_intr(|| net::recv(&self.0, &mut buffer, flags))?;
        let body = buffer.get(HEADER..len).ok_or_else(malformed)?;
        Ok((u16::from_ne_bytes([buffer[4], buffer[5]]), body.into()))
    }
}

fn malformed() -> io::Error {
    io::Error::new(io::ErrorKind::InvalidData, "the kernel sent an unexpected netlink message")
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn attributes_are_padded_and_a_cut_list_ends_early() {
        let inner = Attributes::default().with_text(1, "ab");
        let list = Attributes::default().with(7, [9]).with_nested(3, inner).0;
        assert_eq!(list.len(), 8 + 12);
        assert_eq!(find(find(&list, 3).unwrap(), 1), Some(&b"ab\0"[..]));
        for len in 0..list.len() {
            assert_eq!(attributes(&list[..len]).count(), usize::from(len >= 5));
        }
    }
}
