//! A connected TCP or Unix socket that can move between runtimes.
//!
//! It differs from tokio's streams in three ways. It joins a runtime when first polled and can
//! leave it again. It notices a hang-up behind input that is still unread. And it asks to hear of
//! free send space only while it lacks some: a Unix socket would otherwise wake the thread each
//! time the peer reads a reply.

use std::io::{self, IoSlice, IoSliceMut};
use std::os::fd::{AsFd, OwnedFd};
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll, ready};
use std::time::Duration;

use rustix::io::Errno;
use rustix::net::{self, AddressFamily, SendAncillaryBuffer, SendFlags, sockopt};
use tokio::io::unix::AsyncFd;
use tokio::io::{AsyncRead, AsyncWrite, Interest, ReadBuf};

/// Unix sockets do not tune their own buffer, and the default holds a fifth of a 1 MiB reply.
const UNIX_SEND_BUFFER: usize = 2 << 20;
/// After this many sends in a row that did not block, free space is no longer watched.
const CALM_SENDS: u32 = 16;

pub struct Socket {
    fd: Arc<OwnedFd>,
    input: Option<AsyncFd<Arc<OwnedFd>>>,
    /// A duplicate of `fd`, since epoll takes each descriptor once.
    output: Option<AsyncFd<Arc<OwnedFd>>>,
    calm_sends: u32,
    readable: bool,
    hung_up: bool,
}

impl Socket {
    /// Takes over a connected stream socket, and tunes it for NBD.
    pub fn new(fd: impl Into<OwnedFd>) -> io::Result<Self> {
        let fd = fd.into();
        rustix::io::ioctl_fionbio(&fd, true)?;
        if sockopt::socket_domain(&fd)? == AddressFamily::UNIX {
            // Only a privileged process may pass the system's limit.
            sockopt::set_socket_send_buffer_size_force(&fd, UNIX_SEND_BUFFER)
                .or_else(|_| sockopt::set_socket_send_buffer_size(&fd, UNIX_SEND_BUFFER))?;
        } else {
            sockopt::set_tcp_nodelay(&fd, true)?;
            // A peer that lost power would otherwise hold its connection for ever.
            sockopt::set_socket_keepalive(&fd, true)?;
            sockopt::set_tcp_keepidle(&fd, Duration::from_secs(60))?;
            sockopt::set_tcp_keepintvl(&fd, Duration::from_secs(10))?;
        }
        let fd = Arc::new(fd);
        Ok(Self { fd, input: None, output: None, calm_sends: 0, readable: true, hung_up: false })
    }

    /// Leaves the present runtime. The next poll joins the runtime that makes it.
    pub(super) fn detach(&mut self) {
        (self.input, self.output, self.readable) = (None, None, true);
    }

    /// Whether the peer will send no more. If not, the task is woken by any new input.
    pub(super) fn poll_hung_up(&mut self, cx: &mut Context<'_>) -> io::Result<bool> {
        let input = match &mut self.input {
            Some(input) => input,
            none => none.insert(watch(self.fd.clone(), Interest::READABLE)?),
        };
        // Readiness moves into our own fields, so that tokio waits for the next event.
        while !self.hung_up {
            let Poll::Ready(mut event) = input.poll_read_ready(cx)? else { break };
            self.readable = true;
            self.hung_up = event.ready().is_read_closed();
            event.clear_ready();
        }
        Ok(self.hung_up)
    }

    pub(super) fn poll_receive(
        &mut self,
        cx: &mut Context<'_>,
        buffers: &mut [IoSliceMut<'_>],
    ) -> Poll<io::Result<usize>> {
        loop {
            if !self.readable {
                self.poll_hung_up(cx)?;
            }
            if !self.readable && !self.hung_up {
                return Poll::Pending;
            }
            match rustix::io::readv(&self.fd, buffers) {
                Ok(count) => {
                    // A short read emptied the socket, which saves the call that would say so.
                    let room: usize = buffers.iter().map(|buffer| buffer.len()).sum();
                    self.readable = count == room || count == 0;
                    return Poll::Ready(Ok(count));
                }
                Err(Errno::AGAIN) if self.hung_up => return Poll::Ready(Ok(0)),
                Err(Errno::AGAIN) => self.readable = false,
                Err(Errno::INTR) => {}
                Err(error) => return Poll::Ready(Err(error.into())),
            }
        }
    }
}

/// Registers a descriptor with the present runtime.
pub(super) fn watch(fd: Arc<OwnedFd>, interest: Interest) -> io::Result<AsyncFd<Arc<OwnedFd>>> {
    // SAFETY: the `AsyncFd` holds a share of the descriptor, which keeps it open and unchanged.
    Ok(unsafe { AsyncFd::register_with_interest(fd, interest) }?)
}

impl AsFd for Socket {
    fn as_fd(&self) -> std::os::fd::BorrowedFd<'_> {
        self.fd.as_fd()
    }
}

impl AsyncRead for Socket {
    fn poll_read(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        buffer: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        let room = IoSliceMut::new(buffer.initialize_unfilled());
        self.poll_receive(cx, &mut [room]).map_ok(|count| buffer.advance(count))
    }
}

impl AsyncWrite for Socket {
    fn poll_write_vectored(
        self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        parts: &[IoSlice<'_>],
    ) -> Poll<io::Result<usize>> {
        let this = self.get_mut();
        loop {
            let event = match &this.output {
                Some(output) => Some(ready!(output.poll_write_ready(cx))?),
                None => None,
            };
            let no_control = &mut SendAncillaryBuffer::default();
            match net::sendmsg(&this.fd, parts, no_control, SendFlags::NOSIGNAL) {
                Ok(count) => {
                    this.calm_sends = this.calm_sends.saturating_add(1);
                    if this.calm_sends == CALM_SENDS {
                        this.output = None;
                    }
                    return Poll::Ready(Ok(count));
                }
                Err(Errno::AGAIN) => {
                    this.calm_sends = 0;
                    if let Some(mut event) = event {
                        event.clear_ready();
                    } else {
                        let copy = OwnedFd::try_clone(&this.fd)?;
                        this.output = Some(watch(Arc::new(copy), Interest::WRITABLE)?);
                    }
                }
                Err(Errno::INTR) => {}
                Err(error) => return Poll::Ready(Err(error.into())),
            }
        }
    }

    fn poll_write(
        self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        data: &[u8],
    ) -> Poll<io::Result<usize>> {
        self.poll_write_vectored(cx, &[IoSlice::new(data)])
    }

    fn is_write_vectored(&self) -> bool {
        true
    }

    fn poll_flush(self: Pin<&mut Self>, _: &mut Context<'_>) -> Poll<io::Result<()>> {
        Poll::Ready(Ok(()))
    }

    fn poll_shutdown(self: Pin<&mut Self>, _: &mut Context<'_>) -> Poll<io::Result<()>> {
        Poll::Ready(net::shutdown(&self.fd, net::Shutdown::Write).map_err(Into::into))
    }
}
