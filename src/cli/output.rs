//! Results go to stdout, and notes to stderr. Colour is dropped for pipes and under `NO_COLOR`.

use std::fmt::Display;
use std::io::{ErrorKind, Write};

use anstyle::{AnsiColor, Style};
use anyhow::{Context, Result};
use serde::Serialize;

use super::exit::Exit;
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

/// Seconds since 1970, as a local time.
pub fn time(seconds: u64) -> String {
    let time = i64::try_from(seconds).ok().and_then(|it| jiff::Timestamp::from_second(it).ok());
    let local = time.map(|time| time.to_zoned_datetime(jiff::tz::TimeZone::system()));
    local.map(|time| time.strftime("%F %T").to_string()).unwrap_or_default()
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

    /// Each line as styled pieces, for a view that draws them itself.
    pub fn lines(&self) -> impl Iterator<Item = Vec<(Style, String)>> {
        let width = |cell: &Cell| ratatui::text::Span::raw(escape(&cell.1)).width();
        let widest = |at| self.rows.iter().filter_map(|row| row.get(at)).map(width).max();
        let widths: Vec<_> = (0..self.right.len()).map(|at| widest(at).unwrap_or(0)).collect();
        self.rows.iter().map(move |row| {
            let mut line = Vec::new();
            for ((cell, column), &right) in row.iter().zip(&widths).zip(&self.right) {
                let gap = column - width(cell);
                let (before, after) = if right { (gap, 2) } else { (0, gap + 2) };
                let text = (cell.0, escape(&cell.1).into_owned());
                line.extend([(PLAIN, " ".repeat(before)), text, (PLAIN, " ".repeat(after))]);
            }
            line
        })
    }
}

/// Makes one line of styled pieces.
pub fn join(pieces: Vec<(Style, String)>) -> String {
    let line: String = pieces.into_iter().map(|(style, text)| paint(style, text)).collect();
    line.trim_end().into()
}

impl Display for Table {
    fn fmt(&self, out: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        out.write_str(&self.lines().map(join).collect::<Vec<_>>().join("\n"))
    }
}
