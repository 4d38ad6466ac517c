//! A log as recovery sees it on devices that are not in service, or may not stay so.
//!
//! A journal that can no longer be written is failed by the first superblock of a start, and a
//! worn-out SSD ends in just that state. Recovery must go on reading it all the same. A member that
//! has come back is not in sync, but may have the one good copy of a frame from before it left.

use std::ops::Range;
use std::rc::Rc;

use bytes::Bytes;
use futures_util::future::join_all;

use crate::array::members::probe::{Found, LONG_PATIENCE};
use crate::array::members::{Members, Relocations, Replicas, read_blocks};
use crate::base::task::within;
use crate::base::{BLOCK, BLOCK64};
use crate::log::{Copies, Gone, Medium, Pending};
use crate::raid::{Slot, SlotSet};

pub struct DeviceCopies {
    members: Rc<Members>,
    replicas: Rc<Replicas>,
    devices: Vec<(Slot, Found)>,
}

impl DeviceCopies {
    pub fn new<'a>(
        members: &Rc<Members>,
        replicas: Rc<Replicas>,
        devices: impl Iterator<Item = &'a Found>,
    ) -> Rc<Self> {
        let slot = |device: &Found| members.record().device(device.superblock.device)?.role.slot();
        let devices = devices.filter_map(|it| Some((slot(it)?, it.clone()))).collect();
        Rc::new(Self { members: members.clone(), replicas, devices })
    }
}

impl Medium for DeviceCopies {
    fn blocks(&self) -> u64 {
        self.replicas.blocks()
    }

    fn slots(&self, block: u64) -> SlotSet {
        self.replicas.slots(block)
    }

    fn write(
        &self,
        blocks: Vec<(u64, Bytes)>,
        flush_follows: bool,
    ) -> Pending<'_, Result<(), Gone>> {
        Box::pin(async move {
            self.replicas
                .write(blocks, flush_follows)
                .await
                .or_else(|_| self.members.alive().map_err(|_| Gone))
        })
    }

    /// The blocks must lie within one chunk.
    fn read(&self, blocks: Range<u64>) -> Pending<'_, Vec<Copies>> {
        Box::pin(async move {
            let (count, places) =
                ((blocks.end - blocks.start) as usize, self.replicas.places(blocks.start));
            let copy = async |(start, device): (u64, &Found)| {
                let relocations = Relocations::new(device.superblock.relocated.clone());
                let read = async |first: usize, count: usize| {
                    let offset = start + first as u64 * BLOCK64;
                    let read = relocations.read(&*device.member, offset, count * BLOCK);
                    within(LONG_PATIENCE, read).await?.ok()
                };
                read_blocks(count, read).await
            };
            let holders = self.devices.iter().filter_map(|(slot, device)| {
                Some((places.iter().find(|place| place.slot == *slot)?.offset.0, device))
            });
            let copies = join_all(holders.map(copy)).await;
            (0..count).map(|at| copies.iter().map(|copy| copy[at].clone()).collect()).collect()
        })
    }
}
