//! Draws a picture as SVG, for the lesson's page and for a file alike.
//!
//! Whatever a colour says, a word or a line's style says too.

use super::grid::Content;
use super::picture::{Cell, Condition, Disk, Gauge, Log, Picture, Tally, bits};
use crate::lab::report::markup;

pub const STYLE: &str = include_str!("picture.css");

/// The width of five members, which a phone shows at about its own size.
const LEAST_WIDTH: usize = 400;
const LEAST_WIDTH_WITH_TEXT: usize = 640;
const GAP: usize = 4;
const HEAD: usize = 26;
const ROW: usize = 40;
const LOG: usize = 26;
const LANE: usize = 62;
const LINE: usize = 17;
/// A generous width for one character.
const CHARACTER: usize = 8;

/// A drawing that grows downwards.
struct Canvas {
    body: String,
    width: usize,
    margin: usize,
    y: usize,
}

fn length(text: &str) -> usize {
    text.chars().count() * CHARACTER
}

/// The width that a member needs for its longest text, and for its arrows side by side.
fn disk_width(disk: &Disk) -> usize {
    let cells = disk.cells.iter().flatten();
    let cells = cells.map(|cell| length(&cell.value).max(length(&cell.name) + 40) + 2 * GAP);
    let both = disk.read.as_ref().zip(disk.write.as_ref());
    let arrows = both.map(|(read, write)| 2 * (length(read).max(length(write)) + 4 * GAP));
    cells.chain(arrows).max().unwrap_or(0)
}

impl Canvas {
    fn text(&mut self, [x, y]: [usize; 2], class: &str, text: &str) {
        self.body +=
            &format!("<text class=\"{class}\" x=\"{x}\" y=\"{y}\">{}</text>", markup(text));
    }

    fn rectangle(&mut self, [x, y, width, height]: [usize; 4], class: &str) {
        self.body += &format!(
            "<rect class=\"{class}\" x=\"{x}\" y=\"{y}\" width=\"{width}\" height=\"{height}\" rx=\"4\"/>"
        );
    }

    fn path(&mut self, class: &str, path: &str) {
        self.body += &format!("<path class=\"{class}\" d=\"{path}\"/>");
    }

    fn group(&mut self, class: &str, attributes: &str, draw: impl FnOnce(&mut Self)) {
        self.body += &format!("<g class=\"{class}\"{attributes}>");
        draw(self);
        self.body += "</g>\n";
    }

    /// Writes from margin to margin, on as many lines as it takes.
    fn paragraph(&mut self, class: &str, text: &str) {
        let mut lines = vec![String::new()];
        for word in text.split_inclusive(' ') {
            match lines.last_mut() {
                Some(line)
                    if (length(line) + length(word)) * 7 / 8 <= self.width - 2 * self.margin =>
                {
                    *line += word;
                }
                _ => lines.push(word.into()),
            }
        }
        for line in lines {
            self.y += LINE + 2;
            self.text([self.margin, self.y], class, line.trim_end());
        }
    }

    fn cell(&mut self, cell: &Cell, place: &str, [x, y, width]: [usize; 3]) {
        let content = match cell.content {
            Content::Data | Content::Copy => "data",
            Content::P => "p",
            Content::Q => "q",
        };
        let access = match (cell.read, cell.written) {
            (true, true) => "read write",
            (true, false) => "read",
            (false, true) => "write",
            (false, false) => "",
        };
        let state = cell.state.map_or("", |state| state.word());
        let label = markup([&cell.name, &cell.value, state, access].join(" ").trim_end());
        let block = cell.block.map(|block| format!(" data-block=\"{block}\"")).unwrap_or_default();
        let attributes = format!("{place}{block} aria-label=\"{label}\"");
        self.group(&format!("cell {content} {state} {access}"), &attributes, |canvas| {
            canvas.rectangle([x, y, width, ROW - GAP], "box");
            canvas.text([x + 4, y + 13], "name", &cell.name);
            let note = if state.is_empty() { access.replace(' ', ", ") } else { state.into() };
            canvas.text([x + width - 4, y + 13], "note", &note);
            let class = if cell.value.len() > 6 { "value long" } else { "value" };
            canvas.text([x + width / 2, y + 30], class, &cell.value);
        });
    }

    fn disk(&mut self, disk: &Disk, [x, width, height]: [usize; 3]) {
        let (slot, top) = (disk.slot, self.y);
        let (class, title) = match disk.condition {
            Condition::Working => ("working", format!("disk {slot}")),
            Condition::Failed => ("failed", format!("✕ {slot} failed")),
            Condition::New => ("new", format!("new disk {slot}")),
        };
        self.rectangle([x, top, width, height], &format!("disk {class}"));
        let attributes = format!(" data-slot=\"{slot}\" data-row=\"-1\" aria-label=\"{title}\"");
        self.group(&format!("head {class}"), &attributes, |canvas| {
            canvas.rectangle([x + 1, top + 1, width - 2, HEAD - GAP], "box");
            canvas.text([x + width / 2, top + 17], "title", &title);
        });
        for (row, cell) in disk.cells.iter().enumerate() {
            let (y, place) =
                (top + HEAD + row * ROW, format!(" data-slot=\"{slot}\" data-row=\"{row}\""));
            match cell {
                Some(cell) => self.cell(cell, &place, [x + 3, y, width - 6]),
                None => self.text([x + width / 2, y + 24], "value", "⋮"),
            }
        }
        if let Some(Log { contents, written }) = &disk.log {
            let y = top + height - LOG;
            self.group(if *written { "log write" } else { "log" }, "", |canvas| {
                canvas.rectangle([x + 3, y, width - 6, LOG - GAP], "box");
                canvas.text([x + width / 2, y + 15], "small", format!("log {contents}").trim_end());
            });
        }
    }

    /// An arrow across the lane, down to the controller for a read and up from it for a write.
    fn arrow(&mut self, x: usize, class: &str, value: &str) {
        let (top, bottom, middle) = (self.y + 2, self.y + LANE - 2, self.y + LANE / 2);
        let (tail, tip, barbs) = match class {
            "read" => (top, bottom, bottom - 9),
            _ => (bottom, top, top + 9),
        };
        self.group(&format!("flow {class}"), "", |canvas| {
            canvas.path("shaft", &format!("M{x} {tail}V{barbs}"));
            canvas.path("tip", &format!("M{x} {tip}L{} {barbs}h12z", x - 6));
            canvas.group("chip", "", |canvas| {
                let width = length(value) + 2 * GAP;
                canvas.rectangle([x.saturating_sub(width / 2), middle - 10, width, 20], "box");
                canvas.text([x, middle + 4], "value long", value);
            });
        });
    }

    fn tally(&mut self, tally: &Tally, [middle, top]: [usize; 2]) {
        let lines = || tally.terms.iter().chain(&tally.total);
        let digits = lines().map(|line| bits(line.1).len()).max().unwrap_or(0);
        let names = lines().map(|line| length(&line.0) * 7 / 8).max().unwrap_or(0);
        let width = names + (digits + 3) * CHARACTER + GAP;
        let (left, right) = (middle.saturating_sub(width / 2), middle + width / 2);
        for (at, (name, value)) in lines().enumerate() {
            let is_total = at == tally.terms.len();
            let y = top + (at + 1) * LINE + if is_total { GAP } else { 0 };
            let class = if is_total { " total" } else { "" };
            if is_total {
                self.path("rule", &format!("M{left} {}H{right}", y - LINE + 2));
            }
            if tally.total.is_some() && at > 0 {
                self.text([left, y], "term", if is_total { "=" } else { "⊕" });
            }
            self.text([left + 2 * CHARACTER, y], &format!("term{class}"), name);
            self.text([right, y], &format!("bits{class}"), &format!("{value:0digits$b}"));
        }
    }

    fn controller(&mut self, picture: &Picture) {
        let lines = |tally: &Tally| tally.terms.len() + usize::from(tally.total.is_some());
        let tallest = |pair: &[Tally]| pair.iter().map(lines).max().unwrap_or(0) * LINE + 2 * GAP;
        let needed: usize = picture.tallies.chunks(2).map(tallest).sum();
        let height = LINE + needed.max(picture.room * LINE + 2 * GAP) + GAP;
        let (x, width, mut top) = (self.margin, self.width - 2 * self.margin, self.y + LINE);
        let class = if picture.power_is_off { "controller off" } else { "controller" };
        self.rectangle([x, self.y, width, height], class);
        self.text([x + 8, self.y + 15], "name", "controller");
        if picture.power_is_off {
            self.text([self.width / 2, self.y + height / 2 + 8], "alarm", "The power is off");
        }
        for pair in picture.tallies.chunks(2) {
            for (at, tally) in pair.iter().enumerate() {
                self.tally(tally, [x + width * (2 * at + 1) / (2 * pair.len()), top]);
            }
            top += tallest(pair);
        }
        self.y += height;
    }

    fn gauge(&mut self, Gauge { dirty, low, high, most }: Gauge) {
        let (left, width, y) = (self.margin, self.width - 2 * self.margin, self.y + LINE + GAP);
        let reach = |blocks: u64| (width as u64 * blocks.min(most) / most.max(1)) as usize;
        self.text([left, y - GAP], "term", &format!("cache: {dirty} dirty"));
        self.rectangle([left, y, width, 14], "controller");
        self.rectangle([left, y, reach(dirty), 14], "water");
        for (name, mark) in [("low", low), ("high", high)] {
            self.path("rule", &format!("M{} {}v22", left + reach(mark), y - GAP));
            self.text([left + reach(mark), y + 29], "small", &format!("{name} water: {mark}"));
        }
        self.y = y + 30;
    }
}

fn draw(picture: &Picture, style: &str) -> String {
    let (disks, count) = (&picture.disks, picture.disks.len().max(1));
    let (least, margin) = match picture.heading.is_empty() {
        true => (LEAST_WIDTH, 2),
        false => (LEAST_WIDTH_WITH_TEXT, 20),
    };
    let widest = disks.iter().map(disk_width).max().unwrap_or(0);
    let pitch = ((least - 2 * margin + GAP) / count).max(widest.max(80) + GAP);
    let width = count * pitch - GAP + 2 * margin;
    let mut canvas = Canvas { body: String::new(), width, margin, y: 0 };

    for (at, text) in picture.heading.iter().enumerate() {
        canvas.y += if at == 0 { margin / 2 } else { 0 };
        canvas.paragraph(if at == 0 { "total" } else { "prose" }, text);
    }
    canvas.y += margin * 3 / 4;
    let depth = |disk: &Disk| disk.cells.len() * ROW + disk.log.as_ref().map_or(0, |_| LOG);
    let height = HEAD + disks.iter().map(depth).max().unwrap_or(0);
    for (at, disk) in disks.iter().enumerate() {
        canvas.disk(disk, [margin + at * pitch, pitch - GAP, height]);
    }
    canvas.y += height;
    if picture.room > 0 {
        for (at, disk) in disks.iter().enumerate() {
            let flows = [("read", &disk.read), ("write", &disk.write)];
            let flows: Vec<_> =
                flows.iter().filter_map(|it| Some((it.0, it.1.as_ref()?))).collect();
            for (nth, (class, value)) in flows.iter().enumerate() {
                let x = margin + at * pitch + (pitch - GAP) * (2 * nth + 1) / (2 * flows.len());
                canvas.arrow(x, class, value);
            }
        }
        canvas.y += LANE;
        canvas.controller(picture);
    }
    picture.gauge.inspect(|gauge| canvas.gauge(*gauge));
    picture.caption.iter().for_each(|text| canvas.paragraph("prose", text));

    let (height, body) = (canvas.y + margin, canvas.body);
    let title = match picture.heading.join(". ") {
        title if title.is_empty() => title,
        title => format!("<title>{}</title>", markup(&title)),
    };
    format!(
        "<svg xmlns=\"http://www.w3.org/2000/svg\" class=\"picture\" width=\"{width}\" \
         height=\"{height}\" viewBox=\"0 0 {width} {height}\">{title}{style}\n\
         <rect class=\"paper\" width=\"{width}\" height=\"{height}\"/>\n{body}</svg>\n"
    )
}

/// For a page that has [`STYLE`] already.
pub fn inline(picture: &Picture) -> String {
    draw(picture, "")
}

pub fn file(picture: &Picture) -> String {
    draw(picture, &format!("<style>\n{STYLE}</style>"))
}
