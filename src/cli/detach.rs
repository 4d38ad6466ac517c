//! `stripewise detach`.

use std::fs;

use anyhow::{Context, Result};

use crate::nbd::kernel::{self, KernelDevice};

/// Flush an attached device, and disconnect it
#[derive(clap::Args)]
#[command(after_help = "Example:
  sudo umount /mnt
  sudo stripewise detach /dev/nbd0")]
pub struct Args {
    /// The device, such as /dev/nbd0, or a link to it
    #[arg(value_parser = parse_device)]
    device: KernelDevice,

    /// Disconnect at once, even if it is mounted or its server is away. Unwritten data is lost
    #[arg(long)]
    force: bool,
}

fn parse_device(text: &str) -> Result<KernelDevice, &'static str> {
    text.parse()
        .or_else(|why| fs::canonicalize(text).map_or(Err(why), |it| it.to_string_lossy().parse()))
}

pub fn run(Args { device, force }: Args) -> Result<()> {
    kernel::detach(device, force).with_context(|| format!("cannot detach {device}"))
}
