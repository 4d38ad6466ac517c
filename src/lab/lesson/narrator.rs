//! Turns the events of a move into steps, each with a sentence and a picture.

use std::ops::Range;

use super::board::Board;
use super::costs::{Costs, costs};
use super::script::{Action, Mode, Moment};
use super::stage::{Stage, Traffic, room};
use super::tap::{Blocks, Event};
use crate::lab::explain::picture::{Condition, Gauge, Picture, Tally, bits};
use crate::lab::explain::story::{count, list, reason, subject};
use crate::raid::{Method, Plan, Slot, SlotSet};

/// A longer list in a sentence is cut short.
const MOST_NAMED: usize = 6;

pub struct Step {
    pub title: &'static str,
    pub text: String,
    pub picture: Picture,
    pub costs: Vec<Costs>,
    /// Where a cut at this step falls.
    pub moment: Moment,
}

pub struct Narrator<'a> {
    board: Board,
    mode: Mode,
    stage: &'a mut Stage,
    /// A burst has too many steps to show its sums, its log and its flushes.
    brief: bool,
    steps: Vec<Step>,
    moment: Moment,
    costs: Vec<Costs>,
    /// What the controller has at hand, until it shows a sum.
    at_hand: Vec<(String, u8)>,
    shown_sums: Vec<Tally>,
    /// The sums of the latest plans, which come once their reads are done.
    due_sums: Vec<Vec<(String, Tally)>>,
    /// A client's write has no plan yet. At any other time, what is logged is a plan's outcome.
    unplanned: bool,
}

/// Whether two events in a row make one step.
fn together(first: &Event, second: &Event, brief: bool) -> bool {
    match (first, second) {
        (Event::Read(_, first), Event::Read(_, second)) => first == second,
        (Event::Placed(_), Event::Placed(_)) => brief,
        (Event::Logged(..), Event::Logged(..)) => true,
        (Event::Flushed(_) | Event::Noted(_), Event::Flushed(_) | Event::Noted(_)) => true,
        _ => false,
    }
}

fn some(items: impl IntoIterator<Item = String>) -> String {
    let mut items: Vec<String> = items.into_iter().collect();
    if items.len() > MOST_NAMED {
        let more = items.split_off(MOST_NAMED - 1).len();
        items.push(format!("{more} more"));
    }
    list(items)
}

fn disks(slots: impl IntoIterator<Item = Slot>) -> String {
    let slots: SlotSet = slots.into_iter().collect();
    format!("disk{} {}", if slots.iter().count() > 1 { "s" } else { "" }, list(slots.iter()))
}

fn valued(named: &[(String, u8)]) -> String {
    some(named.iter().map(|(name, value)| format!("{name} = {}", bits(*value))))
}

impl<'a> Narrator<'a> {
    pub fn tell(
        (board, mode): (Board, Mode),
        stage: &'a mut Stage,
        action: &Action,
        events: &[(Event, Moment)],
    ) -> Vec<Step> {
        let brief = *action == Action::Burst;
        let (steps, moment, costs, at_hand, shown_sums, due_sums, unplanned) = Default::default();
        let mut this = Self {
            board,
            mode,
            stage,
            brief,
            steps,
            moment,
            costs,
            at_hand,
            shown_sums,
            due_sums,
            unplanned,
        };
        if *action == Action::Look {
            events
                .iter()
                .filter(|it| matches!(it.0, Event::Cache(_)))
                .for_each(|it| this.stage.apply(&it.0));
            this.say("The array", format!("{}. Each cell is a block of 4 KiB.", board.geometry));
        }
        for group in events.chunk_by(|first, second| together(&first.0, &second.0, brief)) {
            this.group(group);
        }
        if brief && !this.stage.power_is_off() {
            this.total(events);
        }
        if this.steps.is_empty() {
            this.say("Nothing to do", "The power is on, and nothing changes.".into());
        }
        this.steps
    }

    fn step(&mut self, title: &'static str, text: String, traffic: &Traffic) {
        let lines = room(&self.board);
        let latest = &self.at_hand[self.at_hand.len().saturating_sub(2 * lines)..];
        let at_hand = latest.chunks(lines).map(|terms| Tally { terms: terms.into(), total: None });
        let tallies =
            if self.shown_sums.is_empty() { at_hand.collect() } else { self.shown_sums.clone() };
        let (picture, costs) = (self.stage.picture(traffic, tallies), self.costs.clone());
        self.steps.push(Step { title, text, picture, costs, moment: self.moment });
    }

    fn say(&mut self, title: &'static str, text: String) {
        self.step(title, text, &Traffic::default());
    }

    fn hold(&mut self, values: Vec<(String, u8)>) {
        (self.at_hand, self.shown_sums) = (values, Vec::new());
    }

    fn show_sums(&mut self, sums: Vec<(String, Tally)>) {
        // More than two would not fit side by side.
        for pair in sums.chunks(2).filter(|_| !self.brief).collect::<Vec<_>>() {
            let texts: Vec<_>;
            (texts, self.shown_sums) = pair.iter().cloned().unzip();
            self.say("XOR", texts.join(", and "));
        }
    }

    fn named(&self, blocks: &Range<u64>, values: &[u8], star: &str) -> Vec<(String, u8)> {
        blocks
            .clone()
            .zip(values)
            .map(|(at, value)| (self.board.name_of(at) + star, *value))
            .collect()
    }

    fn found(&self, blocks: &Blocks) -> Vec<(String, u8)> {
        blocks.iter().map(|&(spot, value)| (self.board.name_at(spot), value)).collect()
    }

    fn group(&mut self, group: &[(Event, Moment)]) {
        let ([(first, _), ..], [.., (_, moment)]) = (group, group) else { return };
        if !matches!(first, Event::Read(..) | Event::Planned(_) | Event::Cache(_) | Event::PowerOff)
        {
            std::mem::take(&mut self.due_sums).into_iter().for_each(|sums| self.show_sums(sums));
        }
        let (mut traffic, gauge) = (Traffic::default(), self.stage.gauge());
        for (event, _) in group {
            match event {
                Event::Read(blocks, _) => traffic.reads.extend(blocks),
                Event::Placed(blocks) => traffic.writes.extend(blocks),
                Event::Logged(slot, values) => traffic.logged.push((*slot, values.clone())),
                Event::Flushed(slot) => traffic.orders.push((*slot, "flush")),
                Event::Noted(slot) => traffic.orders.push((*slot, "notes")),
                _ => {}
            }
        }
        traffic.writes.iter().for_each(|&block| self.show_sums(self.stage.sums_to_mend(block)));
        let heals = traffic.writes.iter().any(|block| self.stage.fails_checksum(block.0));
        group.iter().for_each(|(event, _)| self.stage.apply(event));
        self.moment = *moment;
        match first {
            Event::Read(..) => self.read(&traffic),
            Event::Placed(_) => {
                let (blocks, to) =
                    (self.found(&traffic.writes), traffic.writes.iter().map(|it| it.0.0));
                let text = format!("{}, in place on {}.", valued(&blocks), disks(to));
                self.step(if heals { "Heal" } else { "Write" }, text, &traffic);
            }
            Event::Logged(..) | Event::Flushed(_) | Event::Noted(_) if self.brief => {}
            Event::Logged(..) => self.log(&traffic),
            Event::Flushed(_) | Event::Noted(_) => self.flush(&traffic),
            Event::Planned(plan) => self.plan(plan),
            Event::Cache(now) if gauge.is_some_and(|was| now.dirty < was.dirty) => {
                self.say("Destaged", format!("A batch is done. {}", water(now)));
            }
            other => self.outside(other),
        }
    }

    fn read(&mut self, traffic: &Traffic) {
        let (found, from) = (self.found(&traffic.reads), traffic.reads.iter().map(|it| it.0.0));
        let mut text = format!("{}, from {}.", valued(&found), disks(from));
        for &(spot, _) in traffic.reads.iter().filter(|block| self.stage.fails_checksum(block.0)) {
            text += &format!(" {} fails its checksum.", self.board.name_at(spot));
        }
        let new = self.at_hand.iter().filter(|(name, _)| name.ends_with('*')).cloned();
        self.hold(new.chain(found).collect());
        self.step("Read", text, traffic);
    }

    fn log(&mut self, traffic: &Traffic) {
        let what = match traffic.logged.iter().any(|(_, values)| !values.is_empty()) {
            false => "a record with no blocks in it",
            true if self.unplanned => "the new blocks",
            true => "the new parity, with a record of where it and the data go,",
        };
        let on = disks(traffic.logged.iter().map(|it| it.0));
        self.step("Log", format!("Append {what} to the log on {on}."), traffic);
    }

    fn flush(&mut self, traffic: &Traffic) {
        let (title, text) = match traffic.orders.iter().all(|order| order.1 == "flush") {
            true => ("Flush", "Wait until the disks have made all of that durable."),
            false => {
                ("Bookkeeping", "Store checksums, marks or superblocks, outside the data area.")
            }
        };
        self.step(title, text.into(), traffic);
    }

    fn plan(&mut self, plan: &Plan) {
        self.due_sums.extend(plan.stripes.iter().flat_map(|stripe| self.stage.sums(stripe)));
        if plan.stripes.iter().all(|it| matches!(it.method, Method::Read | Method::DegradedRead)) {
            return;
        }
        let geometry = &self.board.geometry;
        self.costs = plan.stripes.iter().filter_map(|stripe| costs(geometry, stripe)).collect();
        let choices =
            plan.stripes.chunk_by(|first, second| first.method == second.method).map(|run| {
                let stripes = some(run.iter().map(|it| subject(geometry, &it.stripe)));
                format!("{stripes}: {}, where {}.", run[0].method.name(), reason(run[0].method))
            });
        let text = choices.collect::<Vec<_>>().join(" ");
        self.unplanned = false;
        self.say(if self.mode == Mode::Cache { "Destage" } else { "Plan" }, text);
    }

    /// The events that are no access to a member.
    fn outside(&mut self, event: &Event) {
        let (title, text) = match event {
            Event::AskedToRead(blocks) => {
                let names = some(blocks.clone().map(|block| self.board.name_of(block)));
                ("Request", format!("A client asks to read {names}."))
            }
            Event::AskedToWrite(blocks, values) => {
                self.hold(self.named(blocks, values, "*"));
                self.unplanned = true;
                if self.brief {
                    return;
                }
                ("Request", format!("A client asks to write {}.", valued(&self.at_hand)))
            }
            Event::Returned(blocks, values) => {
                let named = self.named(blocks, values, "");
                let wrong = blocks.clone().zip(values).map(|(at, value)| self.garbage(at, *value));
                let text = format!(
                    "The client gets {}.{}",
                    valued(&named),
                    wrong.flatten().collect::<String>()
                );
                self.hold(named);
                ("Reply", text)
            }
            Event::Acknowledged(blocks) => {
                let names = some(blocks.clone().map(|block| self.board.name_of(block)));
                let cache =
                    self.stage.gauge().map(|it| format!(" {}", water(&it))).unwrap_or_default();
                ("Reply", format!("The client hears that its write of {names} is done.{cache}"))
            }
            Event::Failed(slot) => {
                ("Failure", format!("Disk {slot} fails, and all that it held is gone."))
            }
            Event::Replaced(slot) => {
                ("Rebuild", format!("A blank disk takes the place of disk {slot}."))
            }
            Event::Rebuilt(slot) => {
                ("Rebuilt", format!("Disk {slot} is full again, and in service."))
            }
            Event::Rotted(spot, value) => {
                let (name, value) = (self.board.name_at(*spot), bits(*value));
                (
                    "Rot",
                    format!(
                        "A bit flips: {name} now holds {value}, and its disk reports no error."
                    ),
                )
            }
            Event::PowerOff => {
                self.hold(Vec::new());
                self.due_sums.clear();
                ("Power cut", "The power fails. The disks keep what they have been given, and memory is lost.".into())
            }
            Event::PowerOn if self.mode == Mode::Bare => {
                ("Power on", "The power is back. Nothing says that a write was under way.".into())
            }
            Event::PowerOn => ("Power on", "The power is back. The engine reads its logs.".into()),
            Event::Surveyed(_) => return self.survey(),
            Event::Said(text) => ("Outcome", text.clone()),
            _ => return,
        };
        self.say(title, text);
    }

    fn garbage(&self, block: u64, value: u8) -> Option<String> {
        let (name, right) = (self.board.name_of(block), bits(self.stage.instead_of(block, value)?));
        Some(format!(
            " {name} is garbage: it reads {} with no error, and should be {right}.",
            bits(value)
        ))
    }

    fn survey(&mut self) {
        let lost = self.stage.lost_blocks();
        let garbage = lost.iter().filter_map(|(&block, &value)| self.garbage(block, value?));
        let mut text: String = garbage.collect();
        let gone = lost.iter().filter(|(_, value)| value.is_none());
        let gone = some(gone.map(|(&block, _)| self.board.name_of(block)));
        if !gone.is_empty() {
            text += &format!(" A read of {gone} gives an error.");
        } else if text.is_empty() {
            text += " Every block reads as it should.";
        }
        let failed = disks(self.stage.slots(Condition::Failed).iter());
        self.hold(Vec::new());
        let text =
            format!("{} Brackets show what a client would read for {failed}.", text.trim_start());
        self.say("What is left", text);
    }

    fn total(&mut self, events: &[(Event, Moment)]) {
        let number = |is: fn(&Event) -> bool| events.iter().filter(|it| is(&it.0)).count();
        let requests = count(number(|it| matches!(it, Event::Acknowledged(_))), "small write");
        let reads = count(number(|it| matches!(it, Event::Read(..))), "read");
        let writes = count(number(|it| matches!(it, Event::Placed(_))), "write");
        let besides = if self.mode == Mode::Bare { "" } else { ", besides the appends to the log" };
        let mut text = format!("{requests} have cost {reads} and {writes} in place{besides}.");
        if events.iter().any(|it| matches!(&it.0, Event::Placed(blocks) if blocks.len() > 1)) {
            text += " Neighbours on one disk share a write.";
        }
        if let Some(Gauge { dirty: dirty @ 1.., .. }) = self.stage.gauge() {
            text += &format!(" The cache has yet to destage {}.", count(dirty as usize, "block"));
        }
        self.hold(Vec::new());
        self.say("In all", text);
    }
}

fn water(&Gauge { dirty, low, high, .. }: &Gauge) -> String {
    let pace = match dirty {
        _ if dirty >= high => "at the high-water mark, destaging runs flat out",
        _ if dirty > low => "above the low-water mark, one batch at a time is destaged",
        _ => "up to the low-water mark, blocks wait for their neighbours",
    };
    format!("The cache has {}: {pace}.", count(dirty as usize, "dirty block"))
}
