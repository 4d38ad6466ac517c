//! `stripewise completions`.

use anyhow::Result;
use clap::CommandFactory;

use super::{Cli, output};

/// Print a shell's completion script
#[derive(clap::Args)]
#[command(
    hide = true,
    after_help = "Example:
  stripewise completions bash > /usr/share/bash-completion/completions/stripewise"
)]
pub struct Args {
    shell: clap_complete::Shell,
}

pub fn run(args: Args) -> Result<()> {
    let mut script = Vec::new();
    clap_complete::generate(args.shell, &mut Cli::command(), "stripewise", &mut script);
    output::print(String::from_utf8(script)?.trim_end())
}
