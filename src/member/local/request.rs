//! One operation on a disk, from its checks through short transfers to its reply.
//!
//! A request owns its buffers, and whoever drives it owns the request. Dropping the caller's
//! future therefore frees nothing that the kernel is using.

use std::collections::VecDeque;
use std::io::{self, ErrorKind};
use std::sync::Arc;

use bytes::{Buf, Bytes};
use tokio::sync::oneshot;

use super::disk::Disk;
use crate::base::BLOCK;
use crate::base::buffer::Buffer;

/// The most parts that Linux takes in one call.
pub const IOV_MAX: usize = 1024;

/// What is left to do.
pub enum Work {
    Read {
        buffer: Buffer,
        filled: usize,
    },
    /// Only io_uring is given `durable` ones.
    Write {
        parts: VecDeque<Bytes>,
        durable: bool,
    },
    Flush,
    Discard {
        len: u64,
    },
}

impl Work {
    pub fn write(mut parts: Vec<Bytes>, direct: bool, durable: bool) -> Self {
        parts.retain(|part| !part.is_empty());
        if direct && !parts.iter().all(is_aligned) {
            parts = realign(parts);
        }
        Self::Write { parts: parts.into(), durable }
    }

    pub fn flushes(&self) -> bool {
        matches!(self, Self::Flush | Self::Write { durable: true, .. })
    }

    fn bytes_left(&self) -> u64 {
        match self {
            Self::Read { buffer, filled } => (buffer.len() - filled) as u64,
            Self::Write { parts, .. } => parts.iter().map(|part| part.len() as u64).sum(),
            Self::Flush => 0,
            Self::Discard { len } => *len,
        }
    }
}

fn is_aligned(part: &Bytes) -> bool {
    (part.as_ptr().addr() | part.len()).is_multiple_of(BLOCK)
}

/// Copies each run of parts that `O_DIRECT` would refuse into one buffer. The rest stay in place.
fn realign(parts: Vec<Bytes>) -> Vec<Bytes> {
    let mut aligned = Vec::new();
    let mut rest = &parts[..];
    while let Some(first) = rest.first() {
        let (mut count, mut len) = (1, first.len());
        while count < rest.len() && !len.is_multiple_of(BLOCK) {
            len += rest[count].len();
            count += 1;
        }
        if is_aligned(first) {
            aligned.push(first.clone());
        } else {
            let (mut buffer, mut at) = (Buffer::new(len), 0);
            for part in &rest[..count] {
                buffer[at..at + part.len()].copy_from_slice(part);
                at += part.len();
            }
            aligned.push(buffer.freeze());
        }
        rest = &rest[count..];
    }
    aligned
}

pub struct Request {
    pub disk: Arc<Disk>,
    pub offset: u64,
    pub work: Work,
    reply: oneshot::Sender<io::Result<Bytes>>,
}

impl Request {
    /// The reply to anything but a read is empty.
    pub fn new(
        disk: Arc<Disk>,
        offset: u64,
        work: Work,
    ) -> (Self, oneshot::Receiver<io::Result<Bytes>>) {
        let (reply, receiver) = oneshot::channel();
        (Self { disk, offset, work, reply }, receiver)
    }

    /// The outcome, if it is known without asking the kernel.
    pub fn check(&self) -> Option<io::Result<()>> {
        let (len, size) = (self.work.bytes_left(), self.disk.size());
        if self.offset.checked_add(len).is_none_or(|end| end > size) {
            let beyond = format!("{len} bytes at {} lie beyond its end at {size}", self.offset);
            return Some(Err(io::Error::new(ErrorKind::UnexpectedEof, beyond)));
        }
        match self.work {
            Work::Flush => None,
            _ if len == 0 => Some(Ok(())),
            Work::Write { .. } | Work::Discard { .. } if self.disk.read_only => {
                Some(Err(io::Error::new(ErrorKind::ReadOnlyFilesystem, "it is open read-only")))
            }
            // The write would stretch a truncated file again, and the lost part would read as zeros.
            Work::Write { .. } if self.disk.is_file() => self.disk.verify().err().map(Err),
            _ => None,
        }
    }

    /// Takes in what one system call returned. Gives the outcome, or `None` if another is needed.
    pub fn advance(&mut self, result: io::Result<usize>) -> Option<io::Result<()>> {
        let mut count = match result {
            Ok(count) => count,
            Err(error) if error.kind() == ErrorKind::Interrupted => return None,
            Err(error) if error.kind() == ErrorKind::WouldBlock => return None,
            Err(error) => return Some(Err(error)),
        };
        self.offset += count as u64;
        let done = match &mut self.work {
            Work::Flush => return Some(self.disk.verify()),
            Work::Discard { .. } => true,
            _ if count == 0 => return Some(Err(ErrorKind::UnexpectedEof.into())),
            Work::Read { buffer, filled } => {
                *filled += count;
                *filled == buffer.len()
            }
            Work::Write { parts, .. } => {
                while let Some(part) = parts.front_mut() {
                    if count < part.len() {
                        part.advance(count);
                        break;
                    }
                    count -= part.len();
                    parts.pop_front();
                }
                parts.is_empty()
            }
        };
        done.then(|| if self.work.flushes() { self.disk.verify() } else { Ok(()) })
    }

    pub fn finish(self, outcome: io::Result<()>) {
        let outcome = outcome.map_err(|error| self.diagnose(error));
        let data = match self.work {
            Work::Read { buffer, .. } => buffer.freeze(),
            _ => Bytes::new(),
        };
        // Whoever hears the reply may close the member and expect its lock to be free.
        drop(self.disk);
        let _ = self.reply.send(outcome.map(|()| data));
    }

    /// Gives an error the kind that [`crate::member::Member`] promises.
    fn diagnose(&self, error: io::Error) -> io::Error {
        // A device that shrank answers writes with ENOSPC, which would mean "try again".
        let error = self.disk.verify().err().unwrap_or(error);
        match error.raw_os_error() {
            Some(libc::ENODEV | libc::ENXIO | libc::ESTALE | libc::ENOMEDIUM) => {
                io::Error::new(ErrorKind::NotConnected, error)
            }
            _ => error,
        }
    }
}
