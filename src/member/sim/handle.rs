//! An open simulated disk: when its operations complete, and whether they do.

use std::io::{self, ErrorKind};
use std::rc::Rc;
use std::time::Duration;

use bytes::Bytes;
use tokio::time::{Instant, sleep};

use super::SimDisk;
use crate::base::task::detach;
use crate::member::{Member, MemberInfo, Op};

/// How often an operation looks whether its disk still hangs.
const LOOK_EVERY: Duration = Duration::from_millis(100);

#[derive(Clone)]
struct Handle {
    disk: Rc<SimDisk>,
    boot: u64,
    connection: u64,
}

impl SimDisk {
    pub fn open(self: &Rc<Self>) -> Rc<dyn Member> {
        let (boot, connection) = (self.power.boot.get(), self.connection.get());
        Rc::new(Handle { disk: self.clone(), boot, connection })
    }
}

impl Handle {
    fn has_power(&self) -> bool {
        self.boot == self.disk.power.boot.get() && !self.disk.power.is_off()
    }

    /// How long an operation that takes `delay` has to wait for those before it, and for itself.
    fn queue(&self, delay: Duration) -> Duration {
        let service_time = self.disk.faults().service_time;
        if service_time.is_zero() {
            return delay;
        }
        let (now, busy) = (Instant::now(), &self.disk.busy_until);
        let start = busy.get().filter(|(boot, _)| *boot == self.boot).map_or(now, |(_, at)| at);
        let end = start.max(now) + service_time + delay;
        busy.set(Some((self.boot, end)));
        end - now
    }

    /// Carries an operation out, unless the power has gone.
    fn finish<T>(
        &self,
        changes: bool,
        run: impl FnOnce(&SimDisk) -> io::Result<T>,
    ) -> Option<io::Result<T>> {
        if !self.has_power() {
            None
        } else if let Err(gone) = self.verify() {
            Some(Err(gone))
        } else if self.disk.faults().erring {
            Some(Err(io::Error::other("input/output error")))
        } else {
            (!changes || self.disk.power.spend()).then(|| run(&self.disk))
        }
    }

    /// Runs an operation after its delay. `changes` says whether it counts towards a cut.
    fn start<T: 'static>(
        &self,
        delay: Duration,
        changes: bool,
        run: impl FnOnce(&SimDisk) -> io::Result<T> + 'static,
    ) -> Op<T> {
        let jitter = self.disk.power.jitter();
        let delay = self.queue(delay) + jitter.unwrap_or_default();
        let outcome = async |result: Option<io::Result<T>>| match result {
            Some(result) => result,
            None => std::future::pending().await,
        };
        if delay.is_zero() && jitter.is_none() && !self.disk.faults().hung {
            return Box::pin(outcome(self.finish(changes, run)));
        }
        let handle = self.clone();
        Box::pin(detach(async move {
            if !delay.is_zero() {
                sleep(delay).await;
            }
            while handle.has_power() && handle.disk.faults().hung {
                sleep(LOOK_EVERY).await;
            }
            outcome(handle.finish(changes, run)).await
        }))
    }
}

impl Member for Handle {
    fn info(&self) -> &MemberInfo {
        self.disk.info()
    }

    fn read(&self, offset: u64, len: usize) -> Op<Bytes> {
        let faults = self.disk.faults();
        if faults.erring && offset < faults.cached_below && self.has_power() {
            return Box::pin(std::future::ready(Ok(self.disk.peek(offset, len))));
        }
        // The data is read at the start, so that a slow read can be overtaken by a write.
        let early = (!faults.read_delay.is_zero()).then(|| self.disk.peek(offset, len));
        let retrying = faults.meets_bad_block(offset, len).then_some(faults.time_to_fail);
        let delay = faults.read_delay + retrying.unwrap_or_default();
        drop(faults);
        self.start(delay, false, move |disk| {
            disk.read(offset, len).map(|late| early.unwrap_or(late))
        })
    }

    fn write(&self, offset: u64, parts: Vec<Bytes>) -> Op<()> {
        let delay = self.disk.faults().write_delay;
        self.start(delay, true, move |disk| match &parts[..] {
            [only] => disk.write(offset, only),
            _ => disk.write(offset, &parts.concat()),
        })
    }

    fn write_durably(&self, offset: u64, parts: &[Bytes]) -> Option<Op<()>> {
        // The power may go between the write and its reaching the medium.
        let (write, handle) = (self.write(offset, parts.to_vec()), self.clone());
        let len = parts.iter().map(Bytes::len).sum();
        Some(Box::pin(detach(async move {
            write.await?;
            handle.start(Duration::ZERO, true, move |disk| disk.persist(offset, len)).await
        })))
    }

    fn flush(&self) -> Op<()> {
        let hollow = { self.disk.faults().idle_flushes_succeed } && self.disk.is_flushed();
        if hollow && self.disk.faults().erring && self.has_power() {
            return Box::pin(std::future::ready(Ok(())));
        }
        let covered = self.disk.completed_writes();
        self.start(Duration::ZERO, true, move |disk| disk.flush(covered))
    }

    fn discard(&self, offset: u64, len: u64) -> Op<()> {
        self.start(Duration::ZERO, true, move |disk| {
            disk.discard(offset..offset + len);
            Ok(())
        })
    }

    fn verify(&self) -> io::Result<()> {
        if self.disk.faults().vanished {
            self.disk.disconnect();
        }
        let dead = self.connection != self.disk.connection.get();
        if dead { Err(ErrorKind::NotConnected.into()) } else { Ok(()) }
    }
}
