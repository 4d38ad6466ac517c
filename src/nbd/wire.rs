//! The protocol's numbers and fixed-size messages. Everything is big-endian.

use std::io;

use bytes::{Buf, BufMut};

use super::violation;

pub const DEFAULT_PORT: u16 = 10809;
/// The longest export name or other string, in bytes.
pub const MAX_STRING: usize = 4096;
/// The payload size that every server takes, and that ours advertises.
pub const USUAL_PAYLOAD: u32 = 32 << 20;

pub mod magic {
    pub const GREETING: u64 = u64::from_be_bytes(*b"NBDMAGIC");
    pub const OPTION: u64 = u64::from_be_bytes(*b"IHAVEOPT");
    pub const OPTION_REPLY: u64 = 0x0003_e889_0455_65a9;
    pub const REQUEST: u32 = 0x2560_9513;
    pub const SIMPLE_REPLY: u32 = 0x6744_6698;
    pub const STRUCTURED_REPLY: u32 = 0x668e_33ef;
}

/// Flags of the greeting, and of the client's answer to it.
pub mod greeting {
    pub const FIXED_NEWSTYLE: u16 = 1;
    pub const NO_ZEROES: u16 = 2;
    /// The padding after `EXPORT_NAME` that `NO_ZEROES` leaves out.
    pub const PADDING: usize = 124;
}

pub mod option {
    pub const EXPORT_NAME: u32 = 1;
    pub const ABORT: u32 = 2;
    pub const LIST: u32 = 3;
    pub const STARTTLS: u32 = 5;
    pub const INFO: u32 = 6;
    pub const GO: u32 = 7;
    pub const STRUCTURED_REPLY: u32 = 8;
    pub const LIST_META_CONTEXT: u32 = 9;
    pub const SET_META_CONTEXT: u32 = 10;
    /// Our own: how long the client's requests may wait through an outage, as 64 bits of
    /// milliseconds. The specification has no private range, but counts its options up from 1.
    pub const PATIENCE: u32 = u32::from_be_bytes(*b"SWPT");
    /// Our own: as `INFO`, and connections that are open already may use the size that it gives.
    pub const GROWTH: u32 = u32::from_be_bytes(*b"SWGR");
}

/// Kinds of reply to an option.
pub mod answer {
    pub const ACK: u32 = 1;
    pub const SERVER: u32 = 2;
    pub const INFO: u32 = 3;
    pub const META_CONTEXT: u32 = 4;
    pub const ERROR: u32 = 1 << 31;
    pub const UNSUPPORTED: u32 = ERROR | 1;
    pub const POLICY: u32 = ERROR | 2;
    pub const INVALID: u32 = ERROR | 3;
    pub const TLS_REQUIRED: u32 = ERROR | 5;
    pub const UNKNOWN: u32 = ERROR | 6;
    pub const TOO_BIG: u32 = ERROR | 9;
}

pub mod info {
    pub const EXPORT: u16 = 0;
    pub const NAME: u16 = 1;
    pub const DESCRIPTION: u16 = 2;
    pub const BLOCK_SIZE: u16 = 3;
}

pub mod command {
    pub const READ: u16 = 0;
    pub const WRITE: u16 = 1;
    pub const DISCONNECT: u16 = 2;
    pub const FLUSH: u16 = 3;
    pub const TRIM: u16 = 4;
    pub const CACHE: u16 = 5;
    pub const WRITE_ZEROES: u16 = 6;
    pub const BLOCK_STATUS: u16 = 7;
}

/// Kinds of structured reply.
pub mod chunk {
    pub const NONE: u16 = 0;
    pub const DATA: u16 = 1;
    pub const BLOCK_STATUS: u16 = 5;
    pub const ERROR: u16 = 1 << 15 | 1;
    /// The flag on a request's last chunk.
    pub const DONE: u16 = 1;
}

/// The only error values that may go on the wire.
pub mod errno {
    pub const EPERM: u32 = 1;
    pub const EIO: u32 = 5;
    pub const ENOMEM: u32 = 12;
    pub const EINVAL: u32 = 22;
    pub const ENOSPC: u32 = 28;
    pub const EOVERFLOW: u32 = 75;
    pub const ENOTSUP: u32 = 95;
    pub const ESHUTDOWN: u32 = 108;
}

/// The one metadata context that we serve.
pub mod allocation {
    pub const NAME: &str = "base:allocation";
    pub const NAMESPACE: &str = "base:";
    /// The number that stands for it in replies, which is ours to choose.
    pub const ID: u32 = 1;
    pub const HOLE: u32 = 1;
    pub const ZERO: u32 = 2;
}

bitflags::bitflags! {
    /// What an export is and can do.
    #[derive(Clone, Copy, Debug, PartialEq, Eq)]
    pub struct ExportFlags: u16 {
        const HAS_FLAGS = 1;
        const READ_ONLY = 1 << 1;
        const FLUSH = 1 << 2;
        const FUA = 1 << 3;
        const ROTATIONAL = 1 << 4;
        const TRIM = 1 << 5;
        const WRITE_ZEROES = 1 << 6;
        const DONT_FRAGMENT = 1 << 7;
        const MULTI_CONN = 1 << 8;
        const CACHE = 1 << 10;
        const FAST_ZERO = 1 << 11;
    }

    #[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
    pub struct CommandFlags: u16 {
        const FUA = 1;
        const NO_HOLE = 1 << 1;
        const DONT_FRAGMENT = 1 << 2;
        const REQ_ONE = 1 << 3;
        const FAST_ZERO = 1 << 4;
    }
}

/// The header of a request.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Request {
    pub flags: CommandFlags,
    pub command: u16,
    pub cookie: u64,
    pub offset: u64,
    pub length: u32,
}

impl Request {
    pub const LEN: usize = 28;

    pub fn decode(bytes: &[u8; Self::LEN]) -> io::Result<Self> {
        let mut bytes = &bytes[..];
        if bytes.get_u32() != magic::REQUEST {
            return Err(violation("the client sent something that is not an NBD request"));
        }
        Ok(Self {
            flags: CommandFlags::from_bits_retain(bytes.get_u16()),
            command: bytes.get_u16(),
            cookie: bytes.get_u64(),
            offset: bytes.get_u64(),
            length: bytes.get_u32(),
        })
    }

    pub fn encode(&self) -> [u8; Self::LEN] {
        let mut bytes = [0; Self::LEN];
        let mut out = &mut bytes[..];
        out.put_u32(magic::REQUEST);
        out.put_u16(self.flags.bits());
        out.put_u16(self.command);
        out.put_u64(self.cookie);
        out.put_u64(self.offset);
        out.put_u32(self.length);
        bytes
    }

    /// How many bytes follow the header.
    pub fn payload_len(&self) -> usize {
        if self.command == command::WRITE { self.length as usize } else { 0 }
    }
}

/// The header of a simple reply.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct SimpleReply {
    pub error: u32,
    pub cookie: u64,
}

impl SimpleReply {
    pub const LEN: usize = 16;

    pub fn decode(bytes: &[u8; Self::LEN]) -> io::Result<Self> {
        let mut bytes = &bytes[..];
        if bytes.get_u32() != magic::SIMPLE_REPLY {
            return Err(violation("the server sent something that is not an NBD reply"));
        }
        Ok(Self { error: bytes.get_u32(), cookie: bytes.get_u64() })
    }

    pub fn encode(&self) -> [u8; Self::LEN] {
        let mut bytes = [0; Self::LEN];
        let mut out = &mut bytes[..];
        out.put_u32(magic::SIMPLE_REPLY);
        out.put_u32(self.error);
        out.put_u64(self.cookie);
        bytes
    }
}

/// An option as a client sends it.
pub fn encode_option(option: u32, data: &[u8]) -> Vec<u8> {
    let mut out = magic::OPTION.to_be_bytes().to_vec();
    out.put_u32(option);
    put_counted(&mut out, data);
    out
}

/// A server's answer to an option.
pub fn encode_answer(option: u32, kind: u32, data: &[u8]) -> Vec<u8> {
    let mut out = magic::OPTION_REPLY.to_be_bytes().to_vec();
    out.put_u32(option);
    out.put_u32(kind);
    put_counted(&mut out, data);
    out
}

/// Appends bytes after their 32-bit length.
pub fn put_counted(out: &mut Vec<u8>, data: &[u8]) {
    out.put_u32(data.len() as u32);
    out.put_slice(data);
}

/// Takes a string that follows its 32-bit length, if a valid one is there.
pub fn take_string<'a>(input: &mut &'a [u8]) -> Option<&'a str> {
    let length = input.try_get_u32().ok()? as usize;
    parse_string(input.split_off(..length)?)
}

/// The protocol's strings are UTF-8, bounded and free of NUL.
pub fn parse_string(bytes: &[u8]) -> Option<&str> {
    str::from_utf8(bytes).ok().filter(|text| text.len() <= MAX_STRING && !text.contains('\0'))
}
