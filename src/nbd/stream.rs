//! A connection, with or without TLS.

use std::io::{self, IoSliceMut};
use std::pin::Pin;
use std::task::{Context, Poll};

use tokio::io::{AsyncRead, AsyncWrite, AsyncWriteExt, ReadBuf};
use tokio_rustls::TlsStream;

use super::Socket;

pub trait Duplex: AsyncRead + AsyncWrite + Send + Unpin {}
impl<T: AsyncRead + AsyncWrite + Send + Unpin> Duplex for T {}

pub enum Stream {
    Plain(Socket),
    Tls(Box<TlsStream<Socket>>),
}

impl Stream {
    pub fn io(&mut self) -> &mut dyn Duplex {
        match self {
            Self::Plain(socket) => socket,
            Self::Tls(tls) => tls,
        }
    }

    pub fn socket(&mut self) -> &mut Socket {
        match self {
            Self::Plain(socket) => socket,
            Self::Tls(tls) => tls.get_mut().0,
        }
    }

    pub fn is_tls(&self) -> bool {
        matches!(self, Self::Tls(_))
    }

    pub async fn send(&mut self, message: &[u8]) -> io::Result<()> {
        self.io().write_all(message).await?;
        self.io().flush().await
    }

    /// Receives into `first`, which is not empty, and perhaps on into `second`.
    /// The end of the input is an `UnexpectedEof` error.
    pub fn poll_receive(
        &mut self,
        cx: &mut Context<'_>,
        first: &mut [u8],
        second: &mut [u8],
    ) -> Poll<io::Result<usize>> {
        let received = match self {
            Self::Plain(socket) => {
                socket.poll_receive(cx, &mut [IoSliceMut::new(first), IoSliceMut::new(second)])
            }
            Self::Tls(tls) => {
                let mut buffer = ReadBuf::new(first);
                Pin::new(tls).poll_read(cx, &mut buffer).map_ok(|()| buffer.filled().len())
            }
        };
        received.map(|count| match count? {
            0 => Err(io::Error::new(io::ErrorKind::UnexpectedEof, "the peer hung up")),
            count => Ok(count),
        })
    }
}
