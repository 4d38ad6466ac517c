//! `stripewise check-config`.

use std::path::PathBuf;

use anyhow::Result;

use super::output;
use crate::config::{Config, slow_rate_warning};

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
    let config = Config::load(&args.file)?;
    let rates = config.arrays.iter().map(|array| array.settings.job_rate);
    rates.filter_map(slow_rate_warning).for_each(output::warn);
    output::print(config.to_string().trim_end())
}
