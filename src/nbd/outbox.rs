//! Gathers queued messages into vectored sends, without copying their payloads.

use std::collections::VecDeque;
use std::io::{self, IoSlice};
use std::pin::Pin;
use std::task::{Context, Poll, ready};

use bytes::Bytes;
use smallvec::SmallVec;
use tokio::io::AsyncWrite;

use super::stream::Stream;

/// The kernel's limit on the parts of one send.
const MAX_PARTS: usize = 1024;

/// The start of a message, short enough to need no allocation.
pub type Head = SmallVec<[u8; 32]>;

enum Piece {
    Head(Head),
    Payload(Bytes),
}

impl Piece {
    fn bytes(&self) -> &[u8] {
        match self {
            Self::Head(head) => head,
            Self::Payload(bytes) => bytes,
        }
    }
}

#[derive(Default)]
pub struct Outbox {
    pieces: VecDeque<Piece>,
    /// How much of the first piece has gone.
    skip: usize,
    /// Bytes ever queued.
    pub queued: u64,
    /// Bytes ever handed to the stream.
    pub sent: u64,
}

impl Outbox {
    pub fn push(&mut self, head: Head, payload: impl IntoIterator<Item = Bytes>) {
        self.queued += head.len() as u64;
        self.pieces.push_back(Piece::Head(head));
        for part in payload.into_iter().filter(|part| !part.is_empty()) {
            self.queued += part.len() as u64;
            self.pieces.push_back(Piece::Payload(part));
        }
    }

    /// Drops what is queued, as if it had been sent.
    pub fn discard(&mut self) {
        self.pieces.clear();
        (self.skip, self.sent) = (0, self.queued);
    }

    /// Sends all that is queued.
    pub fn poll_send(&mut self, cx: &mut Context<'_>, stream: &mut Stream) -> Poll<io::Result<()>> {
        while !self.pieces.is_empty() {
            let mut parts: SmallVec<[IoSlice; 64]> = self
                .pieces
                .iter()
                .take(MAX_PARTS)
                .map(|piece| IoSlice::new(piece.bytes()))
                .collect();
            parts[0].advance(self.skip);
            let count = ready!(Pin::new(&mut stream.io()).poll_write_vectored(cx, &parts))?;
            drop(parts);
            if count == 0 {
                return Poll::Ready(Err(io::ErrorKind::WriteZero.into()));
            }
            self.sent += count as u64;
            self.skip += count;
            while let Some(first) = self.pieces.front()
                && first.bytes().len() <= self.skip
            {
                self.skip -= first.bytes().len();
                self.pieces.pop_front();
            }
        }
        Pin::new(&mut stream.io()).poll_flush(cx)
    }
}
