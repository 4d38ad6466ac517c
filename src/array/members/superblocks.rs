//! Writing the record to the devices.

use std::io;
use std::rc::Rc;
use std::time::{Duration, SystemTime};

use bytes::Bytes;
use futures_util::future::{join, join_all};
use uuid::Uuid;

use super::disk::Disk;
use super::flights::Effect;
use super::unflushed::Kept;
use super::{Departure, Members};
use crate::array::IoError;
use crate::base::task::{TICK, detach, within};
use crate::format::superblock::{SLOT_OFFSETS, Superblock};
use crate::format::{ArrayRecord, Standing};

/// How long the array waits for a member that is leaving. It may be leaving because it is slow.
const FAREWELL_PATIENCE: Duration = Duration::from_secs(2);
/// How long a slot that refused a write is left alone. Each try that fails holds up writes for 5 s.
const BAD_SLOT_REST: Duration = Duration::from_secs(60);

fn encode(disk: &Disk, array: ArrayRecord) -> Vec<Bytes> {
    vec![Superblock { device: disk.id, array, relocated: disk.relocations.offsets() }.encode()]
}

impl Members {
    /// Waits until the survivors durably know who is missing.
    pub async fn recorded(&self) -> Result<(), IoError> {
        self.changed.when(|| self.rounds_owed.get() == 0 || self.closed.get()).await;
        self.alive()
    }

    /// Makes the record, as it is now, durable on every device.
    pub fn commit(self: &Rc<Self>) -> impl Future<Output = Result<(), IoError>> + use<> {
        let members = self.clone();
        detach(async move {
            let _turn = members.committing.lock().await;
            loop {
                members.alive()?;
                members.write_superblocks().await;
                if members.rounds_owed.get() == 0 {
                    members.changed.notify();
                    return members.alive();
                }
            }
        })
    }

    /// Flushes every device, and writes to none. A killed server may have left writes in their
    /// caches, which a start must not act on until they are durable. Returns the devices that
    /// failed, and may have dropped them.
    pub async fn flush_inherited(self: &Rc<Self>) -> Vec<(Rc<Disk>, io::Error)> {
        let flush = async |disk: Rc<Disk>| {
            let flushed = async { disk.member()?.flush().await };
            let error = match within(TICK * self.patience.saturating_mul(2), flushed).await {
                Some(Ok(())) => {
                    disk.unflushed.borrow_mut().note_flushed(0);
                    return None;
                }
                Some(Err(error)) => error,
                None => io::ErrorKind::TimedOut.into(),
            };
            Some((disk, error))
        };
        join_all(self.disks().into_iter().map(flush)).await.into_iter().flatten().collect()
    }

    pub(super) fn note_relocation(self: &Rc<Self>, disk: &Disk, blocks: usize) {
        let detail = format!("{blocks} of its blocks refuse writes, and were moved: replace it");
        self.announce("member-ailing", Some(disk.path()), detail);
        // That explains its error, which then says nothing about the device as a whole.
        disk.stumbles.borrow_mut().pop();
        // No write counts as done until both of its superblocks say where the blocks now are.
        self.rounds_owed.set(2);
        drop(self.commit());
    }

    /// Has a member that is about to leave told so, with the next change of roster. Otherwise it
    /// would go on claiming to be in sync, and a start that finds it alone would believe that.
    pub fn bid_farewell(&self, disk: &Rc<Disk>) {
        let mut record = self.record().clone();
        // It keeps the present generation, so that it never outranks those who stay.
        let away = Standing::Away { since: record.generation + 1, seen: record.floor };
        let leaving = record.seat_mut(disk.id).filter(|seat| seat.standing == Standing::InSync);
        if let Some(seat) = leaving.filter(|seat| seat.is_member() && disk.stage().is_none()) {
            seat.standing = away;
            self.farewells.borrow_mut().push((disk.clone(), record));
        }
    }

    /// As [`Self::bid_farewell`], for a member that left without being told, given its own record.
    pub fn bid_late_farewell(&self, disk: Rc<Disk>, mut record: ArrayRecord) {
        if record.seat(disk.id).is_some_and(|it| it.is_member() && it.standing == Standing::InSync)
        {
            record.send_away(disk.id);
            self.farewells.borrow_mut().push((disk, record));
        }
    }

    /// Notes that a member which is out of reach has lost its place, so that it can be looked for.
    pub fn owe_farewell(&self, id: Uuid) {
        let dropout = self.dropout(id);
        let told = dropout.as_ref().is_some_and(|it| it.departure == Departure::OnPurpose);
        if let Some(seat) = self.record().seat(id).filter(|it| it.is_member() && it.is_away())
            && !told
            && dropout.as_ref().is_none_or(|it| !it.is_changing())
        {
            self.untold.borrow_mut().push(dropout.map_or(seat.path.clone(), |it| it.path));
        }
    }

    /// Where those members were last seen. Each is given once.
    pub fn take_untold(&self) -> Vec<String> {
        self.untold.take()
    }

    async fn say_farewell(&self, disk: Rc<Disk>, record: ArrayRecord) {
        let finish =
            |op| disk.flights.wait(&self.ticker, self.patience, (op, Effect::Changes), |_| Ok(()));
        // It may have been added again meanwhile.
        if self.disks.borrow().iter().any(|other| other.info.identity == disk.info.identity) {
            return;
        }
        let said = async {
            let (member, first) = (disk.member()?, disk.next_superblock.get());
            while disk.flights.is_changing() {
                tokio::time::sleep(TICK / 25).await;
            }
            for slot in [first, 1 - first] {
                finish(member.flush()).await?;
                finish(member.write(SLOT_OFFSETS[slot], encode(&disk, record.clone()))).await?;
            }
            finish(member.flush()).await
        };
        if !matches!(within(FAREWELL_PATIENCE, said).await, Some(Ok(()))) {
            let member = disk.path();
            tracing::warn!(member, "it could not be told that it has left: never serve it alone");
        }
    }

    async fn write_superblocks(self: &Rc<Self>) {
        let array = self.edit(|record| {
            record.generation += 1;
            record.written_at = SystemTime::UNIX_EPOCH.elapsed().map_or(0, |since| since.as_secs());
            record.clone()
        });
        // A change of roster during the round shows by raising this to two again.
        let owed = self.rounds_owed.get();
        self.rounds_owed.set(owed.min(1));
        let write = async |disk: Rc<Disk>| {
            // After a kill, the superblock that this one falls back on may not be durable yet.
            if !disk.unflushed.borrow().was_ever_flushed() {
                self.flush_disk(disk.clone()).await;
            }
            let slot = match disk.bad_superblock.get() {
                Some((bad, found)) if found.elapsed() < BAD_SLOT_REST => 1 - bad,
                _ => disk.bad_superblock.take().map_or(disk.next_superblock.get(), |(bad, _)| bad),
            };
            disk.next_superblock.set(1 - slot);
            let data = encode(&disk, array.clone());
            let write = (data.clone(), Kept::Data(data));
            self.write_disk(disk.clone(), SLOT_OFFSETS[slot], write, false).await;
            self.flush_disk(disk.clone()).await;
            disk.known_generation.set(array.generation);
        };
        // Those who leave hear of it after those who stay, and before any write is acknowledged.
        let leaving = if owed == 1 { self.farewells.take() } else { Vec::new() };
        let farewells = leaving.into_iter().map(|(disk, record)| self.say_farewell(disk, record));
        join(join_all(self.disks().into_iter().map(write)), join_all(farewells)).await;
        if self.closed.get() {
            return;
        }
        self.edit(|record| record.floor = array.generation);
        if self.rounds_owed.get() < 2 {
            self.rounds_owed.set(owed.saturating_sub(1));
        }
    }
}
