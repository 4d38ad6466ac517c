//! Man pages and completions are valid for the programs that read them.

use crate::rig::{Scratch, finish};

#[test]
fn bash_accepts_the_completion_script() {
    let scratch = Scratch::new();
    scratch.write("script", scratch.run("completions bash").ok());
    let check = "source ./script && complete -p stripewise";
    assert!(finish(scratch.tool("bash").args(["-c", check])).ok().contains("stripewise"));
}

#[test]
fn man_pages_are_written_with_examples() {
    let scratch = Scratch::new();
    scratch.run("manpages man").ok();
    let page = std::fs::read_to_string(scratch.path("man/stripewise.1")).unwrap();
    assert!(page.contains(".TH stripewise 1") && page.contains("stripewise demo"), "{page}");
}
