//! An array as one connection sees it. Every client request of every connection passes here, on
//! the array's own thread.

use std::rc::Rc;
use std::time::{Duration, Instant};

use bytes::Bytes;

use super::advisor::Recording;
use super::latency::{Latency, Requests};
use super::served::ServedArray;
use super::stop::Stop;
use crate::array::IoError;
use crate::cache::{Service, Volume, ZeroOptions};
use crate::lab::workload::{Action, Request};
use crate::nbd::{Device, DeviceError, Extent, Zeroing};

pub(super) struct ArrayDevice {
    served: Rc<ServedArray>,
    /// How long this client asked to wait through an outage.
    patience: Duration,
    stop: Stop,
}

impl ArrayDevice {
    pub fn new(served: Rc<ServedArray>, patience: Duration, stop: Stop) -> Self {
        Self { served, patience, stop }
    }

    fn record(&self, action: Action, offset: u64, length: u64) -> Option<Recording<'_>> {
        self.served.watcher.record(&self.served.service, Request { action, offset, length })
    }

    async fn run<T>(
        &self,
        kind: fn(&mut Requests) -> &mut Latency,
        request: impl AsyncFn(&Rc<Volume>) -> Result<T, IoError>,
    ) -> Result<T, DeviceError> {
        self.timed(kind, async |service, patience| service.request(patience, request).await).await
    }

    /// Runs one request, and records how long it took and how it ended.
    async fn timed<T>(
        &self,
        kind: fn(&mut Requests) -> &mut Latency,
        request: impl AsyncFnOnce(&Rc<Service>, Duration) -> Result<T, IoError>,
    ) -> Result<T, DeviceError> {
        let start = Instant::now();
        let patience = self.patience.max(self.served.config.borrow().outage_wait);
        let outcome = request(&self.served.service, patience).await;
        let outcome = outcome.map_err(|error| self.verdict(error, patience));
        let mut requests = self.served.requests.borrow_mut();
        kind(&mut requests).record(start.elapsed());
        requests.errors +=
            u64::from(matches!(outcome, Err(error) if error != DeviceError::Stopped));
        outcome
    }

    /// What the client is told of a request's last error.
    fn verdict(&self, error: IoError, patience: Duration) -> DeviceError {
        match error {
            // The stop has cut its wait short. Left unanswered, it goes to the next server.
            IoError::Suspended | IoError::NoSpace | IoError::Blocked
                if !patience.is_zero() && self.stop.is_raised() =>
            {
                DeviceError::Stopped
            }
            IoError::Io | IoError::Suspended | IoError::Blocked => DeviceError::Io,
            IoError::NoSpace => DeviceError::NoSpace,
            IoError::ReadOnly => DeviceError::ReadOnly,
            IoError::OutOfRange => DeviceError::Invalid,
        }
    }
}

impl Device for ArrayDevice {
    async fn read(&self, offset: u64, len: usize) -> Result<Vec<Bytes>, DeviceError> {
        let _recording = self.record(Action::Read, offset, len as u64);
        self.run(|all| &mut all.read, async |volume| volume.read(offset, len).await).await
    }

    async fn write(&self, offset: u64, data: Bytes, fua: bool) -> Result<(), DeviceError> {
        let action = if fua { Action::FuaWrite } else { Action::Write };
        let _recording = self.record(action, offset, data.len() as u64);
        let write = async |volume: &Rc<Volume>| volume.write(offset, data.clone(), fua).await;
        self.run(|all| &mut all.write, write).await
    }

    async fn flush(&self) -> Result<(), DeviceError> {
        let _recording = self.record(Action::Flush, 0, 0);
        self.run(|all| &mut all.flush, async |volume| volume.flush().await).await
    }

    async fn zero(&self, offset: u64, len: u64, how: Zeroing) -> Result<(), DeviceError> {
        let Zeroing { may_trim, fast, fua } = how;
        if fast && !self.served.service.volume().zero_is_fast(offset, len, may_trim) {
            return Err(DeviceError::NotSupported);
        }
        let _recording = self.record(Action::Trim, offset, len);
        let options = ZeroOptions { may_trim, fua };
        let zero = async |service: &Rc<Service>, patience| {
            service.zero(patience, offset, len, options).await
        };
        self.timed(|all| &mut all.other, zero).await
    }

    async fn trim(&self, offset: u64, len: u64, fua: bool) -> Result<(), DeviceError> {
        let _recording = self.record(Action::Trim, offset, len);
        let trim =
            async |service: &Rc<Service>, patience| service.trim(patience, offset, len, fua).await;
        self.timed(|all| &mut all.other, trim).await
    }

    async fn prefetch(&self, offset: u64, len: u64) -> Result<(), DeviceError> {
        self.run(|all| &mut all.other, async |volume| volume.prefetch(offset, len).await).await
    }

    async fn extents(&self, offset: u64, len: u64) -> Result<Vec<Extent>, DeviceError> {
        let describe = async |volume: &Rc<Volume>| volume.extents(offset, len).await;
        let extents = self.run(|all| &mut all.other, describe).await?;
        Ok(extents.into_iter().map(|run| Extent { length: run.length, hole: run.hole }).collect())
    }
}
