//! How a command fails: what is printed, and the exit code.

use std::io::Write;
use std::process::ExitCode;

use super::exit::Exit;
use super::output::{BAD, NOTE, paint};
use crate::base::complaint::Complaint;

/// Wrong usage that the argument parser cannot see. It exits 2.
#[derive(Debug, thiserror::Error)]
#[error("{0}")]
pub struct Usage(pub String);

/// An error that exits 2.
pub fn usage(message: impl ToString) -> anyhow::Error {
    Usage(message.to_string()).into()
}

/// Prints an error with its causes on one line, and any ways out below it.
pub(super) fn report(error: &anyhow::Error) -> ExitCode {
    if let Some(&Exit(code)) = error.downcast_ref() {
        return code.into();
    }
    let (mut causes, mut helps) = (Vec::<String>::new(), String::new());
    for cause in error.chain() {
        let Complaint { what, helps: own } = Complaint::of(cause);
        if !causes.last().is_some_and(|outer| outer.contains(&what)) {
            causes.push(what);
            let show = |help: &String| format!("\n  {} {}", paint(NOTE, "help:"), lines(help));
            helps.extend(own.iter().map(show));
        }
    }
    let causes = lines(&causes.join(": "));
    let _ = writeln!(anstream::stderr(), "{} {causes}{helps}", paint(BAD, "error:"));
    if error.is::<Usage>() { 2 } else { 1 }.into()
}

/// Escapes each line, and indents all but the first so that none can pass for another message.
fn lines(text: &str) -> String {
    let line = |line: &str| {
        crate::base::text::escape(line.strip_prefix("  ").unwrap_or(line)).into_owned()
    };
    text.lines().map(line).collect::<Vec<_>>().join("\n  ")
}
