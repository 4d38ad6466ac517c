//! Checks one request, carries it out on the device, and words the reply.

use bytes::{BufMut, Bytes};

use super::device::{Device, DeviceError, Extent, Zeroing};
use super::session::Terms;
use crate::nbd::outbox::Head;
use crate::nbd::wire::{
    CommandFlags, Request, SimpleReply, allocation, chunk, command, errno, magic,
};

/// The longest read or write. It is twice what we advertise, as some clients do not ask.
pub const MAX_PAYLOAD: u32 = 64 << 20;
/// The most extents in one reply. The client asks again for the rest.
const MAX_EXTENTS: usize = 8192;
/// What a request is reckoned to cost besides its data, in bytes.
const OVERHEAD: u32 = 1024;

pub struct Reply {
    pub head: Head,
    pub payload: Vec<Bytes>,
}

/// The error that a request gets without reaching the device, if any.
pub fn check(request: &Request, terms: &Terms) -> Result<(), u32> {
    let extra_flags = match request.command {
        command::READ if terms.structured => CommandFlags::DONT_FRAGMENT,
        command::WRITE_ZEROES => CommandFlags::NO_HOLE | CommandFlags::FAST_ZERO,
        command::BLOCK_STATUS if terms.allocation && request.length > 0 => CommandFlags::REQ_ONE,
        command::READ | command::WRITE | command::FLUSH | command::TRIM | command::CACHE => {
            CommandFlags::empty()
        }
        _ => return Err(errno::EINVAL),
    };
    let fills = matches!(request.command, command::WRITE | command::WRITE_ZEROES);
    let has_data = matches!(request.command, command::READ | command::WRITE);
    let end = request.offset.checked_add(request.length.into());
    if !(extra_flags | CommandFlags::FUA).contains(request.flags) {
        Err(errno::EINVAL)
    } else if request.command == command::FLUSH {
        Ok(())
    } else if terms.export.read_only && (fills || request.command == command::TRIM) {
        Err(errno::EPERM)
    } else if end.is_none_or(|end| !terms.reaches(end)) {
        Err(if fills { errno::ENOSPC } else { errno::EINVAL })
    } else if has_data && request.length > MAX_PAYLOAD {
        Err(if terms.structured { errno::EOVERFLOW } else { errno::EINVAL })
    } else {
        Ok(())
    }
}

/// The memory that a valid request needs until its reply is sent.
pub fn memory_for(request: &Request) -> u32 {
    match request.command {
        command::READ | command::WRITE => request.length.max(OVERHEAD),
        command::BLOCK_STATUS => MAX_EXTENTS as u32 * 8,
        _ => OVERHEAD,
    }
}

/// Carries out a valid request. Gives `None` if the device has stopped.
pub async fn execute(
    device: &impl Device,
    request: Request,
    data: Bytes,
    structured: bool,
) -> Option<Reply> {
    let Request { flags, offset, cookie, .. } = request;
    let (len, fua) = (u64::from(request.length), flags.contains(CommandFlags::FUA));
    let outcome = match request.command {
        command::FLUSH => device.flush().await,
        _ if len == 0 => Ok(()),
        command::READ => match device.read(offset, len as usize).await {
            Ok(parts) => return Some(read_reply(&request, parts, structured)),
            Err(error) => Err(error),
        },
        command::BLOCK_STATUS => match device.extents(offset, len).await {
            Ok(extents) => return Some(status_reply(cookie, describe(&request, &extents))),
            Err(error) => Err(error),
        },
        command::WRITE => device.write(offset, data, fua).await,
        command::TRIM => device.trim(offset, len, fua).await,
        command::CACHE => device.prefetch(offset, len).await,
        command::WRITE_ZEROES => {
            let may_trim = !flags.contains(CommandFlags::NO_HOLE);
            let fast = flags.contains(CommandFlags::FAST_ZERO);
            device.zero(offset, len, Zeroing { may_trim, fast, fua }).await
        }
        _ => Err(DeviceError::Invalid),
    };
    let error = match outcome {
        Ok(()) => 0,
        Err(DeviceError::Io) => errno::EIO,
        Err(DeviceError::NoSpace) => errno::ENOSPC,
        Err(DeviceError::ReadOnly) => errno::EPERM,
        Err(DeviceError::Invalid) => errno::EINVAL,
        Err(DeviceError::NotSupported) => errno::ENOTSUP,
        Err(DeviceError::Stopped) => return None,
    };
    Some(bare_reply(&request, error, structured))
}

/// A reply with no data: an error, or success if `error` is 0.
pub fn bare_reply(request: &Request, error: u32, structured: bool) -> Reply {
    let cookie = request.cookie;
    let head = if !structured || !matches!(request.command, command::READ | command::BLOCK_STATUS) {
        Head::from_slice(&SimpleReply { error, cookie }.encode())
    } else if error == 0 {
        last_chunk(chunk::NONE, cookie, &[], 0)
    } else {
        let without_message = [&error.to_be_bytes()[..], &[0, 0]].concat();
        last_chunk(chunk::ERROR, cookie, &without_message, 0)
    };
    Reply { head, payload: Vec::new() }
}

fn read_reply(request: &Request, payload: Vec<Bytes>, structured: bool) -> Reply {
    let (cookie, len) = (request.cookie, payload.iter().map(Bytes::len).sum());
    if len != request.length as usize {
        // Sending it would make the client take data for headers, or headers for data.
        tracing::error!(asked = request.length, got = len, "a read returned the wrong length");
        return bare_reply(request, errno::EIO, structured);
    }
    let head = if structured {
        last_chunk(chunk::DATA, cookie, &request.offset.to_be_bytes(), len)
    } else {
        Head::from_slice(&SimpleReply { error: 0, cookie }.encode())
    };
    Reply { head, payload }
}

/// The extents as the client may have them: merged, at least one, and inside the request.
fn describe(request: &Request, extents: &[Extent]) -> Vec<Extent> {
    let most = if request.flags.contains(CommandFlags::REQ_ONE) { 1 } else { MAX_EXTENTS };
    let mut left = u64::from(request.length);
    let mut merged: Vec<Extent> = Vec::new();
    for extent in extents {
        let (length, full) = (extent.length.min(left), merged.len() == most);
        left -= length;
        match merged.last_mut() {
            _ if length == 0 => {}
            Some(last) if last.hole == extent.hole => last.length += length,
            _ if full => break,
            _ => merged.push(Extent { length, hole: extent.hole }),
        }
    }
    if merged.is_empty() {
        merged.push(Extent { length: request.length.into(), hole: false });
    }
    merged
}

fn status_reply(cookie: u64, extents: Vec<Extent>) -> Reply {
    let mut body = Vec::with_capacity(extents.len() * 8);
    for extent in extents {
        body.put_u32(extent.length as u32);
        body.put_u32(if extent.hole { allocation::HOLE | allocation::ZERO } else { 0 });
    }
    let head = last_chunk(chunk::BLOCK_STATUS, cookie, &allocation::ID.to_be_bytes(), body.len());
    Reply { head, payload: vec![body.into()] }
}

/// The header of a request's only chunk and its first `fields`, which `more` bytes will follow.
fn last_chunk(kind: u16, cookie: u64, fields: &[u8], more: usize) -> Head {
    let mut head = Head::from_elem(0, 20 + fields.len());
    let mut out = &mut head[..];
    out.put_u32(magic::STRUCTURED_REPLY);
    out.put_u16(chunk::DONE);
    out.put_u16(kind);
    out.put_u64(cookie);
    out.put_u32((fields.len() + more) as u32);
    out.put_slice(fields);
    head
}
