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
///
/// A server of ours lets them wait for up to `patience` through an outage of the export.
pub(in crate::nbd) async fn open(
    uri: &Uri,
    limit: Duration,
    patience: Duration,
) -> io::Result<(Stream, Offer)> {
    let outcome = within(limit, handshake(uri, patience)).await.unwrap_or_else(|| Err(late(limit)));
    outcome.map_err(|error| match error.kind() {
        ErrorKind::UnexpectedEof => io::Error::other("the server hung up during the handshake"),
        _ => error,
    })
}

pub(super) fn late(limit: Duration) -> io::Error {
    io::Error::new(ErrorKind::TimedOut, format!("no answer within {limit:?}"))
}

/// What connections that are open already may use of an export. Only a server of ours tells.
pub(in crate::nbd) async fn ask_growth(uri: &Uri, limit: Duration) -> io::Result<Option<Offer>> {
    let ask = async {
        let (mut stream, _) = greet(uri).await?;
        let offer = describe(&mut stream, option::GROWTH, &uri.export).await?;
        stream.send(&wire::encode_option(option::ABORT, &[])).await?;
        Ok(offer)
    };
    within(limit, ask).await.unwrap_or_else(|| Err(late(limit)))
}

/// Gives a connection that is ready for options, and the flags that both sides have.
async fn greet(uri: &Uri) -> io::Result<(Stream, u16)> {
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
    Ok((stream, flags))
}

async fn handshake(uri: &Uri, patience: Duration) -> io::Result<(Stream, Offer)> {
    let (mut stream, flags) = greet(uri).await?;
    // An older kind of server hangs up on an option that it does not know.
    let haggles = flags & greeting::FIXED_NEWSTYLE != 0;
    if haggles && !patience.is_zero() {
        state_patience(&mut stream, patience).await?;
    }
    if haggles && let Some(offer) = describe(&mut stream, option::GO, &uri.export).await? {
        return Ok((stream, offer));
    }
    stream.send(&wire::encode_option(option::EXPORT_NAME, uri.export.as_bytes())).await?;
    let (size, export_flags) = (stream.io().read_u64().await?, stream.io().read_u16().await?);
    if flags & greeting::NO_ZEROES == 0 {
        stream.io().read_exact(&mut [0; greeting::PADDING]).await?;
    }
    Ok((stream, offer(size, export_flags, 1, wire::USUAL_PAYLOAD)?))
}

/// A refusal is no error: other servers do not know the option, and one that refuses every option
/// says why again when it is asked for the export.
async fn state_patience(stream: &mut Stream, patience: Duration) -> io::Result<()> {
    let millis = u64::try_from(patience.as_millis()).unwrap_or(u64::MAX);
    stream.send(&wire::encode_option(option::PATIENCE, &millis.to_be_bytes())).await?;
    match receive_answer(stream, option::PATIENCE).await?.0 {
        answer::ACK | answer::ERROR.. => Ok(()),
        _ => Err(violation("the server's answer to an option is malformed")),
    }
}

/// Sends an option of the form of `GO`. Gives `None` if the server does not know it.
async fn describe(stream: &mut Stream, option: u32, export: &str) -> io::Result<Option<Offer>> {
    let mut request = Vec::new();
    wire::put_counted(&mut request, export.as_bytes());
    let wanted = [info::NAME, info::DESCRIPTION, info::BLOCK_SIZE];
    request.put_u16(wanted.len() as u16);
    request.extend(wanted.map(u16::to_be_bytes).as_flattened());
    stream.send(&wire::encode_option(option, &request)).await?;
    let (mut described, mut min_block, mut max_payload) = (None, 1, wire::USUAL_PAYLOAD);
    let (mut name, mut uuid) = (None, None);
    loop {
        let (kind, data) = receive_answer(stream, option).await?;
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

#[cfg(test)]
mod tests {
    use tokio::io::AsyncWriteExt;
    use tokio::net::UnixListener;

    use super::*;
    use crate::nbd::{Export, Limits, Policy, negotiate};

    const LIMIT: Duration = Duration::from_secs(120);
    const PATIENCE: Duration = Duration::from_millis(600_001);

    fn listen(folder: &tempfile::TempDir) -> (UnixListener, Uri) {
        let path = folder.path().join("nbd");
        (UnixListener::bind(&path).unwrap(), Uri::plain(Address::Unix(path), ""))
    }

    #[tokio::test]
    async fn our_server_learns_the_clients_patience() {
        let folder = tempfile::tempdir().unwrap();
        let (listener, uri) = listen(&folder);
        let server = async {
            let socket = Socket::new(listener.accept().await?.0.into_std()?)?;
            negotiate(socket, &Export::default(), &Policy::new(Limits::default(), None)).await
        };
        let (_client, session) = tokio::try_join!(open(&uri, LIMIT, PATIENCE), server).unwrap();
        assert_eq!(session.unwrap().patience(), PATIENCE);
    }

    #[tokio::test]
    async fn a_server_that_does_not_know_patience_is_used_all_the_same() {
        let folder = tempfile::tempdir().unwrap();
        let (listener, uri) = listen(&folder);
        let export = [&[0, 0][..], &4096u64.to_be_bytes(), &[0, 1]].concat();
        let script = [
            b"NBDMAGICIHAVEOPT\0\x03".to_vec(),
            wire::encode_answer(option::PATIENCE, answer::UNSUPPORTED, b"unknown option"),
            wire::encode_answer(option::GO, answer::INFO, &export),
            wire::encode_answer(option::GO, answer::ACK, &[]),
        ];
        let server = async {
            let mut socket = listener.accept().await?.0;
            socket.write_all(&script.concat()).await.map(|()| socket)
        };
        let ((_, offer), _socket) = tokio::try_join!(open(&uri, LIMIT, PATIENCE), server).unwrap();
        assert_eq!(offer.size, 4096);
    }
}
