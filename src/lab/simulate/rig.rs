//! The production engine on modelled disks.

use std::rc::Rc;
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use futures_util::TryFutureExt;
use serde::{Deserialize, Serialize};

use super::disk::{ModelledDisk, blank};
use super::processor::Processor;
use super::timeline::Timeline;
use super::written::as_warm;
use crate::array::{self, Array, CreateOptions, Settings};
use crate::base::{GIB, SECTOR};
use crate::cache::{CacheSettings, Volume};
use crate::lab::bare::Bare;
use crate::lab::driver::Target;
use crate::lab::workload::{Action, Request};
use crate::member::Member;
use crate::member::sim::{Power, SimDisk};
use crate::model::disk::Disk;
use crate::raid::{Geometry, SlotSet};

/// What an array has besides its shape, its disk model and its cache.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Setup {
    pub checksums: bool,
    /// The data log is on a SATA SSD.
    pub journal: bool,
    /// Memory for pages of the checksum table.
    pub table_cache: u64,
    /// The share of those pages that are in memory from the start.
    pub table_in_memory: f64,
    /// Each group of slots that lie on one disk.
    pub shared: Vec<Vec<usize>>,
    /// The processor's times over the nominal ones.
    pub processor_slowness: f64,
}

impl Default for Setup {
    fn default() -> Self {
        Self {
            checksums: true,
            journal: false,
            table_cache: Settings::default().table_cache,
            table_in_memory: 0.0,
            shared: Vec::new(),
            processor_slowness: 1.0,
        }
    }
}

/// An array in which every block counts as written, and holds zeros. Writes write zeros too, so
/// that once it is open the members need not keep anything.
pub struct Rig {
    array: SimulatedArray,
    size: u64,
    disks: Vec<Rc<ModelledDisk>>,
    /// A bare array has none.
    processor: Option<Rc<Processor>>,
}

enum SimulatedArray {
    Bare(Bare),
    Cached(Rc<Volume>),
}

impl Rig {
    /// A bare array if there is no `cache`.
    pub async fn new(
        timeline: &Timeline,
        geometry: Geometry,
        disk: &Disk,
        cache: Option<&CacheSettings>,
        failed: SlotSet,
    ) -> Result<Rc<Self>> {
        Self::set_up(timeline, geometry, disk, cache, failed, &Setup::default()).await
    }

    pub async fn set_up(
        timeline: &Timeline,
        geometry: Geometry,
        disk: &Disk,
        cache: Option<&CacheSettings>,
        failed: SlotSet,
        setup: &Setup,
    ) -> Result<Rc<Self>> {
        ensure!(geometry.survives(failed), "{geometry} does not survive those failures");
        let (power, mut phases) = (Power::new(0), fastrand::Rng::with_seed(0));
        let processor = cache.map(|_| Rc::new(Processor::new(timeline, setup.processor_slowness)));
        let mut model = |store: &Rc<SimDisk>, disk: &Disk| {
            let (name, contents) = (store.info().path.clone(), cache.map(|_| store.open()));
            ModelledDisk::new(timeline, name, disk, phases.f64(), contents)
                .driven_by(processor.clone())
        };
        let whole = |group: &Vec<usize>| {
            let used = disk.size() * group.len() as u64;
            let disk = Disk { capacity: disk.capacity.max(used), used, ..disk.clone() };
            ModelledDisk::new(timeline, String::new(), &disk, 0.0, None)
        };
        let wholes: Vec<_> = setup.shared.iter().map(|group| (group, whole(group))).collect();
        let place = |(slot, member): (usize, ModelledDisk)| {
            let mut groups = wholes.iter();
            let found =
                groups.find_map(|(group, it)| Some((it, group.iter().position(|&at| at == slot)?)));
            Rc::new(match found {
                Some((whole, nth)) => member.lying_on(whole, nth as u64),
                None => member,
            })
        };
        let store = |slot| SimDisk::new(&format!("disk{slot}"), disk.size(), &power);
        let stores: Vec<_> = geometry.slots().map(store).collect();
        let disks: Vec<_> =
            stores.iter().map(|it| model(it, disk)).enumerate().map(place).collect();
        let members: Vec<_> = disks.iter().map(|disk| disk.clone() as Rc<dyn Member>).collect();
        let Some(cache) = cache else {
            let present = |(slot, member)| (!failed.contains(slot)).then_some(member);
            let members = geometry.slots().zip(members).map(present).collect();
            let array = SimulatedArray::Bare(Bare::new(geometry, members).timing_only());
            let size = geometry.capacity(disk.size());
            ensure!(size > 0, "{geometry} does not fit on {}", disk.name);
            return Ok(Rc::new(Self { array, size, disks, processor }));
        };
        // It has no room for a copy of the table, which would have to be kept.
        let ssd = Disk::built_in("sata-ssd").expect("it is built in").using(16 * GIB);
        let journal = setup
            .journal
            .then(|| Rc::new(model(&SimDisk::new("journal", ssd.size(), &power), &ssd)));
        let journals: Vec<_> = journal.iter().map(|it| it.clone() as Rc<dyn Member>).collect();
        let options = CreateOptions {
            checksums: setup.checksums,
            ..CreateOptions::new("simulated", geometry)
        };
        array::create(members.clone(), journals.clone(), &options).await?;
        let devices = [as_warm(&stores, members, setup.table_in_memory), journals].concat();
        let settings = Settings { table_cache: setup.table_cache, ..Settings::default() };
        let array = Array::open(devices, settings).await?;
        disks.iter().chain(&journal).for_each(|disk| disk.forget_contents());
        for slot in failed.iter() {
            array.fail(&slot.to_string()).await?;
        }
        let volume = Volume::new(array, *cache);
        Ok(Rc::new(Self {
            size: volume.size(),
            array: SimulatedArray::Cached(volume),
            disks,
            processor,
        }))
    }

    /// The engine, unless the array is bare.
    pub fn volume(&self) -> Option<&Rc<Volume>> {
        match &self.array {
            SimulatedArray::Bare(_) => None,
            SimulatedArray::Cached(volume) => Some(volume),
        }
    }

    /// The nanoseconds for which each member has been at work.
    pub fn busy(&self) -> Vec<u64> {
        self.disks.iter().map(|disk| disk.busy()).collect()
    }

    pub fn processor_busy(&self) -> Duration {
        self.processor.as_ref().map_or(Duration::ZERO, |processor| processor.busy())
    }

    /// The reads and the writes of all members together.
    pub fn commands(&self) -> [u64; 2] {
        [0, 1].map(|kind| self.disks.iter().map(|disk| disk.commands()[kind]).sum())
    }

    pub fn dirty_bytes(&self) -> u64 {
        self.volume().map_or(0, |volume| volume.dirty_bytes())
    }
}

impl Target for Rig {
    fn size(&self) -> u64 {
        self.size
    }

    fn grain(&self) -> u64 {
        SECTOR as u64
    }

    async fn perform(&self, request: Request) -> Result<()> {
        let (Request { action, offset, length }, len) = (request, request.length as usize);
        // This also parts clients that arrive at the same instant, as real ones never do. They
        // would share every frame of the log.
        if let Some(processor) = &self.processor {
            processor.serve(request.bytes()).await;
        }
        match (&self.array, action) {
            (SimulatedArray::Bare(bare), Action::Read) => bare.read(offset, len).await.map(drop),
            (SimulatedArray::Bare(bare), Action::Write) => bare.write(offset, blank(len)).await,
            (SimulatedArray::Bare(bare), Action::FuaWrite) => {
                bare.write(offset, blank(len)).and_then(|()| bare.flush()).await
            }
            (SimulatedArray::Bare(bare), Action::Flush) => bare.flush().await,
            (SimulatedArray::Cached(volume), Action::Read) => {
                volume.read(offset, len).await.map(drop)
            }
            (SimulatedArray::Cached(volume), Action::Write | Action::FuaWrite) => {
                volume.write(offset, blank(len), action == Action::FuaWrite).await
            }
            (SimulatedArray::Cached(volume), Action::Flush) => volume.flush().await,
            (SimulatedArray::Cached(volume), Action::Trim) => {
                volume.trim(offset, length, false).await
            }
            (SimulatedArray::Bare(_), Action::Trim) => Ok(()),
        }
        .context("the simulated array failed a request")
    }
}
