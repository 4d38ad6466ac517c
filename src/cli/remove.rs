//! `stripewise remove`.

use anyhow::Result;

use super::args::{ServerArgs, parse_member_or_slot};
use super::output::{self, PLAIN, paint};
use crate::daemon::control::Request;

/// Let go of a failed member or a spare, so that it can be unplugged
#[derive(clap::Args)]
#[command(after_help = "Example:
  stripewise remove /dev/sdc")]
pub struct Args {
    /// Its path, URI or slot
    #[arg(value_parser = parse_member_or_slot)]
    member: String,

    #[command(flatten)]
    server: ServerArgs,
}

pub fn run(Args { member, server }: Args) -> Result<()> {
    let removed: String = server.client()?.call(Request::Remove { member })?;
    output::print(paint(
        PLAIN,
        format!("Removed {removed}. Leave it out when the server next starts."),
    ))
}
