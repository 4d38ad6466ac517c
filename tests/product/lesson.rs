//! The lab's pages show what the program really prints, and the lesson's server is sound.

use std::io::Write;
use std::net::{Shutdown, TcpStream};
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
    let commands = read("docs/lab/lesson.md").matches("\n$ ").count();
    assert!(commands > 0 && check_page("docs/lab/lesson.md") == commands);
}

#[test]
fn the_lessons_closing_exercise_works_as_written() {
    let (page, scratch) = (read("docs/lab/lesson.md"), Scratch::new());
    assert!(page.contains("add `--level 6` to any `explain` command"));
    let lines = page.lines().filter_map(|line| line.strip_prefix("$ stripewise explain "));
    let check = |line: &str| {
        let output = scratch.run(&format!("explain {line} --level 6 --svg picture.svg")).ok();
        assert!(output.starts_with("RAID6 on ") && output.contains("Q0"), "{line}:\n{output}");
    };
    assert!(lines.map(check).count() >= 8);
}

#[test]
fn level_4_is_raid5_with_parity_last() {
    let scratch = Scratch::new();
    let explain = |shape: &str| scratch.run(&format!("explain --members 4 --write 1M+4K {shape}"));
    assert_eq!(explain("--level 4").ok(), explain("--level 5 --layout parity-last").ok());
    explain("--level 4 --layout left-symmetric").fails(2, &["RAID4 is always parity-last"]);
    let members = scratch.create("--level raid4", 3);
    let found = &scratch.run(&format!("examine --json {members}")).json()[0];
    assert_eq!([&found["level"], &found["layout"]], ["5", "parity-last"]);
}

#[test]
fn the_lessons_server_names_what_is_wrong_with_a_request_and_serves_on() {
    let scratch = Scratch::new();
    let (_server, address) = scratch.lesson();
    let expect = |request: &str, status: u16, phrase: &str| {
        let mut stream = TcpStream::connect(&address).unwrap();
        stream.write_all(request.as_bytes()).unwrap();
        stream.shutdown(Shutdown::Write).unwrap();
        let answer = std::io::read_to_string(stream).unwrap();
        let is_right =
            answer.starts_with(&format!("HTTP/1.1 {status} ")) && answer.contains(phrase);
        assert!(is_right, "{request:.200}\n{answer:.500}");
    };
    let head = "POST /play HTTP/1.1\r\nContent-Type: application/json\r\n";
    let post = |body: &str| format!("{head}Content-Length: {}\r\n\r\n{body}", body.len());
    let script = |action: &str| {
        let setup = r#"{"level":"5","members":3,"unit":4096,"layout":"ls","mode":"log"}"#;
        post(&format!(r#"{{"setup":{setup},"from":0,"moves":[{{"action":{action}}}]}}"#))
    };
    expect("\0\0\0\r\n\r\n", 400, "invalid");
    expect("GET / HTTP/1.1\r\n", 400, "stops short");
    expect("GET /other HTTP/1.1\r\n\r\n", 404, "the lesson is at /");
    expect(&format!("GET /{}", "a".repeat(70_000)), 413, "at most 65536 bytes");
    expect("POST /play HTTP/1.1\r\nContent-Length: 0\r\n\r\n", 415, "application/json");
    expect(&format!("{head}\r\n"), 411, "length");
    expect(&format!("{head}Content-Length: {}\r\n\r\n", usize::MAX), 413, "at most");
    expect(&post("{"), 400, "that is no script");
    expect(&script(r#"{"fail":3}"#), 400, "there is no disk 3");
    expect(&script(r#"{"fail":2}"#), 200, "Disk 2 fails");
    expect("GET / HTTP/1.1\r\n\r\n", 200, "<h1>How parity RAID writes</h1>");
    scratch.run(&format!("lesson --listen {address}")).fails(1, &["cannot listen", "--listen"]);
    scratch.run("lesson --html absent/lesson.html").fails(1, &["absent/lesson.html"]);
}

#[test]
fn the_simulators_pages_show_what_their_commands_print() {
    assert!(check_page("docs/lab/simulate.md") >= 1);
    assert!(check_page("docs/lab/studies.md") >= 2);
}

#[test]
fn the_picture_is_what_explain_draws() {
    let scratch = Scratch::new();
    scratch.run("explain --level 5 --members 5 --write 64K+16K --svg small-write.svg").ok();
    let drawn = std::fs::read_to_string(scratch.path("small-write.svg")).unwrap();
    assert_eq!(drawn, read("docs/lab/small-write.svg"));
}
