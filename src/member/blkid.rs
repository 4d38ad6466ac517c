//! Asking libblkid, which udev and mount go by, what it sees on a file or device.

use std::process::{Command, Stdio};

use super::{MemberInfo, identity};

/// Debian keeps it out of an ordinary user's path.
const PROGRAMS: [&str; 3] = ["wipefs", "/usr/sbin/wipefs", "/sbin/wipefs"];

/// Fails, with a warning to pass on, if libblkid cannot be asked.
pub fn check() -> Result<(), String> {
    wipefs(&["--version"]).map(drop)
}

fn wipefs(options: &[&str]) -> Result<Vec<u8>, String> {
    let run = |program| Command::new(program).args(options).stdin(Stdio::null()).output().ok();
    let cause = match PROGRAMS.into_iter().find_map(run) {
        Some(output) if output.status.success() => return Ok(output.stdout),
        Some(output) => output.status.to_string(),
        None => "install util-linux".into(),
    };
    Err(format!("cannot run wipefs ({cause}): only the commonest kinds of data are recognised"))
}

/// The offset and kind of each signature. There are none where util-linux is not installed.
pub(super) async fn signatures(member: &MemberInfo) -> Vec<(u64, String)> {
    if identity(&member.path).as_ref() != Some(&member.identity) {
        return Vec::new();
    }
    let path = member.path.clone();
    let list = move || {
        // With neither --all nor --offset it only lists.
        let options = ["--no-act", "--noheadings", "--output", "OFFSET,TYPE", "--", &path];
        wipefs(&options).inspect_err(|why| tracing::warn!(member = path, "{why}")).ok()
    };
    let listed = tokio::task::spawn_blocking(list).await.ok().flatten().unwrap_or_default();
    let parse = |line: &str| {
        let (offset, kind) = line.trim().strip_prefix("0x")?.split_once(' ')?;
        Some((u64::from_str_radix(offset, 16).ok()?, kind.trim().to_owned()))
    };
    String::from_utf8_lossy(&listed).lines().filter_map(parse).collect()
}
