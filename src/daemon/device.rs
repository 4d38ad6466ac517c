//! An array as one connection sees it. Every client request of every connection passes here, on
//! the array's own thread.

use std::rc::Rc;
use std::time::{Duration, Instant};

use bytes::Bytes;

use super::served::ServedArray;
use super::stop::Stop;
use crate::array::IoError;
use crate::cache::{Service, Volume, ZeroOptions};
use crate::lab::workload::{Action, Request};
use crate::nbd::{Device, DeviceError, Extent, Zeroing};

/// A request as the advisor sees it. Prefetches and queries are no part of the load.
type Kind = Option<Request>;

fn load(action: Action, offset: u64, length: u64) -> Kind {
    Some(Request { action, offset, length })
}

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

    async fn run<T>(
        &self,
        kind: Kind,
        request: impl AsyncFn(&Rc<Volume>) -> Result<T, IoError>,
    ) -> Result<T, DeviceError> {
        self.timed(kind, async |service, patience| service.request(patience, request).await).await
    }

    /// Runs one request, and records how long it took and how it ended.
    async fn timed<T>(
        &self,
        kind: Kind,
        request: impl AsyncFnOnce(&Rc<Service>, Duration) -> Result<T, IoError>,
    ) -> Result<T, DeviceError> {
        let (ServedArray { watcher, service, .. }, start) = (&*self.served, Instant::now());
        let recording = kind.and_then(|it| watcher.record(service, it, start));
        let patience = self.patience.max(self.served.config.borrow().outage_wait);
        let outcome = request(service, patience).await;
        let outcome = outcome.map_err(|error| self.verdict(error, patience));
        let (mut requests, end) = (self.served.requests.borrow_mut(), Instant::now());
        recording.into_iter().for_each(|recording| recording.finish(end));
        let latency = match kind.map(|it| it.action) {
            Some(Action::Read) => &mut requests.read,
            Some(Action::Write | Action::FuaWrite) => &mut requests.write,
            Some(Action::Flush) => &mut requests.flush,
            Some(Action::Trim) | None => &mut requests.other,
        };
        latency.record(end - start);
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
        self.run(load(Action::Read, offset, len as u64), async |volume| {
            volume.read(offset, len).await
        })
        .await
    }

    async fn write(&self, offset: u64, data: Bytes, fua: bool) -> Result<(), DeviceError> {
        let action = if fua { Action::FuaWrite } else { Action::Write };
        let write = async |volume: &Rc<Volume>| volume.write(offset, data.clone(), fua).await;
        self.run(load(action, offset, data.len() as u64), write).await
    }

    async fn flush(&self) -> Result<(), DeviceError> {
        self.run(load(Action::Flush, 0, 0), async |volume| volume.flush().await).await
    }

    async fn zero(&self, offset: u64, len: u64, how: Zeroing) -> Result<(), DeviceError> {
        let Zeroing { may_trim, fast, fua } = how;
        if fast && !self.served.service.volume().zero_is_fast(offset, len, may_trim) {
            return Err(DeviceError::NotSupported);
        }
        let options = ZeroOptions { may_trim, fua };
        let zero = async |service: &Rc<Service>, patience| {
            service.zero(patience, offset, len, options).await
        };
        self.timed(load(Action::Trim, offset, len), zero).await
    }

    async fn trim(&self, offset: u64, len: u64, fua: bool) -> Result<(), DeviceError> {
        let trim =
            async |service: &Rc<Service>, patience| service.trim(patience, offset, len, fua).await;
        self.timed(load(Action::Trim, offset, len), trim).await
    }

    async fn prefetch(&self, offset: u64, len: u64) -> Result<(), DeviceError> {
        self.run(None, async |volume| volume.prefetch(offset, len).await).await
    }

    async fn extents(&self, offset: u64, len: u64) -> Result<Vec<Extent>, DeviceError> {
        let describe = async |volume: &Rc<Volume>| volume.extents(offset, len).await;
        let extents = self.run(None, describe).await?;
        Ok(extents.into_iter().map(|run| Extent { length: run.length, hole: run.hole }).collect())
    }
}
