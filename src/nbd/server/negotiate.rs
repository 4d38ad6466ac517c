//! The fixed newstyle handshake.
//!
//! It never reads ahead, so no byte sent in the clear can pass for one sent under TLS.

use std::io::{self, ErrorKind};
use std::mem;
use std::time::Duration;

use bytes::BufMut;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::task::yield_now;
use tokio::time::timeout;

use super::options::{Haggle, Next, Tls};
use super::session::{Exports, Policy, Session, Terms};
use crate::nbd::stream::Stream;
use crate::nbd::wire::{self, answer, greeting, magic, option};
use crate::nbd::{Socket, violation};

/// The most data that an option may carry, in bytes.
const MAX_OPTION: usize = 64 << 10;
/// How long a client past the connection limit gets to hear why it is refused.
const REFUSAL_TIME: Duration = Duration::from_secs(1);

/// Lets a new client choose an export. Gives `None` if it left without choosing one.
pub async fn negotiate(
    socket: Socket,
    exports: &(impl Exports + ?Sized),
    policy: &Policy,
) -> io::Result<Option<Session>> {
    let limits = policy.limits;
    let Ok(permit) = policy.permits.clone().try_acquire_owned() else {
        let reason = format!("the server is at its limit of {} connections", limits.connections);
        if let Ok(_turn) = policy.refusals.try_acquire() {
            let _ = timeout(REFUSAL_TIME, handshake(socket, exports, policy, Some(&reason))).await;
        }
        return Err(io::Error::new(ErrorKind::ConnectionRefused, reason));
    };
    match timeout(limits.handshake, handshake(socket, exports, policy, None)).await {
        Ok(Ok(Some((mut stream, terms)))) => {
            stream.socket().detach();
            Ok(Some(Session { stream, terms, limits, permit }))
        }
        Ok(Err(error)) if !super::is_hang_up(&error) => Err(error),
        Ok(_) => Ok(None),
        Err(_) => {
            let reason = format!("the client chose no export within {:?}", limits.handshake);
            Err(io::Error::new(ErrorKind::TimedOut, reason))
        }
    }
}

async fn handshake(
    socket: Socket,
    exports: &(impl Exports + ?Sized),
    policy: &Policy,
    barred: Option<&str>,
) -> io::Result<Option<(Stream, Terms)>> {
    let mut stream = Stream::Plain(socket);
    let no_zeroes = greet(&mut stream).await?;
    let tls = match &policy.tls {
        Some(tls) if tls.required => Tls::Required,
        Some(_) => Tls::Offered,
        None => Tls::Unavailable,
    };
    let mut haggle = Haggle::new(exports, tls, no_zeroes, barred);
    loop {
        let (option, data) = receive_option(&mut stream).await?;
        let next = haggle.answer(option, &data);
        stream.send(&mem::take(&mut haggle.out)).await?;
        match next {
            // A client that never pauses must not keep the thread, or outrun its deadline.
            Next::Option => yield_now().await,
            Next::StartTls => {
                let (Stream::Plain(socket), Some(tls)) = (stream, &policy.tls) else {
                    unreachable!("TLS starts once, and only where it is offered")
                };
                stream = tls.accept(socket).await?;
            }
            Next::Transmit(terms) => return Ok(Some((stream, terms))),
            Next::Leave => {
                let _ = stream.io().shutdown().await;
                return Ok(None);
            }
            Next::Refuse(reason) => return Err(io::Error::other(reason)),
        }
    }
}

/// Returns whether the client does without padding.
async fn greet(stream: &mut Stream) -> io::Result<bool> {
    let offered = greeting::FIXED_NEWSTYLE | greeting::NO_ZEROES;
    let mut hello = Vec::new();
    hello.put_u64(magic::GREETING);
    hello.put_u64(magic::OPTION);
    hello.put_u16(offered);
    stream.send(&hello).await?;
    let taken = stream.io().read_u32().await?;
    if taken & !u32::from(offered) != 0 {
        return Err(violation("the client does not speak NBD"));
    }
    Ok(taken & u32::from(greeting::NO_ZEROES) != 0)
}

/// The next option that is not too big.
async fn receive_option(stream: &mut Stream) -> io::Result<(u32, Vec<u8>)> {
    loop {
        if stream.io().read_u64().await? != magic::OPTION {
            return Err(violation("the client sent something that is not an NBD option"));
        }
        let option = stream.io().read_u32().await?;
        let mut length = stream.io().read_u32().await? as usize;
        let mut data = vec![0; length.min(MAX_OPTION)];
        if length <= MAX_OPTION {
            stream.io().read_exact(&mut data).await?;
            return Ok((option, data));
        }
        let reason = format!("an option of {length} bytes is over the limit of {MAX_OPTION}");
        if option == option::EXPORT_NAME {
            return Err(violation(reason));
        }
        stream.send(&wire::encode_answer(option, answer::TOO_BIG, reason.as_bytes())).await?;
        while length > 0 {
            length -= stream.io().read_exact(&mut data[..length.min(MAX_OPTION)]).await?;
            yield_now().await;
        }
    }
}
