//! An array as the NBD server sees it. Every client request of every connection passes here, on
//! the array's own thread.

use std::time::Instant;

use bytes::Bytes;

use super::engine::Engine;
use super::latency::{Latency, Requests};
use crate::array::IoError;
use crate::cache::ZeroOptions;
use crate::nbd::{Device, DeviceError, Extent, Zeroing};

impl Engine {
    /// Runs one request, and records how long it took and how it ended.
    async fn timed<T>(
        &self,
        kind: fn(&mut Requests) -> &mut Latency,
        request: impl Future<Output = Result<T, IoError>>,
    ) -> Result<T, DeviceError> {
        let start = Instant::now();
        let outcome = request.await;
        let mut requests = self.requests.borrow_mut();
        kind(&mut requests).record(start.elapsed());
        requests.errors += u64::from(outcome.is_err());
        outcome.map_err(|error| match error {
            IoError::Io => DeviceError::Io,
            IoError::NoSpace => DeviceError::NoSpace,
            IoError::ReadOnly => DeviceError::ReadOnly,
            IoError::OutOfRange => DeviceError::Invalid,
        })
    }
}

impl Device for Engine {
    async fn read(&self, offset: u64, len: usize) -> Result<Vec<Bytes>, DeviceError> {
        let _recording = self.watcher.record(false, offset, len);
        self.timed(|all| &mut all.read, self.volume.read(offset, len)).await
    }

    async fn write(&self, offset: u64, data: Bytes, fua: bool) -> Result<(), DeviceError> {
        let _recording = self.watcher.record(true, offset, data.len());
        self.timed(|all| &mut all.write, self.volume.write(offset, data, fua)).await
    }

    async fn flush(&self) -> Result<(), DeviceError> {
        self.timed(|all| &mut all.flush, self.volume.flush()).await
    }

    async fn zero(&self, offset: u64, len: u64, how: Zeroing) -> Result<(), DeviceError> {
        let Zeroing { may_trim, fast, fua } = how;
        if fast && !self.volume.zero_is_fast(offset, len, may_trim) {
            return Err(DeviceError::NotSupported);
        }
        let request = self.volume.zero(offset, len, ZeroOptions { may_trim, fua });
        self.timed(|all| &mut all.other, request).await
    }

    async fn trim(&self, offset: u64, len: u64, fua: bool) -> Result<(), DeviceError> {
        self.zero(offset, len, Zeroing { may_trim: true, fast: false, fua }).await
    }

    async fn prefetch(&self, offset: u64, len: u64) -> Result<(), DeviceError> {
        self.timed(|all| &mut all.other, self.volume.prefetch(offset, len)).await
    }

    async fn extents(&self, offset: u64, len: u64) -> Result<Vec<Extent>, DeviceError> {
        let extents = self.timed(|all| &mut all.other, self.volume.extents(offset, len)).await?;
        Ok(extents.into_iter().map(|run| Extent { length: run.length, hole: run.hole }).collect())
    }
}
