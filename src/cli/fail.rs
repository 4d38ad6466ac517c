//! `stripewise fail`.

use anyhow::Result;

use super::args::{ServerArgs, parse_member_or_slot};
use super::facts;
use super::output::{self, PLAIN, paint};
use crate::daemon::control::Request;

/// Stop using a member, as if it had broken
///
/// A spare takes over if there is one. A member that the array cannot do without is refused.
#[derive(clap::Args)]
#[command(after_help = "Examples:
  stripewise fail /dev/sdc
  stripewise fail --array tank 2")]
pub struct Args {
    /// Its path, URI or slot
    #[arg(value_parser = parse_member_or_slot)]
    member: String,

    #[command(flatten)]
    server: ServerArgs,
}

pub fn run(Args { member, server }: Args) -> Result<()> {
    let client = server.client()?;
    let failed: String = client.call(Request::Fail { member })?;
    let report = client.array_status()?;
    output::print(paint(PLAIN, format!("Failed {failed}. {}.", report.summary())))?;
    facts::repair(&report).map_or(Ok(()), |next| output::print(format!("{next}.")))
}
