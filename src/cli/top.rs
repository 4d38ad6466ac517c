//! `stripewise top`.

use std::io::IsTerminal;
use std::time::{Duration, Instant};

use anstyle::Style;
use anyhow::{Context, Result};
use ratatui::DefaultTerminal;
use ratatui::crossterm::event::{self, Event, KeyCode, KeyModifiers};
use ratatui::style::{Color, Stylize};
use ratatui::text::{Line, Span};
use ratatui::widgets::Paragraph;

use super::args::ServerArgs;
use super::facts::{self, Fact, fact, percent};
use super::output::{self, BAD, BOLD, Cell, GOOD, NOTE, PLAIN, Table, WARN};
use crate::array::MemberStatus;
use crate::base::text::escape;
use crate::base::units::{format_size, parse_duration};
use crate::daemon::control::Client;
use crate::daemon::status::{ArrayReport, ServerStatus, by_method};

/// Watch members, cache, parity methods, latency, jobs and advice, live
///
/// Press q to leave, and the arrow keys to scroll. Into a pipe it prints one interval and ends.
#[derive(clap::Args)]
#[command(after_help = "Examples:
  stripewise top
  stripewise top --interval 5s --array tank")]
pub struct Args {
    /// The time between updates, over which rates are taken
    #[arg(long, value_name = "TIME", default_value = "1s", value_parser = parse_duration)]
    interval: Duration,

    #[command(flatten)]
    server: ServerArgs,
}

/// Lines of styled pieces, which are already escaped.
type Frame = Vec<Vec<(Style, String)>>;

struct Sample {
    status: ServerStatus,
    taken: Instant,
}

impl Sample {
    fn take(client: &Client) -> Result<Self> {
        Ok(Self { status: client.status()?, taken: Instant::now() })
    }
}

pub fn run(args: Args) -> Result<()> {
    let (client, interval) = (args.server.client()?, args.interval.max(Duration::from_millis(50)));
    let first = Sample::take(&client)?;
    if !std::io::stdout().is_terminal() {
        std::thread::sleep(interval);
        let lines = frame(&first, &Sample::take(&client)?).into_iter().map(output::join);
        return output::print(lines.collect::<Vec<_>>().join("\n").trim_end());
    }
    let outcome = ratatui::try_init()
        .context("cannot take over the terminal")
        .and_then(|mut terminal| watch(&mut terminal, &client, first, interval));
    let _ = ratatui::try_restore();
    outcome
}

fn watch(
    terminal: &mut DefaultTerminal,
    client: &Client,
    mut last: Sample,
    interval: Duration,
) -> Result<()> {
    let (mut shown, mut scroll, mut due) = (frame(&last, &last), 0u16, last.taken + interval);
    loop {
        let lines: Vec<Line> = shown.iter().map(|line| line.iter().map(span).collect()).collect();
        terminal.draw(|screen| {
            scroll = scroll.min((lines.len() as u16).saturating_sub(screen.area().height));
            screen.render_widget(Paragraph::new(lines).scroll((scroll, 0)), screen.area());
        })?;
        if !event::poll(due.saturating_duration_since(Instant::now()))? {
            due = Instant::now() + interval;
            // A server that restarts is worth waiting for.
            shown = match Sample::take(client) {
                Ok(now) => frame(&std::mem::replace(&mut last, now), &last),
                Err(error) => {
                    error.to_string().lines().map(|line| vec![piece(BAD, line)]).collect()
                }
            };
        } else if let Event::Key(key) = event::read()? {
            match key.code {
                KeyCode::Char('q' | 'Q') | KeyCode::Esc => return Ok(()),
                KeyCode::Char('c') if key.modifiers.contains(KeyModifiers::CONTROL) => {
                    return Ok(());
                }
                KeyCode::Down => scroll = scroll.saturating_add(1),
                KeyCode::Up => scroll = scroll.saturating_sub(1),
                KeyCode::PageDown => scroll = scroll.saturating_add(10),
                KeyCode::PageUp => scroll = scroll.saturating_sub(10),
                _ => {}
            }
        }
    }
}

fn span((style, text): &(Style, String)) -> Span<'_> {
    let colours =
        [(GOOD, Color::Green), (WARN, Color::Yellow), (BAD, Color::Red), (NOTE, Color::Cyan)];
    let coloured = anstream::AutoStream::choice(&std::io::stdout()) != anstream::ColorChoice::Never;
    match colours.into_iter().find(|(known, _)| known == style && coloured) {
        Some((_, colour)) => Span::raw(text).fg(colour).bold(),
        None if *style == PLAIN => Span::raw(text),
        None => Span::raw(text).bold(),
    }
}

fn piece(style: Style, text: impl ToString) -> (Style, String) {
    (style, escape(&text.to_string()).into_owned())
}

fn frame(before: &Sample, now: &Sample) -> Frame {
    let seconds = now.taken.duration_since(before.taken).as_secs_f64().max(1e-3);
    let mut lines = Frame::new();
    for array in &now.status.unavailable {
        lines.extend([vec![piece(BAD, array.headline())], vec![]]);
    }
    for report in &now.status.arrays {
        let earlier = before.status.arrays.iter().find(|earlier| earlier.name() == report.name());
        lines.extend(Interval { before: earlier.unwrap_or(report), now: report, seconds }.lines());
    }
    lines
}

/// What one array did between two samples.
struct Interval<'a> {
    before: &'a ArrayReport,
    now: &'a ArrayReport,
    seconds: f64,
}

impl Interval<'_> {
    fn rise(&self, counter: impl Fn(&ArrayReport) -> u64) -> u64 {
        counter(self.now).saturating_sub(counter(self.before))
    }

    fn count_rate(&self, count: u64) -> String {
        format!("{:.0}", count as f64 / self.seconds)
    }

    fn byte_rate(&self, bytes: u64) -> String {
        format!("{}/s", format_size((bytes as f64 / self.seconds) as u64))
    }

    fn lines(&self) -> Frame {
        let now = self.now;
        let mut lines = vec![vec![
            piece(BOLD, format!("{}  ", now.name())),
            piece(facts::state_style(now.state()), now.state()),
            piece(PLAIN, format!("  {}", facts::headline(now))),
        ]];
        for Fact { label, style, text } in facts::notices(now).into_iter().chain(self.facts()) {
            lines.push(vec![piece(PLAIN, format!("  {label:9} ")), piece(style, text)]);
        }
        for table in [self.requests(), self.members()] {
            lines.push(vec![]);
            lines.extend(table.lines().map(|line| [vec![piece(PLAIN, "  ")], line].concat()));
        }
        lines.push(vec![]);
        lines
    }

    fn facts(&self) -> [Fact; 3] {
        let hits = self.rise(|it| it.volume.cache.read_hit_bytes);
        let misses = self.rise(|it| it.volume.cache.read_miss_bytes);
        let [now, before] =
            [self.now, self.before].map(|it| by_method(&it.array().writes_by_method));
        let methods = now.into_iter().zip(before).filter(|((_, ever), _)| *ever > 0);
        let methods: Vec<_> = methods
            .map(|((method, now), (_, before))| {
                format!("{}/s {}", self.count_rate(now.saturating_sub(before)), method.name())
            })
            .collect();
        [
            facts::cache(&self.now.volume.cache),
            fact(
                "",
                format!(
                    "destaging {}, {} read hits, {} write stalls/s",
                    self.byte_rate(self.rise(|it| it.volume.cache.destaged_bytes)),
                    percent(hits, hits + misses),
                    self.count_rate(self.rise(|it| it.volume.cache.write_stalls)),
                ),
            ),
            fact(
                "stripes",
                if methods.is_empty() { facts::methods([]) } else { methods.join(", ") },
            ),
        ]
    }

    fn requests(&self) -> Table {
        let heading = format!("{} connected", self.now.connections);
        let mut table =
            Table::new([&*heading, ">   requests/s", ">   throughput", ">      p50", ">      p99"]);
        let bytes = [
            self.rise(|it| it.volume.client_read_bytes),
            self.rise(|it| it.volume.client_written_bytes),
        ];
        let kinds = self.now.requests.kinds().into_iter().zip(self.before.requests.kinds());
        for (index, ((kind, now), (_, before))) in kinds.enumerate() {
            let latency = now.since(before);
            table.row([
                kind.into(),
                self.count_rate(latency.count()),
                bytes.get(index).map(|&bytes| self.byte_rate(bytes)).unwrap_or_default(),
                facts::quantile(&latency, 0.5),
                facts::quantile(&latency, 0.99),
            ]);
        }
        table
    }

    fn members(&self) -> Table {
        let headings = [
            ">slot",
            "state",
            ">        read",
            ">       write",
            ">reads/s",
            ">writes/s",
            ">flushes/s",
            "path",
        ];
        let mut table = Table::new(headings);
        for (slot, device) in self.now.roles() {
            let earlier =
                self.before.devices().find(|earlier| earlier.path == device.path).unwrap_or(device);
            let rise = |counter: fn(&MemberStatus) -> u64| {
                counter(device).saturating_sub(counter(earlier))
            };
            let (style, state) = facts::member_state(device);
            table.row([
                slot.into(),
                Cell(style, state),
                self.byte_rate(rise(|it| it.read_bytes)).into(),
                self.byte_rate(rise(|it| it.written_bytes)).into(),
                self.count_rate(rise(|it| it.reads)).into(),
                self.count_rate(rise(|it| it.writes)).into(),
                self.count_rate(rise(|it| it.flushes)).into(),
                Cell::from(&device.path),
            ]);
        }
        table
    }
}
