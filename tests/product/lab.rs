//! `explain`, `simulate` and `study`, as their users call them.

use serde_json::{Value, json};

use crate::rig::{Daemon, Scratch, noise, wait_until};

const SIMULATE: &str = "simulate --level 5 --members 4 --disk lightning";

fn number(value: &Value) -> f64 {
    value.as_f64().unwrap()
}

#[test]
fn explain_gives_each_stripes_method_and_accesses() {
    let explain = |request: &str| {
        let line = format!("explain --level 5 --members 5 --stripe-unit 4K --json {request}");
        Scratch::new().run(&line).json()["stripes"].take()
    };
    let access = |slot, offset| json!({"slot": slot, "offset": offset, "length": 4096});
    let stripes = explain("--write 12K+32K");
    let methods: Vec<_> = stripes.as_array().unwrap().iter().map(|at| &at["method"]).collect();
    assert_eq!(methods, ["read-modify-write", "full-stripe", "reconstruct-write"]);
    assert_eq!(stripes[0]["reads"], json!([access(3, 0), access(4, 0)]));
    assert_eq!(stripes[0]["alternatives"][0]["reads"], 3);
    assert_eq!(stripes[2]["reads"], json!([access(1, 8192)]));
    assert_eq!(explain("--read 0+4K --failed 0")[0]["method"], "degraded-read");
    assert_eq!(explain("--write 512+512")[0]["writes"][0], access(0, 0));
    assert_eq!(explain("--write 512+512 --bare")[0]["writes"][0]["length"], 512);
}

#[test]
fn every_level_is_explained_and_simulated() {
    let scratch = Scratch::new();
    for level in ["0", "1", "10", "5", "6", "50", "60", "two-unit-mirror"] {
        let geometry = format!("--level {level} --members 8");
        let text = scratch.run(&format!("explain {geometry} --write 60K+8K")).ok();
        assert!(text.contains("D1*") && text.contains("flush"), "{text}");
        for engine in ["--bare", "--cache-size 2M"] {
            let load = "--disk wren4 --read-fraction 50% --concurrency 4 --requests 100";
            let run = scratch.run(&format!("simulate {geometry} {engine} {load} --json")).json();
            assert!(number(&run["bytes_per_second"]) > 1e5, "{run}");
        }
    }
}

#[test]
fn impossible_requests_are_refused_with_their_cause() {
    let scratch = Scratch::new();
    let explain = |rest: &str| scratch.run(&format!("explain --level 5 --members 4 {rest}"));
    explain("--write 4K").fails(2, &["OFFSET+LENGTH"]);
    explain("--failed 4").fails(2, &["no slot 4"]);
    explain("--failed 0,1 --read 0+4K").fails(1, &["too many members are missing"]);
    let simulate = |rest: &str| scratch.run(&format!("{SIMULATE} {rest}"));
    simulate("--concurrency 0").fails(2, &["concurrency"]);
    simulate("--read-fraction 170").fails(2, &["170", "40%"]);
    simulate("--sweep unit=1K").fails(2, &["multiple of 4 KiB"]);
    simulate("--trace absent.csv").fails(1, &["absent.csv"]);
    simulate("--report absent/report.html").fails(1, &["folder"]);
    scratch.run("simulate --level 5 --members 4 --disk floppy").fails(1, &["floppy", "nvme"]);
    scratch.write("trace.csv", "op,offset,size\nread,0,512\nread,here,512\n");
    simulate("--trace trace.csv").fails(1, &["trace.csv", "line 3"]);
    simulate("--trace trace.csv --csv trace.csv").fails(2, &["is an input"]);
}

#[test]
fn a_trace_is_replayed_whole_and_its_drain_counts() {
    let scratch = Scratch::new();
    let rows: String = (0..200u64).map(|at| format!("{at}.0,w,{},4096\n", at << 33)).collect();
    scratch.write("trace.csv", format!("time_ms,op,offset,size\n{rows}"));
    let run =
        |rest: &str| scratch.run(&format!("{SIMULATE} --trace trace.csv --json {rest}")).json();
    for replay in [run(""), run("--bare"), run("--concurrency 4")] {
        assert_eq!((&replay["writes"], &replay["bytes"]), (&json!(200), &json!(200 * 4096)));
        // Each write reaches two of the four disks, which take over 5 ms for it.
        assert!(number(&replay["seconds"]) > 0.5, "{replay}");
    }
    assert!((19.9..20.1).contains(&number(&run("--bare --trace-speed 0.01")["seconds"])));
}

#[test]
fn a_sweep_reports_every_run_and_keeps_names_as_text() {
    let scratch = Scratch::new();
    let disk = "name = '=cmd|<script>'\ncapacity = '1G'\n[rotating]\nrpm = 7200\n\
                seek_mean_ms = 8\nouter_rate = '10 MiB/s'\n";
    scratch.write("disk.toml", disk);
    let sweep =
        "--sweep level=0,5 --sweep unit=4K..16K --requests 200 --csv runs.csv --report runs.html";
    let results =
        scratch.run(&format!("simulate --members 4 --bare --disk disk.toml {sweep} --json")).json();
    let runs = results["runs"].as_array().unwrap();
    let fastest = runs.iter().map(|run| number(&run["bytes_per_second"])).fold(0.0, f64::max);
    assert_eq!((runs.len(), number(&results["bytes_per_second"])), (6, fastest));

    let read = |name| std::fs::read_to_string(scratch.path(name)).unwrap();
    let (csv, html) = (read("runs.csv"), read("runs.html"));
    assert_eq!(csv.lines().filter(|line| line.starts_with("'=cmd")).count(), 6);
    assert!(html.contains("&lt;script&gt;") && !html.contains("<script") && !html.contains("src="));
    assert_eq!(html.matches("<svg").count(), 4);
}

#[test]
fn the_write_hole_corrupts_only_bare_arrays() {
    let scratch = Scratch::new();
    for geometry in ["--level 5 --members 4 --write 6K+4K", "--level 6 --members 4 --write 0+512"] {
        let cut = |rest| {
            let line = format!("explain {geometry} --stripe-unit 8K --power-cut --json {rest}");
            scratch.run(&line).json()["power_cuts"].take()
        };
        let (bare, logged) = (cut("--bare"), cut(""));
        assert!(number(&bare["corrupted"]) > 0.0 && bare["first"]["is"].is_string(), "{bare}");
        assert!(logged["corrupted"] == 0 && number(&logged["trials"]) > number(&bare["trials"]));
    }
}

#[test]
fn follow_shows_the_plans_that_a_server_carries_out() {
    let scratch = Scratch::new();
    let server = scratch.serve(&scratch.create("--level 5 --stripe-unit 64K", 3));
    let output = std::fs::File::create(scratch.path("plans")).unwrap();
    let mut follower = Daemon::spawn(scratch.command("explain --follow").stdout(output));
    let mut client = server.connect();
    wait_until("a plan is shown", || {
        client.write(128 << 10, &noise(1, 128 << 10));
        let plans = std::fs::read_to_string(scratch.path("plans")).unwrap();
        plans.contains("128K  full-stripe        write 2:64K+64K 0:64K+64K 1:64K+64K\n")
    });
    server.stop();
    assert_eq!(follower.wait(), Some(0));
}
