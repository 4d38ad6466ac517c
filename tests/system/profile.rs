//! The server's workload profile, against what fio was told to do.

use std::ops::RangeInclusive;

use serde_json::Value;

use crate::faulty_members::slow_members;
use crate::rig::{KIB, MIB, Scratch, finish};

#[track_caller]
fn assert_within(profile: &Value, key: &str, range: RangeInclusive<f64>) {
    assert!(profile[key].as_f64().is_some_and(|value| range.contains(&value)), "{key}: {profile}");
}

#[test]
fn the_profiles_of_two_fio_loads_match_what_fio_was_told() {
    let scratch = Scratch::new();
    // Members that take their time keep all of fio's queue at the array, where it can be seen.
    let (_daemons, members) =
        slow_members(&scratch, 3, &["memory", "64M", "rdelay=4ms", "wdelay=4ms"]);
    scratch.run(&format!("create --level 5 {}", members.join(" "))).ok();
    let server = scratch.serve(&format!("--cache-size 2M {}", members.join(" ")));
    server.fill(1, 64 * MIB);
    scratch.run("advise --forget").ok();
    let after = |options: &str| {
        let mut fio = scratch.tool("fio");
        fio.args(["--name=load", "--ioengine=nbd", "--size=64M"])
            .arg(format!("--uri={}", server.uri()));
        finish(fio.args(options.split(' '))).ok();
        scratch.run("advise --window long --forget --json").json()
    };

    let advice = after(
        "--rw=randrw --rwmixread=70 --bs=16k --blockalign=4k --norandommap --iodepth=8 --number_ios=2000",
    );
    let profile = &advice["workload"];
    assert_eq!(profile["pattern"], "random");
    assert_within(profile, "requests", 2000.0..=2008.0);
    assert_within(profile, "read_fraction", 0.66..=0.74);
    assert_within(profile, "concurrency", 7.0..=8.0);
    let sizes = profile["sizes"].as_array().unwrap();
    assert!(
        sizes.iter().all(|class| class["size"] == 16 * KIB && class["alignment"] == 4 * KIB),
        "{profile}"
    );
    // No member answers sooner than its delay, so the fitted model cannot be the nominal one.
    assert_eq!(advice["disk"]["name"], "observed");
    assert!(
        advice["recommended"]["bytes_per_second"].as_f64().unwrap() < (8 * 16 * KIB) as f64 / 0.003
    );

    let advice = after("--rw=write --bs=128k --iodepth=1 --thinktime=5ms");
    let profile = &advice["workload"];
    assert_eq!(profile["pattern"], "sequential");
    for (key, exactly) in
        [("writes", 512), ("reads", 0), ("mean_size", 128 * KIB), ("concurrency", 1)]
    {
        assert_within(profile, key, exactly as f64..=exactly as f64);
    }
    assert_within(profile, "run_count", 500.0..=512.0);
    assert_within(profile, "think_time", 0.0045..=f64::INFINITY);
}
