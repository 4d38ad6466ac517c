//! The data log as recovery sees it on journal devices.
//!
//! A device that can no longer be written is failed by the first superblock of a start, and a
//! worn-out SSD ends in just that state. Recovery must go on reading it all the same.

use std::ops::Range;
use std::rc::Rc;

use bytes::Bytes;
use futures_util::future::join_all;

use super::members::Members;
use super::probe::{Device, PATIENCE};
use super::replicas::{Replicas, read_blocks};
use crate::base::{BLOCK, BLOCK64};
use crate::format::{HEAD, Standing};
use crate::journal::{Copies, Gone, Medium, Pending};
use crate::member::Member;
use crate::raid::SlotSet;

pub struct JournalCopy {
    members: Rc<Members>,
    replicas: Rc<Replicas>,
    /// Those that were in sync when the array was assembled, or else were the last to be.
    devices: Vec<Rc<dyn Member>>,
}

impl JournalCopy {
    pub fn new(members: &Rc<Members>, recalled: &[Device], replicas: Rc<Replicas>) -> Self {
        let record = members.record();
        let seats = record
            .seats
            .iter()
            .filter(|seat| seat.is_journal() && seat.standing == Standing::InSync);
        let serving = seats.filter_map(|seat| Some(members.disk(seat.id)?.member.clone()));
        let devices = serving.chain(recalled.iter().map(|it| it.member.clone())).collect();
        Self { members: members.clone(), replicas, devices }
    }
}

impl Medium for JournalCopy {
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

    fn read(&self, blocks: Range<u64>) -> Pending<'_, Vec<Copies>> {
        Box::pin(async move {
            let count = (blocks.end - blocks.start) as usize;
            let copy = async |device: &Rc<dyn Member>| {
                let read = async |first: usize, count: usize| {
                    let offset = HEAD + (blocks.start + first as u64) * BLOCK64;
                    tokio::time::timeout(PATIENCE, device.read(offset, count * BLOCK))
                        .await
                        .ok()?
                        .ok()
                };
                read_blocks(count, read).await
            };
            let copies = join_all(self.devices.iter().map(copy)).await;
            (0..count).map(|at| copies.iter().map(|copy| copy[at].clone()).collect()).collect()
        })
    }
}
