//! Reading a device's superblock.

use std::rc::Rc;
use std::time::Duration;

use futures_util::future::join_all;

use crate::base::BLOCK;
use crate::format::HEAD;
use crate::format::superblock::{DecodeError, SLOT_OFFSETS, SLOT_ROOM, Superblock};
use crate::member::{Member, signature};

/// How long to wait for a device that is not in service, and so has no other timeout.
pub const PATIENCE: Duration = Duration::from_secs(15);

/// A device that carries a superblock.
#[derive(Clone)]
pub struct Device {
    pub member: Rc<dyn Member>,
    pub superblock: Superblock,
    /// The slot that does not hold its newest superblock.
    pub next_slot: usize,
}

impl Device {
    pub fn path(&self) -> &str {
        &self.member.info().path
    }
}

/// Devices with a superblock, and the paths of the others with what is wrong with each.
pub type Probed = (Vec<Device>, Vec<(String, DecodeError)>);

pub async fn probe_all(members: &[Rc<dyn Member>]) -> Probed {
    let mut probed = Probed::default();
    for (member, found) in members.iter().zip(join_all(members.iter().map(probe)).await) {
        match found {
            Ok(device) => probed.0.push(device),
            Err(error) => probed.1.push((member.info().path.clone(), error)),
        }
    }
    probed
}

pub async fn probe(member: &Rc<dyn Member>) -> Result<Device, DecodeError> {
    let read = async |offset: u64| {
        let length = (member.info().size.min(HEAD).saturating_sub(offset) as usize).min(SLOT_ROOM)
            / BLOCK
            * BLOCK;
        let unreadable =
            |why: &dyn std::fmt::Display| DecodeError::Damaged(format!("it cannot be read: {why}"));
        let read = async |length| match tokio::time::timeout(PATIENCE, member.read(offset, length))
            .await
        {
            Ok(result) => Ok(result.map_err(|error| unreadable(&error))),
            Err(_) => Err(unreadable(&"no answer")),
        };
        match length {
            0 => Err(DecodeError::Absent),
            _ => match read(length).await? {
                Ok(slot) if offset == 0 && signature::starts_as_md(&slot) => {
                    Err(DecodeError::TakenByMd)
                }
                Ok(slot) => Superblock::decode(&slot),
                // Most superblocks fit one block, and the bad sector may lie past it.
                Err(_) => Superblock::decode(&read(BLOCK).await??),
            },
        }
    };
    let slots = join_all(SLOT_OFFSETS.map(read)).await;
    let errors = || slots.iter().filter_map(|slot| slot.as_ref().err());
    // In both cases the other slot may be valid, and describe data that has since changed.
    let overrules =
        |error: &&_| matches!(error, DecodeError::Newer { .. } | DecodeError::TakenByMd);
    if let Some(error) = errors().find(overrules) {
        return Err(error.clone());
    }
    let valid =
        slots.iter().enumerate().filter_map(|(index, slot)| Some((index, slot.as_ref().ok()?)));
    match valid.max_by_key(|(_, superblock)| superblock.array.generation) {
        Some((index, newest)) => {
            Ok(Device { member: member.clone(), superblock: newest.clone(), next_slot: 1 - index })
        }
        None => Err(errors()
            .find(|error| **error != DecodeError::Absent)
            .cloned()
            .unwrap_or(DecodeError::Absent)),
    }
}

/// Names what a device holds that overwriting it would destroy.
pub async fn occupant(member: &Rc<dyn Member>) -> Option<String> {
    match probe(member).await {
        Ok(device) => {
            Some(format!("a member of the stripewise array {:?}", device.superblock.array.name))
        }
        Err(DecodeError::Newer { .. }) => Some("a member of a newer stripewise's array".into()),
        Err(DecodeError::Damaged(why)) => Some(format!("what may be a stripewise member ({why})")),
        Err(DecodeError::Absent | DecodeError::TakenByMd) => match signature::find(&**member).await
        {
            Ok(found) => found,
            Err(error) => Some(format!("something that cannot be read ({error})")),
        },
    }
}

/// Removes whatever would make a device pass for something else.
pub async fn wipe(member: &dyn Member) -> Result<(), super::Error> {
    let wiped = async {
        signature::erase(member).await?;
        member.write(0, vec![crate::base::buffer::zeros(HEAD as usize)]).await?;
        member.flush().await
    };
    wiped.await.or_else(|error| {
        super::error::refuse(
            format!("cannot write to {}: {error}", member.info().path),
            "check the device, and that it has space",
        )
    })
}
