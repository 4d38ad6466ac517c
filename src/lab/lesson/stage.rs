//! What the events so far have left on show, and its picture.

use std::collections::{BTreeMap, BTreeSet};
use std::ops::Range;

use super::board::{Board, Column, Occupant, Spot};
use super::script::Mode;
use super::tap::{Blocks, Event};
use crate::base::BLOCK;
use crate::lab::explain::formulas::{Equation, Values, column_of, recovered};
use crate::lab::explain::picture::{
    Cell, Condition, Disk, Gauge, Log, Picture, State, Tally, bits, sample,
};
use crate::raid::{Health, Method, Slot, SlotSet, StripePlan};

pub struct Stage {
    board: Board,
    mode: Mode,
    /// What the members hold. A failed one holds nothing, and a new one what it has been given.
    held: BTreeMap<Spot, u8>,
    conditions: Vec<Condition>,
    rotten: BTreeSet<Spot>,
    logs: Vec<Vec<u8>>,
    /// For each block, what it may rightly hold: the acknowledged value, then any sent since.
    versions: Vec<Vec<u8>>,
    /// The blocks of the request that is under way.
    asked: Range<u64>,
    may_be_dirty: bool,
    survey: Option<Vec<Option<u8>>>,
    gauge: Option<Gauge>,
    power_is_off: bool,
}

/// What goes on in one step.
#[derive(Default)]
pub struct Traffic {
    pub reads: Blocks,
    pub writes: Blocks,
    pub logged: Vec<(Slot, Vec<u8>)>,
    /// Members that get something other than blocks, and a word for it.
    pub orders: Vec<(Slot, &'static str)>,
}

/// One value as itself, and more by their number.
fn summary(values: &[u8]) -> Option<String> {
    match values {
        [] => None,
        [value] => Some(bits(*value)),
        _ => Some(format!("{} blocks", values.len())),
    }
}

impl Stage {
    pub fn new(board: Board, mode: Mode, peek: impl Fn(Spot) -> Option<u8>) -> Self {
        let members = board.geometry.members();
        let spots = board.geometry.slots().flat_map(|slot| board.spots_on(slot));
        Self {
            board,
            mode,
            held: spots.filter_map(|spot| Some((spot, peek(spot)?))).collect(),
            conditions: vec![Condition::Working; members],
            rotten: BTreeSet::new(),
            logs: vec![Vec::new(); members],
            versions: (0..board.blocks).map(|block| vec![sample(block)]).collect(),
            asked: 0..0,
            may_be_dirty: false,
            survey: None,
            gauge: None,
            power_is_off: false,
        }
    }

    pub fn apply(&mut self, event: &Event) {
        match event {
            Event::Placed(blocks) => {
                self.held.extend(blocks.iter().copied());
                self.rotten.retain(|spot| blocks.iter().all(|block| block.0 != *spot));
            }
            Event::Logged(slot, values) => self.logs[slot.index()].extend(values),
            Event::AskedToRead(blocks) => self.asked = blocks.clone(),
            Event::AskedToWrite(blocks, values) => {
                self.asked = blocks.clone();
                blocks
                    .clone()
                    .zip(values)
                    .for_each(|(at, new)| self.versions[at as usize].push(*new));
            }
            Event::Acknowledged(blocks) => {
                blocks.clone().for_each(|at| self.versions[at as usize] = vec![self.latest(at)]);
                (self.asked, self.may_be_dirty) = (0..0, self.mode != Mode::Bare);
            }
            Event::Returned(..) | Event::Said(_) => self.asked = 0..0,
            Event::Cache(gauge) => self.gauge = Some(*gauge),
            Event::Failed(slot) => self.lose(*slot),
            Event::Replaced(slot) => self.conditions[slot.index()] = Condition::New,
            Event::Rebuilt(slot) => self.conditions[slot.index()] = Condition::Working,
            Event::Rotted(spot, value) => {
                self.held.insert(*spot, *value);
                // The same bit flips each time.
                if !self.rotten.remove(spot) {
                    self.rotten.insert(*spot);
                }
            }
            Event::PowerOff => {
                (self.power_is_off, self.survey, self.asked) = (true, None, 0..0);
                self.empty_cache();
                self.slots(Condition::New).iter().for_each(|slot| self.lose(slot));
            }
            Event::PowerOn => self.power_is_off = false,
            Event::Stopped => {
                self.empty_cache();
                self.logs.iter_mut().for_each(Vec::clear);
            }
            Event::Surveyed(values) => self.survey = Some(values.clone()),
            Event::Read(..) | Event::Noted(_) | Event::Flushed(_) | Event::Planned(_) => {}
        }
    }

    fn lose(&mut self, slot: Slot) {
        self.conditions[slot.index()] = Condition::Failed;
        self.held.retain(|spot, _| spot.0 != slot);
        self.rotten.retain(|spot| spot.0 != slot);
        self.logs[slot.index()].clear();
        self.survey = None;
    }

    fn empty_cache(&mut self) {
        self.may_be_dirty = false;
        self.gauge.iter_mut().for_each(|gauge| gauge.dirty = 0);
    }

    pub fn slots(&self, condition: Condition) -> SlotSet {
        let slots = self.board.geometry.slots();
        slots.filter(|slot| self.conditions[slot.index()] == condition).collect()
    }

    pub fn power_is_off(&self) -> bool {
        self.power_is_off
    }

    pub fn gauge(&self) -> Option<Gauge> {
        self.gauge
    }

    pub fn held(&self, spot: Spot) -> Option<u8> {
        self.held.get(&spot).copied()
    }

    /// Whether the array can tell that a spot is rotten, which takes checksums.
    pub fn fails_checksum(&self, spot: Spot) -> bool {
        self.mode != Mode::Bare && self.rotten.contains(&spot)
    }

    fn latest(&self, block: u64) -> u8 {
        self.versions[block as usize].last().copied().unwrap_or_default()
    }

    /// What a block should hold, if `value` is not that.
    pub fn instead_of(&self, block: u64, value: u8) -> Option<u8> {
        let versions = &self.versions[block as usize];
        (!versions.contains(&value)).then(|| versions[0])
    }

    /// The blocks on failed members, each with what a client would read. `None` is an error.
    pub fn lost_blocks(&self) -> BTreeMap<u64, Option<u8>> {
        let spots = self.slots(Condition::Failed).iter().flat_map(|slot| self.board.spots_on(slot));
        let blocks = spots.filter_map(|spot| self.board.at(spot).block);
        blocks.filter_map(|block| Some((block, self.survey.as_ref()?[block as usize]))).collect()
    }

    /// A column's values, with the data that cannot be used computed from the rest.
    fn solve(&self, column: &Column) -> Option<(Health, Vec<u8>)> {
        let is_useless = |spot: &&Spot| self.held(**spot).is_none() || self.fails_checksum(**spot);
        let health =
            Health::without(column.spots.iter().filter(is_useless).map(|it| it.0).collect());
        let values: Vec<u8> = column.spots.iter().map(|&at| self.held(at).unwrap_or(0)).collect();
        Some((health, recovered(&column.stripe, &health, &values)?))
    }

    /// The sums of a plan, column by column. The engine leaves its plan where it finds rot.
    pub fn sums(&self, plan: &StripePlan) -> Vec<Vec<(String, Tally)>> {
        let sums = |within: u64| {
            let column = self.board.column(&plan.stripe, within);
            let is_sound = !column.spots.iter().any(|&spot| self.fails_checksum(spot));
            let (health, old) = self.solve(&column).filter(|_| is_sound)?;
            let new = column.blocks.iter().enumerate().map(|(role, &block)| {
                let (place, latest) = (plan.stripe.places[role].plus(within), self.latest(block));
                let mut writes = plan.writes.iter().filter(|at| at.slot == place.slot);
                let changes = match health.can_read(place.slot) {
                    true => writes.any(|at| (at.offset..at.end()).contains(&place.offset)),
                    // A plan has no access for new data on a failed member.
                    false if plan.method == Method::ReadModifyWrite => false,
                    false if self.mode == Mode::Bare => self.asked.contains(&block),
                    false => latest != old[role],
                };
                changes.then_some(latest)
            });
            let values = Values { new: new.collect(), old };
            let changes: Vec<bool> = values.new.iter().map(Option::is_some).collect();
            Some(worked(Equation::of_plan(plan, &health, &changes), &column, &values))
        };
        let columns = plan.columns.runs().iter().flat_map(|run| run.clone().step_by(BLOCK));
        let columns = columns.filter(|_| plan.stripe.has_parity());
        columns.filter_map(sums).filter(|sums| !sums.is_empty()).collect()
    }

    /// The sums that give a blank or rotten spot the value that is being written there.
    pub fn sums_to_mend(&self, (spot, value): (Spot, u8)) -> Vec<(String, Tally)> {
        let Occupant { column, role, .. } = self.board.at(spot);
        let (stripe, is_mended) =
            (&column.stripe, self.held(spot).is_none() || self.fails_checksum(spot));
        let solved = (is_mended && stripe.has_parity()).then(|| self.solve(&column)).flatten();
        let gives_value =
            |old: &[u8]| column_of(stripe, &old[..stripe.data_units()])[role] == value;
        let Some((health, old)) = solved.filter(|(_, old)| gives_value(old)) else {
            return Vec::new();
        };
        let mut equations = Equation::for_lost_data(stripe, &health);
        equations
            .extend((role >= stripe.data_units()).then(|| Equation::afresh(stripe, role, &[])));
        worked(equations, &column, &Values { old, new: Vec::new() })
    }

    fn is_stale(&self, Occupant { column, role, .. }: &Occupant) -> bool {
        let sound = |spot: &Spot| self.held(*spot).filter(|_| !self.rotten.contains(spot));
        let data: Option<Vec<u8>> = column.spots[..column.blocks.len()].iter().map(sound).collect();
        data.is_some_and(|data| {
            Some(column_of(&column.stripe, &data)[*role]) != sound(&column.spots[*role])
        })
    }

    fn look(&self, spot: Spot, occupant: &Occupant) -> (String, Option<State>) {
        let is_wrong =
            |value: u8| occupant.block.and_then(|it| self.instead_of(it, value)).is_some();
        let asked = occupant.block.filter(|it| self.asked.contains(it)).map(|_| State::Asked);
        let Some(value) = self.held(spot) else {
            let survey = occupant.block.zip(self.survey.as_ref()).map(|(at, all)| all[at as usize]);
            return match survey {
                _ if self.conditions[spot.0.index()] == Condition::New => (String::new(), None),
                Some(Some(value)) if is_wrong(value) && !self.may_be_dirty => {
                    (format!("({})", bits(value)), Some(State::Wrong))
                }
                Some(Some(value)) => (format!("({})", bits(value)), Some(State::Lost)),
                Some(None) => ("error".into(), Some(State::Lost)),
                None => ("?".into(), Some(State::Lost)),
            };
        };
        match occupant.block {
            _ if self.rotten.contains(&spot) => (bits(value), Some(State::Rotten)),
            Some(block) if is_wrong(value) && self.may_be_dirty => {
                (format!("{}→{}", bits(value), bits(self.latest(block))), Some(State::Dirty))
            }
            // Until recovery has run, the log may hold what this spot lacks.
            Some(_) if is_wrong(value) && self.mode != Mode::Bare => {
                (bits(value), Some(State::Stale))
            }
            Some(_) if is_wrong(value) => (bits(value), Some(State::Wrong)),
            Some(_) => (bits(value), asked),
            None => (bits(value), self.is_stale(occupant).then_some(State::Stale)),
        }
    }

    fn disk(&self, slot: Slot, traffic: &Traffic) -> Disk {
        let cell = |spot: Spot| {
            let occupant = self.board.at(spot);
            let among = |blocks: &Blocks| blocks.iter().any(|block| block.0 == spot);
            let (read, written) = (among(&traffic.reads), among(&traffic.writes));
            let (value, state) = self.look(spot, &occupant);
            let state = state.filter(|state| *state != State::Asked || !(read || written));
            let Occupant { mut column, role, content, block } = occupant;
            Some(Cell {
                name: column.names.swap_remove(role),
                content,
                value,
                state,
                read,
                written,
                block,
            })
        };
        let carried = |blocks: &Blocks| {
            summary(&blocks.iter().filter(|it| it.0.0 == slot).map(|it| it.1).collect::<Vec<_>>())
        };
        let logged: Vec<&[u8]> =
            traffic.logged.iter().filter(|it| it.0 == slot).map(|it| &it.1[..]).collect();
        let to_log =
            (!logged.is_empty()).then(|| summary(&logged.concat()).unwrap_or("record".into()));
        let order = traffic.orders.iter().filter(|it| it.0 == slot).map(|it| it.1).max();
        let contents = summary(&self.logs[slot.index()]).unwrap_or_default();
        Disk {
            slot,
            condition: self.conditions[slot.index()],
            cells: self.board.spots_on(slot).map(cell).collect(),
            log: (self.mode != Mode::Bare).then_some(Log { contents, written: to_log.is_some() }),
            read: carried(&traffic.reads),
            write: carried(&traffic.writes).or(to_log).or(order.map(String::from)),
        }
    }

    pub fn picture(&self, traffic: &Traffic, tallies: Vec<Tally>) -> Picture {
        Picture {
            disks: self.board.geometry.slots().map(|slot| self.disk(slot, traffic)).collect(),
            tallies,
            room: room(&self.board),
            power_is_off: self.power_is_off,
            gauge: self.gauge,
            ..Picture::default()
        }
    }
}

/// The lines in the controller's box, which is enough for a sum over a whole column.
pub fn room(board: &Board) -> usize {
    (board.geometry.data_units() + 1).max(4)
}

fn worked(equations: Vec<Equation>, column: &Column, values: &Values) -> Vec<(String, Tally)> {
    let work = |it: &Equation| (it.text(&column.names), it.tally(&column.names, values));
    equations.iter().map(work).collect()
}
