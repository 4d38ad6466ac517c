//! Recovery: from what the logs held at a crash to an array that needs them no longer.
//!
//! - What to do is decided by [`plan`](plan::plan) and [`reconcile`](reconcile::reconcile), which do
//!   no I/O.
//! - Nothing is acted on before it is durable on every copy. What reads back right need not be,
//!   so whatever may never have been flushed is written again.
//! - Each step can be cut short and done again.

mod device_copies;
mod plan;
mod reconcile;
mod remains;
mod report;
mod resync;
#[cfg(test)]
mod tests;

use self::plan::{Claims, Plan, plan};
pub use self::remains::Remains;
pub use self::report::Recovery;
use self::resync::Resync;
use super::error::IoError;
use super::members::{Change, Writes};
use super::parts::{Mode, Parts};
use super::stripes::NewBlock;
use crate::base::BLOCK64;
use crate::base::position::Run;
use crate::base::task::Uncancelled;
use crate::format::frame::Batch;
use crate::raid::Spans;

/// Blocks that are read from the data log, in its order, before they are sorted by address.
const REPLAY_BLOCKS: usize = 8192;

/// With `force`, a batch whose blocks are destroyed counts as a direct write.
pub async fn recover(
    parts: &Parts,
    task: Uncancelled,
    mut remains: Remains,
    force: bool,
) -> Result<Recovery, IoError> {
    let Parts { members, checksums, logs, stripes, .. } = parts;
    let lock = stripes.lock_everything(task).await;
    let log_bytes = remains.held().iter().map(|held| held.length() * BLOCK64).sum();
    let mut report = Recovery {
        log_bytes,
        repaired_log_blocks: remains.even_out().await?,
        ..Recovery::default()
    };
    if parts.mode == Mode::Writable {
        remains.rewrite_unflushed().await?;
    }
    logs.flush_devices().await?;
    let Plan { batches, unrepeatable, freed, landed, claims, replay } =
        plan(&members.record(), remains.take_scans());

    let changed = batches.iter().flat_map(|(batch, _)| &batch.entries);
    let batched: Spans<_> = changed.map(|(address, _)| address.block()).collect();
    let batched = members.record().bands(batched.union(&unrepeatable).runs());
    let mut all_claims = Claims::new();
    for (batch, payload) in batches {
        match remains.writes_of(&batch, &payload).await {
            Some(writes) => stripes.repeat(&lock, batch, writes).await?,
            None if force => all_claims.extend(batch.entries),
            None => return Err(IoError::Io),
        }
        report.repeated_batches += 1;
    }
    let holes = freed.runs().iter().map(|run| (run.start, run.end)).collect();
    let entries = landed.iter().map(|(&at, entry)| (at, checksums.entry_for(entry.0))).collect();
    stripes.repeat(&lock, Batch { holes, entries, ..Batch::default() }, Writes::new()).await?;
    stripes.discard(&lock, &freed).await;

    all_claims.retain(|address, _| !freed.runs().iter().any(|run| run.contains(address)));
    all_claims.extend(claims);
    let sound = landed.keys().map(|address| address.block()).collect();
    let resync = Resync { parts, lock: &lock, claims: &all_claims, batched: &batched };
    resync.run(&sound, &unrepeatable, &mut report).await?;
    logs.settle_fully().await?;
    logs.new_epochs(false, || Change::None).await?;

    report.replayed_bytes = replay.len() as u64 * BLOCK64;
    for part in replay.chunks(REPLAY_BLOCKS) {
        let mut blocks = Vec::new();
        for &(address, logged) in part {
            blocks.push(NewBlock { address, logged, data: remains.data(logged).await? });
        }
        blocks.sort_unstable_by_key(|block| block.address);
        while !blocks.is_empty() {
            let batch = blocks.drain(..stripes.batch_limit().min(blocks.len())).collect();
            stripes.destage(&lock, batch, &|_| None).await?;
        }
    }
    logs.settle_fully().await?;
    tracing::info!(array = ?members.record().name, ?report, "recovered from an unclean stop");
    Ok(report)
}
