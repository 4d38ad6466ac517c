//! Runs the advisor's replays in a process of their own, within a share of one core.
//!
//! Their memory goes back to the system when they end, and nothing that goes wrong in them can
//! touch the array.

use std::cell::Cell;
use std::io::Read;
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
const NICENESS: i32 = 10;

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

    fn charge(&self, began: Instant, work: Duration) {
        self.rested_at.set(self.rested_at.get().max(began) + work * (REST + 1));
    }

    pub async fn replay(&self, observation: Observation) -> Result<Finding> {
        let began = Instant::now();
        let outcome = timeout(LONGEST, ask(observation)).await.context("the replays took too long");
        let outcome = outcome.and_then(|answer| answer);
        self.charge(began, outcome.as_ref().map_or(began.elapsed(), |(_, work)| *work));
        outcome.map(|(finding, _)| finding)
    }
}

/// What the other process does: the replays, and the processor time that they took.
pub fn answer(question: impl Read) -> Result<(Finding, Duration)> {
    let _ = rustix::process::set_parent_process_death_signal(Some(rustix::process::Signal::KILL));
    // Clients go first.
    let _ = rustix::process::nice(NICENESS);
    let finding = serde_json::from_reader::<_, Observation>(question)?.review()?;
    Ok((finding, Duration::from_secs_f64(clock_seconds(libc::CLOCK_PROCESS_CPUTIME_ID))))
}

/// The seconds for which this thread has run.
pub fn thread_seconds() -> f64 {
    clock_seconds(libc::CLOCK_THREAD_CPUTIME_ID)
}

fn clock_seconds(clock: libc::clockid_t) -> f64 {
    let mut time = libc::timespec { tv_sec: 0, tv_nsec: 0 };
    // SAFETY: it writes only to `time`, and leaves that alone if it fails.
    unsafe { libc::clock_gettime(clock, &mut time) };
    time.tv_sec as f64 + time.tv_nsec as f64 / 1e9
}

async fn ask(observation: Observation) -> Result<(Finding, Duration)> {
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
            let runs = due.map(|now| replayer.charge(now, Duration::from_secs(seconds))).count();
            let share = (runs as u64 * seconds) as f64 / 86_400.0;
            assert!((0.015..0.02).contains(&share), "{seconds}: {share}");
        }
    }
}
