//! Members behind nbdkit's filters: failing, slow, hung and reconnecting.

use std::fs;
use std::os::unix::net::UnixStream;
use std::process::Stdio;

use rustix::process::Signal;

use crate::rig::{BINARY, Daemon, KIB, MIB, Scratch, Server, noise, wait_until};

/// Serves the file `name` on a socket. Reads fail while `NAME.no-reads` exists, and so on.
pub fn nbdkit(scratch: &Scratch, name: &str, more: &[&str]) -> Daemon {
    let socket = scratch.path(&format!("{name}.sock"));
    let _ = fs::remove_file(&socket);
    let mut command = scratch.tool("nbdkit");
    command.args([
        "--foreground",
        "--exit-with-parent",
        "--filter=error",
        "--filter=delay",
        "--unix",
    ]);
    command.arg(&socket).args(["file", name]).args(more).stderr(Stdio::null());
    for (operation, switch) in [("pread", "no-reads"), ("pwrite", "no-writes")] {
        command.arg(format!("error-{operation}-rate=100%"));
        command.arg(format!(
            "error-{operation}-file={}",
            scratch.path(&format!("{name}.{switch}")).display()
        ));
    }
    let daemon = Daemon::spawn(&mut command);
    wait_until("nbdkit listens", || UnixStream::connect(&socket).is_ok());
    daemon
}

pub fn uri(name: &str) -> String {
    format!("nbd+unix:///?socket={name}.sock")
}

/// Serves so many exports from memory behind the delay filter, and gives their URIs as well.
pub fn slow_members(scratch: &Scratch, count: usize, more: &[&str]) -> (Vec<Daemon>, Vec<String>) {
    let serve = |slot: usize| {
        let socket = format!("m{slot}.sock");
        let options = ["--foreground", "--exit-with-parent", "--filter=delay", "--unix", &socket];
        let daemon = Daemon::spawn(scratch.tool("nbdkit").args(options).args(more));
        wait_until("nbdkit listens", || UnixStream::connect(scratch.path(&socket)).is_ok());
        (daemon, uri(&format!("m{slot}")))
    };
    (0..count).map(serve).unzip()
}

/// A stopped RAID5 on m0, m1 and m2, and the data that it holds.
fn filled(scratch: &Scratch) -> Vec<u8> {
    let server = scratch.serve(&scratch.create("--level 5", 3));
    let data = server.fill(1, 8 * MIB);
    server.stop();
    data
}

fn with_remote_m1<'a>(scratch: &'a Scratch, options: &str) -> Server<'a> {
    scratch.serve(&format!("{options} m0 {} m2", uri("m1")))
}

/// Checks that the member m1 really holds its share, by doing without another.
fn m1_carries(scratch: &Scratch, server: Server, data: &[u8]) {
    server.wait_for_state("healthy");
    server.stop();
    scratch.serve(&format!("m0 {}", uri("m1"))).connect().expect(0, data);
}

#[test]
fn a_server_that_dies_while_the_array_is_idle_is_missed_and_taken_back() {
    let scratch = Scratch::new();
    let (data, remote) = (filled(&scratch), nbdkit(&scratch, "m1", &[]));
    let server = with_remote_m1(&scratch, "");
    scratch.run("drain").ok();
    drop(remote);
    server.wait_for_state("degraded");
    let _remote = nbdkit(&scratch, "m1", &[]);
    m1_carries(&scratch, server, &data);
}

#[test]
fn read_errors_are_hidden_from_the_client() {
    let scratch = Scratch::new();
    let (data, _m1) = (filled(&scratch), nbdkit(&scratch, "m1", &[]));
    let server = with_remote_m1(&scratch, "");
    scratch.write("m1.no-reads", "");
    server.connect().expect(0, &data);
    fs::remove_file(scratch.path("m1.no-reads")).unwrap();
    m1_carries(&scratch, server, &data);
}

#[test]
fn write_errors_fail_the_member_unseen_and_it_rejoins_when_they_stop() {
    let scratch = Scratch::new();
    let (mut data, _m1) = (filled(&scratch), nbdkit(&scratch, "m1", &[]));
    let server = with_remote_m1(&scratch, "");
    scratch.write("m1.no-writes", "");
    data[..MIB].copy_from_slice(&server.fill(2, MIB));
    assert_eq!(server.status()["state"], "degraded");
    server.connect().expect(0, &data);
    fs::remove_file(scratch.path("m1.no-writes")).unwrap();
    m1_carries(&scratch, server, &data);
}

#[test]
fn a_hung_member_is_failed_and_rejoins_when_it_wakes() {
    let scratch = Scratch::new();
    let (mut data, m1) = (filled(&scratch), nbdkit(&scratch, "m1", &[]));
    let server = with_remote_m1(&scratch, "--member-timeout 2s");
    m1.signal(Signal::STOP);
    server.connect().expect(0, &data);
    data[..MIB].copy_from_slice(&server.fill(2, MIB));
    assert_eq!(server.status()["state"], "degraded");
    m1.signal(Signal::CONT);
    m1_carries(&scratch, server, &data);
}

#[test]
fn a_slow_member_is_read_around_and_stays() {
    let scratch = Scratch::new();
    let (data, _m1) = (filled(&scratch), nbdkit(&scratch, "m1", &["delay-read=700ms"]));
    let server = with_remote_m1(&scratch, "--no-read-ahead");
    let read_from = |slot: usize| server.status()["members"][slot]["read_bytes"].as_u64().unwrap();
    let (mut client, before) = (server.connect(), [read_from(0), read_from(1)]);
    for (index, piece) in data.chunks(64 * KIB).enumerate() {
        client.expect(index * 64 * KIB, piece);
    }
    assert!(read_from(1) - before[1] < (read_from(0) - before[0]) / 4);
    assert_eq!(server.status()["state"], "healthy");
}

#[test]
fn a_member_whose_server_restarts_or_starts_late_rejoins_unasked() {
    let scratch = Scratch::new();
    let mut data = filled(&scratch);
    let server = with_remote_m1(&scratch, "--member-timeout 2s");
    assert_eq!(server.status()["state"], "degraded");
    let m1 = nbdkit(&scratch, "m1", &[]);
    server.wait_for_state("healthy");
    drop(m1);
    data[..MIB].copy_from_slice(&server.fill(2, MIB));
    assert_eq!(server.status()["state"], "degraded");
    let _m1 = nbdkit(&scratch, "m1", &[]);
    m1_carries(&scratch, server, &data);
}

#[test]
fn a_stranger_at_an_absent_members_address_is_left_alone() {
    let scratch = Scratch::new();
    filled(&scratch);
    let server = with_remote_m1(&scratch, "--log-level debug");
    let stranger = noise(3, 64 * MIB);
    scratch.write("m1", &stranger);
    let _m1 = nbdkit(&scratch, "m1", &[]);
    server.wait_for_log("does not hold a member of this array");
    assert!(fs::read(scratch.path("m1")).unwrap() == stranger);
}

#[test]
fn when_most_members_vanish_io_fails_and_a_restart_brings_back_all_flushed_data() {
    let scratch = Scratch::new();
    let names = ["m0", "m1", "m2", "m3"];
    scratch.create("--level 5", 4);
    let members = names.map(uri).join(" ");
    let mut kits = Vec::from(names.map(|name| nbdkit(&scratch, name, &[])));
    let server = scratch.serve(&format!("--member-timeout 2s {members}"));
    let (mut client, data) = (server.connect(), noise(1, MIB + 5000));
    client.write(0, &data);
    client.flush();
    kits.truncate(1);
    assert_eq!(client.try_write(4 * MIB, &data), Err(libc::EIO as u32));
    assert_eq!(server.status()["state"], "failed");
    kits.extend(names[1..].iter().map(|name| nbdkit(&scratch, name, &[])));
    drop(server);

    let server = scratch.serve(&members);
    server.connect().expect(0, &data);
    server.wait_for_state("healthy");
}

#[test]
fn a_scan_tells_a_device_that_cannot_be_read_from_one_that_holds_no_array() {
    let scratch = Scratch::new();
    let (_, _remote) = (filled(&scratch), nbdkit(&scratch, "m1", &[]));
    fs::write(scratch.path("m1.no-reads"), "").unwrap();
    let output = scratch.tool(BINARY).args(["scan", &uri("m1")]).output().unwrap();
    let warning = String::from_utf8_lossy(&output.stderr);
    assert!(warning.contains("m1.sock") && warning.contains("cannot be read"), "{warning}");
}
