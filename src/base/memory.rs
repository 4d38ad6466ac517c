//! How much memory this process can count on.

use std::fs::read_to_string;
use std::path::Path;

/// The machine's memory, or the lowest limit of the process's control groups if that is less.
pub fn usable_memory() -> u64 {
    // SAFETY: `sysconf` only reads a system setting.
    let pages = unsafe { libc::sysconf(libc::_SC_PHYS_PAGES) };
    let machine = u64::try_from(pages).unwrap_or(0) * rustix::param::page_size() as u64;
    let groups = read_to_string("/proc/self/cgroup").unwrap_or_default();
    limits(&groups, Path::new("/sys/fs/cgroup")).into_iter().fold(machine, u64::min)
}

/// The limits of the groups in a process's list, and of all above them.
fn limits(groups: &str, root: &Path) -> Vec<u64> {
    let mut limits = Vec::new();
    for line in groups.lines() {
        let (root, names, group) = match line.splitn(3, ':').collect::<Vec<_>>()[..] {
            [_, "", group] => (root.to_owned(), &["memory.max", "memory.high"][..], group),
            [_, "memory", group] => (root.join("memory"), &["memory.limit_in_bytes"][..], group),
            _ => continue,
        };
        for group in Path::new(group.trim_start_matches('/')).ancestors() {
            let limit =
                |name| read_to_string(root.join(group).join(name)).ok()?.trim().parse().ok();
            limits.extend(names.iter().filter_map(|name| -> Option<u64> { limit(name) }));
        }
    }
    limits
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn limits_are_found_in_every_group_above_under_both_versions() {
        let root = tempfile::tempdir().unwrap();
        let files = [
            ("system.slice/a.service/memory.max", "max\n"),
            ("system.slice/memory.high", "300\n"),
            ("other.slice/memory.max", "1\n"),
            ("memory/box/memory.limit_in_bytes", "200\n"),
        ];
        for (name, text) in files.map(|(name, text)| (root.path().join(name), text)) {
            std::fs::create_dir_all(name.parent().unwrap()).unwrap();
            std::fs::write(name, text).unwrap();
        }
        assert_eq!(limits("0::/system.slice/a.service\n", root.path()), [300]);
        assert_eq!(limits("5:cpu:/box\n4:memory:/box\nnonsense\n", root.path()), [200]);
    }
}
