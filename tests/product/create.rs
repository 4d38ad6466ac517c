//! `create` and `examine`.

use std::os::unix::fs::MetadataExt;

use crate::rig::{KIB, MIB, Scratch, noise};

#[test]
fn examine_reports_what_create_made() {
    let scratch = Scratch::new();
    scratch.create("--level RAID-6 --chunk 12k --layout right-asymmetric --name tank", 5);
    let members = scratch.run("examine --json m3 m0").json();
    assert_eq!([&members[0]["slot"], &members[1]["slot"]], [3, 0]);
    let member = &members[0];
    assert_eq!(
        [&member["name"], &member["level"], &member["layout"]],
        ["tank", "6", "right-asymmetric"]
    );
    assert_eq!([&member["stripe_unit"], &member["members"]], [12 * KIB, 5]);
    assert_eq!(member["uuid"], members[1]["uuid"]);
    assert_eq!(member["data_offset"].as_u64().unwrap() % MIB as u64, 0);
    assert_eq!(member["size"], scratch.serve("m0 m1 m2 m3 m4").connect().size);
}

#[test]
fn create_says_why_it_picked_a_unit_and_what_the_array_survives() {
    let said =
        |line: &str| Scratch::new().run(&format!("create --member-size 32M {line} a b c d")).ok();
    assert!(said("--level 5").contains("is 32 KiB because the members are small"));
    assert!(!said("--level 5 --stripe-unit 8K").contains("because"));
    assert!(said("--level 6").contains("any 2 members"));
    assert!(said("--level 0").contains("no redundancy"));
    assert!(said("--level two-unit-mirror").contains("fewer double failures than RAID10"));
}

#[test]
fn huge_sparse_members_stay_sparse() {
    let scratch = Scratch::new();
    let made = scratch.run("create --level 5 --member-size 4T --json a b c d e").json();
    assert!(made["size"].as_u64().unwrap() > (16 << 40) / 1000 * 985);
    assert!(scratch.path("a").metadata().unwrap().blocks() * 512 < 16 * MIB as u64);
}

#[test]
fn a_new_array_reads_as_zeros_on_used_disks() {
    let scratch = Scratch::new();
    for (seed, name) in ["a", "b", "c"].into_iter().enumerate() {
        scratch.write(name, noise(seed as u64, 32 * MIB));
    }
    scratch.run("create --level 5 a b c").ok();
    let server = scratch.serve("a b c");
    let mut client = server.connect();
    client.expect(0, &vec![0; client.size as usize]);
}

#[test]
fn bad_input_to_create_is_named_and_changes_nothing() {
    let scratch = Scratch::new();
    scratch.blank("blank", 64 * MIB);
    scratch.blank("tiny", 64 * KIB);
    std::os::unix::fs::symlink("blank", scratch.path("link")).unwrap();
    let cases = [
        ("--level 5 a b", 2, "at least 3 members"),
        ("--level 7 a b c", 2, "not a level"),
        ("--level 5 --stripe-unit 5000 a b c", 2, "multiple of 4 KiB"),
        ("--level 5 --stripe-unit 32M a b c", 2, "up to 16 MiB"),
        ("--level 1 --layout near a b", 2, "no layout near"),
        ("--level 5 --name \x1b[2J a b c", 2, "not a name"),
        ("--level 5 a b tiny", 1, "tiny"),
        ("--level 5 a b a", 1, "a is given twice"),
        ("--level 5 blank b link", 1, "link is the same member"),
        ("--level 5 --journal a a b c", 1, "a is given twice"),
        ("--level 5 a b .", 1, "a member is a file"),
        ("--level 5 a b no/c", 1, "no/c"),
        ("--level 5 a b nbd+unix:///?socket=none", 1, "socket=none"),
        ("--level 5 --size 1T a b c", 1, "help:"),
    ];
    for (line, code, phrase) in cases {
        scratch.unchanged_by(|| {
            scratch.run(&format!("create --member-size 64M {line}")).fails(code, &[phrase])
        });
    }
    scratch.unchanged_by(|| {
        scratch.run("create --level 1 blank a").fails(1, &["a does not exist", "--member-size"])
    });
    scratch.unchanged_by(|| {
        scratch.run("create --level 1 --member-size 100K a b").fails(1, &["help:"])
    });
}

#[test]
fn create_typed_for_serve_is_refused_and_even_force_spares_a_running_array() {
    let scratch = Scratch::new();
    let members = scratch.create("--level 5 --name tank", 3);
    let again = format!("create --level 5 {members}");
    scratch.unchanged_by(|| scratch.run(&again).fails(1, &["m0", "tank", "--force"]));
    let server = scratch.serve(&members);
    let data = server.fill(1, MIB);
    scratch.run(&format!("{again} --force")).fails(1, &["m0 is in use"]);
    server.connect().expect(0, &data);
    server.stop();
    scratch.run(&format!("{again} --force")).ok();
    scratch.serve(&members).connect().expect(0, &[0; MIB]);
}

#[test]
fn create_over_md_or_lvm_is_refused_until_forced() {
    let md = b"\xfc\x4e\x2b\xa9\x01\0\0\0";
    let lvm = b"LABELONE\x01\0\0\0\0\0\0\0\0\0\0\0\x20\0\0\0LVM2 001";
    for (offset, bytes, name) in [(4096, &md[..], "Linux md"), (512, lvm, "LVM")] {
        let scratch = Scratch::new();
        scratch.blank("used", 64 * MIB);
        scratch.poke("used", offset, bytes);
        let line = "create --level 1 --member-size 64M new used";
        scratch.unchanged_by(|| scratch.run(line).fails(1, &["used", name, "--force"]));
        scratch.run(&format!("{line} --force")).ok();
    }
}

#[test]
fn create_takes_an_array_from_the_config() {
    let scratch = Scratch::new();
    let array = |name: &str| {
        format!(
            "[[array]]\nname = '{name}'\nlevel = 'raid 1+0'\nstripe-unit = '16 kb'\nmembers = ['{name}0', '{name}1']\n"
        )
    };
    scratch.write("c.toml", array("a") + &array("b"));
    scratch.run("create --config c.toml --member-size 64M").fails(2, &["--name with one of a, b"]);
    let made = scratch.run("create --config c.toml --member-size 64M --name b --json").json();
    assert_eq!((&made["level"], &made["stripe_unit"]), (&"10".into(), &(16 * KIB).into()));
    assert!(scratch.path("b1").exists() && !scratch.path("a0").exists());
}

#[test]
fn examine_explains_an_array_that_will_not_start() {
    let scratch = Scratch::new();
    scratch.create("--level 5 --name tank", 4);
    scratch.blank("blank", 64 * MIB);
    scratch.unchanged_by(|| {
        assert!(scratch.run("examine m0 m1 m2 m3").ok().contains("tank can start"));
        assert!(scratch.run("examine m0 m1 m3").ok().contains("starts degraded, without slot 2"));
        assert!(scratch.run("examine m0 m3").ok().contains("tank will not start"));
        let mixed = scratch.run("examine --json m0 blank absent").fails(1, &["blank", "absent"]);
        let list: Vec<serde_json::Value> = serde_json::from_str(&mixed.stdout).unwrap();
        assert_eq!(list.len(), 1);
    });
}
