//! The scenarios in `tests/guest`, under a real Linux kernel.

use std::fs;
use std::path::Path;

use crate::package::{PROJECT, build_package};
use crate::rig::{BINARY, Certificates, Scratch, finish};

/// Runs the scenarios in one boot, and shows the end of the log of each that fails.
fn boot(scratch: &Scratch, memory_mib: u32, scenarios: &[&str]) {
    boot_kernel(scratch, "default", memory_mib, scenarios);
}

fn boot_kernel(scratch: &Scratch, kernel: &str, memory_mib: u32, scenarios: &[&str]) {
    fs::copy(BINARY, scratch.path("stripewise")).unwrap();
    let mut command = scratch.tool(Path::new(PROJECT).join("tests/guest/boot"));
    command.env("GUEST_KERNEL", kernel);
    // It has a time limit of its own, longer than the rig's.
    let output = command.arg(".").arg(memory_mib.to_string()).args(scenarios).output().unwrap();
    let failed = scenarios.iter().filter(|name| !scratch.path(&format!("{name}.passed")).exists());
    for name in failed.chain(&["console"]) {
        let log = fs::read(scratch.path(&format!("{name}.log"))).unwrap_or_default();
        let tail = String::from_utf8_lossy(&log[log.len().saturating_sub(16 << 10)..]);
        eprintln!("---- {name}.log\n{tail}");
    }
    assert!(output.status.success(), "{}", String::from_utf8_lossy(&output.stderr));
}

#[test]
fn ext4_survives_member_loss_replacement_and_reshape_and_md_reads_it() {
    let (scratch, pki) = (Scratch::new(), Certificates::new());
    finish(scratch.tool("cp").arg("-r").arg(pki.file("")).arg("pki")).ok();
    boot(&scratch, 512, &["nbd-client", "nbd-client-tls", "block-devices", "reshape"]);
}

#[test]
fn a_mount_rides_out_kill_9_and_memory_pressure() {
    boot(&Scratch::new(), 256, &["restarts", "memory"]);
}

#[test]
fn a_mount_rides_out_a_paused_server_a_full_filesystem_and_the_loss_of_two_disks() {
    // The last leaves the disks under other names.
    boot(&Scratch::new(), 512, &["outage-pause", "outage-space", "outage-members"]);
}

#[test]
fn systemd_starts_mounts_upgrades_unmounts_and_stops_in_order() {
    let scratch = Scratch::new();
    build_package(&scratch);
    boot(&scratch, 512, &["systemd"]);
}

fn attach_enable_and_reboot(kernel: &str) {
    let scratch = Scratch::new();
    build_package(&scratch);
    boot_kernel(&scratch, kernel, 768, &["attach", "enable"]);
}

#[test]
fn an_enabled_array_outlives_unplugged_disks_a_poweroff_and_new_names() {
    attach_enable_and_reboot("default");
}

#[test]
fn an_enabled_array_does_the_same_under_the_newest_kernel() {
    attach_enable_and_reboot("newest");
}
