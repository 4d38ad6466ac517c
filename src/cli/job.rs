//! `stripewise job`.

use anyhow::Result;

use super::args::ServerArgs;
use super::{output, progress};
use crate::base::units::format_size;
use crate::config::{Rate, parse_rate, slow_rate_warning};
use crate::daemon::control::Request;

/// Steer the running rebuild, scrub or reshape
#[derive(clap::Args)]
#[command(after_help = "Examples:
  stripewise job wait
  stripewise job limit 50M/s")]
pub struct Args {
    #[command(subcommand)]
    action: Action,

    #[command(flatten)]
    server: ServerArgs,
}

#[derive(clap::Subcommand)]
enum Action {
    /// Hold it where it is
    #[command(after_help = "Example:\n  stripewise job pause")]
    Pause,
    /// Let it go on
    #[command(after_help = "Example:\n  stripewise job resume")]
    Resume,
    /// End it early. A reshape turns back to the shape that it started from
    #[command(after_help = "Example:\n  stripewise job cancel --wait")]
    Cancel {
        /// Wait until a reshape is back where it started
        #[arg(long)]
        wait: bool,
    },
    /// Show its progress until no job is left, and exit with the last one's outcome
    #[command(after_help = "Example:\n  stripewise job wait")]
    Wait,
    /// Cap the speed of jobs until the server restarts. They yield to clients anyway
    #[command(after_help = "Examples:\n  stripewise job limit 50M/s\n  stripewise job limit auto")]
    Limit {
        /// Bytes a second, or auto for no cap
        #[arg(value_parser = parse_rate, required = true)]
        rate: Rate,
    },
}

pub fn run(Args { action, server }: Args) -> Result<()> {
    let client = server.client()?;
    let ask = |request, done: &str| client.call::<()>(request).and_then(|()| output::print(done));
    match action {
        Action::Pause => ask(Request::Pause, "Paused."),
        Action::Resume => ask(Request::Resume, "Resumed."),
        Action::Cancel { wait } => {
            ask(Request::Cancel, "Cancelled.")?;
            if wait { progress::wait(&client, None).map(drop) } else { Ok(()) }
        }
        Action::Wait => progress::finish(&client, None),
        Action::Limit { rate } => {
            slow_rate_warning(rate).inspect(|why| output::warn(why));
            let cap =
                rate.map_or("no cap".into(), |rate| format!("a cap of {}/s", format_size(rate)));
            ask(Request::Limit { bytes_per_second: rate }, &format!("Jobs now have {cap}."))
        }
    }
}
