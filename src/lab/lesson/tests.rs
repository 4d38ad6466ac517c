use super::board::Board;
use super::chapters::chapters;
use super::narrator::Step;
use super::play::{frames, steps};
use super::script::Action::{Burst, Drain, Fail, Look, PowerOn, Read, Rebuild, Rot, Scrub, Write};
use super::script::{Action, Mode, Moment, Move, Script, Setup};
use crate::lab::explain::picture::{Cell, State, bits};
use crate::raid::{Level, Method};

fn script(level: &str, members: usize, mode: Mode, actions: &[Action]) -> Script {
    let setup = Setup { level: level.into(), members, unit: 4096, layout: "ls".into(), mode };
    Script { setup, moves: actions.iter().cloned().map(Move::from).collect(), from: 0 }
}

fn played(script: &Script) -> Vec<Step> {
    steps(script).unwrap().into_iter().flatten().collect()
}

fn chapter(title: &str) -> Vec<Step> {
    played(&chapters().into_iter().find(|chapter| chapter.title == title).unwrap().script)
}

fn titles(steps: &[Step]) -> Vec<&str> {
    steps.iter().map(|step| step.title).collect()
}

fn cells(step: &Step) -> impl Iterator<Item = &Cell> {
    step.picture.disks.iter().flat_map(|disk| disk.cells.iter().flatten())
}

/// The cells that are in a state when the steps are over.
fn ending(steps: &[Step], state: State) -> Vec<&str> {
    let cells = cells(steps.last().unwrap()).filter(|cell| cell.state == Some(state));
    cells.map(|cell| cell.name.as_str()).collect()
}

#[test]
fn a_small_write_is_two_reads_a_sum_and_two_writes() {
    let steps = chapter("A small write");
    let expected = ["The array", "Request", "Plan", "Read", "XOR", "Write", "Write", "Reply"];
    assert_eq!(titles(&steps), expected);
    assert_eq!(steps[3].text, "D1 = 0101 and P0 = 0001, from disks 1 and 4.");
    let offers = steps[2].costs[0].offers.each_ref().map(|offer| (&*offer.cost, offer.chosen));
    let expected =
        [("not all data is new", false), ("2 reads, 2 writes", true), ("3 reads, 2 writes", false)];
    assert_eq!(offers, expected);
    assert_eq!(ending(&steps[..6], State::Stale), ["P0"]);
    assert!(ending(&steps, State::Stale).is_empty());
}

#[test]
fn each_sum_on_show_is_what_the_array_then_writes() {
    let (mut rng, mut checked) = (fastrand::Rng::with_seed(1), 0);
    for _ in 0..60 {
        let (level, mode) = (rng.choice(["5", "6"]).unwrap(), rng.choice([Mode::Bare, Mode::Log]));
        let mut script = script(level, rng.usize(4..=8), mode.unwrap(), &[]);
        script.setup.unit <<= rng.u8(..3);
        let board = Board::new(&script.setup).unwrap();
        let failed = (0..rng.usize(..=board.geometry.tolerance())).map(|at| Fail(at as u8 * 2));
        let start = rng.u64(..board.blocks);
        let write = Write(start..rng.u64(start + 1..=board.blocks.min(start + 9)));
        script.moves = failed.chain([write, Rebuild]).map(Move::from).collect();
        for steps in steps(&script).unwrap() {
            let totals =
                steps.iter().flat_map(|step| &step.picture.tallies).flat_map(|it| &it.total);
            for (name, value) in totals.filter(|(name, _)| !name.contains(['⊕', '·'])) {
                let is_named = |cell: &&Cell| cell.name == name.trim_end_matches('*');
                let cell = cells(steps.last().unwrap()).find(is_named).unwrap();
                if cell.state.is_none() {
                    assert_eq!(cell.value, bits(*value), "{name} in {script:?}");
                    checked += 1;
                }
            }
        }
    }
    assert!(checked > 300, "{checked}");
}

#[test]
fn a_cut_at_some_step_spoils_a_bystander_unless_the_log_is_on() {
    for level in ["5", "6"] {
        let spoiled = |mode: Mode| {
            let mut script = script(level, 5, mode, &[Write(1..2), Fail(3), PowerOn]);
            let moments: Vec<Moment> =
                steps(&script).unwrap()[0].iter().map(|it| it.moment).collect();
            let spoils = |moment: &&Moment| {
                script.moves[0].cut = Some(**moment);
                let steps = played(&script);
                assert_eq!(steps.last().unwrap().title, "What is left");
                !steps.last().unwrap().text.starts_with("Every block reads as it should.")
            };
            moments.iter().filter(spoils).count()
        };
        assert!(spoiled(Mode::Bare) > 0);
        assert_eq!(spoiled(Mode::Log), 0);
    }
}

#[test]
fn the_chapters_show_what_they_promise() {
    assert_eq!(ending(&chapter("The write hole"), State::Wrong), ["D3"]);
    let closed = chapter("A log closes the hole");
    let cut = titles(&closed).iter().position(|title| *title == "Power cut").unwrap();
    assert_eq!(ending(&closed[..=cut], State::Stale), ["P0"]);
    assert!(ending(&closed, State::Wrong).is_empty());
    assert!(chapter("Rot").last().unwrap().text.contains("D1 is garbage"));
    let healing = chapter("Healing");
    assert!(titles(&healing).ends_with(&["XOR", "Heal", "Reply"]), "{:?}", titles(&healing));
    assert_eq!(healing.last().unwrap().text, "The client gets D1 = 0101.");
    assert!(ending(&healing, State::Rotten).is_empty());
    let rebuilt = chapter("Losing a disk");
    assert!(cells(rebuilt.last().unwrap()).all(|cell| cell.state.is_none()));
}

#[test]
fn the_cache_reaches_its_high_mark_and_gathers_whole_stripes() {
    let steps = chapter("The cache");
    let gauges: Vec<_> = steps.iter().map(|step| step.picture.gauge.unwrap()).collect();
    assert!(gauges.iter().any(|gauge| gauge.dirty >= gauge.high));
    assert_eq!(gauges.last().unwrap().dirty, 0);
    let total = steps.iter().find(|step| step.title == "In all").unwrap();
    let waiting = total.picture.gauge.unwrap().dirty;
    assert!(total.text.ends_with(&format!("yet to destage {waiting} blocks.")), "{}", total.text);
    let offers = steps.iter().flat_map(|step| &step.costs).flat_map(|costs| &costs.offers);
    assert!(offers.into_iter().any(|offer| offer.chosen && offer.method == Method::FullStripe));
}

/// `SCRIPTS=2000` tries more of them.
#[test]
fn any_script_is_played_or_refused_and_the_engine_never_returns_garbage() {
    let scripts = std::env::var("SCRIPTS").map_or(120, |number| number.parse().unwrap());
    let mut played = 0;
    for seed in 0..scripts {
        let mut rng = fastrand::Rng::with_seed(seed);
        let level = rng.choice(["0", "1", "10", "4", "5", "5", "6", "6", "50", "60"]).unwrap();
        let mode = rng.choice([Mode::Bare, Mode::Log, Mode::Cache]).unwrap();
        let mut script = script(level, rng.usize(2..=8), mode, &[]);
        script.setup.unit <<= rng.u8(..3);
        script.setup.layout = rng.choice(Level::Raid5.layouts()).unwrap().to_string();
        let Ok(board) = Board::new(&script.setup) else {
            assert!(frames(&script).is_err());
            continue;
        };
        for _ in 0..rng.usize(5..12) {
            let (start, slot) = (rng.u64(..board.blocks), rng.u8(..script.setup.members as u8));
            let blocks = start..rng.u64(start + 1..=board.blocks);
            let rot = Rot { slot, row: rng.u64(..board.rows) };
            let (read, write, small) =
                (Read(blocks.clone()), Write(blocks), Write(start..start + 1));
            let actions =
                [Look, read, write, small, Burst, Drain, Fail(slot), Rebuild, rot, Scrub, PowerOn];
            let cut =
                (rng.u8(..4) == 0).then(|| Moment { placed: rng.u32(..4), others: rng.u32(..12) });
            script.moves.push(Move { action: rng.choice(actions).unwrap(), cut });
        }
        script.from = script.moves.len() - 5;
        for steps in steps(&script).unwrap() {
            assert!(!steps.is_empty(), "seed {seed}");
            for Step { text, .. } in steps {
                let is_wrong = mode != Mode::Bare && text.contains("garbage");
                let is_broken =
                    ["deadline", "another slot", "cleanly"].iter().any(|it| text.contains(it));
                assert!(!is_wrong && !is_broken, "seed {seed}: {text}\n{script:?}");
            }
        }
        played += 1;
    }
    assert!(played > scripts / 2);
}

#[test]
fn a_script_that_leaves_the_board_is_refused_with_the_reason() {
    let refusal = |level, members, actions: &[Action]| {
        steps(&script(level, members, Mode::Log, actions)).err().unwrap().to_string()
    };
    assert!(refusal("5", 9, &[Look]).contains("room for 8"));
    assert!(refusal("6", 0, &[Look]).contains("at least 4"));
    assert!(refusal("7", 5, &[Look]).contains("not a level"));
    assert!(refusal("5", 5, &[]).contains("last 1 to 5"));
    assert!(refusal("5", 5, &vec![Look; 201]).contains("200 moves"));
    assert!(refusal("5", 5, &[Write(3..3)]).contains("no range"));
    assert!(refusal("5", 5, &[Read(0..u64::MAX)]).contains("no range"));
    assert!(refusal("5", 5, &[Fail(5)]).contains("no disk 5"));
    assert!(refusal("5", 5, &[Rot { slot: 0, row: u64::MAX }]).contains("no row"));
}
