//! Receives many small messages with one call, and large payloads straight into their buffers.

use std::io;
use std::mem;
use std::task::{Context, Poll, ready};

use bytes::Bytes;

use super::stream::Stream;
use crate::base::BLOCK;
use crate::base::buffer::Buffer;

const CAPACITY: usize = 64 << 10;
/// From this size up, a system call of its own costs a payload less than a copy does.
const LARGE: usize = 32 << 10;
/// More than the kernel holds for one socket.
const MAX_REMAINDER: usize = 32 << 20;

/// Input that comes as headers of `HEADER` bytes, each perhaps followed by a payload.
pub struct Inbox<const HEADER: usize> {
    bytes: Vec<u8>,
    start: usize,
    end: usize,
    /// The last payload was large, so the next may be: read no further than its header.
    expect_large: bool,
    /// Bytes taken from the stream so far.
    pub received: u64,
}

/// A payload on its way in.
pub struct Payload {
    room: Room,
    filled: usize,
}

enum Room {
    Aligned(Buffer),
    /// Less than a block, which cannot go to a disk as it is.
    Small(Vec<u8>),
}

impl Payload {
    pub fn new(len: usize) -> Self {
        let room =
            if len < BLOCK { Room::Small(vec![0; len]) } else { Room::Aligned(Buffer::new(len)) };
        Self { room, filled: 0 }
    }

    /// How many bytes have yet to arrive.
    pub fn missing(&self) -> usize {
        match &self.room {
            Room::Aligned(buffer) => buffer.len() - self.filled,
            Room::Small(bytes) => bytes.len() - self.filled,
        }
    }

    pub fn into_bytes(self) -> Bytes {
        match self.room {
            Room::Aligned(buffer) => buffer.freeze(),
            Room::Small(bytes) => bytes.into(),
        }
    }
}

impl<const HEADER: usize> Inbox<HEADER> {
    pub fn new() -> Self {
        Self { bytes: vec![0; CAPACITY], start: 0, end: 0, expect_large: false, received: 0 }
    }

    pub fn poll_header(
        &mut self,
        cx: &mut Context<'_>,
        stream: &mut Stream,
    ) -> Poll<io::Result<[u8; HEADER]>> {
        loop {
            if let Some(&header) = self.bytes[self.start..self.end].first_chunk() {
                self.start += HEADER;
                return Poll::Ready(Ok(header));
            }
            let limit = if self.expect_large { HEADER } else { CAPACITY };
            ready!(self.poll_fill(cx, stream, limit))?;
        }
    }

    pub fn poll_payload(
        &mut self,
        cx: &mut Context<'_>,
        stream: &mut Stream,
        payload: &mut Payload,
    ) -> Poll<io::Result<()>> {
        let room = match &mut payload.room {
            Room::Aligned(buffer) => &mut buffer[..],
            Room::Small(bytes) => bytes,
        };
        self.expect_large = room.len() >= LARGE;
        let buffered = self.take(room.len() - payload.filled);
        room[payload.filled..][..buffered.len()].copy_from_slice(buffered);
        payload.filled += buffered.len();
        while payload.filled < room.len() {
            let missing = &mut room[payload.filled..];
            let beyond = if self.expect_large { HEADER } else { CAPACITY };
            let count = ready!(stream.poll_receive(cx, missing, &mut self.bytes[..beyond]))?;
            self.received += count as u64;
            payload.filled += count.min(missing.len());
            (self.start, self.end) = (0, count.saturating_sub(missing.len()));
        }
        Poll::Ready(Ok(()))
    }

    /// Notes that the last header had no payload.
    pub fn no_payload(&mut self) {
        self.expect_large = false;
    }

    /// Throws away up to `most` bytes, and says how many.
    pub fn poll_skip(
        &mut self,
        cx: &mut Context<'_>,
        stream: &mut Stream,
        most: usize,
    ) -> Poll<io::Result<usize>> {
        if self.start == self.end {
            ready!(self.poll_fill(cx, stream, CAPACITY))?;
        }
        Poll::Ready(Ok(self.take(most).len()))
    }

    /// Takes in all that a peer sent before it hung up, and shows what is yet to be consumed.
    pub fn remainder(&mut self, cx: &mut Context<'_>, stream: &mut Stream) -> &[u8] {
        while self.end < MAX_REMAINDER {
            self.bytes.resize(self.end + CAPACITY, 0);
            match stream.poll_receive(cx, &mut self.bytes[self.end..], &mut []) {
                Poll::Ready(Ok(count)) => self.end += count,
                _ => break,
            }
        }
        &self.bytes[self.start..self.end]
    }

    fn take(&mut self, most: usize) -> &[u8] {
        let end = self.end.min(self.start + most);
        &self.bytes[mem::replace(&mut self.start, end)..end]
    }

    fn poll_fill(
        &mut self,
        cx: &mut Context<'_>,
        stream: &mut Stream,
        limit: usize,
    ) -> Poll<io::Result<()>> {
        self.bytes.copy_within(self.start..self.end, 0);
        (self.start, self.end) = (0, self.end - self.start);
        let count = ready!(stream.poll_receive(cx, &mut self.bytes[self.end..limit], &mut []))?;
        self.end += count;
        self.received += count as u64;
        Poll::Ready(Ok(()))
    }
}
