//! Carries out moves with the real code: bare RAID, or the server's engine, on simulated members.

use std::ops::Range;
use std::rc::Rc;
use std::slice::from_ref;
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, Result, bail, ensure};
use tokio::time::{sleep, timeout};

use super::board::{Board, Spot, addresses};
use super::script::{Action, Mode, Moment, Move};
use super::tap::{Areas, Event, Recorder};
use crate::array::{self, Added, Array, CreateOptions, ScrubOptions, Settings};
use crate::base::complaint::Complaint;
use crate::base::{BLOCK, BLOCK64, MIB};
use crate::cache::{CacheSettings, Volume};
use crate::format::HEAD;
use crate::lab::bare::{AnyArray, Bare};
use crate::lab::explain::picture::{Gauge, sample, successor};
use crate::lab::explain::story::count;
use crate::member::Member;
use crate::member::sim::{Power, SimDisk};
use crate::raid::{Health, Load, Slot, SlotSet, plan_read, plan_write};

const MEMBER_SIZE: u64 = 16 * MIB;
const LOG_SIZE: u64 = 4 * MIB;
/// In virtual time. No move comes near it.
const LONGEST_MOVE: Duration = Duration::from_secs(60);
const LONGEST_BURST: u64 = 32;
/// The bit that rot flips.
const ROT: u8 = 0b0100;

pub struct Rig {
    board: Board,
    mode: Mode,
    power: Rc<Power>,
    recorder: Rc<Recorder>,
    /// By slot, unless it has failed.
    disks: Vec<Option<Rc<SimDisk>>>,
    running: Option<Rc<AnyArray>>,
    /// For each block, the last value that a client gave it.
    latest: Vec<u8>,
}

fn spread(values: &[u8]) -> bytes::Bytes {
    values.iter().map(|&value| [value; BLOCK]).collect::<Vec<_>>().concat().into()
}

impl Rig {
    /// Makes the array, and fills it with samples.
    pub async fn new(board: Board, mode: Mode) -> Result<Self> {
        let (power, geometry) = (Power::new(0), board.geometry);
        let disks: Vec<_> = geometry.slots().map(|slot| blank(slot, &power)).collect();
        let (mut log, mut start) = (0..0, 0);
        if mode != Mode::Bare {
            let options = CreateOptions {
                size: Some(board.blocks * BLOCK64),
                log_size: Some(LOG_SIZE),
                ..CreateOptions::new("lesson", geometry)
            };
            let members = disks.iter().map(SimDisk::open).collect();
            start = array::create(members, Vec::new(), &options).await?.data_offset;
            log = HEAD..HEAD + LOG_SIZE;
        }
        let recorder =
            Recorder::new(&power, Areas { log, data: start..start + board.rows * BLOCK64 });
        let (disks, latest) =
            (disks.into_iter().map(Some).collect(), (0..board.blocks).map(sample).collect());
        let rig = Self { board, mode, power, recorder, disks, running: None, latest };
        let array = rig.open(|_, disk| disk.open()).await?;
        array.write(0, spread(&rig.latest)).await?;
        array.close().await?;
        Ok(rig)
    }

    /// What a member holds at a spot, unless it has failed.
    pub fn peek(&self, (slot, row): Spot) -> Option<u8> {
        Some(self.disks[slot.index()].as_ref()?.peek(self.recorder.offset_of(row), 1)[0])
    }

    /// Makes a move, and returns all that happened. With `survey`, that ends with what is left of
    /// the data on failed members.
    pub async fn make(
        &mut self,
        Move { action, cut }: &Move,
        survey: bool,
    ) -> Vec<(Event, Moment)> {
        let (power, recorder) = (self.power.clone(), self.recorder.clone());
        recorder.begin(*cut);
        let is_by_hand = matches!(action, Action::Look | Action::Fail(_) | Action::Rot { .. });
        if power.is_off() && !is_by_hand {
            power.restore();
            recorder.record(Event::PowerOn);
        }
        let was_on = !power.is_off();
        let outcome = tokio::select! {
            biased;
            () = power.until_off(), if was_on => Ok(()),
            outcome = timeout(LONGEST_MOVE, self.act(action)) => outcome.unwrap_or_else(|late| Err(late.into())),
        };
        if let Err(error) = outcome {
            recorder
                .record(Event::Said(format!("It cannot be done: {}.", Complaint::of(error).what)));
        }
        if was_on && cut.is_some() {
            recorder.cut_power();
            recorder.record(Event::PowerOff);
            self.running = None;
        } else if was_on && self.mode != Mode::Cache {
            recorder.quietly(self.stop()).await;
        }
        if survey && !power.is_off() && !self.failed().is_empty() {
            recorder.record(Event::Surveyed(self.survey().await));
        }
        recorder.take()
    }

    async fn act(&mut self, action: &Action) -> Result<()> {
        match action {
            Action::Look => Ok(()),
            Action::PowerOn => self.array().await.map(drop),
            Action::Read(blocks) => self.read(blocks).await,
            Action::Write(blocks) => self.write_all([blocks.clone()]).await,
            Action::Burst => self.write_all(self.burst().into_iter().map(|at| at..at + 1)).await,
            Action::Drain => self.drain().await,
            Action::Fail(slot) => {
                self.stop().await;
                self.disks[usize::from(*slot)].take().context("that disk has failed already")?;
                self.recorder.record(Event::Failed(Slot(*slot)));
                Ok(())
            }
            Action::Rot { slot, row } => self.rot((Slot(*slot), *row)).await,
            Action::Rebuild => self.rebuild().await,
            Action::Scrub => self.scrub().await,
        }
    }

    fn failed(&self) -> SlotSet {
        self.board.geometry.slots().filter(|slot| self.disks[slot.index()].is_none()).collect()
    }

    /// A cache that goes by its marks alone. Where it is shown, they are the default shares of the
    /// board, since even the smallest cache would hold all of that many times over.
    fn cached(&self, array: Rc<Array>) -> Rc<Volume> {
        let (size, max_age) = (CacheSettings::SMALLEST, Duration::from_secs(86_400));
        let settings =
            CacheSettings { size, max_age, read_ahead: false, ..CacheSettings::default() };
        let volume = Volume::new(array, settings);
        if self.mode == Mode::Cache {
            let capacity = (volume.status().cache.capacity_bytes / BLOCK64) as f64;
            let blocks = self.board.blocks.min(LONGEST_BURST) as f64;
            let [low_water, high_water] = [settings.low_water, settings.high_water]
                .map(|share| ((share * blocks).round() + 0.5) / capacity);
            volume.reconfigure(CacheSettings { low_water, high_water, ..settings });
        }
        volume
    }

    async fn open(&self, open: impl Fn(Slot, &Rc<SimDisk>) -> Rc<dyn Member>) -> Result<AnyArray> {
        let slots = self.board.geometry.slots().zip(&self.disks);
        let members: Vec<_> = slots.map(|(slot, disk)| Some(open(slot, disk.as_ref()?))).collect();
        if self.mode == Mode::Bare {
            return Ok(AnyArray::Bare(Bare::new(self.board.geometry, members)));
        }
        ensure!(self.board.geometry.survives(self.failed()), "too many disks have failed");
        let array =
            Array::open(members.into_iter().flatten().collect(), Settings::default()).await?;
        Ok(AnyArray::Logged(self.cached(array)))
    }

    /// The array, which is started if need be. Only a start after a power cut is shown.
    async fn array(&mut self) -> Result<Rc<AnyArray>> {
        if let Some(array) = &self.running {
            return Ok(array.clone());
        }
        let start = self.open(|slot, disk| self.recorder.tap(slot, disk));
        let array = match self.recorder.has_just_powered_on() {
            true => start.await,
            false => self.recorder.quietly(start).await,
        }?;
        if let AnyArray::Logged(volume) = &array {
            self.recorder.follow(volume.array().plans());
            if let Some(found) = volume.status().array.recovery {
                let batches = count(found.repeated_batches as usize, "logged update");
                let blocks = count((found.replayed_bytes / BLOCK64) as usize, "logged block");
                self.recorder.record(Event::Stopped);
                self.recorder.record(Event::Said(format!(
                    "Recovery is over. It repeated {batches} of data and parity, and destaged {blocks}."
                )));
            }
        }
        let array = self.running.insert(Rc::new(array)).clone();
        self.gauge();
        Ok(array)
    }

    async fn stop(&mut self) {
        let Some(array) = self.running.take() else { return };
        if let Err(error) = array.close().await {
            self.recorder.record(Event::Said(format!("The array did not stop cleanly: {error}.")));
        }
        self.recorder.record(Event::Stopped);
    }

    /// Records how full the cache is, where that is shown, and says if it is above its low mark.
    fn gauge(&self) -> bool {
        let (Some(AnyArray::Logged(volume)), Mode::Cache) = (self.running.as_deref(), self.mode)
        else {
            return false;
        };
        let cache = volume.status().cache;
        let [dirty, low, high] = [cache.dirty_bytes, cache.low_water_bytes, cache.high_water_bytes]
            .map(|it| it / BLOCK64);
        let most = self.board.blocks.min(LONGEST_BURST);
        self.recorder.record(Event::Cache(Gauge { dirty, low, high, most }));
        dirty > low
    }

    /// Gives a fresh cache something to show before the first request.
    pub async fn warm_up(&mut self) -> Result<()> {
        if self.mode == Mode::Cache {
            self.array().await?;
        }
        Ok(())
    }

    async fn read(&mut self, blocks: &Range<u64>) -> Result<()> {
        let (array, range) = (self.array().await?, addresses(blocks));
        self.recorder.record(Event::AskedToRead(blocks.clone()));
        let values = array.read(&range).await?.into_iter().step_by(BLOCK).collect();
        // The engine announces its plans, and bare RAID makes the same call.
        if self.mode == Mode::Bare {
            let (health, idle) = (Health::without(self.failed()), |_| Load::default());
            let plan = plan_read(&self.board.geometry, &health, from_ref(&range), &idle)?;
            self.recorder.record(Event::Planned(Arc::new(plan)));
        }
        self.recorder.record(Event::Returned(blocks.clone(), values));
        Ok(())
    }

    /// The first blocks, once each, shuffled but not far: neighbours come close together in time.
    fn burst(&self) -> Vec<u64> {
        let (mut rng, reach) =
            (fastrand::Rng::with_seed(1), self.board.geometry.data_units() as u64);
        let mut blocks: Vec<u64> = (0..self.board.blocks.min(LONGEST_BURST)).collect();
        blocks.sort_by_cached_key(|block| block + rng.u64(0..2 * reach));
        blocks
    }

    async fn write_all(&mut self, requests: impl IntoIterator<Item = Range<u64>>) -> Result<()> {
        let array = self.array().await?;
        for blocks in requests {
            let range = addresses(&blocks);
            let health = Health::without(self.failed());
            let plan = plan_write(&self.board.geometry, &health, from_ref(&range), None)?;
            let values = &mut self.latest[blocks.start as usize..blocks.end as usize];
            values.iter_mut().for_each(|value| *value = successor(*value));
            self.recorder.record(Event::AskedToWrite(blocks.clone(), values.to_vec()));
            if self.mode == Mode::Bare {
                self.recorder.record(Event::Planned(Arc::new(plan)));
            }
            array.write(range.start, spread(values)).await?;
            self.gauge();
            self.recorder.record(Event::Acknowledged(blocks));
        }
        match (&*array, self.mode) {
            (AnyArray::Logged(volume), Mode::Log) => volume.drain().await?,
            (_, Mode::Cache) => {
                while self.gauge() {
                    sleep(Duration::from_millis(5)).await;
                }
                // A batch may still be under way.
                sleep(Duration::from_millis(100)).await;
                self.gauge();
            }
            _ => {}
        }
        Ok(())
    }

    async fn drain(&mut self) -> Result<()> {
        let array = self.array().await?;
        let AnyArray::Logged(volume) = &*array else { bail!("bare RAID has no cache") };
        volume.drain().await?;
        self.gauge();
        self.recorder.record(Event::Stopped);
        self.recorder.record(Event::Said("Every block is in place, and the log is empty.".into()));
        Ok(())
    }

    async fn rot(&mut self, spot: Spot) -> Result<()> {
        self.stop().await;
        let value = self.peek(spot).context("that disk has failed")? ^ ROT;
        if let Some(disk) = &self.disks[spot.0.index()] {
            disk.poke(self.recorder.offset_of(spot.1), &[value; BLOCK]);
        }
        self.recorder.record(Event::Rotted(spot, value));
        Ok(())
    }

    async fn scrub(&mut self) -> Result<()> {
        let array = self.array().await?;
        let AnyArray::Logged(volume) = &*array else {
            bail!("bare RAID has no checksums to say which block is wrong")
        };
        let job = volume.array().scrub(ScrubOptions::default()).await?;
        let outcome = volume.array().wait_job(job).await;
        let (repaired, lost) = (count(outcome.repaired as usize, "block"), outcome.unrecoverable);
        let said = format!("The scrub is over: {repaired} repaired, and {lost} beyond repair.");
        self.recorder.record(Event::Said(said));
        Ok(())
    }

    async fn rebuild(&mut self) -> Result<()> {
        ensure!(!self.failed().is_empty(), "no disk has failed");
        ensure!(self.board.geometry.survives(self.failed()), "too many disks have failed");
        for slot in self.failed().iter() {
            let (array, disk) = (self.array().await?, blank(slot, &self.power));
            let member = self.recorder.tap(slot, &disk);
            self.recorder.record(Event::Replaced(slot));
            match &*array {
                AnyArray::Bare(_) => self.rebuild_bare(&array, slot, member).await?,
                AnyArray::Logged(volume) => {
                    let added = volume.array().add(member, false).await?;
                    ensure!(added == Added::Rebuilding(slot), "the new disk got another slot");
                    let error = volume.array().wait_jobs().await.and_then(|outcome| outcome.error);
                    if let Some(error) = error {
                        self.recorder.record(Event::Said(format!("The rebuild reports: {error}.")));
                    }
                }
            }
            self.disks[slot.index()] = Some(disk);
            self.running.take_if(|_| self.mode == Mode::Bare);
            self.recorder.record(Event::Rebuilt(slot));
        }
        Ok(())
    }

    /// Bare RAID has no rebuild of its own. Each stripe is read without the member, and written to
    /// an array in which all other members are scratch.
    async fn rebuild_bare(&self, array: &AnyArray, slot: Slot, new: Rc<dyn Member>) -> Result<()> {
        let geometry = self.board.geometry;
        let member =
            |at| Some(if at == slot { new.clone() } else { blank(at, &self.power).open() });
        let target = Bare::new(geometry, geometry.slots().map(member).collect());
        for spot in self.board.spots_on(slot).step_by(geometry.stripe_unit() as usize / BLOCK) {
            let stripe = self.board.at(spot).column.stripe;
            let start = stripe.addresses.iter().copied().min().unwrap_or(0);
            let data =
                array.read(&(start..start + stripe.length * stripe.data_units() as u64)).await?;
            target.write(start, data.into()).await?;
        }
        Ok(())
    }

    /// Reads each block from copies of the members, so that nothing is cached or healed by it.
    async fn survey(&self) -> Vec<Option<u8>> {
        let mut values = vec![None; self.board.blocks as usize];
        let Ok(array) = self.open(|_, disk| disk.duplicate(&disk.info().path).open()).await else {
            return values;
        };
        for (block, value) in (0..).zip(&mut values) {
            *value = array.read(&addresses(&(block..block + 1))).await.ok().map(|data| data[0]);
        }
        // The copies are thrown away however this ends.
        let _ = array.close().await;
        values
    }
}

fn blank(slot: Slot, power: &Rc<Power>) -> Rc<SimDisk> {
    SimDisk::new(&format!("disk{slot}"), MEMBER_SIZE, power)
}
