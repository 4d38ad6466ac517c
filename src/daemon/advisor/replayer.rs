//! Runs the advisor's replays in a process of their own, within a share of one core.
//!
//! Their memory goes back to the system when they end, and nothing that goes wrong in them can
//! touch the array.

use std::cell::Cell;
use std::process::Stdio;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use tokio::io::AsyncWriteExt;
use tokio::process::Command;
use tokio::task::spawn_blocking;
use tokio::time::timeout;

use crate::lab::advice::Observation;
use crate::model::advice::Finding;

/// Each second of replays is followed by this many without, which keeps them under 2% of a core.
const REST: u32 = 60;
/// Replays may run for this long before any rest is due, so that a new server soon has advice.
const HEAD_START: Duration = Duration::from_secs(15);
const LONGEST: Duration = Duration::from_secs(300);

pub(super) struct Replayer {
    /// When the rest that the replays so far call for is over.
    rested_at: Cell<Instant>,
}

impl Replayer {
    pub fn new() -> Self {
        Self { rested_at: Instant::now().into() }
    }

    pub fn is_rested(&self, now: Instant) -> bool {
        self.rested_at.get() <= now + HEAD_START * REST
    }

    fn charge(&self, began: Instant, ended: Instant) {
        self.rested_at.set(self.rested_at.get().max(began) + (ended - began) * (REST + 1));
    }

    pub async fn replay(&self, observation: Observation) -> Result<Finding> {
        let began = Instant::now();
        let outcome = timeout(LONGEST, ask(observation)).await;
        self.charge(began, Instant::now());
        outcome.context("the replays took too long")?
    }
}

async fn ask(observation: Observation) -> Result<Finding> {
    let question = spawn_blocking(move || serde_json::to_vec(&observation)).await??;
    // This is the server's own program even after an upgrade has replaced the file.
    let mut command = Command::new("/proc/self/exe");
    command.arg0("stripewise").args(["advise", "--for-server"]).kill_on_drop(true);
    let pipes = command.stdin(Stdio::piped()).stdout(Stdio::piped()).stderr(Stdio::piped());
    let mut child = pipes.spawn().context("cannot start the replays")?;
    if let Some(id) = child.id() {
        // If memory runs out, it should go before the server does.
        let _ = std::fs::write(format!("/proc/{id}/oom_score_adj"), "1000");
    }
    // If it stops reading, its exit says why.
    let _ = child.stdin.take().expect("it is piped").write_all(&question).await;
    let output = child.wait_with_output().await?;
    let complaint = String::from_utf8_lossy(&output.stderr);
    ensure!(
        output.status.success(),
        "the replays ended with {}: {}",
        output.status,
        complaint.trim()
    );
    Ok(serde_json::from_slice(&output.stdout)?)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn over_a_day_of_traffic_replays_get_under_two_percent_of_it() {
        for seconds in [1, 7, 40] {
            let (replayer, start) = (Replayer::new(), Instant::now());
            let minutes = (0..24 * 60).map(|minute| start + Duration::from_secs(60 * minute));
            let due = minutes.filter(|&now| replayer.is_rested(now));
            let runs =
                due.map(|now| replayer.charge(now, now + Duration::from_secs(seconds))).count();
            let share = (runs as u64 * seconds) as f64 / 86_400.0;
            assert!((0.015..0.02).contains(&share), "{seconds}: {share}");
        }
    }
}
