//! The production engine on modelled disks.

use std::rc::Rc;
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use futures_util::TryFutureExt;

use super::disk::{ModelledDisk, blank};
use super::{Timeline, as_written};
use crate::array::{self, Array, CreateOptions, Settings};
use crate::base::SECTOR;
use crate::base::tuning::{HIT_RATE, HIT_SECONDS};
use crate::cache::{CacheSettings, Volume};
use crate::lab::bare::Bare;
use crate::lab::driver::{Clock, Target};
use crate::lab::workload::{Action, Request};
use crate::member::Member;
use crate::member::sim::{Power, SimDisk};
use crate::model::disk::Disk;
use crate::raid::{Geometry, SlotSet};

/// An array in which every block counts as written, and holds zeros. Writes write zeros too, so
/// that once it is open the members need not keep anything.
pub struct Rig {
    array: SimulatedArray,
    size: u64,
    disks: Vec<Rc<ModelledDisk>>,
    timeline: Timeline,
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
        ensure!(geometry.survives(failed), "{geometry} does not survive those failures");
        let timeline = timeline.clone();
        let (power, mut phases) = (Power::new(0), fastrand::Rng::with_seed(0));
        let store = |slot| SimDisk::new(&format!("disk{slot}"), disk.size(), &power);
        let stores: Vec<_> = geometry.slots().map(store).collect();
        let model = |store: &Rc<SimDisk>| {
            let (name, contents) = (store.info().path.clone(), cache.map(|_| store.open()));
            Rc::new(ModelledDisk::new(&timeline, name, disk, phases.f64(), contents))
        };
        let disks: Vec<_> = stores.iter().map(model).collect();
        let members: Vec<_> = disks.iter().map(|disk| disk.clone() as Rc<dyn Member>).collect();
        let Some(cache) = cache else {
            let present = |(slot, member)| (!failed.contains(slot)).then_some(member);
            let members = geometry.slots().zip(members).map(present).collect();
            let array = SimulatedArray::Bare(Bare::new(geometry, members).timing_only());
            let size = geometry.capacity(disk.size());
            ensure!(size > 0, "{geometry} does not fit on {}", disk.name);
            return Ok(Rc::new(Self { array, size, disks, timeline }));
        };
        let options = CreateOptions::new("simulated", geometry);
        array::create(members.clone(), Vec::new(), &options).await?;
        let array = Array::open(as_written(&stores, members), Settings::default()).await?;
        disks.iter().for_each(|disk| disk.forget_contents());
        for slot in failed.iter() {
            array.fail(&slot.to_string()).await?;
        }
        let volume = Volume::new(array, *cache);
        Ok(Rc::new(Self {
            size: volume.size(),
            array: SimulatedArray::Cached(volume),
            disks,
            timeline,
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

    pub fn dirty_bytes(&self) -> u64 {
        self.volume().map_or(0, |volume| volume.status().cache.dirty_bytes)
    }
}

impl Target for Rig {
    fn size(&self) -> u64 {
        self.size
    }

    fn grain(&self) -> u64 {
        SECTOR as u64
    }

    async fn perform(&self, Request { action, offset, length }: Request) -> Result<()> {
        let (len, began) = (length as usize, self.timeline.now());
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
                // Real clients never arrive at the same instant. Here they would, and would then
                // share every frame of the log until chance parted them for good.
                self.timeline.sleep_until(began).await;
                volume.write(offset, blank(len), action == Action::FuaWrite).await
            }
            (SimulatedArray::Cached(volume), Action::Flush) => volume.flush().await,
        }
        .context("the simulated array failed a request")?;
        if self.timeline.now() == began {
            let copy = Duration::from_secs_f64(HIT_SECONDS + length as f64 / HIT_RATE);
            self.timeline.sleep_until(began + copy).await;
        }
        Ok(())
    }
}
