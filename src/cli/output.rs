//! Results go to stdout, and notes to stderr. Colour is dropped for pipes and under `NO_COLOR`.

use std::fmt::Display;
use std::io::{ErrorKind, Write};

use anstyle::{AnsiColor, Style};
use anyhow::{Context, Result};
use serde::Serialize;

use super::failure::Exit;
use crate::base::text::escape;

pub const GOOD: Style = AnsiColor::Green.on_default().bold();
pub const WARN: Style = AnsiColor::Yellow.on_default().bold();
pub const BAD: Style = AnsiColor::Red.on_default().bold();
pub const NOTE: Style = AnsiColor::Cyan.on_default().bold();
pub const BOLD: Style = Style::new().bold();
pub const PLAIN: Style = Style::new();

/// Styles a text, which may be a user's: its control characters are spelled out.
pub fn paint(style: Style, text: impl Display) -> String {
    format!("{style}{}{style:#}", escape(&text.to_string()))
}

/// Prints a result and a line end. If the reader has left, the error ends the program quietly.
pub fn print(text: impl Display) -> Result<()> {
    let mut stdout = anstream::stdout().lock();
    match stdout.write_all(format!("{text}\n").as_bytes()).and_then(|()| stdout.flush()) {
        Err(error) if error.kind() == ErrorKind::BrokenPipe => Err(Exit(0).into()),
        outcome => outcome.context("cannot write to standard output"),
    }
}

/// Prints the one value of `--json`.
pub fn json(value: &impl Serialize) -> Result<()> {
    print(serde_json::to_string_pretty(value)?)
}

/// Tells the user of progress, on stderr.
pub fn note(text: impl Display) {
    let _ = writeln!(anstream::stderr(), "{}", escape(&text.to_string()));
}

pub fn warn(text: impl Display) {
    let _ = writeln!(anstream::stderr(), "{} {}", paint(WARN, "warning:"), paint(PLAIN, text));
}

/// Aligned columns without rules. Cells are escaped, and a heading that starts with `>` is
/// aligned right.
pub struct Table {
    right: Vec<bool>,
    rows: Vec<Vec<Cell>>,
}

pub struct Cell(pub Style, pub String);

impl<T: Display> From<T> for Cell {
    fn from(text: T) -> Self {
        Self(PLAIN, text.to_string())
    }
}

impl Table {
    pub fn new<'a>(headings: impl IntoIterator<Item = &'a str>) -> Self {
        let heading =
            |text: &str| (text.starts_with('>'), Cell(BOLD, text.trim_start_matches('>').into()));
        let (right, headings) = headings.into_iter().map(heading).unzip();
        Self { right, rows: vec![headings] }
    }

    pub fn row(&mut self, cells: impl IntoIterator<Item = impl Into<Cell>>) -> &mut Self {
        self.rows.push(cells.into_iter().map(Into::into).collect());
        self
    }
}

impl Display for Table {
    fn fmt(&self, out: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        let width = |cell: &Cell| ratatui::text::Span::raw(escape(&cell.1)).width();
        let widest = |at| self.rows.iter().filter_map(|row| row.get(at)).map(width).max();
        let widths: Vec<_> = (0..self.right.len()).map(|at| widest(at).unwrap_or(0)).collect();
        for (number, row) in self.rows.iter().enumerate() {
            let mut line = String::new();
            for ((cell, column), &right) in row.iter().zip(&widths).zip(&self.right) {
                let (text, gap) = (paint(cell.0, &cell.1), " ".repeat(column - width(cell)));
                line += &if right { format!("{gap}{text}  ") } else { format!("{text}{gap}  ") };
            }
            write!(out, "{}{}", if number == 0 { "" } else { "\n" }, line.trim_end())?;
        }
        Ok(())
    }
}
