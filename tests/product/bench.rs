//! `stripewise bench` on files. No test here depends on how fast they are.

use std::fs;
use std::os::unix::fs::FileExt;

use crate::rig::{MIB, Scratch, noise};

const QUICK: &str = "bench --duration 5ms";

#[test]
fn a_bench_measures_each_stage_and_saves_a_model_that_simulate_takes() {
    let scratch = Scratch::new();
    let members = "=a<script>&.img b c d";
    let outputs = "--json --csv out.csv --report out.html";
    let report = scratch.run(&format!("{QUICK} --member-size 32M {outputs} {members}")).json();
    for member in report["members"].as_array().unwrap() {
        assert!(member["sequential_write"]["bytes_per_second"].as_f64().unwrap() > 0.0);
    }
    assert!(report["machine"]["socket"].as_f64().unwrap() > 0.0);
    let runs = report["runs"].as_array().unwrap();
    let widest: Vec<_> = runs.iter().filter(|run| run["members"] == 4).collect();
    assert_eq!(widest.len(), 4, "each standard load runs on all members");
    assert!(runs.iter().any(|run| run["members"] == 3));
    assert!(runs.iter().all(|run| run["level"] == "5" && run["limit"]["part"].is_string()));

    let html = fs::read_to_string(scratch.path("out.html")).unwrap();
    assert!(html.contains("=a&lt;script&gt;&amp;.img") && !html.contains("<script"));
    assert!(html.contains("<svg"));
    let csv = fs::read_to_string(scratch.path("out.csv")).unwrap();
    assert!(csv.contains("\n'=a<script>&.img,sequential_read,"));
    assert_eq!(csv.lines().filter(|line| line.starts_with("array,")).count(), runs.len());

    let simulate = "simulate --level 5 --members 4 --bare --disk bench-disk.toml --json";
    assert!(scratch.run(simulate).json()["bytes_per_second"].as_f64().unwrap() > 0.0);
    // The members are left blank, so neither of these needs force.
    let sweep = "--request-size 16K --read-fraction 0.5 --sweep unit=16K,64K --sweep level=0,1";
    let table = scratch.run(&format!("{QUICK} {sweep} b c")).ok();
    assert_eq!(table.lines().filter(|line| line.contains("KiB  RAID")).count(), 4, "{table}");
    scratch.run("create --level 5 b c d").ok();
}

#[test]
fn members_that_hold_data_are_only_read_unless_forced() {
    let scratch = Scratch::new();
    let members = scratch.create("--level 1 --name precious", 2);
    let raw = fs::File::create(scratch.path("raw")).unwrap();
    raw.set_len(32 * MIB as u64).unwrap();
    raw.write_all_at(&noise(1, MIB), 9 * MIB as u64).unwrap();
    let contents = || ["m0", "m1", "raw"].map(|name| fs::read(scratch.path(name)).unwrap());
    let before = contents();

    scratch.run(&format!("{QUICK} {members}")).fails(1, &["m0 holds", "precious", "--force"]);
    scratch.run(&format!("{QUICK} --member-size 32M new raw")).fails(1, &["raw holds data"]);
    assert!(!scratch.path("new").exists());
    scratch.run(&format!("{QUICK} --read-only --report raw raw")).fails(2, &["raw is an input"]);
    scratch.run(&format!("{QUICK} --read-only --save-disk raw raw")).fails(2, &["is an input"]);
    scratch.run(&format!("{QUICK} --force --sweep members=3 m0 raw")).fails(1, &["needs more"]);
    let probe = scratch.run(&format!("{QUICK} --read-only --json m0 m1 raw")).json();
    assert!(probe["members"][2]["random_read"]["requests"].as_u64().unwrap() > 0);
    assert!(probe["members"][2]["random_write"].is_null() && probe["runs"][0].is_null());
    assert!(contents() == before);

    scratch.run(&format!("{QUICK} --force raw")).ok();
    assert!(contents()[2] != before[2]);
}

#[test]
fn a_member_in_service_can_be_probed_but_never_overwritten() {
    let scratch = Scratch::new();
    let members = scratch.create("--level 1", 2);
    let _server = scratch.serve(&members);
    scratch.run(&format!("{QUICK} --force m0")).fails(1, &["m0 is in use"]);
    assert!(scratch.run(&format!("{QUICK} --read-only m0")).ok().contains("read MiB/s"));
}

#[test]
fn a_trace_is_replayed_to_its_end_on_a_real_array() {
    let scratch = Scratch::new();
    let lines =
        (0..50).map(|at| format!("{},{},1536\n", ["read", "write"][at % 2], at * 7_000_064));
    scratch.write("trace.csv", format!("op,offset,size\n{}", lines.collect::<String>()));
    let report =
        scratch.run(&format!("{QUICK} --member-size 32M --trace trace.csv --json a b")).json();
    assert_eq!(report["runs"][0]["requests"], 50);
}
