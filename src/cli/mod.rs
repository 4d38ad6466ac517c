//! The command line: parse arguments, call below, print. One file a command.

pub mod args;
pub mod exit;
pub mod failure;
pub mod lab_args;
pub mod output;

mod add;
mod advise;
mod alert;
mod attach;
mod bench;
mod check_config;
mod completions;
mod create;
mod demo;
mod detach;
mod disable;
mod drain;
mod enable;
mod examine;
mod explain;
mod facts;
mod fail;
mod health;
mod job;
mod lesson;
mod manpages;
mod mkfs;
mod progress;
mod quiz;
mod remove;
mod replace;
mod reshape;
mod scan;
mod scrub;
mod serve;
mod service;
mod simulate;
mod status;
mod study;
mod top;
mod udev;
mod validate;

use std::process::ExitCode;

use clap::Parser;

/// Declares each command's variant and its dispatch. A command's module has a
/// `struct Args: clap::Args`, whose doc comment is the help, and `fn run(Args) -> Result<()>`.
macro_rules! commands {
    ($($variant:ident => $module:ident,)*) => {
        #[derive(clap::Subcommand)]
        enum Command {
            $($variant(Box<$module::Args>),)*
        }

        impl Command {
            fn run(self) -> anyhow::Result<()> {
                match self {
                    $(Self::$variant(args) => $module::run(*args),)*
                }
            }
        }
    };
}

// In the order of `--help`.
commands! {
    Demo => demo,
    Create => create,
    Enable => enable,
    Disable => disable,
    Serve => serve,
    Scan => scan,
    Examine => examine,
    CheckConfig => check_config,
    Attach => attach,
    Detach => detach,
    Status => status,
    Top => top,
    Health => health,
    Drain => drain,
    Fail => fail,
    Remove => remove,
    Add => add,
    Replace => replace,
    Scrub => scrub,
    Reshape => reshape,
    Job => job,
    Advise => advise,
    Lesson => lesson,
    Quiz => quiz,
    Explain => explain,
    Simulate => simulate,
    Study => study,
    Bench => bench,
    Validate => validate,
    Completions => completions,
    Manpages => manpages,
    Alert => alert,
    Udev => udev,
}

/// Software RAID in user space, served over NBD
#[derive(Parser)]
#[command(name = "stripewise", version, max_term_width = 100)]
#[command(after_help = "Examples:
  stripewise demo
  stripewise create --level 5 --name tank /dev/sdb /dev/sdc /dev/sdd
  stripewise enable tank
  stripewise status")]
struct Cli {
    #[command(subcommand)]
    command: Command,
}

/// Runs the program.
pub fn main() -> ExitCode {
    match Cli::parse().command.run() {
        Ok(()) => ExitCode::SUCCESS,
        Err(error) => failure::report(&error),
    }
}

#[cfg(test)]
mod tests {
    use clap::CommandFactory;

    use super::*;

    /// Splits a line as a shell would, up to its first operator or comment.
    fn words(line: &str) -> Vec<String> {
        let (mut words, mut quote) = (vec![String::new()], None);
        for c in line.chars() {
            match (quote, c) {
                (None, '|' | '>' | '#' | '&' | ';') => break,
                (None, '\'' | '"') => quote = Some(c),
                (Some(open), _) if open == c => quote = None,
                (None, ' ') => words.push(String::new()),
                _ => words.last_mut().unwrap().push(c),
            }
        }
        words.into_iter().filter(|word| !word.is_empty()).collect()
    }

    fn check_examples(command: &clap::Command, name: &str) {
        let help = command.get_after_help().unwrap_or_default().to_string().replace("\\\n", " ");
        let lines = help.lines().map(|line| line.trim().trim_start_matches("sudo "));
        let examples: Vec<_> = lines.filter(|line| line.starts_with("stripewise ")).collect();
        assert!(examples.iter().any(|line| line.starts_with(name)), "`{name}` has no example");
        for example in examples {
            if let Err(error) = Cli::try_parse_from(words(example)) {
                panic!("`{example}` does not parse: {error}");
            }
        }
        for below in command.get_subcommands() {
            check_examples(below, &format!("{name} {}", below.get_name()));
        }
    }

    #[test]
    fn every_help_has_an_example_that_parses() {
        Cli::command().debug_assert();
        check_examples(&Cli::command(), "stripewise");
    }
}
