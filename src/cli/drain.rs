//! `stripewise drain`.

use anyhow::Result;

use super::args::ServerArgs;
use super::output;
use crate::daemon::control::Request;

/// Destage everything that is dirty now
///
/// It ends even while clients go on writing. Their flushed data is safe without it.
#[derive(clap::Args)]
#[command(after_help = "Example:
  stripewise drain")]
pub struct Args {
    #[command(flatten)]
    server: ServerArgs,
}

pub fn run(args: Args) -> Result<()> {
    args.server.client()?.call::<()>(Request::Drain)?;
    output::print("Drained: what was dirty is now in place on the members.")
}
