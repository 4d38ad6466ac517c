//! Connects to a server and chooses an export.

use std::io::{self, ErrorKind};
use std::os::fd::OwnedFd;
use std::time::Duration;

use bytes::{Buf, BufMut};
use tokio::io::AsyncReadExt;
use tokio::net::{TcpStream, UnixStream};
use tokio::task::yield_now;
use uuid::Uuid;

use super::liveness::within;
use crate::nbd::stream::Stream;
use crate::nbd::tls::ClientTls;
use crate::nbd::wire::{self, ExportFlags, answer, greeting, info, magic, option};
use crate::nbd::{Address, Socket, Uri, violation};

const MAX_ANSWER: usize = 64 << 10;

/// What a server says of an export.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Offer {
    /// The export's own name, where the server tells it.
    pub name: Option<String>,
    /// The first UUID in its description, which is where our server names the array.
    pub uuid: Option<Uuid>,
    pub size: u64,
    pub flags: ExportFlags,
    /// Offsets and lengths are multiples of this power of two.
    pub min_block: u32,
    /// The longest read or write: a multiple of `min_block`.
    pub max_payload: u32,
}

impl Offer {
    /// The same however the URI spells the export, as far as can be told without asking the network.
    pub fn identity(&self, uri: &Uri) -> String {
        let address = match &uri.address {
            Address::Unix(path) => {
                Address::Unix(path.canonicalize().unwrap_or_else(|_| path.clone()))
            }
            Address::Tcp { host, port } if host == "localhost" => {
                Address::Tcp { host: "127.0.0.1".into(), port: *port }
            }
            address => address.clone(),
        };
        let place = Uri::plain(address, self.name.as_ref().unwrap_or(&uri.export));
        self.uuid.map_or_else(|| place.to_string(), |uuid| format!("{place} {uuid}"))
    }
}

/// Gives a connection that is ready for requests, which get simple replies.
pub(in crate::nbd) async fn open(uri: &Uri, limit: Duration) -> io::Result<(Stream, Offer)> {
    let outcome = within(limit, handshake(uri)).await.unwrap_or_else(|| Err(late(limit)));
    outcome.map_err(|error| match error.kind() {
        ErrorKind::UnexpectedEof => io::Error::other("the server hung up during the handshake"),
        _ => error,
    })
}

pub(super) fn late(limit: Duration) -> io::Error {
    io::Error::new(ErrorKind::TimedOut, format!("no answer within {limit:?}"))
}

async fn handshake(uri: &Uri) -> io::Result<(Stream, Offer)> {
    let tls = uri.tls.then(|| ClientTls::load(uri)).transpose()?;
    let fd: OwnedFd = match &uri.address {
        Address::Tcp { host, port } => {
            TcpStream::connect((&**host, *port)).await?.into_std()?.into()
        }
        Address::Unix(path) => UnixStream::connect(path).await?.into_std()?.into(),
    };
    let mut stream = Stream::Plain(Socket::new(fd)?);
    if stream.io().read_u64().await? != magic::GREETING {
        return Err(violation("the server does not speak NBD"));
    }
    if stream.io().read_u64().await? != magic::OPTION {
        return Err(violation("the server speaks only the oldstyle NBD handshake"));
    }
    let flags = stream.io().read_u16().await? & (greeting::FIXED_NEWSTYLE | greeting::NO_ZEROES);
    stream.send(&u32::from(flags).to_be_bytes()).await?;
    if let Some(tls) = tls {
        stream.send(&wire::encode_option(option::STARTTLS, &[])).await?;
        stream = match (receive_answer(&mut stream, option::STARTTLS).await?, stream) {
            ((answer::ACK, _), Stream::Plain(socket)) => tls.connect(socket).await?,
            ((kind, reason), _) => return Err(refusal("TLS", kind, &reason)),
        };
    }
    if flags & greeting::FIXED_NEWSTYLE != 0
        && let Some(offer) = go(&mut stream, &uri.export).await?
    {
        return Ok((stream, offer));
    }
    stream.send(&wire::encode_option(option::EXPORT_NAME, uri.export.as_bytes())).await?;
    let (size, export_flags) = (stream.io().read_u64().await?, stream.io().read_u16().await?);
    if flags & greeting::NO_ZEROES == 0 {
        stream.io().read_exact(&mut [0; greeting::PADDING]).await?;
    }
    Ok((stream, offer(size, export_flags, 1, wire::USUAL_PAYLOAD)?))
}

/// Gives `None` if the server is too old to know the option.
async fn go(stream: &mut Stream, export: &str) -> io::Result<Option<Offer>> {
    let mut request = Vec::new();
    wire::put_counted(&mut request, export.as_bytes());
    let wanted = [info::NAME, info::DESCRIPTION, info::BLOCK_SIZE];
    request.put_u16(wanted.len() as u16);
    request.extend(wanted.map(u16::to_be_bytes).as_flattened());
    stream.send(&wire::encode_option(option::GO, &request)).await?;
    let (mut described, mut min_block, mut max_payload) = (None, 1, wire::USUAL_PAYLOAD);
    let (mut name, mut uuid) = (None, None);
    loop {
        let (kind, data) = receive_answer(stream, option::GO).await?;
        let mut data = &data[..];
        match kind {
            answer::INFO => match (data.try_get_u16(), data.len()) {
                (Ok(info::EXPORT), 10) => described = Some((data.get_u64(), data.get_u16())),
                (Ok(info::BLOCK_SIZE), 12) => {
                    [min_block, _, max_payload] = [(); 3].map(|()| data.get_u32());
                }
                (Ok(info::EXPORT | info::BLOCK_SIZE) | Err(_), _) => {
                    return Err(violation("the server's description of the export is malformed"));
                }
                (Ok(info::NAME), _) => name = wire::parse_string(data).map(str::to_owned),
                (Ok(info::DESCRIPTION), _) => {
                    let mut words = data.split(|&byte| byte != b'-' && !byte.is_ascii_hexdigit());
                    uuid = words.find_map(|word| Uuid::try_parse_ascii(word).ok());
                }
                (Ok(_), _) => {}
            },
            answer::ACK => {
                let (size, flags) = described.ok_or_else(|| violation("the export has no size"))?;
                return Ok(Some(Offer {
                    name,
                    uuid,
                    ..offer(size, flags, min_block, max_payload)?
                }));
            }
            answer::UNSUPPORTED => return Ok(None),
            _ => return Err(refusal(&format!("the export {export:?}"), kind, data)),
        }
        // A server that never pauses must not outrun the deadline.
        yield_now().await;
    }
}

fn offer(size: u64, flags: u16, min_block: u32, max_payload: u32) -> io::Result<Offer> {
    let max_payload = max_payload.min(wire::USUAL_PAYLOAD);
    if !min_block.is_power_of_two() || max_payload < min_block || size > i64::MAX as u64 {
        return Err(violation("the server states impossible sizes for the export"));
    }
    let mut flags = ExportFlags::from_bits_truncate(flags);
    if !flags.contains(ExportFlags::HAS_FLAGS) {
        flags = ExportFlags::empty();
    }
    let max_payload = max_payload / min_block * min_block;
    Ok(Offer { name: None, uuid: None, size, flags, min_block, max_payload })
}

async fn receive_answer(stream: &mut Stream, option: u32) -> io::Result<(u32, Vec<u8>)> {
    let mut header = [0; 20];
    stream.io().read_exact(&mut header).await?;
    let mut header = &header[..];
    let expected = header.get_u64() == magic::OPTION_REPLY && header.get_u32() == option;
    let (kind, length) = (header.get_u32(), header.get_u32() as usize);
    if !expected || length > MAX_ANSWER {
        return Err(violation("the server's answer to an option is malformed"));
    }
    let mut data = vec![0; length];
    stream.io().read_exact(&mut data).await?;
    Ok((kind, data))
}

fn refusal(what: &str, kind: u32, reason: &[u8]) -> io::Error {
    let mut reason = String::from_utf8_lossy(reason).replace(char::is_control, " ");
    if reason.is_empty() {
        reason = match kind {
            answer::UNKNOWN => "it has no such export".into(),
            answer::TLS_REQUIRED => "it requires TLS".into(),
            answer::POLICY | answer::UNSUPPORTED => "it does not allow that".into(),
            _ => format!("error {kind:#x}"),
        };
    }
    if kind == answer::TLS_REQUIRED {
        reason += "\n  help: start the URI with nbds in place of nbd";
    }
    io::Error::other(format!("the server refused {what}: {reason}"))
}
