//! The write hole, by experiment: the real engine on disks in memory, whose power is cut at each
//! point of a write. A member is then lost, and the data around the write is read back.

use std::ops::Range;
use std::pin::pin;
use std::rc::Rc;

use anyhow::{Result, bail, ensure};
use futures_util::future::{Either, select};
use indicatif::ProgressBar;
use serde::Serialize;

use super::scenario::Scenario;
use super::story::{Section, Tone, count, exact, line};
use crate::array::{self, Array, CreateOptions, Settings};
use crate::base::position::round_out;
use crate::base::units::format_size;
use crate::base::{GIB, MIB, SECTOR};
use crate::cache::{CacheSettings, Volume};
use crate::lab::bare::{AnyArray, Bare};
use crate::lab::simulate::in_virtual_time;
use crate::member::Member;
use crate::member::sim::{Power, SimDisk};
use crate::raid::{Geometry, Slot};

const LONGEST_AREA: u64 = 4 * MIB;
const NEW_LETTER: u8 = b'Z';

#[derive(Clone, Debug, Default, Serialize)]
pub struct Findings {
    /// The writes and flushes that the members get when nothing goes wrong.
    operations: u64,
    trials: usize,
    corrupted: usize,
    first: Option<Corruption>,
}

/// Bytes that the write did not touch, and that changed all the same.
#[derive(Clone, Debug, Serialize)]
struct Corruption {
    after_operations: u64,
    lost: Slot,
    address: u64,
    bytes: u64,
    was: String,
    /// `None` for a read error.
    is: Option<String>,
}

#[derive(Clone)]
struct Experiment {
    geometry: Geometry,
    bare: bool,
    write: Range<u64>,
    /// The stripes of the write.
    area: Range<u64>,
}

impl Experiment {
    fn old_contents(&self, range: &Range<u64>) -> Vec<u8> {
        let letter = |address: u64| b'a' + (address / self.geometry.stripe_unit() % 26) as u8;
        range.clone().map(letter).collect()
    }

    async fn start(&self, members: Vec<Option<Rc<dyn Member>>>) -> Result<AnyArray> {
        if self.bare {
            return Ok(AnyArray::Bare(Bare::new(self.geometry, members)));
        }
        let array =
            Array::open(members.into_iter().flatten().collect(), Settings::default()).await?;
        Ok(AnyArray::Logged(Volume::new(array, CacheSettings::default())))
    }

    /// The disks as a cut leaves them, or `None` if the write needs no more operations than that.
    async fn cut(&self, operations: u64, lose_caches: bool) -> Result<Option<Vec<Rc<SimDisk>>>> {
        let (power, size) =
            (Power::new(operations), 256 * MIB + 2 * self.geometry.depth_below(self.area.end));
        let disk = |slot| SimDisk::new(&format!("disk{slot}"), size, &power);
        let disks: Vec<_> = self.geometry.slots().map(disk).collect();
        if !self.bare {
            let options = CreateOptions {
                log_size: Some(4 * MIB),
                ..CreateOptions::new("lesson", self.geometry)
            };
            array::create(disks.iter().map(SimDisk::open).collect(), Vec::new(), &options).await?;
        }
        let array = self.start(disks.iter().map(|disk| Some(disk.open())).collect()).await?;
        array.write_in_place(self.area.start, self.old_contents(&self.area).into()).await?;

        power.cut_after(operations);
        let new = vec![NEW_LETTER; (self.write.end - self.write.start) as usize];
        let (off, write) =
            (pin!(power.until_off()), pin!(array.write_in_place(self.write.start, new.into())));
        if let Either::Right((outcome, _)) = select(off, write).await {
            return Ok(outcome.map(|()| None)?);
        }
        if lose_caches {
            power.lose_caches();
        }
        power.restore();
        Ok(Some(disks))
    }

    /// Starts the array without one member, and looks at what the write should have left alone.
    async fn inspect(
        &self,
        disks: &[Rc<SimDisk>],
        lost: Slot,
        after_operations: u64,
    ) -> Result<Option<Corruption>> {
        let copy = |(slot, disk): (Slot, &Rc<SimDisk>)| {
            (slot != lost).then(|| disk.duplicate(&disk.info().path).open())
        };
        let array = self.start(self.geometry.slots().zip(disks).map(copy).collect()).await?;
        let sectors = round_out(&self.write, SECTOR as u64);
        let mut changed = Vec::new();
        for range in [self.area.start..sectors.start, sectors.end..self.area.end] {
            let found = array.read(&range).await.ok();
            let bytes = range.clone().zip(self.old_contents(&range)).enumerate();
            let bytes =
                bytes.map(|(at, (address, was))| (address, was, found.as_ref().map(|all| all[at])));
            changed.extend(bytes.filter(|&(_, was, is)| is != Some(was)));
        }
        let letters = |letter: u8| [letter; 4].escape_ascii().to_string();
        Ok(changed.first().map(|&(address, was, is)| Corruption {
            after_operations,
            lost,
            address,
            bytes: changed.len() as u64,
            was: letters(was),
            is: is.map(letters),
        }))
    }

    /// What the loss of each member comes to after one cut.
    fn trials(
        &self,
        operations: u64,
        lose_caches: bool,
    ) -> Result<Option<Vec<Option<Corruption>>>> {
        let this = self.clone();
        in_virtual_time(async move |_| {
            let Some(disks) = this.cut(operations, lose_caches).await? else { return Ok(None) };
            let mut outcomes = Vec::new();
            for lost in this.geometry.slots() {
                outcomes.push(this.inspect(&disks, lost, operations).await?);
            }
            Ok(Some(outcomes))
        })
    }
}

/// Runs the experiment on the request, as a write.
pub fn run(scenario: &Scenario, progress: &ProgressBar) -> Result<Findings> {
    let (geometry, bare) = (scenario.geometry, scenario.bare);
    let Some((_, write)) = scenario.request.clone() else {
        bail!("there is no write to cut short")
    };
    ensure!(geometry.tolerance() > 0, "{geometry} has no member to spare\n  help: use --level 5");
    let area = round_out(
        &write,
        if geometry.has_parity() { geometry.band() } else { geometry.stripe_unit() },
    );
    ensure!(
        area.end - area.start <= LONGEST_AREA && area.end <= GIB,
        "the write's stripes are too large or too far in to try every cut\n  help: keep them \
             within {} and below {}",
        format_size(LONGEST_AREA),
        format_size(GIB)
    );
    let (experiment, mut findings) =
        (Experiment { geometry, bare, write, area }, Findings::default());
    for lose_caches in [false, true] {
        findings.operations = 0;
        while let Some(outcomes) = experiment.trials(findings.operations, lose_caches)? {
            findings.operations += 1;
            findings.trials += outcomes.len();
            findings.corrupted += outcomes.iter().flatten().count();
            findings.first = findings.first.or(outcomes.into_iter().flatten().next());
            progress.update(|state| {
                state.set_len(state.len().unwrap_or(0).max(2 * findings.operations));
                state.set_pos(state.pos() + 1);
            });
        }
    }
    progress.finish_and_clear();
    Ok(findings)
}

pub fn section(scenario: &Scenario, findings: &Findings) -> Section {
    let Findings { operations, trials, corrupted, first } = findings;
    let plain = |label, text: String| line(Tone::Plain, label, text);
    let mut lines = vec![
        plain(
            "data",
            "D0 holds \"aaaa\", D1 \"bbbb\" and so on, and the write brings \"ZZZZ\"".into(),
        ),
        plain(
            "cuts",
            format!("before each of the {operations} writes and flushes that the members get"),
        ),
        plain("then", "unflushed writes are kept or lost, and each member in turn fails".into()),
    ];
    let Some(Corruption { after_operations, lost, address, bytes, was, is }) = first else {
        lines.push(line(Tone::Read, "result", format!("no other data changed in {trials} trials")));
        return Section { title: "Power cut: no write hole".into(), lines };
    };
    let outcome =
        is.as_ref().map_or("cannot be read".into(), |is| format!("reads \"{is}\", with no error"));
    let after = count(*after_operations as usize, "operation");
    let (bytes, unit) = (exact(*bytes), address / scenario.geometry.stripe_unit());
    lines.extend([
        line(
            Tone::Write,
            "result",
            format!("other data changed in {corrupted} of {trials} trials"),
        ),
        plain("first", format!("power cut after {after}, then slot {lost} failed")),
        plain("damage", format!("{bytes} of D{unit} held \"{was}\" and now {outcome}")),
    ]);
    Section { title: "Power cut: the write hole".into(), lines }
}
