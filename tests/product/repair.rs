//! `fail`, `remove`, `add`, `replace`, `scrub` and `job`.

use std::fs;

use serde_json::{Value, json};

use crate::rig::{Client, KIB, MIB, Scratch, Server, finish, noise};

fn member(server: &Server, name: &str) -> Value {
    let named = |member: &&Value| member["path"].as_str().is_some_and(|path| path.ends_with(name));
    server.status()["members"].as_array().unwrap().iter().find(named).cloned().unwrap_or_default()
}

fn data_offset(scratch: &Scratch) -> u64 {
    scratch.run("examine --json m0").json()[0]["data_offset"].as_u64().unwrap()
}

#[test]
fn a_failed_member_is_rebuilt_onto_a_new_one_that_then_carries_the_data() {
    let scratch = Scratch::new();
    let server = scratch.serve(&scratch.create("--level 5", 3));
    let data = server.fill(1, 4 * MIB);
    scratch.run("remove m1").fails(1, &["fail"]);
    assert!(scratch.run("fail m1").ok().contains("degraded"));
    assert_eq!(member(&server, "m1")["state"], "failed");
    scratch.run("fail m0").fails(1, &["help:"]);
    scratch.run("remove m1").ok();
    assert!(scratch.run("add --member-size 64M --wait new").ok().contains("Rebuilding slot 1"));
    assert_eq!(server.status()["state"], "healthy");
    assert!(member(&server, "new")["written_bytes"].as_u64().unwrap() < 16 * MIB as u64);
    server.stop();
    scratch.serve("new m2").connect().expect(0, &data);
}

#[test]
fn each_step_of_a_repair_names_the_next() {
    let scratch = Scratch::new();
    let server = scratch.serve(&format!("--job-rate 64K/s {}", scratch.create("--level 5", 3)));
    server.fill(1, 8 * MIB);
    assert!(scratch.run("fail m1").ok().contains("`stripewise add"));
    assert!(scratch.run("status").ok().contains("`stripewise add"));
    let added = scratch.run("add --member-size 64M new");
    assert!(added.stderr.contains("`stripewise job wait`"), "{added:?}");
    assert!(!scratch.run("status").ok().contains("`stripewise add"));
}

#[test]
fn members_are_named_by_slot_by_link_and_from_any_folder() {
    let scratch = Scratch::new();
    let server = scratch.serve(&scratch.create("--level 1", 5));
    fs::create_dir(scratch.path("below")).unwrap();
    std::os::unix::fs::symlink("m2", scratch.path("link")).unwrap();
    fs::remove_file(scratch.path("m3")).unwrap();
    finish(scratch.command("fail ../m0").current_dir(scratch.path("below"))).ok();
    for (name, path) in [("1", "m1"), ("link", "m2"), ("m3", "m3")] {
        assert!(scratch.run(&format!("fail {name}")).ok().contains(path));
    }
    scratch.run("fail stranger").fails(1, &["stranger"]);
    finish(scratch.command("add --wait --member-size 64M new").current_dir(scratch.path("below")))
        .ok();
    assert_eq!(member(&server, "below/new")["slot"], 0);
}

#[test]
fn a_member_that_was_away_gets_only_what_changed() {
    for killed in [false, true] {
        let scratch = Scratch::new();
        let members = scratch.create("--level 1", 2);
        let mut server = scratch.serve(&members);
        let mut data = server.fill(1, 32 * MIB);
        scratch.run("fail m1").ok();
        data[..64 * KIB].copy_from_slice(&noise(2, 64 * KIB));
        server.connect().write(0, &data[..64 * KIB]);
        if killed {
            drop(server);
            server = scratch.serve(&members);
            server.connect().expect(0, &data);
            server.wait_for_state("healthy");
        } else {
            assert!(scratch.run("add --wait m1").ok().contains("catching up"));
        }
        // Regions that were being written when it left are copied too, unless they had settled.
        assert!(member(&server, "m1")["written_bytes"].as_u64().unwrap() < 16 * MIB as u64);
        server.stop();
        scratch.serve("m1").connect().expect(0, &data);
    }
}

#[test]
fn an_unfit_newcomer_is_refused_and_no_file_is_left_or_changed() {
    let scratch = Scratch::new();
    let server = scratch.serve(&scratch.create("--level 5", 3));
    scratch.run("create --level 0 --member-size 64M --name other foreign").ok();
    scratch.run("drain").ok();
    for command in ["add", "replace m1", "reshape --add"] {
        scratch.unchanged_by(|| {
            scratch.run(&format!("{command} short --member-size 40M")).fails(1, &["bytes"]);
            scratch.run(&format!("{command} foreign")).fails(1, &["other", "--force"]);
            scratch.run(&format!("{command} m2")).fails(1, &["m2", "already"]);
            scratch.run(&format!("{command} absent")).fails(1, &["--member-size"]);
        });
    }
    assert_eq!(server.status()["state"], "healthy");
}

#[test]
fn a_replacement_that_is_a_few_sectors_short_fits_and_redundancy_never_lapses() {
    let scratch = Scratch::new();
    let server = scratch.serve(&scratch.create("--level 5", 3));
    let data = server.fill(1, 12 * MIB);
    scratch.blank("new", 64 * MIB - 5 * 512);
    scratch.run("job limit 64K").ok();
    scratch.run("replace m0 new").ok();
    let status = server.status();
    assert!(status["state"] == "healthy" && status["job"].is_object(), "{status}");
    scratch.run("job limit auto").ok();
    scratch.run("job wait").ok();
    server.stop();
    scratch.serve("new m1").connect().expect(0, &data);
}

#[test]
fn a_spare_stands_by_takes_over_and_can_be_removed() {
    let scratch = Scratch::new();
    let server = scratch.serve(&scratch.create("--level 1", 2));
    let data = server.fill(1, MIB);
    for name in ["first", "second"] {
        assert!(
            scratch.run(&format!("add --wait --member-size 64M {name}")).ok().contains("spare")
        );
    }
    scratch.run("remove first").ok();
    fs::File::create(scratch.path("m0")).unwrap();
    scratch.run("scrub --wait");
    server.wait_for_state("healthy");
    assert_eq!(member(&server, "second")["slot"], 0);
    server.stop();
    scratch.serve("second").connect().expect(0, &data);
}

#[test]
fn scrub_counts_then_repairs_and_a_second_scrub_finds_nothing() {
    let scratch = Scratch::new();
    let members = scratch.create("--level 6 --stripe-unit 64K", 4);
    let server = scratch.serve(&members);
    let data = server.fill(1, 2 * MIB);
    server.stop();
    for slot in 0..4 {
        scratch.poke(&format!("m{slot}"), data_offset(&scratch) + slot * 8192, b"rot");
    }
    let server = scratch.serve(&members);
    let scrub = |options| {
        let result = scratch.run(&format!("scrub --wait --json {options}")).json();
        json!([result["mismatches"], result["repaired"], result["unrecoverable"]])
    };
    assert_eq!(scrub("--check-only"), json!([4, 0, 0]));
    assert_eq!(scrub(""), json!([4, 4, 0]));
    assert_eq!(scrub(""), json!([0, 0, 0]));
    server.connect().expect(0, &data);
}

#[test]
fn a_block_beyond_repair_is_an_error_everywhere_until_it_is_rewritten() {
    let scratch = Scratch::new();
    let members = scratch.create("--level 1", 2);
    let server = scratch.serve(&members);
    let data = server.fill(1, MIB);
    server.stop();
    for name in ["m0", "m1"] {
        scratch.poke(name, data_offset(&scratch) + 8192, b"rot");
    }
    let server = scratch.serve(&members);
    let scrub = scratch.run("scrub --wait --json").fails(1, &["beyond repair"]);
    assert_eq!(serde_json::from_str::<Value>(&scrub.stdout).unwrap()["unrecoverable"], 1);
    assert!(scratch.run("status").ok().contains("8192+4K"));
    scratch.run("health").fails(2, &[]);
    let mut client = server.connect();
    assert_eq!(client.request(Client::READ, 8192, 1), Err(libc::EIO as u32));
    client.expect(0, &data[..8192]);
    client.write(8192, &data[8192..12288]);
    scratch.run("drain").ok();
    scratch.run("health").ok();
}

#[test]
fn a_job_is_limited_paused_resumed_after_a_kill_and_cancelled() {
    let scratch = Scratch::new();
    let members = scratch.create("--level 5", 3);
    let server = scratch.serve(&format!("--job-rate 64K/s {members}"));
    server.fill(1, 24 * MIB);
    for action in ["pause", "resume", "cancel"] {
        scratch.run(&format!("job {action}")).fails(1, &["job"]);
    }
    scratch.run("job wait").ok();
    scratch.run("scrub").ok();
    scratch.run("job pause").ok();
    drop(server);

    let server = scratch.serve(&format!("--job-rate 64K/s {members}"));
    let job = server.status()["job"].take();
    assert!(
        job["kind"] == "scrub" && job["done_bytes"].as_u64() < job["total_bytes"].as_u64(),
        "{job}"
    );
    assert!(scratch.run("status").ok().contains("paused"));
    scratch.run("job resume").ok();
    assert!(!scratch.run("status").ok().contains("paused"));
    scratch.run("job cancel --wait").ok();
    assert!(server.status()["job"].is_null());
    scratch.run("job wait").fails(1, &["cancelled"]);
}
