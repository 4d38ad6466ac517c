//! Devices that carry an array's superblock, and which of them it may write to unasked.

use std::fs;
use std::os::unix::fs::PermissionsExt;

use crate::disks::{configure, paths, plug_in, unplug, uuid_of};
use crate::rig::{MIB, Scratch, Server, finish, wait_until};

/// The debug log tells of each device that is offered to the array in vain.
const SERVE: &str = "--config c.toml --log-level debug";

/// Creates a mirror, and configures it by its uuid and these keys.
fn mirror(members: usize, keys: &str) -> Scratch {
    let scratch = Scratch::new();
    scratch.create("--level 1", members);
    configure(&scratch, &format!("uuid = '{}'\n{keys}", uuid_of(&scratch, "m0")));
    scratch
}

fn state(server: &Server, slot: usize) -> String {
    server.status()["members"][slot]["state"].as_str().unwrap().into()
}

fn wait_for_expulsions(server: &Server, count: usize) {
    wait_until("it is expelled", || server.log().matches("member-failed").count() == count);
}

/// Waits until the server has turned a device down for this reason.
#[track_caller]
fn stays_out(server: &Server, why: &str) {
    let added = || server.log().matches("member-added").count();
    let before = added();
    wait_until(why, || server.log().contains(why) || added() > before);
    assert_eq!(added(), before, "it was taken in");
}

/// Writes a partition table as fdisk does, which keeps the boot code, and with it a short superblock.
fn partition(scratch: &Scratch, name: &str) {
    scratch.poke(name, 440, &[[0; 70].as_slice(), &[0x55, 0xaa]].concat());
}

fn zero_first_sector(scratch: &Scratch, name: &str) {
    scratch.poke(name, 0, &[0; 512]);
}

/// Runs `action`, and checks that the start of a file, where any use would show, is as it was.
#[track_caller]
fn untouched(scratch: &Scratch, name: &str, action: impl FnOnce()) {
    let head = || fs::read(scratch.path(name)).map(|all| crc32fast::hash(&all[..MIB])).unwrap();
    let before = head();
    action();
    assert_eq!(before, head(), "{name} was written to");
}

#[test]
fn a_copy_of_a_member_never_draws_in_the_rest_of_the_original() {
    let scratch = mirror(2, "members = ['m0', 'm1']");
    scratch.serve(SERVE).stop();
    fs::create_dir(scratch.path("copy")).unwrap();
    fs::copy(scratch.path("m0"), scratch.path("copy/m0")).unwrap();
    let uuid = uuid_of(&scratch, "m0");
    configure(&scratch, &format!("uuid = '{uuid}'\nmembers = ['copy/m0']"));
    // At the second start the copy no longer knows where it came from.
    for seed in [1, 2] {
        untouched(&scratch, "m1", || {
            let server = scratch.serve(SERVE);
            assert_eq!(state(&server, 1), "missing");
            server.fill(seed, MIB);
            stays_out(&server, "m1 cannot be taken back");
            server.stop();
        });
    }

    // A whole copy finds its own members.
    ["m0", "m1"].into_iter().for_each(|name| {
        fs::copy(scratch.path(name), scratch.path(&format!("copy/{name}"))).unwrap();
    });
    configure(&scratch, &format!("uuid = '{uuid}'\nmembers = ['copy/m0']\nsearch = 'copy'"));
    untouched(&scratch, "m1", || assert_eq!(state(&scratch.serve(SERVE), 1), "active"));
}

#[test]
fn a_former_member_that_was_put_to_another_use_joins_only_by_force() {
    for reuse in [partition, zero_first_sector] {
        let scratch = Scratch::new();
        let server = scratch.serve(&scratch.create("--level 1", 3));
        scratch.run("fail m2").ok();
        reuse(&scratch, "m2");
        untouched(&scratch, "m2", || {
            scratch.run("add m2").fails(1, &["another use", "--force"]);
            scratch.run("add --journal m2").fails(1, &["another use", "--force"]);
            scratch.run("replace m1 m2").fails(1, &["another use", "--force"]);
            server.stop();
            assert_eq!(state(&scratch.serve("m0 m1 m2"), 2), "missing");
        });
        let _server = scratch.serve("m0 m1");
        scratch.run("add --force --wait m2").ok();
        scratch.run("replace --wait --member-size 64M m2 m3").ok();
        reuse(&scratch, "m2");
        untouched(&scratch, "m2", || {
            scratch.run("reshape --add m2").fails(1, &["another use", "--force"]);
        });
    }
}

#[test]
fn a_start_writes_to_no_spare_or_member_that_has_been_partitioned() {
    let scratch = Scratch::new();
    scratch.create("--level 1", 2);
    ["kept", "removed"].into_iter().for_each(|name| scratch.blank(name, 64 * MIB));
    configure(&scratch, "members = ['m0', 'm1']\nspares = ['kept', 'removed']");
    let server = scratch.serve(SERVE);
    scratch.run("remove removed").ok();
    server.stop();
    ["kept", "removed", "m1"].into_iter().for_each(|name| partition(&scratch, name));
    scratch.unchanged_by(|| {
        scratch.run("serve --listen unix:nbd m1").fails(1, &["m1 has been partitioned", "--force"])
    });
    for name in ["kept", "removed", "m1"] {
        untouched(&scratch, name, || scratch.serve(SERVE).stop());
    }
}

#[test]
fn a_start_leaves_alone_an_older_copy_that_a_search_finds() {
    let scratch = mirror(2, "search = 'm*'");
    fs::copy(scratch.path("m1"), scratch.path("backup")).unwrap();
    scratch.serve(SERVE).stop();
    fs::remove_file(scratch.path("m1")).unwrap();
    fs::rename(scratch.path("backup"), scratch.path("m1.backup")).unwrap();
    // The member is away by the second start.
    for _ in 0..2 {
        untouched(&scratch, "m1.backup", || {
            let server = scratch.serve(SERVE);
            assert_eq!(state(&server, 1), "missing");
            server.wait_for_log("m1.backup is an older copy");
            server.stop();
        });
    }
}

/// A mirror of `m0` and the export of another server, which keeps it in the second folder's `m0`.
fn half_remote() -> (Scratch, Scratch) {
    let (scratch, store) = (Scratch::new(), Scratch::new());
    store.create("--level 0", 1);
    let remote = store.serve("m0");
    scratch.run(&format!("create --level 1 --member-size 32M m0 {}", remote.uri())).ok();
    configure(&scratch, &format!("members = ['m0', '{}']", remote.uri()));
    remote.stop();
    (scratch, store)
}

#[test]
fn an_older_copy_at_a_remote_members_address_is_left_alone() {
    let (scratch, store) = half_remote();
    fs::copy(store.path("m0"), store.path("backup")).unwrap();
    let (remote, server) = (store.serve("m0"), scratch.serve(SERVE));
    drop(remote);
    wait_for_expulsions(&server, 1);
    let _remote = store.serve("backup");
    stays_out(&server, "is an older copy");
    assert!(!server.log().contains("member-added"));
}

#[test]
fn a_remote_member_that_keeps_dropping_out_stays_out() {
    let (scratch, store) = half_remote();
    let (mut remote, server) = (store.serve("m0"), scratch.serve(SERVE));
    for departures in 1..=4 {
        server.wait_for_state("healthy");
        drop(remote);
        wait_for_expulsions(&server, departures);
        remote = store.serve("m0");
    }
    stays_out(&server, "keeps dropping out");
    assert_eq!(state(&server, 1), "failed");
}

#[test]
fn a_spare_that_is_gone_is_missed_across_restarts_until_it_returns_or_is_removed() {
    let scratch = mirror(2, "search = 'm*'");
    let server = scratch.serve(SERVE);
    for name in ["m-late", "m-dead"] {
        scratch.run(&format!("add --member-size 64M {name}")).ok();
    }
    server.stop();
    ["m-late", "m-dead"].into_iter().for_each(|name| unplug(&scratch, name));
    scratch.serve(SERVE).stop();
    let server = scratch.serve(SERVE);
    assert_eq!(paths(&server.status()["spares"]), ["m-late", "m-dead"]);
    assert_eq!(scratch.run("health").code, Some(1));
    scratch.run("remove m-dead").ok();
    plug_in(&scratch, "m-late", "m7");
    wait_until("it is back", || scratch.run("health").code == Some(0));
    server.stop();
    plug_in(&scratch, "m-dead", "m-dead");
    assert_eq!(paths(&scratch.serve(SERVE).status()["spares"]), ["m7"]);
}

#[test]
fn a_configured_spare_is_missed_until_it_turns_up_under_any_name() {
    let scratch = mirror(2, "search = 'm*'\nspares = ['spare']");
    let server = scratch.serve(SERVE);
    assert_eq!(scratch.run("health").code, Some(1));
    scratch.blank("blank", 64 * MIB);
    fs::rename(scratch.path("blank"), scratch.path("spare")).unwrap();
    wait_until("it is taken", || scratch.run("health").code == Some(0));
    server.stop();
    fs::rename(scratch.path("spare"), scratch.path("m7")).unwrap();
    assert_eq!(paths(&scratch.serve(SERVE).status()["spares"]), ["m7"]);
}

#[test]
fn a_disk_that_was_failed_in_its_absence_stays_out_after_a_restart() {
    let scratch = mirror(3, "search = 'm*'");
    let server = scratch.serve(SERVE);
    ["m1", "m2"].into_iter().for_each(|name| unplug(&scratch, name));
    wait_for_expulsions(&server, 2);
    for command in ["fail 1", "fail 2", "remove 2"] {
        scratch.run(command).ok();
    }
    drop(server);
    plug_in(&scratch, "m2", "m2");
    let server = scratch.serve(SERVE);
    assert_eq!(state(&server, 2), "missing");
    plug_in(&scratch, "m1", "m1");
    stays_out(&server, "m1 was failed or removed");
    scratch.run("add --wait m1").ok();
    server.stop();
    assert_eq!(state(&scratch.serve(SERVE), 1), "active");
}

#[test]
fn an_older_copy_that_turns_up_before_the_members_is_left_alone_too() {
    let scratch = mirror(2, "search = 'm*'");
    fs::copy(scratch.path("m1"), scratch.path("backup")).unwrap();
    scratch.serve(SERVE).stop();
    ["m0", "m1"].into_iter().for_each(|name| unplug(&scratch, name));
    fs::rename(scratch.path("backup"), scratch.path("m1.backup")).unwrap();
    let config = fs::read_to_string(scratch.path("c.toml")).unwrap();
    scratch.write("c.toml", config.replace("members = 0", "members = '10s'"));
    untouched(&scratch, "m1.backup", || {
        let log = || fs::read_to_string(scratch.path("serve.log")).unwrap();
        std::thread::scope(|threads| {
            threads.spawn(|| {
                wait_until("it waits", || log().contains("waiting up to"));
                plug_in(&scratch, "m0", "m0");
            });
            let server = scratch.serve(SERVE);
            assert_eq!([state(&server, 0), state(&server, 1)], ["active", "missing"]);
            server.stop();
        });
    });
}

#[test]
fn a_member_that_was_found_before_its_configured_name_appeared_stays_in() {
    let scratch = mirror(3, "members = ['link', 'm1']\nsearch = 'm*'");
    unplug(&scratch, "m2");
    let config = fs::read_to_string(scratch.path("c.toml")).unwrap();
    // There is time for one more search.
    scratch.write("c.toml", config.replace("members = 0", "members = '1900ms'"));
    let log = || fs::read_to_string(scratch.path("serve.log")).unwrap_or_default();
    std::thread::scope(|threads| {
        threads.spawn(|| {
            wait_until("it waits", || log().contains("waiting up to"));
            std::os::unix::fs::symlink("m0", scratch.path("link")).unwrap();
        });
        assert_eq!(state(&scratch.serve(SERVE), 0), "active");
    });
}

#[test]
fn a_search_says_why_it_leaves_out_a_member_whose_first_sector_is_gone() {
    let scratch = mirror(2, "search = 'm*'");
    scratch.serve(SERVE).stop();
    zero_first_sector(&scratch, "m1");
    assert!(scratch.serve(SERVE).log().contains("m1 has been partitioned or put to another use"));
}

#[test]
fn a_named_side_of_a_diverged_mirror_that_has_changed_its_name_still_stops_the_start() {
    let scratch = mirror(2, "members = ['m0', 'm1']\nsearch = 'm*'");
    for side in ["m0", "m1"] {
        let server = scratch.serve(side);
        server.fill(1, MIB);
        server.stop();
    }
    fs::rename(scratch.path("m1"), scratch.path("m7")).unwrap();
    scratch.run("serve --listen unix:nbd --config c.toml").fails(1, &["diverged"]);
}

#[test]
fn a_journal_that_is_partitioned_after_a_crash_is_read_by_force_and_never_written() {
    let scratch = Scratch::new();
    scratch.create("--level 1 --journal j", 2);
    let server = scratch.serve("m0 m1 j");
    server.connect().write(0, &[7; 4096]);
    drop(server);
    partition(&scratch, "j");
    untouched(&scratch, "j", || {
        scratch
            .run("serve --listen unix:nbd m0 m1 j")
            .fails(1, &["j has been partitioned", "--force", "flushed writes"]);
        let server = scratch.serve("--force m0 m1 j");
        server.connect().expect(0, &[7; 4096]);
        server.stop();
    });
}

#[test]
fn zeroing_the_first_and_last_mib_leaves_md_the_data_and_no_superblock() {
    let scratch = Scratch::new();
    let server = scratch.serve(&scratch.create("--level 1", 2));
    let (size, data) = (server.connect().size as usize, crate::rig::noise(1, MIB));
    server.connect().write(size - MIB, &data);
    scratch.run("scrub --zero-holes --wait").ok();
    server.stop();
    scratch.serve("m0 m1").stop();
    let offset = scratch.run("examine --json m0").json()[0]["data_offset"].as_u64().unwrap();
    scratch.poke("m0", 0, &vec![0; MIB]);
    assert!(scratch.run("examine m0").stdout.contains("pass --force"));
    scratch.poke("m0", 63 * MIB as u64, &vec![0; MIB]);
    assert!(scratch.run("examine m0").stdout.is_empty());
    assert!(fs::read(scratch.path("m0")).unwrap()[offset as usize + size - MIB..][..MIB] == data);
}

#[test]
fn a_wipefs_that_does_not_work_draws_a_warning() {
    let scratch = Scratch::new();
    scratch.write("wipefs", "#!/bin/sh\nexit 1\n");
    fs::set_permissions(scratch.path("wipefs"), fs::Permissions::from_mode(0o755)).unwrap();
    let command = |line: &str| {
        let mut command = scratch.command(line);
        command.env("PATH", scratch.root());
        command
    };
    let created = finish(&mut command("create --level 1 --member-size 64M m0 m1"));
    created.fails(0, &["cannot run wipefs"]);
    let server = scratch.start(command("serve --listen unix:nbd m0 m1"));
    scratch.run("add --member-size 64M spare").ok();
    server.wait_for_log("cannot run wipefs");
}

#[test]
fn naming_one_side_of_a_diverged_mirror_serves_that_side() {
    let scratch = mirror(2, "search = 'm*'");
    let sides = [(0, "m0"), (1, "m1")].map(|(seed, name)| {
        let server = scratch.serve(name);
        let data = server.fill(seed, MIB);
        server.stop();
        (name, data)
    });
    scratch.run("serve --listen unix:nbd --config c.toml").fails(1, &["diverged"]);
    let uuid = uuid_of(&scratch, "m0");
    for ((name, data), other) in sides.iter().zip(["m1", "m0"]) {
        configure(&scratch, &format!("uuid = '{uuid}'\nmembers = ['{name}']\nsearch = 'm*'"));
        untouched(&scratch, other, || {
            let server = scratch.serve(SERVE);
            server.wait_for_log(&format!("{other} has diverged"));
            server.connect().expect(0, data);
            server.stop();
        });
    }
}
