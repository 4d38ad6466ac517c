//! Explanations for a terminal. They say the same without their colours.

use anstyle::{AnsiColor, Style};

use super::executed::{Executed, StripeWork};
use super::grid::{Cell, Content, Grid, grids};
use super::scenario::Scenario;
use super::story::{Section, Tone, count, exact, headline, key};
use crate::base::units::size_argument;
use crate::raid::Access;

const BOLD: Style = Style::new().bold();
const DIM: Style = Style::new().dimmed();

fn style(tone: Tone) -> Style {
    match tone {
        Tone::Plain => Style::new(),
        Tone::Read => AnsiColor::Green.on_default(),
        Tone::Write => AnsiColor::Red.on_default(),
        Tone::Compute => AnsiColor::Yellow.on_default(),
        Tone::Flush => AnsiColor::Cyan.on_default(),
    }
}

fn paint(style: Style, text: &str) -> String {
    format!("{style}{text}{style:#}")
}

fn cell_text(cell: &Cell) -> (Style, String) {
    let name = &cell.unit.name;
    let colour = match cell.unit.content {
        Content::Data => AnsiColor::Blue,
        Content::Copy => AnsiColor::Cyan,
        Content::P => AnsiColor::Yellow,
        Content::Q => AnsiColor::Magenta,
    };
    let marks = [(cell.read, "r"), (cell.written, "w")];
    let marks: String = marks.iter().filter(|mark| mark.0).map(|mark| mark.1).collect();
    match marks.as_str() {
        _ if cell.failed => (DIM, format!("({name})")),
        "" => (colour.on_default(), name.clone()),
        _ => (colour.on_default().bold().invert(), format!("{name} {marks}")),
    }
}

pub fn grid_text(grid: &Grid) -> String {
    let slots = grid.slots.iter().map(|slot| (BOLD, format!("slot {slot}")));
    let mut rows = vec![std::iter::once((BOLD, "offset".into())).chain(slots).collect::<Vec<_>>()];
    rows.extend(grid.rows.iter().map(|row| {
        match row {
            Some(row) => std::iter::once((DIM, exact(row.offset)))
                .chain(row.cells.iter().map(cell_text))
                .collect(),
            None => vec![(DIM, "...".into())],
        }
    }));
    let offsets = rows.iter().map(|row| row[0].1.len()).max().unwrap_or(0);
    let cells = rows.iter().flat_map(|row| &row[1..]).map(|cell| cell.1.len()).max().unwrap_or(0);
    let line = |row: &Vec<(Style, String)>| {
        let mut line = paint(row[0].0, &format!("{:>offsets$}", row[0].1)) + "  ";
        for (style, text) in &row[1..] {
            line += &(paint(*style, text) + &" ".repeat(cells + 2 - text.len()));
        }
        line.trim_end().to_string() + "\n"
    };
    rows.iter().map(line).collect()
}

pub fn render(scenario: &Scenario, sections: &[Section]) -> String {
    let [array, request] = headline(scenario);
    let mut text = format!("{}\n{request}\n", paint(BOLD, &array));
    for grid in grids(scenario) {
        text += &format!("\n{}", grid_text(&grid));
    }
    let mut key = key(scenario).to_string();
    key += if scenario.failed.is_empty() { "" } else { ", ( ): lost" };
    key += if scenario.request.is_some() { ", r: read, w: written, *: new" } else { "" };
    text += &paint(DIM, &key);
    for section in sections {
        text += &format!("\n\n{}", paint(BOLD, &section.title));
        let width = section.lines.iter().map(|line| line.label.len()).max().unwrap_or(0);
        for line in &section.lines {
            let label = paint(style(line.tone), &format!("{:width$}", line.label));
            text += &format!("\n  {label}  {}", line.text);
        }
    }
    text
}

impl Executed {
    /// A line for each stripe. An access is `SLOT:OFFSET+LENGTH`.
    pub fn to_text(&self) -> String {
        let accesses = |tone: Tone, label: &str, accesses: &[Access]| {
            let one = |at: &Access| {
                format!(
                    " {}:{}+{}",
                    at.slot,
                    size_argument(at.offset),
                    size_argument(at.length.into())
                )
            };
            match accesses.iter().map(one).collect::<String>() {
                list if list.is_empty() => list,
                list => format!("  {}{list}", paint(style(tone), label)),
            }
        };
        let line = |stripe: &StripeWork| {
            let method = paint(BOLD, &format!("{:17}", stripe.method.name()));
            let reads = accesses(Tone::Read, "read", &stripe.reads);
            let writes = accesses(Tone::Write, "write", &stripe.writes);
            format!("{:>10}  {method}{reads}{writes}", size_argument(stripe.address))
        };
        let missed = format!("({} came too fast to show)", count(self.missed as usize, "plan"));
        let missed = (self.missed > 0).then(|| paint(DIM, &missed));
        self.stripes.iter().map(line).chain(missed).collect::<Vec<_>>().join("\n")
    }
}
