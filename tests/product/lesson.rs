//! The lab's pages show what the program really prints.

use std::path::Path;

use crate::rig::Scratch;

fn read(path: &str) -> String {
    std::fs::read_to_string(Path::new(env!("CARGO_MANIFEST_DIR")).join(path)).unwrap()
}

/// Whether `output` is the `shown` text, in which a line of `...` stands for any lines.
fn matches(shown: &str, output: &str) -> bool {
    let mut parts = shown.split("...\n").collect::<Vec<_>>().into_iter();
    let Some(mut rest) = parts.next().and_then(|first| output.strip_prefix(first)) else {
        return false;
    };
    let last = parts.next_back();
    for part in parts {
        let Some((_, after)) = rest.split_once(part) else { return false };
        rest = after;
    }
    last.map_or(rest.is_empty(), |last| rest.ends_with(last))
}

/// Runs each `$ stripewise` line of a page's console blocks, and says how many there were.
fn check_page(path: &str) -> usize {
    let (page, scratch) = (read(path).replace("\\\n", ""), Scratch::new());
    let blocks = page.split("```console\n").skip(1).map(|block| block.split("```").next().unwrap());
    let check = |run: &str| {
        let (line, shown) = run.split_once('\n').unwrap();
        let output = scratch.run(line).ok();
        assert!(matches(shown, &output), "{path} is wrong about `{line}`, which prints:\n{output}");
    };
    blocks.flat_map(|block| block.split("$ stripewise ").skip(1)).map(check).count()
}

#[test]
fn the_lesson_shows_what_its_commands_print() {
    let commands = read("docs/lesson.md").matches("\n$ ").count();
    assert!(commands > 0 && check_page("docs/lesson.md") == commands);
}

#[test]
fn the_simulators_pages_show_what_their_commands_print() {
    assert!(check_page("docs/simulate.md") >= 1);
    assert!(check_page("docs/studies.md") >= 2);
}

#[test]
fn the_picture_is_what_explain_draws() {
    let scratch = Scratch::new();
    scratch.run("explain --level 5 --members 5 --write 64K+16K --svg small-write.svg").ok();
    let drawn = std::fs::read_to_string(scratch.path("small-write.svg")).unwrap();
    assert_eq!(drawn, read("docs/small-write.svg"));
}
