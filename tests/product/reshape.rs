//! `reshape`.

use crate::rig::{KIB, MIB, Scratch, noise, wait_until};

#[test]
fn a_dry_run_compares_before_and_after_and_changes_nothing() {
    let scratch = Scratch::new();
    let server = scratch.serve(&scratch.create("--level 5", 3));
    server.fill(1, MIB);
    server.stop();
    let _server = scratch.serve("m0 m1 m2");
    scratch.unchanged_by(|| {
        let line = "reshape --level 6 --add a --add b --member-size 64M --dry-run";
        let text = scratch.run(line).ok();
        for phrase in ["RAID5", "RAID6", "1 member", "2 members", "Duration", "Nothing was changed"]
        {
            assert!(text.contains(phrase), "{text}");
        }
        let plan = scratch.run(&format!("{line} --json")).json();
        assert!(plan["size_after"].as_u64() > plan["size_before"].as_u64(), "{plan}");
        assert!(scratch.run("reshape --level 0 --dry-run").ok().contains("needs --force"));
    });
}

#[test]
fn a_shape_that_is_weaker_or_cannot_fit_is_refused_before_anything_is_written() {
    let scratch = Scratch::new();
    let _server = scratch.serve(&scratch.create("--level 5", 4));
    scratch.unchanged_by(|| {
        scratch.run("reshape").fails(2, &["--stripe-unit"]);
        scratch.run("reshape --level 0 --add new --member-size 64M").fails(1, &["--force"]);
        scratch.run("reshape --level 6").fails(1, &["help:"]);
        scratch.run("reshape --members 3").fails(1, &["help:"]);
        scratch.run("reshape --members 5").fails(1, &["--add"]);
        scratch.run("reshape --stripe-unit 5000").fails(1, &["multiple of 4 KiB"]);
    });
}

#[test]
fn reshapes_follow_one_another_under_a_writer_and_only_new_connections_grow() {
    let scratch = Scratch::new();
    let server = scratch.serve(&scratch.create("--level 5", 3));
    let mut data = server.fill(1, 6 * MIB);
    let mut client = server.connect();
    let size = client.size;
    let steps = [
        ("--stripe-unit 20K --layout parity-last", "5", false),
        ("--add m3 --member-size 64M --keep-size", "5", false),
        ("--level 6", "6", false),
        ("--level 5 --members 3 --force", "5", false),
        ("--add m3 --add m4 --member-size 64M", "5", true),
    ];
    for (seed, (change, level, grows)) in steps.into_iter().enumerate() {
        scratch.run(&format!("reshape {change}")).ok();
        let (offset, piece) = (seed * MIB + 100, noise(seed as u64, 300 * KIB));
        client.write(offset, &piece);
        data[offset..][..piece.len()].copy_from_slice(&piece);
        scratch.run("job wait").ok();
        assert_eq!(server.connect().size > size, grows, "{change}");
        let status = server.status();
        assert!(status["level"] == level && status["stripe_unit"] == 20 * KIB, "{status}");
        client.expect(0, &data);
    }
    server.stop();
    scratch.serve("m4 m3 m2 m1").connect().expect(0, &data);
}

#[test]
fn a_reshape_resumes_after_a_kill_and_can_be_turned_back() {
    let scratch = Scratch::new();
    let members = scratch.create("--level 5 --stripe-unit 64K", 4);
    let serve = || scratch.serve(&format!("--job-rate 1M/s {members}"));
    let server = serve();
    let data = server.fill(1, 32 * MIB);
    scratch.run("reshape --stripe-unit 16K").ok();
    wait_until("it has moved something", || {
        server.status()["job"]["done_bytes"].as_u64() > Some(0)
    });
    drop(server);

    let server = serve();
    assert_eq!(server.status()["job"]["kind"], "reshape");
    server.connect().expect(0, &data);
    scratch.run("job cancel").ok();
    scratch.run("job limit auto").ok();
    server.wait_for_state("healthy");
    assert_eq!(server.status()["stripe_unit"], 64 * KIB);
    scratch.run("reshape --stripe-unit 128K --wait").ok();
    assert_eq!(server.status()["stripe_unit"], 128 * KIB);
    server.connect().expect(0, &data);
}
