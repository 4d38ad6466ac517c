//! The lesson's page in headless Chromium. The clicks are in `tests/browser`.

use std::path::Path;

use crate::package::PROJECT;
use crate::rig::Scratch;

#[test]
fn the_lesson_works_in_a_browser() {
    let scratch = Scratch::new();
    scratch.run("lesson --html lesson.html").ok();
    let (_server, address) = scratch.lesson();
    let mut node = scratch.tool("node");
    node.arg(Path::new(PROJECT).join("tests/browser/lesson.js"))
        .env("LESSON_URL", format!("http://{address}/"))
        .env("LESSON_FILE", scratch.path("lesson.html"))
        .env("SCREENSHOTS", Path::new(env!("CARGO_TARGET_TMPDIR")).join("screenshots"));
    // Each wait in there has its own limit.
    let output = node.output().expect("tests/run installs Node.js");
    let [stdout, stderr] = [&output.stdout, &output.stderr].map(|it| String::from_utf8_lossy(it));
    assert!(output.status.success(), "{stdout}{stderr}");
}
