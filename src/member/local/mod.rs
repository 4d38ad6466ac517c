//! Files and block devices, through io_uring or a pool of threads.

mod disk;
mod lock;
mod polling;
mod request;
mod ring;
pub(super) mod sysfs;
#[cfg(test)]
mod tests;
mod threads;

use std::io;
use std::rc::Rc;
use std::sync::{Arc, Once};

use bytes::Bytes;
use tokio::runtime::{Builder, LocalOptions, LocalRuntime};

use self::disk::Disk;
pub use self::disk::identity;
use self::request::{Request, Work};
use super::{Io, Member, MemberInfo, Op, OpenError, OpenOptions};
use crate::base::buffer::Buffer;

/// The runtime for a thread that owns members.
///
/// Run busy work in `spawn_local` tasks: waking the future given to `block_on` can cost a system
/// call, and waking a task does not.
pub fn runtime() -> io::Result<LocalRuntime> {
    Builder::new_current_thread()
        .enable_all()
        .on_thread_unpark(ring::reap_current)
        // Each member limits its own threads. A shared limit would let a hung one starve the rest.
        .max_blocking_threads(4096)
        .thread_name("stripewise-io")
        .build_local(LocalOptions::default())
}

#[derive(Clone)]
pub(super) struct LocalMember {
    info: MemberInfo,
    disk: Arc<Disk>,
    ring: Option<Rc<ring::Lane>>,
    threads: Arc<threads::Pool>,
}

impl LocalMember {
    pub async fn open(path: &str, options: &OpenOptions) -> Result<Self, OpenError> {
        let (name, settings) = (path.to_owned(), options.clone());
        let opening = tokio::task::spawn_blocking(move || Disk::open(&name, &settings));
        let lost = |cause| OpenError::Io { path: path.into(), cause: io::Error::other(cause) };
        let disk = opening.await.map_err(lost)??;
        let ring = match (options.io != Io::Threads).then(ring::Lane::new).transpose() {
            Ok(ring) => ring,
            Err(cause) if options.io == Io::Uring => return Err(OpenError::NoUring { cause }),
            Err(cause) => {
                static WARNING: Once = Once::new();
                WARNING.call_once(|| {
                    tracing::warn!("io_uring is unavailable ({cause}): using a thread pool");
                });
                None
            }
        };
        let method = if ring.is_some() { "io_uring" } else { "thread pool" };
        let info = MemberInfo {
            path: path.into(),
            identity: disk.identity.clone(),
            plugging: disk.plugging.clone(),
            size: disk.size(),
            hardware: disk.hardware.clone(),
            rotational: disk.rotational,
            buffered: !disk.direct,
            backend: format!("{method}, {}", if disk.direct { "O_DIRECT" } else { "buffered" }),
        };
        tracing::debug!(member = path, backend = info.backend, "opened");
        Ok(Self { info, disk: Arc::new(disk), ring, threads: Arc::default() })
    }

    fn start<T: 'static>(
        &self,
        offset: u64,
        work: Work,
        output: impl FnOnce(Bytes) -> T + 'static,
    ) -> Op<T> {
        let (request, reply) = Request::new(self.disk.clone(), offset, work);
        match (request.check(), &self.ring) {
            (Some(outcome), _) => request.finish(outcome),
            (None, Some(ring)) if !matches!(request.work, Work::Discard { .. }) => {
                ring.push(request);
            }
            (None, _) => self.threads.push(request),
        }
        Box::pin(async move {
            let stopped = |_| io::Error::new(io::ErrorKind::NotConnected, "its I/O was shut down");
            reply.await.map_err(stopped)?.map(output)
        })
    }
}

impl Member for LocalMember {
    fn info(&self) -> &MemberInfo {
        &self.info
    }

    fn read(&self, offset: u64, len: usize) -> Op<Bytes> {
        self.start(offset, Work::Read { buffer: Buffer::new(len), filled: 0 }, |data| data)
    }

    fn write(&self, offset: u64, parts: Vec<Bytes>) -> Op<()> {
        self.start(offset, Work::write(parts, self.disk.direct, false), drop)
    }

    fn write_durably(&self, offset: u64, parts: &[Bytes]) -> Option<Op<()>> {
        // Through the page cache, it could take an error that another write had earned.
        let possible = self.ring.is_some() && self.disk.direct;
        possible.then(|| self.start(offset, Work::write(parts.to_vec(), true, true), drop))
    }

    fn flush(&self) -> Op<()> {
        self.start(0, Work::Flush, drop)
    }

    fn discard(&self, offset: u64, len: u64) -> Op<()> {
        self.start(offset, Work::Discard { len }, drop)
    }

    fn verify(&self) -> io::Result<()> {
        self.disk.verify()
    }

    fn enlarged(&self) -> Option<Rc<dyn Member>> {
        let size = Some(self.disk.measure()).filter(|&size| size > self.info.size)?;
        Some(Rc::new(Self { info: MemberInfo { size, ..self.info.clone() }, ..self.clone() }))
    }
}
