//! What holds for every command: exit codes, colour and pipes.

use crate::rig::{Daemon, Scratch, finish};

#[test]
fn wrong_usage_exits_2_and_other_errors_exit_1() {
    let scratch = Scratch::new();
    scratch.run("no-such-command").fails(2, &["no-such-command"]);
    scratch.write("file", "");
    scratch.run("manpages file/man").fails(1, &["error: cannot write man pages in file/man: "]);
}

#[test]
fn colour_is_left_out_of_pipes_and_names_cannot_add_any() {
    let scratch = Scratch::new();
    scratch.write("file", "");
    let stderr = |variables: &[(&str, &str)]| {
        let mut command = scratch.command("manpages file/\x1b[2J");
        finish(command.envs(variables.iter().copied())).stderr
    };
    assert!(!stderr(&[]).contains('\x1b'));
    let coloured = stderr(&[("CLICOLOR_FORCE", "1")]);
    assert!(coloured.contains('\x1b') && !coloured.contains("\x1b[2J"), "{coloured:?}");
    assert!(!stderr(&[("CLICOLOR_FORCE", "1"), ("NO_COLOR", "1")]).contains('\x1b'));
}

#[test]
fn closed_stdout_ends_a_command_quietly_and_a_full_one_is_an_error() {
    let scratch = Scratch::new();
    let (reader, writer) = std::io::pipe().unwrap();
    drop(reader);
    assert_eq!(Daemon::spawn(scratch.command("completions bash").stdout(writer)).wait(), Some(0));
    let full = std::fs::File::options().write(true).open("/dev/full").unwrap();
    let output = scratch.command("completions bash").stdout(full).output().unwrap();
    assert_eq!(output.status.code(), Some(1));
    assert!(String::from_utf8_lossy(&output.stderr).contains("No space left"));
}
