//! Disks that are found, go, come back and grow, and the slips that are guarded against.

use std::fs;

use serde_json::{Value, json};

use crate::rig::{Client, KIB, MIB, Scratch, noise, wait_until};

pub fn uuid_of(scratch: &Scratch, member: &str) -> String {
    scratch.run(&format!("examine --json {member}")).json()[0]["uuid"].as_str().unwrap().into()
}

pub fn configure(scratch: &Scratch, keys: &str) {
    scratch.write("c.toml", format!("[[array]]\nname = 'tank'\nwait-for-members = 0\n{keys}"));
}

pub fn paths(devices: &Value) -> Vec<&str> {
    let paths = devices.as_array().unwrap().iter().map(|it| it["path"].as_str().unwrap());
    paths.map(|path| path.rsplit('/').next().unwrap()).collect()
}

/// Takes a member away as unplugging does, and keeps its contents in a folder that nobody searches.
pub fn unplug(scratch: &Scratch, name: &str) {
    fs::create_dir_all(scratch.path("shelf")).unwrap();
    let mut contents = fs::File::open(scratch.path(name)).unwrap();
    // From here on the server counts no write as done, so the copy has all that it does count.
    fs::remove_file(scratch.path(name)).unwrap();
    let mut shelved = fs::File::create(scratch.path(&format!("shelf/{name}"))).unwrap();
    std::io::copy(&mut contents, &mut shelved).unwrap();
}

pub fn plug_in(scratch: &Scratch, name: &str, as_name: &str) {
    fs::rename(scratch.path(&format!("shelf/{name}")), scratch.path(as_name)).unwrap();
}

#[test]
fn scan_lists_each_array_once_and_changes_nothing() {
    let scratch = Scratch::new();
    scratch.create("--level 5 --name tank", 3);
    fs::create_dir(scratch.path("below")).unwrap();
    scratch.run("create --level 1 --name pair --member-size 64M below/a below/b").ok();
    std::os::unix::fs::symlink("m0", scratch.path("z-link")).unwrap();
    scratch.write("other", noise(1, 5 * MIB));
    let found = scratch.unchanged_by(|| scratch.run("scan --json .").json());
    assert_eq!((&found[0]["name"], paths(&found[0]["members"])), (&json!("pair"), vec!["a", "b"]));
    assert_eq!(paths(&found[1]["members"]), ["m0", "m1", "m2"]);
    assert_eq!(scratch.run("scan --json m[01]").json()[0]["complete"], false);
    assert!(scratch.run("scan other").ok().contains("No array"));
    scratch.run("scan m[").fails(2, &["glob"]);
}

#[test]
fn an_array_is_found_by_its_uuid_whatever_has_happened_to_its_names() {
    let scratch = Scratch::new();
    scratch.create("--level 5", 3);
    scratch.run("create --level 0 --member-size 64M stranger").ok();
    configure(&scratch, &format!("uuid = '{}'\nsearch = 'm*'", uuid_of(&scratch, "m0")));
    let server = scratch.serve("--config c.toml");
    let data = server.fill(1, MIB);
    let replaced = scratch.run("replace --wait --member-size 64M m1 elsewhere");
    assert!(!replaced.stderr.contains("List"), "{replaced:?}");
    scratch.run("add --member-size 64M m-spare").ok();
    scratch.run("add --member-size 64M m-removed").ok();
    scratch.run("remove m-removed").ok();
    server.stop();

    fs::rename(scratch.path("m0"), scratch.path("m9")).unwrap();
    fs::rename(scratch.path("stranger"), scratch.path("m0")).unwrap();
    let uuid = uuid_of(&scratch, "m2");
    configure(&scratch, &format!("uuid = '{uuid}'\nmembers = ['m0', 'm2']\nsearch = 'm*'"));
    let server = scratch.serve("--config c.toml");
    assert_eq!(paths(&server.status()["members"]), ["m9", "elsewhere", "m2"]);
    assert_eq!(paths(&server.status()["spares"]), ["m-spare"]);
    assert!(server.log().contains("m0 belongs to array"));
    server.connect().expect(0, &data);
}

#[test]
fn what_is_pulled_from_an_idle_array_is_noticed_and_taken_back_under_any_name() {
    let scratch = Scratch::new();
    scratch.create("--level 5", 4);
    configure(&scratch, &format!("uuid = '{}'\nsearch = 'm*'", uuid_of(&scratch, "m0")));
    let server = scratch.serve("--config c.toml");
    let mut data = server.fill(1, 4 * MIB);
    unplug(&scratch, "m1");
    wait_until("it is expelled", || server.log().contains("member-failed"));
    data[..MIB].copy_from_slice(&server.fill(2, MIB));
    plug_in(&scratch, "m1", "m5");
    server.wait_for_state("healthy");

    ["m2", "m3"].into_iter().for_each(|name| unplug(&scratch, name));
    server.wait_for_state("failed");
    plug_in(&scratch, "m2", "m3");
    plug_in(&scratch, "m3", "m6");
    server.wait_for_state("healthy");
    assert_eq!(paths(&server.status()["members"]), ["m0", "m5", "m3", "m6"]);

    scratch.run("add --member-size 64M m-spare").ok();
    unplug(&scratch, "m-spare");
    wait_until("the spare is missed", || scratch.run("health").code == Some(1));
    let is_expelled = |line: &str| line.contains("member-failed") && line.contains("m-spare");
    wait_until("it is expelled", || server.log().lines().any(is_expelled));
    assert_eq!(server.status()["spares"][0]["state"], "failed");
    plug_in(&scratch, "m-spare", "m7");
    wait_until("it is back", || scratch.run("health").code == Some(0));
    assert_eq!(paths(&server.status()["spares"]), ["m7"]);
    scratch.run("remove m7").ok();
    scratch.run("fail m0").ok();
    server.connect().expect(0, &data);
}

#[test]
fn no_backup_and_no_repartitioned_disk_is_taken_for_a_member_that_has_gone() {
    let scratch = Scratch::new();
    scratch.create("--level 1", 4);
    fs::copy(scratch.path("m1"), scratch.path("backup")).unwrap();
    configure(&scratch, &format!("uuid = '{}'\nsearch = 'm*'", uuid_of(&scratch, "m0")));
    let server = scratch.serve("--config c.toml");
    ["m1", "m2", "m3"].into_iter().for_each(|name| unplug(&scratch, name));
    wait_until("all are expelled", || server.log().matches("member-failed").count() == 3);
    scratch.poke("shelf/m2", 0, &[0; 512]);
    fs::rename(scratch.path("backup"), scratch.path("m1")).unwrap();
    plug_in(&scratch, "m2", "m2");
    // Names are tried in order, so the others have had their turn once this one is back.
    plug_in(&scratch, "m3", "m9");
    wait_until("the last is back", || server.status()["members"][3]["state"] == "active");
    assert_eq!(server.log().matches("member-added").count(), 1);
}

#[test]
fn a_disk_stays_out_if_an_operator_failed_it_or_it_keeps_dropping_out() {
    let scratch = Scratch::new();
    let server = scratch.serve(&scratch.create("--level 1", 4));
    let is_active = |slot: usize| server.status()["members"][slot]["state"] == "active";
    let mut departures = 0;
    let mut drop_out = |names: &[&str]| {
        departures += names.len();
        names.iter().for_each(|name| unplug(&scratch, name));
        let expulsions = || server.log().matches("member-failed").count();
        wait_until("they are expelled", || expulsions() == departures);
    };
    for _ in 0..3 {
        drop_out(&["m2"]);
        plug_in(&scratch, "m2", "m2");
        wait_until("it is back", || is_active(2));
    }
    drop_out(&["m2", "m3"]);
    scratch.run("fail m1").ok();
    // Names are tried in order, so the others have had their turn once the last is back.
    ["m2", "m3"].into_iter().for_each(|name| plug_in(&scratch, name, name));
    wait_until("the last is back", || is_active(3));
    assert!(!is_active(1) && !is_active(2));
    scratch.run("add --wait m2").ok();
    assert!(is_active(2));
}

#[test]
fn a_configured_spare_is_taken_only_if_it_is_blank() {
    let scratch = Scratch::new();
    scratch.create("--level 1", 2);
    for name in ["blank", "used"] {
        scratch.blank(name, 64 * MIB);
    }
    scratch.poke("used", 2 * MIB as u64, b"somebody's data");
    configure(&scratch, "members = ['m0', 'm1']\nspares = ['used', 'blank', 'absent']");
    let server = scratch.serve("--config c.toml");
    assert_eq!(paths(&server.status()["spares"]), ["blank", "absent"]);
    assert_eq!(scratch.run("health").code, Some(1));
    assert!(server.log().contains("it is not blank"));
    scratch.run("examine used").fails(1, &["no stripewise superblock"]);
}

#[test]
fn the_arrays_own_spare_replaces_a_member_or_joins_a_reshape() {
    let scratch = Scratch::new();
    let server = scratch.serve(&scratch.create("--level 5", 3));
    let data = server.fill(1, 4 * MIB);
    for name in ["one", "two"] {
        scratch.run(&format!("add --member-size 64M {name}")).ok();
    }
    scratch.run("add one").fails(1, &["spare"]);
    scratch.run("replace --wait m0 two").ok();
    scratch.run("reshape --add one --add one").fails(1, &["twice"]);
    scratch.run("reshape --wait --member-size 64M --add new --add one").ok();
    assert_eq!(paths(&server.status()["members"]), ["two", "m1", "m2", "new", "one"]);
    server.stop();
    scratch.serve("two m2 new one").connect().expect(0, &data);
}

#[test]
fn members_that_are_enlarged_in_place_give_their_room_on_request() {
    let scratch = Scratch::new();
    let members = scratch.create("--level 5", 3);
    let server = scratch.serve(&members);
    let (data, size) = (server.fill(1, 4 * MIB), server.connect().size);
    for name in members.split(' ') {
        scratch.run("reshape --grow").fails(1, &["no room to grow"]);
        let file = fs::File::options().write(true).open(scratch.path(name)).unwrap();
        file.set_len(256 * MIB as u64).unwrap();
    }
    wait_until("status tells", || scratch.run("status").ok().contains("reshape --grow"));
    let room = server.status()["growable_bytes"].as_u64().unwrap();
    let mut open = server.connect();
    scratch.run("reshape --grow --wait").ok();
    open.write(size as usize, &data[..MIB]);
    assert_eq!(open.try_write((size + room) as usize, b"x"), Err(libc::ENOSPC as u32));
    assert!(server.connect().size == size + room && room > 2 * size);
    server.connect().write((size + room) as usize - MIB, &data[..MIB]);
    server.stop();
    let server = scratch.serve("m1 m2");
    server.connect().expect(0, &data);
    server.connect().expect((size + room) as usize - MIB, &data[..MIB]);
}

#[test]
fn a_superblock_at_the_end_outlives_the_first_mib_but_not_a_move_to_md() {
    let scratch = Scratch::new();
    let members = scratch.create("--level 5", 3);
    let zero_heads = || members.split(' ').for_each(|it| scratch.poke(it, 0, &vec![0; MIB]));
    let server = scratch.serve(&members);
    let data = server.fill(1, 4 * MIB);
    drop(server);
    zero_heads();
    assert!(scratch.run(&format!("examine {members}")).stdout.contains("pass --force"));
    scratch.unchanged_by(|| {
        scratch.run(&format!("serve --listen unix:nbd {members}")).fails(1, &["--force", "end"])
    });
    let server = scratch.serve(&format!("--force {members}"));
    server.connect().expect(0, &data);
    scratch.run("scrub --zero-holes --wait").ok();
    server.stop();
    zero_heads();
    assert!(scratch.run(&format!("examine {members}")).stdout.is_empty());

    scratch.create("--level 5", 3);
    zero_heads();
    scratch.create("--level 1", 3);
}

#[test]
fn small_trims_write_nothing_and_add_up() {
    let scratch = Scratch::new();
    let server = scratch.serve(&scratch.create("--level 5 --stripe-unit 64K", 4));
    let (data, mut client) = (server.fill(1, 15 * MIB), server.connect());
    let written = || -> u64 {
        let members = server.status()["members"].take();
        members.as_array().unwrap().iter().map(|it| it["written_bytes"].as_u64().unwrap()).sum()
    };
    let (before, kept) = (written(), noise(2, 512));
    for parity in [0, 1] {
        for at in (parity * 32 * KIB..data.len()).step_by(64 * KIB) {
            client.request(Client::TRIM, at, 32 * KIB).unwrap();
        }
        if parity == 0 {
            client.write(0, &kept);
        }
    }
    scratch.run("drain").ok();
    client.expect(0, &kept);
    client.expect(192 * KIB, &vec![0; data.len() - 192 * KIB]);
    assert!(written() - before < 3 * MIB as u64, "{} bytes", written() - before);
    assert!(server.status()["allocated_bytes"].as_u64().unwrap() < 4 * MIB as u64);
}

#[test]
fn the_last_scrub_is_remembered_across_restarts() {
    let scratch = Scratch::new();
    let members = scratch.create("--level 1", 2);
    let server = scratch.serve(&members);
    assert!(server.status()["last_scrub"].is_null());
    server.fill(1, MIB);
    let offset = scratch.run("examine --json m0").json()[0]["data_offset"].as_u64().unwrap();
    scratch.poke("m1", offset, b"rot");
    scratch.run("scrub --wait").ok();
    drop(server);
    let server = scratch.serve(&members);
    assert_eq!(server.status()["last_scrub"]["repaired"], 1);
    assert!(scratch.run("status").ok().contains("1 block wrong, 1 repaired"));
}

#[test]
fn loopback_tcp_draws_a_warning_until_local_users_is_set() {
    let scratch = Scratch::new();
    let members = scratch.create("--level 1", 2);
    for (options, warns) in
        [("", false), ("--listen 0", true), ("--listen 0 --local-users @0", false)]
    {
        let server = scratch.serve(&format!("{options} {members}"));
        assert_eq!(scratch.run("status").ok().contains("set local-users"), warns, "{options}");
        if warns {
            server.wait_for_log("set local-users");
        }
    }
}

#[test]
fn udev_learns_whose_member_a_disk_is_and_no_name_means_anything_to_it() {
    let scratch = Scratch::new();
    scratch.create("--level 1 --name a/$b", 2);
    scratch.blank("blank", 8 * MIB);
    let told = scratch.unchanged_by(|| scratch.run("udev m1").ok());
    let uuid = format!("ID_FS_UUID={}", uuid_of(&scratch, "m1"));
    for line in
        ["ID_FS_TYPE=stripewise_member", "ID_FS_LABEL=a__b", r"ID_FS_LABEL_ENC=a\x2f\x24b", &uuid]
    {
        assert!(told.lines().any(|it| it == line), "no {line} in {told}");
    }
    assert_eq!(scratch.run("udev blank").ok(), "");
}
