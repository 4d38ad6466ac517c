//! Asking libblkid, which udev and mount go by, what it sees on a file or device.

use std::process::{Command, Stdio};

use super::{MemberInfo, identity};

/// Debian keeps it out of an ordinary user's path.
const PROGRAMS: [&str; 3] = ["wipefs", "/usr/sbin/wipefs", "/sbin/wipefs"];

/// The offset and kind of each signature. There are none where util-linux is not installed.
pub async fn signatures(member: &MemberInfo) -> Vec<(u64, String)> {
    if identity(&member.path).as_ref() != Some(&member.identity) {
        return Vec::new();
    }
    let path = member.path.clone();
    let list = move || {
        // With neither --all nor --offset it only lists.
        let options = ["--no-act", "--noheadings", "--output", "OFFSET,TYPE", "--", &path];
        let run = |program| Command::new(program).args(options).stdin(Stdio::null()).output().ok();
        PROGRAMS.into_iter().find_map(run).map(|output| output.stdout)
    };
    let listed = tokio::task::spawn_blocking(list).await.ok().flatten().unwrap_or_default();
    let parse = |line: &str| {
        let (offset, kind) = line.trim().strip_prefix("0x")?.split_once(' ')?;
        Some((u64::from_str_radix(offset, 16).ok()?, kind.trim().to_owned()))
    };
    String::from_utf8_lossy(&listed).lines().filter_map(parse).collect()
}
