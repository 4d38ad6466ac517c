//! `stripewise disable`.

use std::fs;

use anyhow::{Result, ensure};

use super::output::{self, PLAIN, paint};
use super::service::{self, Service};
use crate::config::SYSTEM_FILE;
use crate::daemon::systemctl;

/// Undo `enable`: detach an array and stop serving it, now and at each boot
///
/// It refuses an array that is mounted or has other clients. The data stays on the members, which
/// are then free to be moved.
#[derive(clap::Args)]
#[command(after_help = "Example:
  sudo stripewise disable tank")]
pub struct Args {
    /// The name that it was enabled under
    #[arg(value_parser = service::parse_plain_name)]
    name: String,
}

pub fn run(Args { name }: Args) -> Result<()> {
    let service = Service::claim()?;
    let (file, unit) = (service.file()?, service::attach_unit(&name));
    ensure!(
        file.array(&name).is_some() || systemctl::run(&["is-enabled", &unit]).is_ok(),
        "no array named {name} is enabled\n  help: `stripewise status` lists those that are"
    );
    let (rest, gone) = file.without_array(&name)?;
    service.withdraw(&name, &rest)?;
    let link = service::link(&name);
    let names_it =
        |line: &str| line.split_whitespace().next() == Some(&link) || line.contains(&unit);
    let fstab = fs::read_to_string("/etc/fstab").unwrap_or_default();
    if fstab.lines().filter(|line| !line.starts_with('#')).any(names_it) {
        output::warn(format!("/etc/fstab still mounts {name}: take that line out"));
    }
    let mut result = format!("{name} is stopped, and its members are free.");
    if !gone.is_empty() {
        result += &format!(" This has been taken out of {SYSTEM_FILE}:");
        result.extend(gone.trim_end().lines().map(|line| format!("\n  {}", paint(PLAIN, line))));
    }
    output::print(result)
}
