//! `quiz`, whose answers are checked as a student would: by XOR, and with `explain`.

use crate::rig::Scratch;

/// The text between two others.
fn between<'a>(text: &'a str, before: &str, after: &str) -> &'a str {
    let rest = text.split_once(before).unwrap_or_else(|| panic!("no {before:?} in:\n{text}")).1;
    rest.split(after).next().unwrap()
}

/// `explain`, on the array that opens an exercise.
fn explain(scratch: &Scratch, question: &str, request: &str) -> serde_json::Value {
    let (level, members) = (between(question, "RAID", " "), between(question, " on ", " "));
    let (unit, layout) = (between(question, "members, ", " "), between(question, "unit, ", "."));
    let shape = format!("--level {level} --members {members} --chunk {unit}K --layout {layout}");
    scratch.run(&format!("explain --bare --json {shape} {request}")).json()["stripes"][0].take()
}

#[test]
fn a_seed_gives_the_same_quiz_and_no_answers_unless_asked() {
    let scratch = Scratch::new();
    let quiz = scratch.run("quiz").ok();
    let seed: u64 = between(&quiz, "Quiz ", ".").parse().unwrap();
    assert_eq!(quiz, scratch.run(&format!("quiz --seed {seed}")).ok());
    assert!(!quiz.contains("Answer:"), "{quiz}");
    let [this, other] = [1, 2].map(|seed| scratch.run(&format!("quiz --seed {seed}")).ok());
    assert_ne!(between(&this, "\n1. ", "\nFor "), between(&other, "\n1. ", "\nFor "));
    scratch.run("quiz --seed seven").fails(2, &["--seed"]);
}

#[test]
fn the_answers_are_right() {
    let scratch = Scratch::new();
    for seed in 0..8 {
        let questions = scratch.run(&format!("quiz --seed {seed}")).ok();
        let quiz = scratch.run(&format!("quiz --seed {seed} --answers")).ok();
        let parts: Vec<&str> = quiz.split("\n\n").skip(1).collect();
        assert_eq!(parts.len(), 16, "{quiz}");
        assert!(parts.iter().step_by(2).all(|question| questions.contains(question)));
        for round in parts.chunks(8) {
            let block: u64 = between(round[0], "block number ", " ").parse().unwrap();
            let plan = explain(&scratch, round[0], &format!("--read {}+4K", block * 4096));
            let place = between(round[1], "Answer: Slot ", ",").split(' ').collect::<Vec<_>>();
            let offset =
                place[2].parse::<u64>().unwrap() << if place[3] == "MiB" { 20 } else { 10 };
            assert_eq!(plan["reads"][0]["slot"].to_string(), place[0], "{quiz}");
            assert_eq!(plan["reads"][0]["offset"], offset, "{quiz}");

            let write = between(round[2], "writes ", ",").replace(' ', "");
            let (length, offset) = write.split_once("at").unwrap();
            let plan = explain(&scratch, round[2], &format!("--write {offset}+{length}"));
            let [reads, writes] = ["reads", "writes"].map(|it| plan[it].as_array().unwrap().len());
            let start = format!("Answer: {}: {reads} read", plan["method"].as_str().unwrap());
            assert!(
                between(round[3], &start, "\n").contains(&format!(" {writes} write")),
                "{quiz}"
            );

            let values = round[4].lines().filter(|line| line.contains("  slot "));
            let values = values.filter_map(|it| u8::from_str_radix(&it[it.len() - 4..], 2).ok());
            let sum = values.fold(0, |sum, value| sum ^ value);
            assert_eq!(between(round[5], "Answer: ", ","), format!("{sum:04b}"), "{quiz}");

            let members = round[6].matches("slot ").count();
            let layout = between(round[7], "Answer: ", ".");
            let line = format!("explain --level 5 --members {members} --layout {layout}");
            let units = |grid: &str| {
                let is_unit =
                    |word: &&str| word.trim_start_matches(['D', 'P']).parse::<u8>().is_ok();
                let named = grid.split_whitespace().filter(|word| word.starts_with(['D', 'P']));
                named.filter(is_unit).collect::<Vec<_>>().join(" ")
            };
            assert!(units(round[6]).contains("P3"), "{quiz}");
            assert_eq!(units(round[6]), units(&scratch.run(&line).ok()), "{quiz}");
        }
    }
}
