//! `stripewise udev`.

use anyhow::Result;

use super::{output, service};
use crate::daemon::sight::{Sight, look_at};
use crate::member;
use crate::nbd::kernel::{self, KernelDevice};

/// Print what udev should know of a device: the array that it is, or that it is a member of
#[derive(clap::Args)]
#[command(
    hide = true,
    after_help = "Example:
  stripewise udev /dev/sdb"
)]
pub struct Args {
    /// A block device or a file
    device: String,
}

pub fn run(Args { device }: Args) -> Result<()> {
    // One that `attach` made is not read: it may be waiting through an outage.
    if let Some(device) = device.parse().ok().filter(|it: &KernelDevice| it.export().is_some()) {
        let name = service::array_on(device).filter(|_| kernel::is_connected(device));
        return name.map_or(Ok(()), |name| output::print(format!("STRIPEWISE_NAME={name}")));
    }
    let sight = member::runtime()?.block_on(look_at(&[device])).pop();
    let Some(Sight::Member(_, report)) = sight else { return Ok(()) };
    let mut lines = vec!["ID_FS_TYPE=stripewise_member".to_owned(), "ID_FS_USAGE=raid".into()];
    for (key, value) in [
        ("LABEL", report.name),
        ("UUID", report.uuid.to_string()),
        ("UUID_SUB", report.member_uuid.to_string()),
    ] {
        lines.push(format!("ID_FS_{key}={}", spell(&value, |_| "_".into())));
        lines.push(format!("ID_FS_{key}_ENC={}", spell(&value, |byte| format!("\\x{byte:02x}"))));
    }
    output::print(lines.join("\n"))
}

/// Replaces each byte that could mean something in a rule or a path.
fn spell(text: &str, odd: impl Fn(u8) -> String) -> String {
    let is_plain = |byte: u8| byte.is_ascii_alphanumeric() || b"-._".contains(&byte);
    text.bytes().map(|it| if is_plain(it) { char::from(it).into() } else { odd(it) }).collect()
}
