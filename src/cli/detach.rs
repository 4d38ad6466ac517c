//! `stripewise detach`.

use anyhow::{Context, Result};

use crate::nbd::kernel::{self, KernelDevice};

/// Flush an attached device, and disconnect it
#[derive(clap::Args)]
#[command(after_help = "Example:
  sudo umount /mnt
  sudo stripewise detach /dev/nbd0")]
pub struct Args {
    /// The device, such as /dev/nbd0
    device: KernelDevice,

    /// Disconnect at once, even if it is mounted or its server is away. Unwritten data is lost
    #[arg(long)]
    force: bool,
}

pub fn run(Args { device, force }: Args) -> Result<()> {
    kernel::detach(device, force).with_context(|| format!("cannot detach {device}"))
}
