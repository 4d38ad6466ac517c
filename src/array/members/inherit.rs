//! What a killed server may have left in the devices' caches.
//!
//! A start flushes it, and that is not enough: after a flush that failed, in this process or an
//! earlier one, Linux goes on showing writes that it will never carry out. So a start writes anew
//! all that it relies on: here the superblocks, and the rest in recovery.

use std::io::{self, ErrorKind};
use std::rc::Rc;

use futures_util::future::join_all;
use tokio::time::sleep;
use uuid::Uuid;

use super::disk::Disk;
use super::dropouts::Departure;
use super::revival::{is_full, is_gone};
use super::state::Members;
use super::unflushed::Kept;
use crate::array::error::{Error, IoError};
use crate::base::task::{TICK, within};
use crate::base::text::escape;
use crate::format::superblock::SLOT_OFFSETS;

/// The devices that could not be flushed.
pub struct Unflushable(Vec<(Uuid, io::Error)>);

impl Members {
    /// Flushes every device, and writes to none. It fails if the array needs one that cannot be.
    pub async fn flush_inherited(&self) -> Result<Unflushable, Error> {
        let flush = async |disk: Rc<Disk>| Some((disk.id, self.first_flush(&disk).await.err()?));
        let failed = join_all(self.disks().into_iter().map(flush)).await;
        let failed = Unflushable(failed.into_iter().flatten().collect());
        self.check_spared(&failed).map(|()| failed)
    }

    /// The start may fail, or give up blocks, for want of a device, so one gets as long as a block
    /// would.
    async fn first_flush(&self, disk: &Disk) -> io::Result<()> {
        let mut failure = None;
        let tries = async {
            for _ in 0..=self.persistence().div_duration_f64(TICK) as u64 {
                let Err(error) = async { disk.member()?.flush().await }.await else { return true };
                if is_gone(&error) {
                    disk.handle.take();
                    self.changed.notify();
                }
                if is_full(failure.insert(error)) {
                    break;
                }
                sleep(TICK).await;
            }
            false
        };
        if within(self.persistence().max(self.timeout() * 2), tries).await != Some(true) {
            return Err(failure.unwrap_or(ErrorKind::TimedOut.into()));
        }
        if let Some(error) = failure {
            let what = "a flush failed during the start, and may have dropped unflushed writes";
            tracing::warn!(member = disk.path(), "{what}: {}", escape(&error.to_string()));
        }
        disk.unflushed.borrow_mut().note_flushed(0);
        Ok(())
    }

    fn check_spared(&self, Unflushable(failed): &Unflushable) -> Result<(), Error> {
        let mut without = self.record().clone();
        failed.iter().for_each(|(id, _)| without.send_away(*id));
        if failed.iter().any(|(_, error)| is_full(error)) {
            Err(IoError::NoSpace.into())
        } else if !without.survives(without.missing().union(self.unavailable())) {
            let paths = failed.iter().filter_map(|(id, _)| Some(self.disk(*id)?.path()));
            Err(Error::failed_at_start(paths.collect()))
        } else {
            Ok(())
        }
    }

    /// Expels those, if all of them can still be spared.
    pub fn expel_unflushed(self: &Rc<Self>, failed: Unflushable) -> Result<(), Error> {
        self.check_spared(&failed)?;
        for (disk, error) in failed.0.iter().filter_map(|(id, it)| Some((self.disk(*id)?, it))) {
            self.expel(&disk, &format!("a flush failed: {error}"), Departure::Fault);
        }
        Ok(())
    }

    /// Makes durable the superblock that a device was found with, which a torn write of the next
    /// would fall back on.
    pub(super) async fn secure_superblock(self: &Rc<Self>, disk: &Rc<Disk>) {
        if !disk.unflushed.borrow().was_ever_flushed() {
            self.flush_disk(disk.clone()).await;
        }
        if let Some(bytes) = disk.inherited.take() {
            let (slot, data) = (1 - disk.next_superblock.get(), vec![bytes]);
            let write = (data.clone(), Kept::Data(data));
            self.write_disk(disk.clone(), SLOT_OFFSETS[slot], write, false).await;
            self.flush_disk(disk.clone()).await;
        }
    }
}
