//! `stripewise manpages`.

use std::fs;
use std::path::PathBuf;

use anyhow::{Context, Result};
use clap::CommandFactory;

use super::Cli;

/// Write a man page for each command
#[derive(clap::Args)]
#[command(
    hide = true,
    after_help = "Example:
  stripewise manpages /usr/local/share/man/man1"
)]
pub struct Args {
    /// The folder to write them in
    folder: PathBuf,
}

pub fn run(Args { folder }: Args) -> Result<()> {
    fs::create_dir_all(&folder)
        .and_then(|()| clap_mangen::generate_to(Cli::command(), &folder))
        .with_context(|| format!("cannot write man pages in {}", folder.display()))
}
