//! What a killed server may have left in the devices' caches.
//!
//! A start flushes it, and that is not enough: after a flush that failed, in this process or an
//! earlier one, Linux goes on showing writes that it will never carry out. So a start writes anew
//! all that it relies on: the superblocks as it records them, and the rest in recovery.

use std::io::{self, ErrorKind};
use std::rc::Rc;

use futures_util::future::join_all;
use tokio::time::sleep;
use uuid::Uuid;

use super::disk::Disk;
use super::dropouts::Departure;
use super::revival::{is_full, is_gone};
use super::state::Members;
use crate::array::error::{Error, IoError};
use crate::base::task::{TICK, within};
use crate::base::text::escape;

/// The devices that could not be flushed.
pub struct Unflushable(Vec<(Uuid, io::Error)>);

/// Flushes every device, and writes to none. It fails if the array needs one that cannot be.
pub async fn flush_inherited(members: &Members) -> Result<Unflushable, Error> {
    let flush = async |disk: Rc<Disk>| Some((disk.id, first_flush(members, &disk).await.err()?));
    let failed = join_all(members.disks().into_iter().map(flush)).await;
    let failed = Unflushable(failed.into_iter().flatten().collect());
    failed.check_spared(members).map(|()| failed)
}

/// The start may fail, or give up blocks, for want of a device, so one gets as long as a block
/// would.
async fn first_flush(members: &Members, disk: &Disk) -> io::Result<()> {
    let mut failure = None;
    let tries = async {
        for _ in 0..=members.persistence().div_duration_f64(TICK) as u64 {
            let Err(error) = async { disk.member()?.flush().await }.await else { return true };
            if is_gone(&error) {
                disk.handle.take();
                members.changed.notify();
            }
            if is_full(failure.insert(error)) {
                break;
            }
            sleep(TICK).await;
        }
        false
    };
    if within(members.persistence().max(members.timeout() * 2), tries).await != Some(true) {
        return Err(failure.unwrap_or(ErrorKind::TimedOut.into()));
    }
    if let Some(error) = failure {
        let what = "a flush failed during the start, and may have dropped unflushed writes";
        tracing::warn!(member = disk.path(), "{what}: {}", escape(&error.to_string()));
    }
    disk.unflushed.borrow_mut().note_flushed(0);
    Ok(())
}

impl Unflushable {
    fn check_spared(&self, members: &Members) -> Result<(), Error> {
        let mut without = members.record().clone();
        self.0.iter().for_each(|(id, _)| without.send_away(*id));
        if self.0.iter().any(|(_, error)| is_full(error)) {
            Err(IoError::NoSpace.into())
        } else if !without.survives(without.missing().union(members.unavailable())) {
            let paths = self.0.iter().filter_map(|(id, _)| Some(members.disk(*id)?.path()));
            Err(Error::failed_at_start(paths.collect()))
        } else {
            Ok(())
        }
    }

    /// Expels them, if all of them can still be spared.
    pub fn expel(self, members: &Rc<Members>) -> Result<(), Error> {
        self.check_spared(members)?;
        for (disk, error) in self.0.iter().filter_map(|(id, it)| Some((members.disk(*id)?, it))) {
            members.expel(&disk, &format!("a flush failed: {error}"), Departure::Fault);
        }
        Ok(())
    }
}
