//! The crash simulator: clients, an operator and failing disks, cut short at any I/O.
//!
//! `CRASHES=100000` sets how many crashes to run, and `SEED=n` replays one trial.

use std::cell::{Cell, RefCell};
use std::ops::Range;
use std::rc::Rc;
use std::time::Duration;

use fastrand::Rng;
use futures_util::future::join_all;
use stripewise::array::{
    Array, CreateOptions, MemberState, ReplaceOptions, ReshapeRequest, ScrubOptions, Settings,
};
use stripewise::base::{BLOCK, BLOCK64, KIB, MIB, SECTOR};
use stripewise::cache::{CacheMode, CacheSettings, LargeWrites, SyncMode, Volume, ZeroOptions};
use stripewise::format::HEAD;
use stripewise::member::sim::{Faults, SimDisk};

use crate::history::{Crash, History};
use crate::rig::{Rig, boot, noise, random_geometry, read, sleep_ms};

const BOOTS: usize = 8;
const SECTORS_PER_BLOCK: usize = BLOCK / SECTOR;

struct Trial {
    rig: Rig,
    rng: RefCell<Rng>,
    history: RefCell<History>,
    checksums: bool,
    /// Where most requests go: it straddles two regions.
    hot: Range<usize>,
    in_flight: RefCell<Vec<Range<usize>>>,
    /// Disks that are not given to the server, by index.
    lost: RefCell<Vec<usize>>,
    /// The one disk that may return wrong data, until a scrub has cleaned it.
    rotten: RefCell<Option<Rc<SimDisk>>>,
    /// How many more members may go, as far as is known to be on disk.
    spare_losses: Cell<usize>,
    /// A device has dropped out during this boot.
    dropout: Cell<bool>,
    journals: usize,
    broken_journal: RefCell<Option<Rc<SimDisk>>>,
    /// Blocks that the exception has cost, and that were then rewritten.
    excepted: Cell<u64>,
}

impl Trial {
    fn new(seed: u64) -> Self {
        let mut rng = Rng::with_seed(seed);
        let (geometry, size) = (random_geometry(&mut rng), 4 * MIB + 4 * KIB * rng.u64(..1100));
        let options = CreateOptions {
            checksums: rng.u8(..6) > 0,
            size: Some(size),
            ..CreateOptions::new("trial", geometry)
        };
        let journals = rng.choice([0, 0, 0, 0, 1, 2]).unwrap();
        let rig = Rig::with(seed, 20 * MIB, journals, &options);
        rig.power.set_jitter(true);
        let (in_flight, lost, rotten, spare_losses, dropout) = Default::default();
        let (history, hot) = (RefCell::new(History::new(size as usize / SECTOR)), 6144..8192);
        Self {
            rig,
            rng: RefCell::new(rng),
            history,
            checksums: options.checksums,
            hot,
            in_flight,
            lost,
            rotten,
            spare_losses,
            dropout,
            journals,
            broken_journal: RefCell::default(),
            excepted: Cell::new(0),
        }
    }

    fn below(&self, limit: usize) -> usize {
        self.rng.borrow_mut().usize(..limit)
    }

    fn pick<T: Clone>(&self, options: &[T]) -> T {
        options[self.below(options.len())].clone()
    }

    fn cache_settings(&self) -> CacheSettings {
        CacheSettings {
            size: self.pick(&[2 * MIB, 2 * MIB, 8 * MIB]),
            low_water: self.pick(&[0.0, 0.1, 0.4]),
            max_age: Duration::from_millis(self.pick(&[20, 30_000])),
            mode: if self.below(10) == 0 { CacheMode::WriteThrough } else { CacheMode::WriteBack },
            sync: if self.below(15) == 0 { SyncMode::Always } else { SyncMode::Flush },
            // Rot under a torn direct write is two faults in one column.
            large_writes: if self.below(3) == 0 || self.rotten.borrow().is_some() {
                LargeWrites::Logged
            } else {
                LargeWrites::Direct
            },
            ..CacheSettings::default()
        }
    }

    /// Runs the trial, and returns how many crashes it had.
    fn run(&self) -> usize {
        let (mut crash, mut crashes, mut verified) = (Crash::default(), 0, 0);
        while verified < BOOTS {
            let cache = self.cache_settings();
            let served = boot(self.life(cache, crash, verified + 1 == BOOTS));
            if served {
                (crash, verified) = (Crash::default(), verified + 1);
            }
            if self.rig.power.is_off() {
                crashes += 1;
                if self.below(10) < 7 {
                    self.rig.power.lose_caches();
                    crash.power_cut = true;
                }
                if let Some(journal) = self.broken_journal.take() {
                    *journal.faults() = Faults::default();
                    // It may have dropped what was not flushed.
                    crash.power_cut = true;
                }
                crash.spoils_direct_writes |= self.dropout.take() | self.lose_members();
            }
            self.rig.power.restore();
            self.in_flight.take();
        }
        crashes
    }

    /// Takes members away, or brings one back. Says whether any went.
    fn lose_members(&self) -> bool {
        let mut lost = self.lost.borrow_mut();
        if !lost.is_empty() && self.below(3) == 0 {
            *self.rig.disk(lost.remove(0)).faults() = Faults::default();
        }
        let count = if self.below(3) == 0 { self.losses_allowed() } else { 0 };
        let members = self.rig.geometry.members();
        for _ in 0..count {
            let disk = self.below(self.rig.disks.borrow().len());
            // The last journal is not covered by the level.
            if !(members..members + self.journals.min(1)).contains(&disk) {
                lost.push(disk);
                self.spare_losses.set(self.spare_losses.get() - 1);
            }
        }
        count > 0
    }

    fn losses_allowed(&self) -> usize {
        self.spare_losses.get().saturating_sub(usize::from(self.rotten.borrow().is_some()))
    }

    /// One boot. Says whether it got as far as checking every sector.
    async fn life(&self, cache: CacheSettings, crash: Crash, last: bool) -> bool {
        let power = &self.rig.power;
        if self.below(4) == 0 {
            power.cut_after(self.below(250) as u64);
        }
        let settings = Settings {
            table_cache: self.pick(&[BLOCK64, MIB]),
            job_rate: self.pick(&[None, Some(4 * MIB)]),
            ..Settings::default()
        };
        let mut devices = self.rig.without(&self.lost.borrow());
        self.rng.borrow_mut().shuffle(&mut devices);
        let volume = tokio::select! {
            biased;
            () = power.until_off() => return false,
            array = Array::open(devices, settings) => Volume::new(array.expect("the array starts unforced"), cache),
        };
        power.cut_after(u64::MAX);
        self.spare_losses.set(volume.array().status().tolerance);
        self.verify(&volume, crash).await;
        if last {
            self.finish(&volume).await;
            return true;
        }
        power.cut_after(self.below(self.pick(&[40, 400, 400, 1500, 4000])) as u64);
        let clients = join_all((0..self.pick(&[1, 3, 3, 6])).map(|_| self.client(&volume)));
        tokio::select! {
            biased;
            () = power.until_off() => {}
            _ = futures_util::future::join(clients, self.operator(&volume, cache)) => unreachable!("clients never stop"),
        }
        self.spare_losses.set(self.spare_losses.get().min(volume.array().status().tolerance));
        true
    }

    async fn verify(&self, volume: &Rc<Volume>, crash: Crash) {
        let sectors = self.history.borrow().len();
        let whole = read(volume, 0, (sectors * SECTOR) as u64).await;
        for first in (0..sectors).step_by(SECTORS_PER_BLOCK) {
            let (block, offset) = (first..first + SECTORS_PER_BLOCK, (first * SECTOR) as u64);
            let data = match &whole {
                Ok(whole) => Ok(whole.slice(first * SECTOR..block.end * SECTOR)),
                Err(_) => read(volume, offset, BLOCK64).await,
            };
            let identify = |data: bytes::Bytes| {
                let history = self.history.borrow();
                block
                    .clone()
                    .zip(data.chunks(SECTOR))
                    .map(|(at, data)| history.identify(at, data, crash))
                    .collect::<Result<Vec<_>, _>>()
            };
            let unspecified =
                || block.clone().all(|sector| self.history.borrow().is_unspecified(sector, crash));
            match data.map(identify) {
                Ok(Ok(versions)) => block
                    .zip(versions)
                    .for_each(|(sector, version)| self.history.borrow_mut().pin(sector, version)),
                // With checksums even the exception gives an error, never wrong data.
                Ok(Err(wrong)) if self.checksums || !unspecified() => {
                    panic!("{wrong}, after {crash:?}")
                }
                Err(error) if !unspecified() => {
                    panic!("the block at {offset}: {error}, after {crash:?}")
                }
                _ => {
                    self.excepted.set(self.excepted.get() + 1);
                    let data = self.history.borrow_mut().write(block.clone(), false);
                    volume.write(offset, data, true).await.unwrap();
                    self.history.borrow_mut().acknowledge(block, true);
                }
            }
        }
    }

    /// Lets every job end, and checks that redundancy is whole and that a clean stop keeps all.
    async fn finish(&self, volume: &Rc<Volume>) {
        let array = volume.array();
        while let Some(job) = array.status().job {
            let _ = array.resume_job().await;
            // A job that resumed at a start may have met those before they were rewritten.
            assert!(array.wait_job(job.id).await.unrecoverable <= self.excepted.get());
        }
        let outcome = array.wait_job(array.scrub(ScrubOptions::default()).await.unwrap()).await;
        assert_eq!((outcome.error, outcome.unrecoverable), (None, 0));
        assert!(
            outcome.mismatches == 0 || self.rotten.borrow().is_some(),
            "{} blocks were inconsistent",
            outcome.mismatches
        );
        volume.close().await.unwrap();
        let volume = self.rig.open_with(&self.lost.take(), self.cache_settings()).await;
        assert_eq!(volume.array().status().recovery, None);
        self.verify(&volume, Crash::default()).await;
    }

    /// Sectors that no other request is using.
    fn claim(&self, first: Option<usize>, count: usize) -> Option<Range<usize>> {
        let (sectors, align) = (self.history.borrow().len(), self.pick(&[1, 8, 8, 8, 128]));
        let area = if self.below(8) == 0 || count > 1024 { 0..sectors } else { self.hot.clone() };
        let first = first.unwrap_or(
            (area.start + self.below(area.len())).saturating_sub(count / 2) / align * align,
        );
        let range = first..sectors.min(first + count);
        let mut in_flight = self.in_flight.borrow_mut();
        let free = !range.is_empty()
            && !in_flight.iter().any(|other| other.start < range.end && range.start < other.end);
        free.then(|| in_flight.push(range.clone())).map(|()| range)
    }

    async fn client(&self, volume: &Rc<Volume>) {
        loop {
            sleep_ms(if self.below(300) == 0 { 6000 } else { self.below(2) as u64 }).await;
            let count = self.pick(&[1, 3, 8, 8, 8, 16, 40, 128, 128, 600]);
            match self.below(20) {
                0 | 1 => {
                    let started = self.history.borrow().now();
                    volume.flush().await.unwrap();
                    self.history.borrow_mut().flushed_up_to(started);
                }
                2 => {
                    self.request(
                        volume,
                        Request::Zero,
                        self.claim(None, self.pick(&[count, count, count, 700, 20_000])),
                    )
                    .await
                }
                3..=5 => self.request(volume, Request::Read, self.claim(None, count)).await,
                // A stream, as the kernel cuts it up.
                kind @ (6 | 7) => {
                    let (first, piece) =
                        ((self.hot.start + self.below(1024)) / 64 * 64, self.pick(&[32, 64]));
                    let pieces = (0..8).map(|at| self.claim(Some(first + at * piece), piece));
                    let kind = if kind == 6 { Request::Write } else { Request::Read };
                    join_all(pieces.map(|sectors| self.request(volume, kind, sectors))).await;
                }
                _ => self.request(volume, Request::Write, self.claim(None, count)).await,
            }
        }
    }

    async fn request(&self, volume: &Rc<Volume>, kind: Request, sectors: Option<Range<usize>>) {
        let Some(sectors) = sectors else { return };
        let (offset, length, fua) =
            ((sectors.start * SECTOR) as u64, (sectors.len() * SECTOR) as u64, self.below(10) == 0);
        match kind {
            Request::Read => {
                let data = read(volume, offset, length).await.unwrap();
                for (sector, data) in sectors.clone().zip(data.chunks(SECTOR)) {
                    self.history.borrow().identify(sector, data, Crash::default()).unwrap();
                }
            }
            Request::Write => {
                let data =
                    self.history.borrow_mut().write(sectors.clone(), !fua && length >= 16 * KIB);
                volume.write(offset, data, fua).await.unwrap();
                self.history.borrow_mut().acknowledge(sectors.clone(), fua);
            }
            Request::Zero => {
                self.history.borrow_mut().zero(sectors.clone());
                let may_trim = length > MIB || self.below(4) > 0;
                volume.zero(offset, length, ZeroOptions { may_trim, fua }).await.unwrap();
                self.history.borrow_mut().acknowledge(sectors.clone(), fua);
            }
        }
        self.in_flight.borrow_mut().retain(|other| *other != sectors);
    }

    /// Does what operators and disks do. A command may be refused; the data must be right anyway.
    async fn operator(&self, volume: &Rc<Volume>, cache: CacheSettings) {
        let array = volume.array();
        for _ in 0..self.pick(&[0, 1, 2, 5]) {
            sleep_ms(self.below(self.pick(&[5, 150])) as u64).await;
            let status = array.status();
            self.spare_losses.set(self.spare_losses.get().min(status.tolerance));
            let serving: Vec<_> =
                status.members.iter().filter(|it| it.state == MemberState::Active).collect();
            let index = self.index_of(&self.pick(&serving).path);
            let (disk, room) = (self.rig.disk(index), self.rig.disks.borrow().len() < 14);
            match self.below(12) {
                0 | 1 if self.losses_allowed() > 0 => {
                    self.spare_losses.set(self.spare_losses.get() - 1);
                    self.break_disk(index);
                }
                2 if !status.journals.is_empty() && self.journals == 2 => {
                    self.break_disk(self.rig.geometry.members() + 1)
                }
                2 if self.journals == 1 => self.break_journal(),
                3 if room => drop(array.add(self.rig.new_disk().open(), false).await),
                4 if room => {
                    let larger = self.rig.new_disk_of(self.pick(&[20 * MIB, 30 * MIB]));
                    let _ = array
                        .replace(&disk.info().path, larger.open(), ReplaceOptions::default())
                        .await;
                }
                5 => self.scrub(array).await,
                6..=8 if room && self.rotten.borrow().is_none() && !self.dropout.get() => {
                    self.reshape(array).await
                }
                9 if status
                    .job
                    .is_some_and(|job| job.kind != stripewise::array::JobKind::Scrub) =>
                {
                    drop(match self.below(3) {
                        0 => array.pause_job().await,
                        1 => array.resume_job().await,
                        _ => array.cancel_job().await,
                    })
                }
                10 | 11 if self.checksums && cache.large_writes == LargeWrites::Logged => {
                    self.spoil(disk)
                }
                _ => volume.drain().await.unwrap(),
            }
        }
    }

    fn index_of(&self, path: &str) -> usize {
        self.rig.disks.borrow().iter().position(|disk| disk.info().path == path).unwrap()
    }

    fn break_disk(&self, index: usize) {
        self.give_fault(&self.rig.disk(index));
        self.lost.borrow_mut().push(index);
        self.dropout.set(true);
    }

    /// Has the only journal drop out until the next boot.
    fn break_journal(&self) {
        let journal = self.rig.disk(self.rig.geometry.members());
        self.give_fault(&journal);
        self.broken_journal.replace(Some(journal));
    }

    fn give_fault(&self, disk: &SimDisk) {
        match self.below(4) {
            0 => disk.faults().vanished = true,
            1 => disk.faults().failing_writes = true,
            2 => disk.faults().failing_flush = true,
            _ => disk.faults().hung = true,
        }
    }

    async fn reshape(&self, array: &Rc<Array>) {
        let (from, mut rng) = (array.geometry(), self.rng.borrow_mut().fork());
        let keep_members = rng.bool();
        let geometry = std::iter::repeat_with(|| random_geometry(&mut rng)).find(|to| {
            if keep_members {
                to.members() == from.members()
            } else {
                to.members() <= from.members() + 2
            }
        });
        let request =
            ReshapeRequest { geometry: geometry.unwrap(), keep_size: rng.bool(), force: true };
        let added = request.geometry.members().saturating_sub(from.members());
        self.spare_losses.set(
            self.spare_losses
                .get()
                .saturating_sub(from.tolerance().saturating_sub(request.geometry.tolerance())),
        );
        let _ = array
            .reshape(request, (0..added).map(|_| self.rig.new_disk_of(30 * MIB).open()).collect())
            .await;
    }

    async fn scrub(&self, array: &Rc<Array>) {
        self.rotten.borrow().iter().for_each(|disk| disk.faults().stray_write = None);
        let Ok(id) = array
            .scrub(ScrubOptions {
                check_only: false,
                zero_holes: self.below(8) == 0 && array.size() < 10 * MIB,
            })
            .await
        else {
            return;
        };
        let outcome = array.wait_job(id).await;
        assert_eq!((outcome.error, outcome.unrecoverable), (None, 0));
        self.rotten.take();
    }

    /// Gives one disk rot, bad sectors, and writes that are lost or misdirected.
    fn spoil(&self, disk: Rc<SimDisk>) {
        if self.rotten.borrow().is_none() && self.losses_allowed() == 0 {
            return;
        }
        let disk = self.rotten.borrow_mut().get_or_insert(disk).clone();
        let anywhere = || {
            (HEAD + self.below((self.rig.member_size - 2 * HEAD) as usize) as u64) / BLOCK64
                * BLOCK64
        };
        for _ in 0..400 {
            disk.poke(anywhere() + self.below(BLOCK - 8) as u64, &noise(anywhere(), 8));
        }
        let mut faults = disk.faults();
        faults.unreadable.extend((0..60).map(|_| anywhere()));
        faults.stray_write = Some((
            anywhere()..u64::MAX,
            self.pick(&[None, Some(HEAD + anywhere() / BLOCK64 / 2 * BLOCK64)]),
        ));
    }
}

#[derive(Clone, Copy)]
enum Request {
    Read,
    Write,
    Zero,
}

fn setting(name: &str) -> Option<u64> {
    std::env::var(name).ok().map(|text| text.parse().expect("a number"))
}

/// Names the seed of a trial that fails.
struct Replay(u64);

impl Drop for Replay {
    fn drop(&mut self) {
        if std::thread::panicking() {
            eprintln!("replay this trial with SEED={}", self.0);
        }
    }
}

fn run_trial(seed: u64) -> usize {
    let _replay = Replay(seed);
    Trial::new(seed).run()
}

#[test]
fn no_crash_loses_or_changes_what_was_promised() {
    if let Some(seed) = setting("SEED") {
        tracing_subscriber::fmt().with_test_writer().without_time().init();
        return assert!(run_trial(seed) > 0);
    }
    let (wanted, first) =
        (setting("CRASHES").unwrap_or(2000) as usize, setting("FIRST_SEED").unwrap_or(0));
    let (mut crashes, mut seed) = (0, first);
    while crashes < wanted {
        crashes += run_trial(seed);
        seed += 1;
    }
    println!("{crashes} crashes, with seeds {first} to {}", seed - 1);
}

#[test]
fn a_trial_repeats_exactly_from_its_seed() {
    let traffic = || {
        let trial = Trial::new(7);
        (trial.run(), trial.rig.traffic())
    };
    assert_eq!(traffic(), traffic());
}
