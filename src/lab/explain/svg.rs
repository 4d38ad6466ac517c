//! Explanations as pictures, for slides and pages.

use std::ops::Range;

use super::grid::{Cell, Content, Grid, grids};
use super::scenario::Scenario;
use super::story::{Section, Tone, exact, headline, key};
use crate::lab::report::markup;

const MARGIN: usize = 24;
const LINE: usize = 22;
/// A generous width for one character of the text.
const CHARACTER: usize = 8;
const LABEL_WIDTH: usize = 76;
const CELL_HEIGHT: usize = 46;
const GAP: usize = 6;
const MIN_WIDTH: usize = 760;

const INK: &str = "#1c2430";
const FAINT: &str = "#5a6572";

fn colour(tone: Tone) -> &'static str {
    match tone {
        Tone::Plain => FAINT,
        Tone::Read => "#00795a",
        Tone::Write => "#c0392b",
        Tone::Compute => "#8a5a00",
        Tone::Flush => "#0067a3",
    }
}

/// A picture that grows downwards.
struct Canvas {
    body: String,
    width: usize,
    y: usize,
}

impl Canvas {
    fn text(&mut self, x: usize, y: usize, fill: &str, attributes: &str, text: &str) {
        let text = markup(text);
        self.body +=
            &format!("<text x=\"{x}\" y=\"{y}\" fill=\"{fill}\"{attributes}>{text}</text>\n");
    }

    fn rectangle(&mut self, [x, y, width, height]: [usize; 4], fill: &str, attributes: &str) {
        self.body += &format!(
            "<rect x=\"{x}\" y=\"{y}\" width=\"{width}\" height=\"{height}\" fill=\"{fill}\"{attributes}/>\n"
        );
    }

    /// Writes from `x` to the right margin, on as many lines as it takes.
    fn paragraph(&mut self, x: usize, fill: &str, attributes: &str, text: &str) {
        let room = (self.width - MARGIN - x) / CHARACTER;
        let mut lines = vec![String::new()];
        for word in text.split_inclusive(' ') {
            match lines.last_mut() {
                Some(line) if line.chars().count() + word.chars().count() <= room => *line += word,
                _ => lines.push(word.into()),
            }
        }
        for line in lines {
            self.y += LINE;
            self.text(x, self.y, fill, attributes, line.trim_end());
        }
    }

    fn grid(&mut self, grid: &Grid, x: impl Fn(usize) -> usize, cell_width: usize) {
        const MIDDLE: &str = " text-anchor=\"middle\"";
        let left = x(0);
        self.y += LINE + 10;
        self.text(left - 10, self.y, FAINT, " text-anchor=\"end\"", "offset");
        for (column, slot) in grid.slots.iter().enumerate() {
            self.text(x(column) + cell_width / 2, self.y, INK, MIDDLE, &format!("slot {slot}"));
        }
        self.y += 8;
        for row in &grid.rows {
            let Some(row) = row else {
                self.text((x(0) + x(grid.slots.len())) / 2, self.y + 12, FAINT, MIDDLE, "⋮");
                self.y += LINE;
                continue;
            };
            self.text(left - 10, self.y + 28, FAINT, " text-anchor=\"end\"", &exact(row.offset));
            for (column, cell) in row.cells.iter().enumerate() {
                self.cell(cell, x(column), cell_width);
            }
            self.y += CELL_HEIGHT + GAP;
        }
    }

    fn cell(&mut self, cell: &Cell, x: usize, width: usize) {
        let (y, touched) = (self.y, !cell.reads.is_empty() || !cell.writes.is_empty());
        let fill = match cell.unit.content {
            _ if cell.failed => "#ffffff",
            Content::Data => "#d9eafa",
            Content::Copy => "#dcf2ee",
            Content::P => "#ffe2ad",
            Content::Q => "#f5d5e8",
        };
        let (ink, outline) = match touched {
            _ if cell.failed => ("#8b949e", " stroke=\"#8b949e\" stroke-dasharray=\"4 3\""),
            true => (INK, " stroke=\"#1c2430\" stroke-width=\"1.5\""),
            false => (INK, ""),
        };
        self.rectangle([x, y, width, CELL_HEIGHT], fill, &format!(" rx=\"4\"{outline}"));
        let name =
            if cell.failed { format!("{} lost", cell.unit.name) } else { cell.unit.name.clone() };
        let weight = if touched { " font-weight=\"bold\"" } else { "" };
        let attributes = format!(" text-anchor=\"middle\"{weight}");
        self.text(x + width / 2, y + if touched { 17 } else { 28 }, ink, &attributes, &name);
        self.bars(&cell.reads, Tone::Read, [x, y + 23, width]);
        self.bars(&cell.writes, Tone::Write, [x, y + 34, width]);
    }

    /// Marks which part of a unit is read or written.
    fn bars(&mut self, shares: &[Range<f64>], tone: Tone, [x, y, width]: [usize; 3]) {
        if shares.is_empty() {
            return;
        }
        let (left, room) = (x + 18, width - 24);
        let letter = if tone == Tone::Read { "R" } else { "W" };
        self.text(x + 5, y + 8, colour(tone), " font-size=\"10\" font-weight=\"bold\"", letter);
        self.rectangle([left, y + 1, room, 7], "#ffffff", "");
        for share in shares {
            let [from, to] = [share.start, share.end].map(|at| (at * room as f64).round() as usize);
            self.rectangle(
                [left + from.min(room - 3), y + 1, (to - from).max(3), 7],
                colour(tone),
                "",
            );
        }
    }

    fn section(&mut self, section: &Section) {
        self.y += 12;
        self.paragraph(MARGIN, INK, " font-weight=\"bold\"", &section.title);
        for line in &section.lines {
            self.text(
                MARGIN,
                self.y + LINE,
                colour(line.tone),
                " font-weight=\"bold\"",
                &line.label,
            );
            self.paragraph(MARGIN + LABEL_WIDTH, INK, "", &line.text);
        }
    }
}

pub fn render(scenario: &Scenario, sections: &[Section]) -> String {
    let grids = grids(scenario);
    let rows = || grids.iter().flat_map(|grid| grid.rows.iter().flatten());
    let offsets = rows().map(|row| exact(row.offset).len()).max().unwrap_or(0);
    let left = MARGIN + LABEL_WIDTH.max(offsets * (CHARACTER + 1) + 10);
    let names = rows().flat_map(|row| &row.cells).map(|cell| cell.unit.name.len()).max();
    let columns = grids[0].slots.len();
    let cell_width = ((MIN_WIDTH - left - MARGIN) / columns)
        .saturating_sub(GAP)
        .clamp(64, 150)
        .max((names.unwrap_or(0) + 5) * (CHARACTER + 1));
    let [array, request] = headline(scenario);
    let group = scenario.geometry.members() / scenario.geometry.groups();
    let x = |column: usize| left + column * (cell_width + GAP) + column / group * 3 * GAP;
    let width = (x(columns - 1) + cell_width + MARGIN)
        .max(MIN_WIDTH)
        .max(2 * MARGIN + array.len() * (CHARACTER + 2));

    let mut canvas = Canvas { body: String::new(), width, y: MARGIN - 8 };
    canvas.paragraph(MARGIN, INK, " font-size=\"17\" font-weight=\"bold\"", &array);
    canvas.paragraph(MARGIN, INK, "", &request);
    for grid in &grids {
        canvas.grid(grid, x, cell_width);
    }
    let marks = scenario.request.as_ref().map(|_| ", R and W: the part read and written, *: new");
    let key = format!("{}{}", key(scenario), marks.unwrap_or_default());
    canvas.y += LINE - GAP;
    canvas.text(left, canvas.y, FAINT, " font-size=\"12\"", &key);
    for section in sections {
        canvas.section(section);
    }
    let (height, title) = (canvas.y + MARGIN, markup(&format!("{array}. {request}")));
    format!(
        "<svg xmlns=\"http://www.w3.org/2000/svg\" width=\"{width}\" height=\"{height}\" \
             viewBox=\"0 0 {width} {height}\" role=\"img\" font-size=\"14\" \
             font-family=\"Helvetica, Arial, sans-serif\">\n<title>{title}</title>\n\
             <rect width=\"{width}\" height=\"{height}\" fill=\"#ffffff\"/>\n{}</svg>\n",
        canvas.body
    )
}
