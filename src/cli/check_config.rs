//! `stripewise check-config`.

use std::path::PathBuf;

use anyhow::Result;

use super::output;
use crate::config::Config;

/// Check a config file, and print the settings in force
///
/// It reads only the file: no member, socket or certificate is touched.
#[derive(clap::Args)]
#[command(after_help = "Example:
  stripewise check-config /etc/stripewise/stripewise.toml")]
pub struct Args {
    /// The TOML file
    file: PathBuf,
}

pub fn run(args: Args) -> Result<()> {
    output::print(Config::load(&args.file)?.to_string().trim_end())
}
