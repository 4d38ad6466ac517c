//! `stripewise health`.

use anyhow::Result;

use super::args::ServerArgs;
use super::exit::Exit;
use super::output::{self, BAD, GOOD, PLAIN, WARN, paint};
use crate::base::complaint::Complaint;
use crate::daemon::control::Request;
use crate::daemon::status::Health;

/// Check the arrays in one line, with exit codes for monitors
///
/// The codes are those of Nagios plugins. 0: all is well. 1: an array needs attention, as when it is
/// degraded, or has lost a journal or a spare.
/// 2: an array has failed, is full, did not start or has lost data. 3: no server answers.
#[derive(clap::Args)]
#[command(after_help = "Examples:
  stripewise health
  stripewise health --test-alert")]
pub struct Args {
    /// Print the result as JSON
    #[arg(long)]
    json: bool,

    /// Instead, have the server run its alert command now
    #[arg(long, conflicts_with = "json")]
    test_alert: bool,

    #[command(flatten)]
    server: ServerArgs,
}

pub fn run(args: Args) -> Result<()> {
    if args.test_alert {
        args.server.client()?.call::<()>(Request::TestAlert)?;
        return output::print("The alert command ran and succeeded.");
    }
    let (health, findings) = match args.server.client().and_then(|client| client.status()) {
        Ok(status) => status.health(),
        Err(error) => (Health::Unknown, vec![Complaint::of(error).headline().into()]),
    };
    let (word, style) =
        [("OK", GOOD), ("WARNING", WARN), ("CRITICAL", BAD), ("UNKNOWN", BAD)][health as usize];
    let printed = match args.json {
        true => output::json(
            &serde_json::json!({ "health": word.to_lowercase(), "findings": findings }),
        ),
        false => {
            output::print(format!("{}: {}", paint(style, word), paint(PLAIN, findings.join("; "))))
        }
    };
    if health == Health::Ok { printed } else { Err(Exit(health as u8).into()) }
}
