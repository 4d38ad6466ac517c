//! Arrays on simulated disks, and boots that end as a crash does: with every task dropped.

use std::cell::RefCell;
use std::rc::Rc;
use std::time::Duration;

use bytes::Bytes;
use stripewise::array::{self, Array, CreateOptions, Error, IoError, Settings};
use stripewise::base::{KIB, MIB};
use stripewise::cache::{CacheSettings, Volume};
use stripewise::member::Member;
use stripewise::member::sim::{Power, SimDisk, Traffic};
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

pub fn small_cache() -> CacheSettings {
    CacheSettings { size: 2 * MIB, ..CacheSettings::default() }
}

/// An array's disks. They outlive its boots.
pub struct Rig {
    pub power: Rc<Power>,
    /// Members by slot, then journals, then any that were made later.
    pub disks: RefCell<Vec<Rc<SimDisk>>>,
    pub geometry: Geometry,
    pub member_size: u64,
    pub data_offset: u64,
}

impl Rig {
    /// On used disks of 32 MiB.
    pub fn new(geometry: Geometry) -> Self {
        Self::with(0, 32 * MIB, 0, &CreateOptions::new("test", geometry))
    }

    pub fn with(seed: u64, member_size: u64, journals: usize, options: &CreateOptions) -> Self {
        let (geometry, disks) = (options.geometry, RefCell::default());
        let mut rig =
            Self { power: Power::new(seed), disks, geometry, member_size, data_offset: 0 };
        let open = |count| (0..count).map(|_| rig.new_disk().open()).collect();
        let (members, journals) = (open(geometry.members()), open(journals));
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
