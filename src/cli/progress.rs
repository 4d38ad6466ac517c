//! Following a job from the command that waits for it.

use std::io::IsTerminal;
use std::time::{Duration, Instant};

use anyhow::{Result, bail, ensure};
use indicatif::{ProgressBar, ProgressStyle};

use super::output::{self, PLAIN, paint};
use crate::array::{JobId, JobKind, JobOutcome, JobStatus};
use crate::base::units::{format_duration, format_size};
use crate::daemon::control::{Client, Progress, Request};
use crate::daemon::status::share_done;

/// How often progress is printed where there is no terminal for a bar.
const LINE_PERIOD: Duration = Duration::from_secs(30);
const BAR_STEPS: u64 = 1000;
pub const HOW_TO_WAIT: &str = "`stripewise job wait` shows its progress.";

/// Shows progress until the job ends, or without one until no job is left.
pub fn wait(client: &Client, job: Option<JobId>) -> Result<Option<JobOutcome>> {
    let style =
        ProgressStyle::with_template("{prefix} [{bar:30}] {wide_msg}")?.progress_chars("=> ");
    let bar = ProgressBar::new(BAR_STEPS)
        .with_style(style)
        .with_finish(indicatif::ProgressFinish::AndClear);
    let mut last_line = None::<Instant>;
    for progress in client.stream(Request::Wait { job })? {
        let job = match progress? {
            Progress::Running(job) => job,
            Progress::Ended(outcome) => return Ok(outcome),
        };
        if std::io::stderr().is_terminal() && !bar.is_hidden() {
            bar.set_prefix(job.kind.to_string());
            bar.set_position((share_done(&job) * BAR_STEPS as f64) as u64);
            bar.set_message(pace(&job));
        } else if last_line.is_none_or(|printed| printed.elapsed() >= LINE_PERIOD) {
            output::note(format!("{}: {}", job.kind, pace(&job)));
            last_line = Some(Instant::now());
        }
    }
    Err(Client::cut_short())
}

/// Waits, says how the job ended, and fails if it did.
pub fn finish(client: &Client, job: Option<JobId>) -> Result<()> {
    let Some(outcome) = wait(client, job)? else { return output::print("No job has run.") };
    verdict(&outcome)?;
    output::print(paint(PLAIN, format!("Done: {}.", describe(&outcome))))
}

/// Ends a command that may have started a job: waits for it, or says how to.
pub fn follow(client: &Client, job: Option<JobId>, wait: bool) -> Result<()> {
    match job {
        Some(_) if wait => return finish(client, job),
        Some(_) => output::note(HOW_TO_WAIT),
        None => {}
    }
    Ok(())
}

pub fn verdict(outcome: &JobOutcome) -> Result<()> {
    if let Some(error) = &outcome.error {
        bail!("{error}");
    }
    ensure!(
        outcome.unrecoverable == 0,
        "the {} found {} beyond repair\n  help: `stripewise status` lists the ranges; rewrite them \
         from a backup",
        outcome.kind,
        blocks(outcome.unrecoverable),
    );
    Ok(())
}

pub fn blocks(count: u64) -> String {
    format!("{count} block{}", if count == 1 { "" } else { "s" })
}

/// One clause, such as `the scrub found nothing wrong`.
pub fn describe(outcome: &JobOutcome) -> String {
    let JobOutcome { kind, mismatches, repaired, unrecoverable, .. } = *outcome;
    match &outcome.error {
        Some(error) => error.clone(),
        None if mismatches + unrecoverable > 0 => {
            format!(
                "the {kind} found {} wrong: {repaired} repaired, {unrecoverable} beyond repair",
                blocks(mismatches.max(unrecoverable))
            )
        }
        None if kind == JobKind::Scrub => "the scrub found nothing wrong".into(),
        None => format!("the {kind} is complete"),
    }
}

/// Such as `40%, 120 MiB/s, 2 min left`.
pub fn pace(job: &JobStatus) -> String {
    let mut parts = vec![format!("{:.0}%", (100.0 * share_done(job)).floor())];
    parts.extend(job.paused.then(|| "paused".into()));
    parts.extend(job.bytes_per_second.map(|rate| format!("{}/s", format_size(rate))));
    parts.extend(
        job.seconds_left.map(|left| format!("{} left", format_duration(Duration::from_secs(left)))),
    );
    parts.extend(job.rate_limit.map(|rate| format!("capped at {}/s", format_size(rate))));
    parts.join(", ")
}

/// Without the array's uuid the server finds no device by itself, so the user must know to name new ones next time.
pub fn remind_to_list(client: &Client, names: &[String]) -> Result<()> {
    let status = client.status()?;
    let unlisted = status.arrays.iter().flat_map(|report| &report.unlisted);
    for name in unlisted.filter(|name| names.contains(name)) {
        output::note(match &status.config {
            Some(file) => format!("List {name} in {file}, or the next start will lack it."),
            None => format!("When you next run `stripewise serve`, name {name} too."),
        });
    }
    Ok(())
}
