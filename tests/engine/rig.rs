//! Arrays on simulated disks, and boots that end as a crash does: with every task dropped.

use std::cell::{Cell, RefCell};
use std::rc::Rc;
use std::time::Duration;

use bytes::Bytes;
use stripewise::array::{self, Array, CreateOptions, Error, IoError, Settings};
use stripewise::base::{KIB, MIB};
use stripewise::cache::{CacheSettings, Service, Volume};
use stripewise::member::sim::{Power, SimDisk, Traffic};
use stripewise::member::{Member, Opener};
use stripewise::raid::{Geometry, GeometrySpec, Level};

/// Runs one life of a server. Whatever is still under way at its end is dropped.
pub fn boot<T>(life: impl Future<Output = T>) -> T {
    let mut builder = tokio::runtime::Builder::new_current_thread();
    let runtime = builder.enable_time().start_paused(true).build().unwrap();
    let life = async { tokio::time::timeout(Duration::from_secs(7200), life).await };
    tokio::task::LocalSet::new().block_on(&runtime, life).expect("the engine hangs")
}

pub async fn sleep_ms(milliseconds: u64) {
    tokio::time::sleep(Duration::from_millis(milliseconds)).await;
}

pub fn geometry(level: Level, members: usize, unit_kib: u64) -> Geometry {
    GeometrySpec::new(level, members, unit_kib * KIB).build().unwrap()
}

/// Three data units of 16 KiB, and parity.
pub fn raid5() -> Geometry {
    geometry(Level::Raid5, 4, 16)
}

/// Any geometry on at most eight members, with a small unit.
pub fn random_geometry(rng: &mut fastrand::Rng) -> Geometry {
    loop {
        let level = rng.choice([&Level::ALL[..], &[Level::Raid5, Level::Raid6]].concat()).unwrap();
        let unit = 4 * KIB * rng.choice([1, 2, 3, 4, 4, 8, 16]).unwrap();
        let spec = GeometrySpec {
            layout: rng.choice(level.layouts()).copied(),
            second_unit: rng.bool().then(|| unit * rng.u64(1..6)),
            ..GeometrySpec::new(
                level,
                rng.usize(2..=if level == Level::Raid1 { 4 } else { 8 }),
                unit,
            )
        };
        if let Ok(geometry) = spec.build() {
            return geometry;
        }
    }
}

pub fn noise(seed: u64, len: u64) -> Bytes {
    let mut data = vec![0; len as usize];
    fastrand::Rng::with_seed(seed).fill(&mut data);
    data.into()
}

pub async fn read(volume: &Rc<Volume>, offset: u64, len: u64) -> Result<Bytes, IoError> {
    Ok(volume.read(offset, len as usize).await?.concat().into())
}

/// Scrubs, and returns the counts of blocks that were wrong, repaired and unrecoverable.
pub async fn scrub(volume: &Volume) -> (u64, u64, u64) {
    let id = volume.array().scrub(Default::default()).await.unwrap();
    let outcome = volume.array().wait_job(id).await;
    assert_eq!(outcome.error, None);
    (outcome.mismatches, outcome.repaired, outcome.unrecoverable)
}

pub async fn finish_jobs(volume: &Volume) {
    assert_eq!(volume.array().wait_jobs().await.and_then(|outcome| outcome.error), None);
}

/// Calls `trial` with 0, 1, 2... operations before the cut, until it says that none came.
pub fn at_every_cut(mut trial: impl FnMut(u64) -> bool) {
    let cuts = (0..).take_while(|&operations| trial(operations)).count();
    assert!(cuts > 3, "the work was over after {cuts} operations");
}

pub fn small_cache() -> CacheSettings {
    CacheSettings { size: 2 * MIB, ..CacheSettings::default() }
}

/// An array's disks. They outlive its boots.
pub struct Rig {
    pub power: Rc<Power>,
    /// Members by slot, then journals, then any that were made later.
    pub disks: Rc<RefCell<Vec<Rc<SimDisk>>>>,
    /// While this is set, no disk is found under its name.
    pub unplugged: Rc<Cell<bool>>,
    pub geometry: Geometry,
    pub member_size: u64,
    pub data_offset: u64,
}

impl Rig {
    /// On used disks of 32 MiB.
    pub fn new(geometry: Geometry) -> Self {
        Self::seeded(0, geometry)
    }

    pub fn seeded(seed: u64, geometry: Geometry) -> Self {
        Self::with(seed, 32 * MIB, 0, &CreateOptions::new("test", geometry))
    }

    pub fn without_checksums(geometry: Geometry) -> Self {
        let options = CreateOptions { checksums: false, ..CreateOptions::new("test", geometry) };
        Self::with(0, 32 * MIB, 0, &options)
    }

    pub fn with(seed: u64, member_size: u64, journals: usize, options: &CreateOptions) -> Self {
        Self::on(Power::new(seed), member_size, &vec![member_size; journals], options)
    }

    /// With journals of these sizes.
    pub fn on(
        power: Rc<Power>,
        member_size: u64,
        journals: &[u64],
        options: &CreateOptions,
    ) -> Self {
        let (geometry, (disks, unplugged)) = (options.geometry, Default::default());
        let mut rig = Self { power, disks, unplugged, geometry, member_size, data_offset: 0 };
        let members = geometry.slots().map(|_| rig.new_disk().open()).collect();
        let journals = journals.iter().map(|&size| rig.new_disk_of(size).open()).collect();
        rig.data_offset = boot(array::create(members, journals, options)).unwrap().data_offset;
        rig
    }

    pub fn new_disk(&self) -> Rc<SimDisk> {
        self.new_disk_of(self.member_size)
    }

    pub fn new_disk_of(&self, size: u64) -> Rc<SimDisk> {
        let disk =
            SimDisk::new(&format!("disk{}", self.disks.borrow().len()), size, &self.power).used();
        self.disks.borrow_mut().push(disk.clone());
        disk
    }

    pub fn disk(&self, index: usize) -> Rc<SimDisk> {
        self.disks.borrow()[index].clone()
    }

    /// Every disk but those at these indexes.
    pub fn without(&self, absent: &[usize]) -> Vec<Rc<dyn Member>> {
        let disks = self.disks.borrow();
        disks
            .iter()
            .enumerate()
            .filter(|(index, _)| !absent.contains(index))
            .map(|(_, disk)| disk.open())
            .collect()
    }

    /// Opens disks again by their names.
    pub fn opener(&self) -> Opener {
        let (disks, unplugged) = (self.disks.clone(), self.unplugged.clone());
        Rc::new(move |path| {
            let disk = disks.borrow().iter().find(|disk| disk.info().path == path).cloned();
            let disk = disk.filter(|_| !unplugged.get());
            Box::pin(std::future::ready(disk.map(|disk| disk.open())))
        })
    }

    /// Every disk but those at these indexes, served as the daemon does.
    pub async fn service(&self, absent: &[usize], settings: Settings) -> Rc<Service> {
        let cache = CacheSettings::default();
        Service::open(self.without(absent), self.opener(), settings, cache).await.unwrap()
    }

    pub async fn try_open(
        &self,
        absent: &[usize],
        settings: Settings,
        cache: CacheSettings,
    ) -> Result<Rc<Volume>, Error> {
        Ok(Volume::new(Array::open(self.without(absent), settings).await?, cache))
    }

    pub async fn open_with(&self, absent: &[usize], cache: CacheSettings) -> Rc<Volume> {
        self.try_open(absent, Settings::default(), cache).await.unwrap()
    }

    pub async fn open(&self) -> Rc<Volume> {
        self.open_with(&[], CacheSettings::default()).await
    }

    /// Boots, runs `work`, and stops cleanly.
    pub fn serve<T>(&self, absent: &[usize], work: impl AsyncFnOnce(&Rc<Volume>) -> T) -> T {
        boot(async {
            let volume = self.open_with(absent, CacheSettings::default()).await;
            let result = work(&volume).await;
            volume.close().await.unwrap();
            result
        })
    }

    /// Writes noise from the start, stops cleanly, and returns it.
    pub fn fill(&self, len: u64) -> Bytes {
        let data = noise(len, len);
        self.serve(&[], async |volume| volume.write(0, data.clone(), false).await.unwrap());
        data
    }

    /// The start of the array, read without writing to any member.
    pub fn contents(&self, absent: &[usize], len: u64) -> Bytes {
        boot(async {
            let settings = Settings { read_only: true, ..Settings::default() };
            let volume = self.try_open(absent, settings, small_cache()).await.unwrap();
            read(&volume, 0, len).await.unwrap()
        })
    }

    /// Why the array does not start.
    pub fn refusal(&self, absent: &[usize]) -> String {
        let before = self.traffic().writes;
        let opened = boot(self.try_open(absent, Settings::default(), small_cache()));
        assert_eq!(self.traffic().writes, before, "a refusal changes nothing");
        opened.err().expect("it is refused").to_string()
    }

    /// Runs a boot that the power may cut short. Says whether it did.
    pub fn until_cut(&self, life: impl Future<Output = ()>) -> bool {
        boot(async {
            tokio::select! {
                biased;
                () = self.power.until_off() => {}
                () = life => {}
            }
        });
        let cut = self.power.is_off();
        self.power.restore();
        cut
    }

    /// The disk and offset of a role in the column of an address, in the array as it was created.
    pub fn place(&self, address: u64, role: Option<usize>) -> (Rc<SimDisk>, u64) {
        let stripe = self.geometry.stripe_at(address);
        let (own, column) = stripe.locate(address).unwrap();
        let place = stripe.places[role.unwrap_or(own)];
        (self.disk(place.slot.index()), self.data_offset + place.offset + column)
    }

    pub fn rot(&self, address: u64, role: Option<usize>) {
        let (disk, offset) = self.place(address, role);
        disk.poke(offset + 100, &noise(offset + role.unwrap_or(9) as u64, 16));
    }

    /// The disks, by index, and the offsets at which the logs hold a block.
    pub fn find_in_logs(&self, block: &[u8]) -> Vec<(usize, u64)> {
        let disks = self.disks.borrow();
        let offsets = (MIB..self.data_offset).step_by(block.len());
        let places = (0..disks.len()).flat_map(|disk| offsets.clone().map(move |at| (disk, at)));
        places.filter(|&(disk, at)| disks[disk].peek(at, block.len()) == block).collect()
    }

    pub fn traffic(&self) -> Traffic {
        self.disks.borrow().iter().map(|disk| disk.traffic()).fold(Traffic::default(), |sum, it| {
            Traffic {
                reads: sum.reads + it.reads,
                writes: sum.writes + it.writes,
                flushes: sum.flushes + it.flushes,
                read_bytes: sum.read_bytes + it.read_bytes,
                written_bytes: sum.written_bytes + it.written_bytes,
            }
        })
    }
}
