//! The crash simulator: clients, an operator and failing disks, cut short at any I/O.
//!
//! `CRASHES=100000` sets how many crashes and outages to run, `FIRST_SEED=n` where to start, and
//! `SEED=n` replays one trial.

mod checks;
mod clients;
mod damage;
mod faults;
mod history;
mod no_journal;
mod operator;
mod start;
mod trial;

use std::collections::BTreeMap;

pub use checks::newest_record;
use trial::Trial;

/// How often each kind of fault, command and loss came about.
type Tally = BTreeMap<&'static str, u64>;

const CRASH: &str = "crash";
const OUTAGES: [&str; 5] = [
    "outage: errors",
    "outage: silence",
    "outage: disconnection",
    "outage: disconnection that loses the cache",
    "outage: a lost cache that only the next flush reports",
];

fn setting(name: &str) -> Option<u64> {
    std::env::var(name).ok().map(|text| text.parse().expect("a number"))
}

/// Names the seed of a trial that fails.
struct Replay(u64);

impl Drop for Replay {
    fn drop(&mut self) {
        if std::thread::panicking() {
            eprintln!("replay this trial with SEED={}", self.0);
        }
    }
}

fn run_trial(seed: u64) -> Tally {
    let _replay = Replay(seed);
    Trial::new(seed).run()
}

fn crashes_and_outages(tally: &Tally) -> u64 {
    OUTAGES.iter().chain([&CRASH]).filter_map(|kind| tally.get(kind)).sum()
}

#[test]
fn no_crash_or_outage_loses_or_changes_what_was_promised() {
    if let Some(seed) = setting("SEED") {
        tracing_subscriber::fmt().with_test_writer().without_time().init();
        return assert!(crashes_and_outages(&run_trial(seed)) > 0);
    }
    let (wanted, first) = (setting("CRASHES").unwrap_or(2000), setting("FIRST_SEED").unwrap_or(0));
    let (mut tally, mut seed) = (Tally::new(), first);
    while crashes_and_outages(&tally) < wanted {
        for (kind, count) in run_trial(seed) {
            *tally.entry(kind).or_default() += count;
        }
        seed += 1;
    }
    tally.iter().for_each(|(kind, count)| println!("{count:>9}  {kind}"));
    let total = crashes_and_outages(&tally);
    println!("{total} crashes and outages, with seeds {first} to {}", seed - 1);
}

#[test]
fn a_trial_repeats_exactly_from_its_seed() {
    let traffic = || {
        let trial = Trial::new(7);
        (trial.run(), trial.rig.traffic())
    };
    assert_eq!(traffic(), traffic());
}
