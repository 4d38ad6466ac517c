//! Traces, job files and the options of a load, as `simulate` and `advise` take them.

use serde_json::Value;

use crate::rig::Scratch;

const ARRAY: &str = "--level 5 --members 4 --disk hdd --json";

fn counts<const N: usize>(run: &Value, keys: [&str; N]) -> [u64; N] {
    keys.map(|key| run[key].as_u64().unwrap_or_else(|| panic!("no {key} in {run}")))
}

#[test]
fn each_commit_of_a_journal_is_flushed_and_waits_for_the_platters() {
    let scratch = Scratch::new();
    let replay = |flags: &str, engine: &str| {
        let commit = |at| format!("8,0 0 1 {at}.0 7 Q {flags} {} + 8 [jbd2/sda-8]\n", 8 * at);
        scratch.write("trace", (0..20).map(commit).collect::<String>());
        let run = scratch.run(&format!("simulate {ARRAY} {engine} --trace trace")).json();
        (counts(&run, ["writes", "flushes"]), run["latency_seconds"]["p50"].as_f64().unwrap())
    };
    for engine in ["", "--bare"] {
        let [plain, fua, commit] = ["WS", "WFS", "FWFS"].map(|flags| replay(flags, engine));
        assert_eq!([plain.0, fua.0, commit.0], [[20, 0], [20, 0], [20, 20]]);
        assert!(fua.1.min(commit.1) > plain.1 + 1e-3, "{plain:?} {fua:?} {commit:?}");
    }
}

#[test]
fn every_command_tells_once_of_the_lines_that_it_skipped() {
    let scratch = Scratch::new();
    scratch.write("trace", format!("{}9 0 x 8 1\n", "1 0 64 8 1\n".repeat(40)));
    for command in [
        format!("advise {ARRAY} --trace-format DiskSim"),
        format!("simulate {ARRAY} --sweep unit=4K,8K --trace-format mqsim"),
        format!("simulate {ARRAY} --trace-columns -,-,offset:sectors,size:sectors,op:flags"),
    ] {
        let outcome = scratch.run(&format!("{command} --trace trace"));
        let told = outcome.stderr.matches("trace: skipped 1 of 41 lines, first line 41").count();
        assert_eq!(told, 1, "{outcome:?}");
        let result = outcome.json();
        let tally = result.get("workload").unwrap_or(&result);
        assert_eq!(counts(tally, ["reads", "bytes"]), [40, 40 * 4096]);
    }
}

#[test]
fn an_fio_job_runs_as_the_options_that_say_the_same() {
    let scratch = Scratch::new();
    scratch.write("db.fio", "[db]\nrw=randrw\nrwmixread=70\nbs=16k\nnumjobs=4\nfsync=2\n");
    let run = |load| scratch.run(&format!("simulate {ARRAY} --bare --requests 400 {load}")).json();
    let job = run("--fio-job db.fio");
    assert_eq!(job, run("--request-size 16K --concurrency 4 --read-fraction 70 --flush-every 2"));
    let [writes, flushes] = counts(&job, ["writes", "flushes"]);
    assert!(writes > 80 && flushes.abs_diff(writes / 2) <= 4, "{job}");
    assert_eq!(run("--fio-job db.fio --request-size 8K")["request_size"], 8192);
    scratch.run(&format!("advise {ARRAY} --trace db.fio")).fails(1, &["--fio-job"]);
    scratch.run(&format!("advise {ARRAY} --fio-job db.fio --csv db.fio")).fails(2, &["an input"]);
}

#[test]
fn the_queue_of_a_sequential_job_is_one_stream() {
    let scratch = Scratch::new();
    let speed = |options: &str| {
        scratch.write("job", format!("[a]\nrw=read\nbs=1m\nioengine=libaio\n{options}"));
        let run = scratch.run(&format!("simulate {ARRAY} --bare --requests 400 --fio-job job"));
        run.json()["bytes_per_second"].as_f64().unwrap()
    };
    assert!(speed("iodepth=8") > 2.0 * speed("numjobs=8"));
}

#[test]
fn a_disks_loose_name_gives_way_to_a_file() {
    let scratch = Scratch::new();
    let disk = || {
        let load = "--hot-spot 0.8/0.2 --size-distribution Normal";
        let run = scratch.run(&format!("advise --level 0 --members 2 --disk ssd {load} --json"));
        run.json()["disk"]["name"].take()
    };
    assert_eq!(disk(), "sata-ssd");
    let platters = "[rotating]\nRPM = 7200\nseek-mean-ms = '8.2 ms'\nouter-rate = '200M/s'";
    scratch.write("ssd", format!("name = 'mine'\ncapacity = '1T'\n{platters}"));
    assert_eq!(disk(), "mine");
}
