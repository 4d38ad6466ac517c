//! Loads on an array of real size, whose members are models of rotating disks, in virtual time.
//! The benchmark prints their speed, and `tests/engine/rotating.rs` limits their seeks and flushes.

use std::cell::Cell;
use std::rc::Rc;
use std::time::Duration;

use futures_util::StreamExt;
use futures_util::stream::FuturesUnordered;
use stripewise::array::{self, Array, CreateOptions, ReshapeRequest, Settings};
use stripewise::base::{BLOCK64, GIB, KIB, MIB};
use stripewise::cache::{CacheSettings, Volume};
use stripewise::lab::driver::Clock;
use stripewise::lab::simulate::disk::{ModelledDisk, blank};
use stripewise::lab::simulate::{Timeline, as_written, in_virtual_time};
use stripewise::member::Member;
use stripewise::member::sim::{Power, SimDisk};
use stripewise::model::disk::Disk;
use stripewise::raid::{Geometry, GeometrySpec, Level};

const DISK: &str = r#"
name = "7200 rpm"
capacity = "1 TiB"

[rotating]
rpm = 7200
seek_min_ms = 1.0
seek_mean_ms = 8.466
seek_max_ms = 15.0
cylinders = 733_000
outer_rate = 180_000_000
queue_depth = 32
look_ahead = 2_000_000
write_cache = "32 MiB"
"#;
/// The client's socket: seconds for each request, and bytes a second.
const LINK: (f64, f64) = (20e-6, 2e9);

#[derive(Clone, Copy, Debug)]
pub struct Requests {
    pub size: u64,
    pub depth: usize,
    pub count: u64,
    pub read_share: f64,
    /// A flush follows this many writes, if that is not zero.
    pub flush_every: u64,
    /// They follow each other from this far past the middle of the array, or else are scattered.
    pub stream: Option<u64>,
}

impl Requests {
    pub fn stream(size: u64, depth: usize, total: u64) -> Self {
        Self { size, depth, count: total / size, read_share: 0.0, flush_every: 0, stream: Some(0) }
    }

    pub fn random(depth: usize, count: u64) -> Self {
        Self { size: BLOCK64, depth, count, read_share: 0.0, flush_every: 0, stream: None }
    }

    pub fn reading(self, read_share: f64) -> Self {
        Self { read_share, ..self }
    }

    pub fn flushing(self, flush_every: u64) -> Self {
        Self { flush_every, ..self }
    }

    /// As from a partition at sector 63.
    pub fn off_the_grid(self) -> Self {
        Self { stream: Some(63 * 512), ..self }
    }
}

/// The jobs run on an array that holds so many bytes.
#[derive(Clone, Copy, Debug)]
pub enum Load {
    /// On an array that is written in full.
    Cold(Requests),
    /// The same with a journal on an SSD, whose copy of the table is complete.
    Journaled(Requests),
    /// On an empty array.
    New(Requests),
    /// On an empty array that lacks a member.
    Degraded(Requests),
    Scrub(u64),
    Rebuild(u64),
    /// To half the unit.
    Reshape(u64),
}

/// Through a final drain. The counts are those of all members together.
#[derive(Clone, Copy, Debug, Default)]
pub struct Outcome {
    pub seconds: f64,
    pub bytes: u64,
    pub seeks: u64,
    pub flushes: u64,
}

pub fn geometry(level: Level, members: usize, unit: u64) -> Geometry {
    GeometrySpec::new(level, members, unit).build().expect("a common shape")
}

pub fn raid5() -> Geometry {
    geometry(Level::Raid5, 5, 512 * KIB)
}

/// Four disks' worth of data at each striped level, and a mirror.
pub fn levels(unit: u64) -> [Geometry; 5] {
    [(Level::Raid0, 4), (Level::Raid1, 2), (Level::Raid10, 4), (Level::Raid5, 5), (Level::Raid6, 6)]
        .map(|(level, members)| geometry(level, members, unit))
}

struct Rig {
    timeline: Timeline,
    stores: Vec<Rc<SimDisk>>,
    disks: Vec<Rc<ModelledDisk>>,
    link_free: Cell<Duration>,
}

impl Rig {
    /// Adds a disk.
    fn model(&mut self, disk: &Disk, power: &Rc<Power>) -> Rc<dyn Member> {
        let (name, phase) = (format!("disk{}", self.disks.len()), 0.37 * self.disks.len() as f64);
        let store = SimDisk::new(&name, disk.size(), power);
        let model =
            ModelledDisk::new(&self.timeline, name, disk, phase.fract(), Some(store.open()));
        self.stores.push(store);
        self.disks.push(Rc::new(model));
        self.disks[self.disks.len() - 1].clone()
    }

    /// Sends requests in order, as one client does, and then a flush.
    async fn drive(&self, volume: &Volume, load: Requests, start: u64) {
        let (mut rng, mut pending) = (fastrand::Rng::with_seed(1), FuturesUnordered::new());
        let perform = async |offset: u64, reads: bool| {
            let time = Duration::from_secs_f64(LINK.0 + load.size as f64 / LINK.1);
            self.link_free.set(self.link_free.get().max(self.timeline.now()) + time);
            self.timeline.sleep_until(self.link_free.get()).await;
            match reads {
                true => volume.read(offset, load.size as usize).await.map(drop),
                false => volume.write(offset, blank(load.size as usize), false).await,
            }
            .expect("the disks are sound")
        };
        let mut writes = 0;
        for index in 0..load.count {
            let offset = match load.stream {
                Some(shift) => start + shift + index * load.size,
                // Each has a page of the table to itself, but for chance.
                None => {
                    rng.u64(..volume.size() / 8 * 7 / (128 * MIB)) * 128 * MIB
                        + rng.u64(..4) * 512 * KIB
                }
            };
            let reads = rng.f64() < load.read_share;
            pending.push(perform(offset, reads));
            writes += u64::from(!reads);
            let flushes = !reads && load.flush_every > 0 && writes % load.flush_every == 0;
            while pending.len() >= if flushes { 1 } else { load.depth } {
                pending.next().await;
            }
            if flushes {
                volume.flush().await.expect("the disks are sound");
            }
        }
        pending.count().await;
        volume.flush().await.expect("the disks are sound");
    }

    fn so_far(&self) -> Outcome {
        let members = || self.disks.iter().filter(|disk| disk.info().rotational);
        Outcome {
            seconds: self.timeline.now().as_secs_f64(),
            bytes: 0,
            seeks: members().map(|disk| disk.seeks()).sum(),
            flushes: members().map(|disk| disk.flushes()).sum(),
        }
    }
}

async fn serve(devices: &[Rc<dyn Member>]) -> Rc<Volume> {
    let array = Array::open(devices.to_vec(), Settings::default()).await;
    Volume::new(array.expect("it was created"), CacheSettings::default())
}

/// Runs a load on a server that has just started.
pub fn measure(geometry: Geometry, load: Load) -> Outcome {
    in_virtual_time(async move |timeline| {
        let (power, disk) = (Power::new(0), Disk::from_toml(DISK).expect("it is a disk"));
        let mut rig = Rig { timeline, stores: vec![], disks: vec![], link_free: Cell::default() };
        let mut devices: Vec<_> = geometry.slots().map(|_| rig.model(&disk, &power)).collect();
        let ssd = Disk::built_in("nvme").expect("it is built in").using(64 * GIB);
        let journal = matches!(load, Load::Journaled(_)).then(|| rig.model(&ssd, &power));
        let (options, journals) =
            (CreateOptions::new("modelled", geometry), Vec::from_iter(journal));
        let created = array::create(devices.clone(), journals.clone(), &options).await;
        let middle = created.expect("the disks are blank").size / 16 * 7 / (4 * MIB) * (4 * MIB);
        if matches!(load, Load::Cold(_) | Load::Journaled(_)) {
            devices = as_written(&rig.stores, devices);
        }
        devices.extend(journals);
        let before = match load {
            Load::Journaled(requests) => Some(requests.reading(1.0)),
            Load::Scrub(bytes) | Load::Rebuild(bytes) | Load::Reshape(bytes) => {
                Some(Requests::stream(MIB, 8, bytes))
            }
            _ => None,
        };
        if let Some(requests) = before {
            let volume = serve(&devices).await;
            rig.drive(&volume, requests, middle).await;
            volume.close().await.expect("the disks are sound");
        }
        let absent = matches!(load, Load::Degraded(_) | Load::Rebuild(_));
        let volume = serve(&devices[usize::from(absent)..]).await;
        let (array, start) = (volume.array(), rig.so_far());
        let bytes = match load {
            Load::Cold(it) | Load::Journaled(it) | Load::New(it) | Load::Degraded(it) => {
                rig.drive(&volume, it, middle).await;
                it.size * it.count
            }
            Load::Scrub(bytes) => {
                array.scrub(Default::default()).await.map(|_| bytes).expect("it starts")
            }
            Load::Rebuild(bytes) => {
                array.add(rig.model(&disk, &power), false).await.map(|_| bytes).expect("it starts")
            }
            Load::Reshape(bytes) => {
                let geometry = self::geometry(
                    geometry.level(),
                    geometry.members(),
                    geometry.stripe_unit() / 2,
                );
                let request = ReshapeRequest { geometry, keep_size: true, force: false };
                array.reshape(request, Vec::new()).await.map(|_| bytes).expect("it starts")
            }
        };
        assert_eq!(array.wait_jobs().await.and_then(|outcome| outcome.error), None);
        volume.drain().await.expect("the disks are sound");
        let end = rig.so_far();
        let (seeks, flushes) = (end.seeks - start.seeks, end.flushes - start.flushes);
        Outcome { seconds: end.seconds - start.seconds, bytes, seeks, flushes }
    })
}
