//! `stripewise alert`.

use std::fs;
use std::io::{self, Read};
use std::path::{Path, PathBuf};
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use tokio::runtime::Builder;

use super::output;
use crate::base::MIB;
use crate::config::Config;
use crate::daemon::alerts::{Alert, START_FAILED, Verdict};

/// systemd starts a server that fails every few seconds, and each one raises the same alert.
const REPEAT_AFTER: Duration = Duration::from_secs(3600);

/// Run the alert command for one alert of a server that has --alert-socket
///
/// Standard input and output are the connection from the server.
#[derive(clap::Args)]
#[command(
    hide = true,
    after_help = "Example:
  stripewise alert --config /etc/stripewise/stripewise.toml --sent /run/stripewise-alert"
)]
pub struct Args {
    /// The file that names the command
    #[arg(long, value_name = "FILE")]
    config: PathBuf,

    /// A folder in which to remember failed starts, so that each is told once an hour
    #[arg(long, value_name = "FOLDER")]
    sent: PathBuf,
}

pub fn run(args: Args) -> Result<()> {
    let alert: Alert =
        serde_json::from_reader(io::stdin().take(MIB)).context("the input is no alert")?;
    let command = Config::load(&args.config)?.alert_command;
    ensure!(!command.is_empty(), "{} has no alert-command", args.config.display());
    let cause = crc32fast::hash(format!("{}\n{}", alert.array, alert.detail).as_bytes());
    let mark = (alert.event == START_FAILED).then(|| args.sent.join(format!("{cause:08x}")));
    if mark.as_deref().is_some_and(is_recent) {
        return output::json(&Verdict::Ok(()));
    }
    let outcome = Builder::new_current_thread().enable_all().build()?.block_on(alert.run(&command));
    if let Some(Err(cause)) =
        mark.filter(|_| outcome.is_ok()).map(|it| fs::write(it, &alert.detail))
    {
        output::warn(format!("cannot write in {}: {cause}", args.sent.display()));
    }
    let verdict: Verdict = outcome.map_err(|cause| format!("{cause:#}"));
    output::json(&verdict)
}

fn is_recent(mark: &Path) -> bool {
    let age = fs::metadata(mark).ok().and_then(|it| it.modified().ok()?.elapsed().ok());
    age.is_some_and(|age| age < REPEAT_AFTER)
}
