//! A member that is an export of another NBD server.

use std::io;

use bytes::Bytes;

use super::{Member, MemberInfo, Op};
use crate::base::buffer::Buffer;
use crate::base::{BLOCK, GIB};
use crate::nbd::Uri;
use crate::nbd::client::{self, Client};
use crate::nbd::wire::ExportFlags;

/// The longest trim in one request.
const MAX_TRIM: u64 = GIB;

pub struct RemoteMember {
    client: Client,
    info: MemberInfo,
    read_only: bool,
}

impl RemoteMember {
    pub async fn connect(uri: &str, read_only: bool) -> io::Result<Self> {
        let parsed: Uri =
            uri.parse().map_err(|why| io::Error::new(io::ErrorKind::InvalidInput, why))?;
        let client = Client::connect(&parsed).await?;
        let offer = client.offer();
        if offer.flags.contains(ExportFlags::READ_ONLY) && !read_only {
            let why = format!(
                "{uri} is read-only\n  help: export it writable, or serve with --read-only"
            );
            return Err(io::Error::new(io::ErrorKind::ReadOnlyFilesystem, why));
        }
        if offer.min_block as usize > BLOCK {
            let why = format!(
                "{uri} takes nothing smaller than {} bytes, and a member must take {BLOCK}\n  \
                 help: export it with a smaller minimum block size",
                offer.min_block
            );
            return Err(io::Error::new(io::ErrorKind::Unsupported, why));
        }
        if !read_only && !offer.flags.intersects(ExportFlags::FLUSH | ExportFlags::FUA) {
            tracing::warn!(uri, "the export cannot flush, so its server must not cache writes");
        }
        let info = MemberInfo {
            path: uri.into(),
            identity: offer.identity(&parsed),
            plugging: uuid::Uuid::new_v4().to_string(),
            size: offer.size,
            rotational: offer.flags.contains(ExportFlags::ROTATIONAL),
            buffered: false,
            backend: if parsed.tls { "NBD over TLS" } else { "NBD" }.into(),
            ..MemberInfo::default()
        };
        Ok(Self { client, info, read_only })
    }

    fn check(&self, offset: u64, len: u64, changes: bool) -> io::Result<()> {
        if changes && self.read_only {
            Err(io::ErrorKind::ReadOnlyFilesystem.into())
        } else if offset.checked_add(len).is_none_or(|end| end > self.info.size) {
            Err(io::Error::new(io::ErrorKind::UnexpectedEof, "past the end of the export"))
        } else {
            Ok(())
        }
    }
}

/// Cuts a range into the offsets and lengths of requests.
fn split(offset: u64, len: u64, most: u64) -> impl Iterator<Item = (u64, u32)> {
    (0..len).step_by(most as usize).map(move |at| (offset + at, most.min(len - at) as u32))
}

/// Waits for every request, so that none is still out when a failure is reported.
fn all(requests: Vec<impl Future<Output = io::Result<()>> + 'static>) -> Op<()> {
    Box::pin(async {
        let mut outcome = Ok(());
        for request in requests {
            outcome = outcome.and(request.await);
        }
        outcome
    })
}

impl Member for RemoteMember {
    fn info(&self) -> &MemberInfo {
        &self.info
    }

    fn read(&self, offset: u64, len: usize) -> Op<Bytes> {
        if let Err(error) = self.check(offset, len as u64, false) {
            return Box::pin(async { Err(error) });
        }
        let most = self.client.offer().max_payload;
        if (1..=most as usize).contains(&len) {
            return Box::pin(self.client.read(offset, len as u32));
        }
        let reads: Vec<_> = split(offset, len as u64, most.into())
            .map(|(at, len)| self.client.read(at, len))
            .collect();
        Box::pin(async move {
            let mut whole = Buffer::new(len);
            for (room, read) in whole.chunks_mut(most as usize).zip(reads) {
                room.copy_from_slice(&read.await?);
            }
            Ok(whole.freeze())
        })
    }

    fn write(&self, offset: u64, mut parts: Vec<Bytes>) -> Op<()> {
        let len = parts.iter().map(|part| part.len() as u64).sum();
        if let Err(error) = self.check(offset, len, true) {
            return Box::pin(async { Err(error) });
        }
        parts.reverse();
        let writes = split(offset, len, self.client.offer().max_payload.into()).map(|(at, len)| {
            let (mut payload, mut missing) = (Vec::new(), len as usize);
            while missing > 0
                && let Some(mut part) = parts.pop()
            {
                if part.len() > missing {
                    parts.push(part.split_off(missing));
                }
                missing -= part.len();
                payload.push(part);
            }
            self.client.write(at, payload)
        });
        all(writes.collect())
    }

    fn write_durably(&self, _: u64, _: &[Bytes]) -> Option<Op<()>> {
        None
    }

    fn flush(&self) -> Op<()> {
        Box::pin(self.client.flush())
    }

    fn discard(&self, offset: u64, len: u64) -> Op<()> {
        if let Err(error) = self.check(offset, len, true) {
            return Box::pin(async { Err(error) });
        }
        all(split(offset, len, MAX_TRIM).map(|(at, len)| self.client.trim(at, len)).collect())
    }

    fn verify(&self) -> io::Result<()> {
        if self.client.is_connected() { Ok(()) } else { Err(client::lost()) }
    }
}
