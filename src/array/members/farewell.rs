//! Telling a member that it has left. Otherwise it would go on claiming to be in sync, and a start
//! that finds it alone would believe that.

use std::rc::Rc;
use std::time::Duration;

use super::disk::Disk;
use super::flights::Effect;
use crate::base::task::{TICK, Ticker, within};
use crate::format::superblock::SLOT_OFFSETS;
use crate::format::{ArrayRecord, Standing};

/// How long the array waits for a member that is leaving. It may be leaving because it is slow.
const PATIENCE: Duration = Duration::from_secs(2);

pub struct Farewell {
    pub disk: Rc<Disk>,
    record: ArrayRecord,
}

impl Farewell {
    /// For a member or spare that `record` has in sync, and that answers. It keeps that record's generation,
    /// so that it never outranks those who stay.
    pub fn to(disk: Rc<Disk>, mut record: ArrayRecord) -> Option<Self> {
        let serves = record
            .device(disk.id)
            .is_some_and(|it| !it.is_journal() && it.standing == Standing::InSync);
        record.send_away(disk.id);
        (serves && disk.stage().is_none()).then_some(Self { disk, record })
    }

    pub async fn say(self, ticker: &Rc<Ticker>) {
        let Self { disk, record } = self;
        let finish = |op| disk.flights.wait(ticker, u32::MAX, (op, Effect::Changes), |_| Ok(()));
        let said = async {
            let (member, first) = (disk.member()?, disk.next_superblock.get());
            while disk.flights.is_changing() {
                tokio::time::sleep(TICK / 25).await;
            }
            for slot in [first, 1 - first] {
                finish(member.flush()).await?;
                finish(member.write(SLOT_OFFSETS[slot], disk.superblock(record.clone()))).await?;
            }
            if let Some(at) = disk.end_slot(&record) {
                let _ = finish(member.write(at, disk.superblock(record.clone()))).await;
            }
            finish(member.flush()).await
        };
        if !matches!(within(PATIENCE, said).await, Some(Ok(()))) {
            let member = disk.path();
            tracing::warn!(member, "it could not be told that it has left: never serve it alone");
        }
    }
}
