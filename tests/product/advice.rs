//! `advise`, the server's advisor, and their checks against the simulator.

use std::fs;

use serde_json::Value;

use crate::rig::{Client, KIB, Scratch, Server, wait_until};

const CROWD: &str =
    "--level 5 --members 8 --disk cheetah73 --request-size 256K --concurrency 32 --requests 3000";

/// On members as slow as this, a lone client's large reads want a small unit.
const SLOW_DISK: &str = "name = 'slow'\ncapacity = '64M'\n\
                         [rotating]\nrpm = 60000\nseek_mean_ms = 0.5\nouter_rate = '20M/s'\n";

fn number(value: &Value) -> f64 {
    value.as_f64().unwrap_or_else(|| panic!("{value} is not a number"))
}

/// Reads 256 KiB at a time from all over the array's unwritten part.
fn read_at_random(client: &mut Client, random: &mut fastrand::Rng, count: usize) {
    for _ in 0..count {
        client.request(Client::READ, random.usize(32..512) * 256 * KIB, 256 * KIB).unwrap();
    }
}

/// A server in `apply`, on a unit that would be too large for [`read_at_random`] on [`SLOW_DISK`].
fn advised(scratch: &Scratch) -> Server<'_> {
    scratch.create("--level 5 --name tank --stripe-unit 256K", 5);
    scratch.write("slow.toml", SLOW_DISK);
    let config = "listen = 'unix:nbd'\ncontrol = 'control'\nlog.level = 'debug'\n[[array]]\nname = 'tank'\n\
         members = ['m0', 'm1', 'm2', 'm3', 'm4']\ncache.size = '2M'\n\
         [array.advisor]\nmode = 'apply'\ninterval = '100ms'\npersist = '0s'\n\
         disk-model = 'slow.toml'\n";
    scratch.write("config.toml", config);
    scratch.start(scratch.command("serve --config config.toml"))
}

#[test]
fn a_described_load_gets_a_sentence_its_reasons_and_the_command() {
    let scratch = Scratch::new();
    let text = scratch.run(&format!("advise {CROWD} --stripe-unit 16K --bare")).ok();
    assert!(text.starts_with("Change to a stripe unit of 256 KiB for "), "{text}");
    assert!(text.contains("% more throughput (+"), "{text}");
    for part in ["positioning", "recommended", "Lee and Katz", "repays itself after"] {
        assert!(text.contains(part), "{part}: {text}");
    }
    assert!(text.trim_end().ends_with("stripewise reshape --stripe-unit 256K"), "{text}");
    let text = scratch.run(&format!("advise {CROWD} --stripe-unit 256K --bare")).ok();
    assert!(text.starts_with("Keep what you have") && !text.contains("reshape"), "{text}");
}

#[test]
fn the_gain_that_is_promised_is_the_gain_that_is_simulated() {
    let scratch = Scratch::new();
    let advice = scratch.run(&format!("advise {CROWD} --stripe-unit 16K --bare --json")).json();
    assert_eq!(advice["recommended"]["level"], "5");
    for shape in [&advice, &advice["recommended"]] {
        let line = format!("simulate {CROWD} --stripe-unit {} --bare --json", shape["stripe_unit"]);
        let simulated = number(&scratch.run(&line).json()["bytes_per_second"]);
        let ratio = number(&shape["bytes_per_second"]) / simulated;
        assert!((0.91..1.09).contains(&ratio), "{line}: {ratio}");
    }
}

#[test]
fn comparing_levels_shows_capacity_and_fault_tolerance() {
    let text = Scratch::new().run(&format!("advise {CROWD} --compare-levels")).ok();
    for part in ["capacity", "survives", "RAID0 ", "RAID10", "RAID60", "two-unit mirror"] {
        assert!(text.contains(part), "{part}: {text}");
    }
}

#[test]
fn a_trace_is_counted_and_a_short_one_is_called_too_short() {
    let scratch = Scratch::new();
    for (lines, verdict) in [(1000, "change"), (10, "too-little-traffic")] {
        let line = |n: u64| {
            format!(
                "{},{},262144\n",
                if n.is_multiple_of(10) { "write" } else { "read" },
                (n * n) << 18
            )
        };
        scratch.write(
            "t.csv",
            "op,offset,size\n".to_string() + &(0..lines).map(line).collect::<String>(),
        );
        let advice = scratch
            .run("advise --level 0 --members 8 --stripe-unit 4K --trace t.csv --concurrency 32 --json")
            .json();
        let counts =
            ["requests", "reads", "writes", "bytes"].map(|key| advice["workload"][key].as_u64());
        assert_eq!(counts, [lines, lines / 10 * 9, lines / 10, lines << 18].map(Some));
        assert_eq!(advice["verdict"], verdict);
    }
}

#[test]
fn the_report_has_curves_and_keeps_a_disks_name_as_text() {
    let scratch = Scratch::new();
    scratch.write("disk.toml", SLOW_DISK.replace("slow", "<script>x</script>"));
    scratch.run("advise --level 6 --members 6 --disk disk.toml --requests 500 --report r.html --csv r.csv").ok();
    let html = fs::read_to_string(scratch.path("r.html")).unwrap();
    assert_eq!(html.matches("<svg").count(), 3);
    assert!(html.contains("&lt;script&gt;") && !html.contains("<script"));
    assert!(fs::read_to_string(scratch.path("r.csv")).unwrap().contains("\n6,65536,,"));
}

#[test]
fn the_report_marks_the_recommended_unit_and_leaves_out_flat_curves() {
    let scratch = Scratch::new();
    let light = "--level 0 --members 8 --stripe-unit 4M --request-size 2M --arrival-rate 2 --bare --requests 2000";
    let advice = scratch.run(&format!("advise {light} --report r.html --json")).json();
    let html = fs::read_to_string(scratch.path("r.html")).unwrap();
    assert!(html.contains(">Predicted response time<") && !html.contains(">Predicted throughput<"));
    let unit = number(&advice["recommended"]["stripe_unit"]) / 1024.0;
    assert!(html.contains(&format!(">recommended: {unit} KiB, ")), "{html}");
    assert_eq!(html.matches(" r=\"9\"").count(), 2, "{html}");
    let [gain, low, high] = ["gain", "gain_low", "gain_high"]
        .map(|key| (100.0 * number(&advice["recommended"][key])).round());
    let range = format!("+{low}% to +{high}%");
    assert!(html.contains(&format!(" for {gain}% faster responses")), "{html}");
    assert!(
        html.contains(&format!(">+{gain}%</td><td class=\"number\">{range}</td><td>recommended<")),
        "{html}"
    );
    assert!(html.contains(&format!(", a gain of {range}<")), "{html}");
}

#[test]
fn the_server_takes_a_built_in_disk_and_warns_of_a_job_rate_without_a_unit() {
    let scratch = Scratch::new();
    scratch.create("--level 5 --name tank", 3);
    let config = "listen = 'unix:nbd'\ncontrol = 'control'\n[[array]]\nname = 'tank'\n\
                  members = ['m0', 'm1', 'm2']\nadvisor.disk-model = 'Wren4'\njob-rate = 50\n";
    scratch.write("config.toml", config);
    scratch.run("check-config config.toml").fails(0, &["warning: a job rate of 50 B/s"]);
    let server = scratch.start(scratch.command("serve --config config.toml"));
    server.wait_for_log("a job rate of 50 B/s");
    assert_eq!(scratch.run("advise --json").json()["disk"]["name"], "wren4");
    scratch.run("job limit 60").fails(0, &["warning: a job rate of 60 B/s"]);
    assert_eq!(scratch.run("job limit 60M").fails(0, &[]).stderr, "");
}

#[test]
fn a_user_can_replace_the_fuzzy_rules() {
    let scratch = Scratch::new();
    let fuzzy_unit = |options: &str| {
        let advice = scratch.run(&format!("advise {CROWD} --bare --json {options}")).json();
        let mut rules = advice["rules"].as_array().unwrap().iter();
        number(&rules.find(|at| at["rule"] == "Simitci and Reed, fuzzy").unwrap()["exact_unit"])
    };
    let rules = scratch.run("advise --print-rules").ok();
    scratch.write(
        "wide.toml",
        rules
            .replace(r#"then = "tiny""#, r#"then = "huge""#)
            .replace(r#"then = "small""#, r#"then = "huge""#),
    );
    assert!(fuzzy_unit("--rules wide.toml") < fuzzy_unit(""));
    scratch.write("wrong.toml", rules.replace(r#"then = "huge""#, r#"then = "vast""#));
    scratch.run(&format!("advise {CROWD} --rules wrong.toml")).fails(1, &["wrong.toml", "vast"]);
}

#[test]
fn half_a_description_is_a_usage_error() {
    let scratch = Scratch::new();
    for line in ["advise --level 5", "advise --stripe-unit 64K", "advise --bare"] {
        scratch.run(line).fails(2, &["--members"]);
    }
}

#[test]
fn the_profile_leaves_out_jobs_and_survives_a_restart_until_it_is_forgotten() {
    let scratch = Scratch::new();
    let members = scratch.create("--level 5", 5);
    let server = scratch.serve(&members);
    assert!(scratch.run("advise").ok().starts_with("Too little traffic"));
    let mut client = server.connect();
    client.write(0, &[7; 256 * KIB]);
    read_at_random(&mut client, &mut fastrand::Rng::with_seed(1), 399);
    drop(client);
    scratch.run("scrub --wait").ok();
    server.stop();

    let _server = scratch.serve(&members);
    let seen = |options: &str| {
        let workload =
            &scratch.run(&format!("advise --window long --json {options}")).json()["workload"];
        [&workload["reads"], &workload["writes"]].map(number)
    };
    assert_eq!(seen("--forget"), [399.0, 1.0]);
    assert_eq!(seen(""), [0.0, 0.0]);
}

#[test]
fn an_advisor_that_is_off_says_so() {
    let scratch = Scratch::new();
    let _server = scratch.serve(&format!("--advisor off {}", scratch.create("--level 5", 3)));
    scratch.run("advise").fails(1, &["the advisor is off", "--advisor suggest"]);
}

#[test]
fn an_array_that_is_unlike_its_replay_gets_no_change_and_apply_stays_still() {
    let scratch = Scratch::new();
    let server = advised(&scratch);
    let (mut client, mut random) = (server.connect(), fastrand::Rng::with_seed(1));
    wait_until("the advisor has reviewed the load four times", || {
        read_at_random(&mut client, &mut random, 400);
        server.log().matches("the replays found nothing to go by").count() >= 4
    });
    let advice = scratch.run("advise --json").json();
    assert_eq!((&advice["trusted"], &advice["verdict"]), (&false.into(), &"within-error".into()));
    assert!(advice["advice"].as_str().unwrap().starts_with("Cannot tell: the array did "));
    assert!(advice["caveats"][0].as_str().unwrap().contains("unwritten space"), "{advice}");
    assert!(server.status()["advice"].is_null() && !server.log().contains("reshaping"));
}

#[test]
fn a_misaligned_trace_is_told_so_first() {
    let scratch = Scratch::new();
    let line = |n: u64| format!("write,{},4096\n", n * n * 7919 % 100_000 * 4096 + 63 * 512);
    scratch
        .write("t.csv", "op,offset,size\n".to_string() + &(0..600).map(line).collect::<String>());
    let advice = scratch.run("advise --level 5 --members 4 --trace t.csv --json").json();
    assert_eq!(advice["problems"][0]["kind"], "alignment");
    let text = advice["advice"].as_str().unwrap();
    assert!(text.starts_with("Requests start 3584 bytes past multiples of 4 KiB"), "{text}");
}

#[test]
fn fitting_the_queueing_model_again_lowers_its_error() {
    let fit = Scratch::new().run("validate fit --cases 1 --json").json();
    assert!(number(&fit["error_fitted"]) < number(&fit["error_built_in"]), "{fit}");
}

#[test]
fn the_predictor_meets_its_targets_on_cases_that_it_was_not_tuned_on() {
    let result = Scratch::new().run("validate predictor --cases 7 --json").json();
    let (errors, ours) = (&result["errors"], &result["scores"][0]);
    assert!(number(&errors[1]["cases"]) > 0.0 && number(&errors[2]["cases"]) > 0.0);
    assert!(number(&errors[0]["mean"]) <= 0.09, "{errors}");
    assert!(number(&ours["mean"]) >= 0.97 && number(&ours["worst"]) >= 0.90, "{ours}");
}

#[test]
fn on_a_shifting_load_apply_moves_once_a_phase_and_doubles_the_speed() {
    let run = Scratch::new().run("validate phases --phases 2 --length 12min --json").json();
    let phases = run["phases"].as_array().unwrap();
    assert!(phases.iter().all(|phase| phase["moves"] == 1), "{run}");
    let against_the_other = |at: usize| {
        number(&phases[at]["settled_bytes_per_second"])
            / number(&phases[at]["fixed_bytes_per_second"][1 - at])
    };
    assert!(against_the_other(0).max(against_the_other(1)) >= 2.0, "{run}");
}
