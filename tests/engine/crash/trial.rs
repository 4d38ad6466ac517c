//! One array, from its creation through several boots and crashes to a clean stop.

use std::cell::{Cell, RefCell};
use std::collections::BTreeSet;
use std::ops::Range;
use std::rc::Rc;
use std::time::Duration;

use fastrand::Rng;
use futures_util::FutureExt;
use futures_util::future::{join, join_all};
use stripewise::array::{CreateOptions, Error, Settings};
use stripewise::base::{BLOCK64, GIB, KIB, MIB, SECTOR};
use stripewise::cache::{CacheMode, CacheSettings, LargeWrites, Service, SyncMode};
use stripewise::format::page::{REGION, REGIONS_PER_MAP_PAGE};
use stripewise::format::superblock::{SLOT_OFFSETS, SLOT_ROOM, Superblock};
use stripewise::format::{ArrayRecord, Standing};
use stripewise::member::sim::{Faults, Power, SimDisk};

use super::checks::newest_record;
use super::history::{Crash, History};
use super::{CRASH, Tally};
use crate::rig::{Rig, boot, random_geometry, sleep_ms};

const BOOTS: usize = 8;
/// Far longer than any fault lasts.
const EVENTUALLY: Duration = Duration::from_secs(900);

pub struct Trial {
    pub rig: Rig,
    pub rng: RefCell<Rng>,
    pub history: RefCell<History>,
    pub tally: RefCell<Tally>,
    pub checksums: bool,
    pub journals: usize,
    /// The address of the first sector that clients use.
    pub base: u64,
    /// Whether faults may destroy more than redundancy makes up for.
    pub ruinous: bool,
    /// Disks that are not given to the server, by index.
    pub lost: RefCell<Vec<usize>>,
    /// The one disk that may return wrong data until a scrub has cleaned it, and whether that
    /// includes its data area.
    pub rotten: RefCell<Option<(Rc<SimDisk>, bool)>>,
    /// How many more members may go, as far as is known to be on disk.
    pub spare_losses: Cell<usize>,
    /// Blocks that share a column with damage beyond redundancy, or whose checksums are destroyed.
    pub doomed: RefCell<BTreeSet<u64>>,
    pub checksums_destroyed: Cell<bool>,
    /// Blocks that the exception has cost, and that were then rewritten.
    pub excepted: Cell<u64>,
    /// The same, at the latest start.
    pub just_excepted: Cell<u64>,
}

/// What lasts for one boot.
#[derive(Default)]
pub struct Boot {
    pub cache: CacheSettings,
    /// How long requests wait out an outage.
    pub patience: Duration,
    pub member_timeout: Duration,
    /// The sectors of requests that are under way, and whether each is a read.
    pub in_flight: RefCell<Vec<(Range<usize>, bool)>>,
    /// Disks that have had any fault, by index.
    pub faulted: RefCell<BTreeSet<usize>>,
    /// Odd while a passing fault may fail requests that do not wait.
    pub troubles: Cell<u32>,
    /// Odd while one may fail any request.
    pub read_troubles: Cell<u32>,
    /// Clients send nothing new.
    pub lull: Cell<bool>,
    /// A device has broken for good.
    pub dropout: Cell<bool>,
    pub journal_has_rot: Cell<bool>,
    /// A device may have dropped what was not flushed.
    pub cache_lost: Cell<bool>,
}

impl Boot {
    pub fn writes_directly(&self) -> bool {
        self.cache.large_writes == LargeWrites::Direct
    }
}

/// Every request and command ends once faults stop.
pub async fn eventually<T>(what: &str, work: impl Future<Output = T>) -> T {
    tokio::time::timeout(EVENTUALLY, work).await.unwrap_or_else(|_| panic!("{what} never ends"))
}

impl Trial {
    pub fn new(seed: u64) -> Self {
        let mut rng = Rng::with_seed(seed);
        let (geometry, used) = (random_geometry(&mut rng), 4 * MIB + 4 * KIB * rng.u64(..1100));
        // In a large array the clients' sectors lie either side of the map's second page.
        let large = rng.u8(..8) == 0;
        let base = if large { (REGIONS_PER_MAP_PAGE - 1) * REGION } else { 0 };
        let options = CreateOptions {
            checksums: rng.u8(..6) > 0,
            size: Some(base + used),
            log_size: Some(4 * MIB),
            ..CreateOptions::new("trial", geometry)
        };
        let journals = rng.choice([0, 0, 0, 0, 1, 2]).unwrap();
        let (member_size, roomy) = (if large { 30 * GIB } else { 20 * MIB }, rng.bool());
        let sizes = vec![if roomy { 17 * GIB } else { member_size }; journals];
        let power = Power::new(seed);
        power.rotational.set(rng.bool());
        let rig = Rig::on(power, member_size, &sizes, &options);
        rig.power.set_jitter(true);
        let trial = Self {
            rig,
            ruinous: rng.u8(..6) == 0,
            rng: RefCell::new(rng),
            history: RefCell::new(History::new(used as usize / SECTOR)),
            tally: RefCell::default(),
            checksums: options.checksums,
            journals,
            base,
            lost: RefCell::default(),
            rotten: RefCell::default(),
            spare_losses: Cell::new(0),
            doomed: RefCell::default(),
            checksums_destroyed: Cell::new(false),
            excepted: Cell::new(0),
            just_excepted: Cell::new(0),
        };
        trial.count_by("array of two map pages", large.into());
        let copied = journals > 0 && (roomy || large);
        trial.count_by("array with a copy of the table on its journal", copied.into());
        trial
    }

    pub fn below(&self, limit: usize) -> usize {
        self.rng.borrow_mut().usize(..limit)
    }

    pub fn pick<T: Clone>(&self, options: &[T]) -> T {
        options[self.below(options.len())].clone()
    }

    pub fn count(&self, kind: &'static str) {
        tracing::info!("{kind}");
        self.count_by(kind, 1);
    }

    pub fn count_by(&self, kind: &'static str, amount: u64) {
        *self.tally.borrow_mut().entry(kind).or_default() += amount;
    }

    pub fn address(&self, sector: usize) -> u64 {
        self.base + (sector * SECTOR) as u64
    }

    pub fn index_of(&self, path: &str) -> usize {
        self.rig.disks.borrow().iter().position(|disk| disk.info().path == path).unwrap()
    }

    pub fn losses_allowed(&self) -> usize {
        self.spare_losses.get().saturating_sub(usize::from(self.rotten.borrow().is_some()))
    }

    pub fn new_boot(&self) -> Boot {
        // Recovery takes damage beyond redundancy for a torn write, if one may have been there.
        let logged = self.below(3) == 0 || self.ruinous;
        let cache = CacheSettings {
            size: self.pick(&[2 * MIB, 2 * MIB, 8 * MIB]),
            low_water: self.pick(&[0.0, 0.1, 0.4]),
            max_age: Duration::from_millis(self.pick(&[20, 30_000])),
            mode: if self.below(10) == 0 { CacheMode::WriteThrough } else { CacheMode::WriteBack },
            sync: if self.below(15) == 0 { SyncMode::Always } else { SyncMode::Flush },
            large_writes: if logged { LargeWrites::Logged } else { LargeWrites::Direct },
            ..CacheSettings::default()
        };
        let patience = self.pick(&[Duration::ZERO, EVENTUALLY]);
        let member_timeout = Duration::from_secs(self.pick(&[1, 15]));
        Boot { cache, patience, member_timeout, ..Boot::default() }
    }

    pub fn run(&self) -> Tally {
        let (mut crash, mut verified) = (Crash::default(), 0);
        while verified < BOOTS {
            let this = self.new_boot();
            if boot(self.life(&this, crash, verified + 1 == BOOTS)) {
                (crash, verified) = (Crash::default(), verified + 1);
            }
            crash.power_cut |= this.cache_lost.get();
            crash.rot |= self.rotten.borrow().as_ref().is_some_and(|(_, in_data)| *in_data);
            if self.rig.power.is_off() {
                self.count(CRASH);
                if self.below(10) < 7 {
                    self.rig.power.lose_caches();
                    crash.power_cut = true;
                }
                crash.spoils_direct_writes |=
                    this.dropout.get() | self.lose_members() | self.has_rotted_away();
            }
            self.end_passing_faults();
            self.rig.power.restore();
            self.check_record();
            boot(self.check_without_journal());
        }
        self.tally.take()
    }

    /// Whether rot has taken both superblocks of a disk, which loses it as a member.
    fn has_rotted_away(&self) -> bool {
        let is_damaged =
            |disk: &SimDisk, at| Superblock::decode(&disk.peek(at, SLOT_ROOM)).is_err();
        let rotten = self.rotten.borrow();
        rotten.iter().any(|(disk, _)| SLOT_OFFSETS.iter().all(|&at| is_damaged(disk, at)))
    }

    /// Takes members away, or brings one back. Says whether any went.
    fn lose_members(&self) -> bool {
        let mut lost = self.lost.borrow_mut();
        if !lost.is_empty() && self.below(3) == 0 {
            let disk = self.rig.disk(lost.remove(0));
            let Faults { unreadable, unwritable, .. } = std::mem::take(&mut *disk.faults());
            *disk.faults() = Faults { unreadable, unwritable, ..Faults::default() };
        }
        let count = if self.below(3) == 0 { self.losses_allowed() } else { 0 };
        for _ in 0..count {
            let disk = self.below(self.rig.disks.borrow().len());
            if !self.is_first_journal(disk) && !self.is_last_journal(disk) {
                self.count("member lost in a crash");
                lost.push(disk);
                self.spare_losses.set(self.spare_losses.get() - 1);
            }
        }
        count > 0
    }

    /// The level does not cover the last journal, so this one is never lost in a crash.
    pub fn is_first_journal(&self, index: usize) -> bool {
        self.journals > 0 && index == self.rig.geometry.members()
    }

    /// Whether the log lies on this disk alone, as when the first journal has been expelled.
    fn is_last_journal(&self, index: usize) -> bool {
        let record = newest_record(&self.rig.disks.borrow());
        let mut journals =
            record.roster.iter().filter(|it| it.is_journal() && it.standing == Standing::InSync);
        let is_journal =
            (0..self.journals).contains(&index.wrapping_sub(self.rig.geometry.members()));
        is_journal && journals.all(|it| it.path == self.rig.disk(index).info().path)
    }

    pub async fn open(&self, this: &Boot) -> Result<Rc<Service>, Error> {
        let settings = Settings {
            table_cache: self.pick(&[BLOCK64, MIB]),
            job_rate: self.pick(&[None, Some(4 * MIB)]),
            member_timeout: this.member_timeout,
            ..Settings::default()
        };
        let mut devices = self.rig.without(&self.lost.borrow());
        self.rng.borrow_mut().shuffle(&mut devices);
        eventually("a start", Service::open(devices, self.rig.opener(), settings, this.cache)).await
    }

    /// One boot. Says whether it got as far as checking every sector.
    async fn life(&self, this: &Boot, crash: Crash, last: bool) -> bool {
        let power = &self.rig.power;
        let ArrayRecord { shape, damaged, .. } = newest_record(&self.rig.disks.borrow());
        tracing::info!(%shape.geometry, self.checksums, ?damaged, "start");
        self.choose_habits();
        if self.below(4) == 0 {
            power.cut_after(self.below(250) as u64);
        }
        self.garble_start(crash);
        self.misread_bystanders();
        self.weaken_superblocks(crash);
        self.weaken_blocks(this, crash);
        self.fail_first_flushes(this, crash);
        let start = async {
            // A job would copy wrong bytes that no checksum shows.
            let open = self.open(this).inspect(|_| {
                if !self.checksums {
                    self.end_garbling();
                }
            });
            let (opened, glitch) = join(open, self.glitch_during_start(this, crash)).await;
            assert!(opened.is_ok() || glitch, "the start is refused: {:?}", opened.err());
            opened.ok()
        };
        let service = tokio::select! {
            biased;
            () = power.until_off() => None,
            service = start => service,
        };
        let Some(service) = service else { return false };
        power.cut_after(u64::MAX);
        self.end_bad_reads_of_start();
        self.check_start(&service, this, crash).await;
        self.spare_losses.set(service.array().status().tolerance);
        if last {
            self.finish(&service, this).await;
            return true;
        }
        power.cut_after(self.below(self.pick(&[40, 400, 400, 1500, 4000])) as u64);
        let clients = join_all((0..self.pick(&[1, 3, 3, 6])).map(|_| self.client(&service, this)));
        tokio::select! {
            biased;
            () = power.until_off() => {}
            _ = join(clients, self.operator(&service, this)) => unreachable!("clients never stop"),
        }
        self.check_roster(&service, this);
        self.count_losses(&service);
        true
    }

    /// Waits until something holds that the array has to bring about by itself.
    pub async fn until(&self, what: &str, holds: impl Fn() -> bool) {
        eventually(what, async {
            while !holds() {
                sleep_ms(100).await;
            }
        })
        .await
    }
}
