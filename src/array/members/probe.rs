//! Finding out what a device holds, and wiping it.

use std::rc::Rc;
use std::time::Duration;

use bytes::Bytes;
use futures_util::future::join_all;
use tokio::time::Instant;
use uuid::Uuid;

use crate::array::error::{Error, refuse};
use crate::base::BLOCK;
use crate::base::buffer::{Buffer, zeros};
use crate::base::task::within;
use crate::base::tuning::{LEAST_PERSISTENCE, READINGS};
use crate::base::units::format_size;
use crate::format::superblock::{DecodeError, SLOT_OFFSETS, SLOT_ROOM, Superblock, end_slot};
use crate::format::{Areas, HEAD, SCRATCH_OFFSET};
use crate::member::{Member, signature};

/// How long to wait for a device that is not in service, and so has no other timeout.
pub const PATIENCE: Duration = Duration::from_secs(15);
/// How long a start waits for a device that it cannot do without. A disk can spend minutes on a bad
/// sector.
pub const LONG_PATIENCE: Duration = Duration::from_secs(120);
/// Reads of a slot before it counts as unreadable, and the pause between them.
const ATTEMPTS: (usize, Duration) = (4, Duration::from_millis(100));

/// A device that carries a superblock.
#[derive(Clone)]
pub struct Found {
    pub member: Rc<dyn Member>,
    pub superblock: Superblock,
    /// That superblock as it was read, if it is from one of the two slots.
    pub bytes: Option<Bytes>,
    /// The slot that does not hold its newest superblock.
    pub next_slot: usize,
    pub first_sector: FirstSector,
}

/// Whoever puts a device to another use writes here, and may leave a superblock standing.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum FirstSector {
    /// If perhaps damaged or unreadable.
    Ours,
    /// fdisk and parted keep what they take for boot code, so even the first slot may be whole.
    Partitioned,
    Overwritten,
}

impl FirstSector {
    /// Judges the first slot of the device with this id. The second shows what a torn one held.
    fn of([slot, second]: [&[u8]; 2], id: Uuid) -> Self {
        let Some(sector) = slot.get(..512) else { return Self::Ours };
        let has_id = sector.windows(16).any(|it| it == id.as_bytes());
        // A superblock that reaches this far may have these two bytes by chance.
        let is_own_mark = |slot: &[u8]| {
            let mut unmarked = slot.to_vec();
            unmarked[510..512].fill(0);
            Superblock::decode(slot).is_ok() && Superblock::decode(&unmarked).is_err()
        };
        let is_like_second = || second.get(446..512) == Some(&sector[446..]) && is_own_mark(second);
        if sector.ends_with(&[0x55, 0xaa]) && !is_own_mark(slot) && !is_like_second() {
            Self::Partitioned
        } else if has_id || Superblock::claimed_length(slot).is_some() {
            Self::Ours
        } else {
            Self::Overwritten
        }
    }
}

impl Found {
    pub fn path(&self) -> &str {
        &self.member.info().path
    }

    pub fn is_reused(&self) -> bool {
        self.first_sector != FirstSector::Ours
    }

    /// Whether it has been told to leave, or somebody has put it to another use.
    pub fn is_dismissed(&self) -> bool {
        let own = self.superblock.array.device(self.superblock.device);
        self.is_reused() || own.is_none_or(|it| it.is_away())
    }
}

/// Devices with a superblock, and the paths of the others with what is wrong with each.
pub type Probed = (Vec<Found>, Vec<(String, DecodeError)>);

pub async fn probe_all(members: &[Rc<dyn Member>], patience: Duration) -> Probed {
    let mut probed = Probed::default();
    let probes = members.iter().map(|member| probe_within(member, patience));
    for (member, found) in members.iter().zip(join_all(probes).await) {
        match found {
            Ok(device) => probed.0.push(device),
            Err(error) => probed.1.push((member.info().path.clone(), error)),
        }
    }
    probed
}

/// Finds the superblocks at the ends of devices that have none at their start.
pub async fn probe_ends(members: &[Rc<dyn Member>], (_, strangers): &Probed) -> Vec<Found> {
    let is_headless = |member: &&Rc<dyn Member>| {
        strangers.iter().any(|(path, error)| {
            *path == member.info().path
                && matches!(
                    error,
                    DecodeError::Absent | DecodeError::Damaged(_) | DecodeError::Unreadable(_)
                )
        })
    };
    let probe = async |member: &Rc<dyn Member>| {
        let at = end_slot(member.info().size)?;
        let superblock =
            Superblock::decode(&read_slot(&**member, at, PATIENCE).await.ok()?).ok()?;
        let found = Found {
            member: member.clone(),
            superblock,
            bytes: None,
            next_slot: 0,
            first_sector: FirstSector::Overwritten,
        };
        (found.superblock.end_copy == Some(at)).then_some(found)
    };
    join_all(members.iter().filter(is_headless).map(probe)).await.into_iter().flatten().collect()
}

/// Reads a slot again while it holds no superblock, since the other may hold an older one.
async fn read_slot(
    member: &dyn Member,
    offset: u64,
    patience: Duration,
) -> Result<Vec<u8>, DecodeError> {
    for _ in 1..READINGS {
        let slot = read_slot_once(member, offset, patience).await?;
        if Superblock::decode(&slot).is_ok() {
            return Ok(slot);
        }
    }
    read_slot_once(member, offset, patience).await
}

async fn read_slot_once(
    member: &dyn Member,
    offset: u64,
    patience: Duration,
) -> Result<Vec<u8>, DecodeError> {
    let room =
        member.info().size.saturating_sub(offset).min(SLOT_ROOM as u64) as usize / BLOCK * BLOCK;
    let read = async |start: usize, end: usize| {
        let mut attempts = 0;
        loop {
            attempts += 1;
            let read = member.read(offset + start as u64, end - start);
            match within(patience, read).await.ok_or(DecodeError::Silent)? {
                Ok(data) => return Ok(data),
                // The other slot may be older, so this one is not given up lightly.
                Err(_) if attempts < ATTEMPTS.0 && member.verify().is_ok() => {
                    tokio::time::sleep(ATTEMPTS.1).await
                }
                Err(error) => {
                    return Err(DecodeError::Unreadable(error.to_string()));
                }
            }
        }
    };
    if room == 0 {
        return Err(DecodeError::Absent);
    }
    // No more is read than it takes, so that a bad sector past the superblock costs nothing.
    let mut slot = read(0, BLOCK).await?.to_vec();
    let length = Superblock::claimed_length(&slot).unwrap_or(0).min(room);
    if length > BLOCK {
        slot.extend(read(BLOCK, length).await?);
    } else if offset == 0 && room > BLOCK {
        let second = within(patience, member.read(BLOCK as u64, BLOCK)).await;
        slot.extend(second.and_then(Result::ok).unwrap_or_default());
    }
    if offset == 0 && signature::starts_as_md(&slot) {
        return Err(DecodeError::TakenByMd);
    }
    Ok(slot)
}

fn decode(slot: &[u8]) -> Result<(Superblock, Bytes), DecodeError> {
    let length = Superblock::claimed_length(slot).unwrap_or(0).max(BLOCK).min(slot.len());
    Ok((Superblock::decode(slot)?, Buffer::copy_of(&slot[..length]).freeze()))
}

pub async fn probe(member: &Rc<dyn Member>) -> Result<Found, DecodeError> {
    probe_within(member, PATIENCE).await
}

/// Reads both slots. It takes as much to give one up as any other block: a member that is left out
/// counts as lost in a crash, and the newer slot's logs may have overwritten the older's.
async fn read_slots(member: &dyn Member, patience: Duration) -> Vec<Result<Vec<u8>, DecodeError>> {
    let read_both = || join_all(SLOT_OFFSETS.map(|offset| read_slot(member, offset, patience)));
    let is_valid =
        |slot: &Result<Vec<u8>, _>| slot.as_ref().is_ok_and(|it| Superblock::decode(it).is_ok());
    let may_pass = |since: Instant| since.elapsed() < LEAST_PERSISTENCE && member.verify().is_ok();
    let (since, mut read) = (Instant::now(), read_both().await);
    while !read.iter().any(is_valid)
        && read.iter().any(|slot| matches!(slot, Err(DecodeError::Unreadable(_))))
        && may_pass(since)
    {
        read = read_both().await;
    }
    let since = Instant::now();
    for (slot, offset) in SLOT_OFFSETS.into_iter().enumerate() {
        while is_valid(&read[1 - slot])
            && read[slot].as_ref().is_err_and(DecodeError::may_pass)
            && may_pass(since)
        {
            read[slot] = read_slot(member, offset, patience).await;
        }
    }
    read
}

async fn probe_within(member: &Rc<dyn Member>, patience: Duration) -> Result<Found, DecodeError> {
    let read = read_slots(&**member, patience).await;
    let slots: Vec<_> = read.iter().map(|it| decode(it.as_ref().map_err(Clone::clone)?)).collect();
    let errors = || slots.iter().filter_map(|slot| slot.as_ref().err());
    // In both cases the other slot may be valid, and describe data that has since changed.
    let overrules =
        |error: &&_| matches!(error, DecodeError::Newer { .. } | DecodeError::TakenByMd);
    if let Some(error) = errors().find(overrules) {
        return Err(error.clone());
    }
    let valid =
        slots.iter().enumerate().filter_map(|(index, slot)| Some((index, slot.as_ref().ok()?)));
    match valid.max_by_key(|(_, (superblock, _))| superblock.array.generation) {
        Some((index, (newest, bytes))) => {
            let slots = [0, 1].map(|slot| read[slot].as_deref().unwrap_or(&[]));
            let first_sector = FirstSector::of(slots, newest.device);
            Ok(Found {
                member: member.clone(),
                superblock: newest.clone(),
                bytes: Some(bytes.clone()),
                next_slot: 1 - index,
                first_sector,
            })
        }
        None => Err(errors()
            .min_by_key(|error| (!error.may_pass(), **error == DecodeError::Absent))
            .cloned()
            .unwrap_or(DecodeError::Absent)),
    }
}

async fn patiently<T>(work: impl Future<Output = std::io::Result<T>>) -> std::io::Result<T> {
    within(4 * PATIENCE, work).await.unwrap_or_else(|| Err(std::io::ErrorKind::TimedOut.into()))
}

/// Names what a device holds that overwriting it would destroy.
async fn occupant(member: &Rc<dyn Member>) -> Option<String> {
    match probe(member).await {
        Ok(device) => {
            Some(format!("a member of the stripewise array {:?}", device.superblock.array.name))
        }
        Err(DecodeError::Newer { .. }) => Some("a member of a newer stripewise's array".into()),
        Err(DecodeError::Silent) => Some("something that does not answer".into()),
        Err(DecodeError::Unreadable(why)) => {
            Some(format!("what may be a stripewise member (it cannot be read: {why})"))
        }
        Err(DecodeError::Damaged(why)) => Some(format!("what may be a stripewise member ({why})")),
        Err(DecodeError::Absent | DecodeError::TakenByMd) => {
            match patiently(signature::find(&**member)).await {
                Ok(found) => found,
                Err(error) => Some(format!("something that cannot be read ({error})")),
            }
        }
    }
}

pub async fn check_vacant(device: &Rc<dyn Member>, force: bool) -> Result<(), Error> {
    match occupant(device).await {
        Some(what) if !force => {
            refuse(format!("{} holds {what}", device.info().path), "pass --force to overwrite it")
        }
        _ => Ok(()),
    }
}

pub fn check_journal(journal: &dyn Member) -> Result<(), Error> {
    let info = journal.info();
    match Areas::journal_blocks(info.size) {
        Some(_) => Ok(()),
        None => refuse(
            format!("{} is too small for a journal, at {}", info.path, format_size(info.size)),
            format!("use a device of at least {}", format_size(Areas::SMALLEST_JOURNAL)),
        ),
    }
}

/// Refuses devices of which two are one disk. Only a write shows that: it goes to the block that
/// ends the head, and is undone on a refusal.
pub async fn check_distinct(devices: &[Rc<dyn Member>]) -> Result<(), Error> {
    let read = async |device: &Rc<dyn Member>| {
        patiently(device.read(SCRATCH_OFFSET, BLOCK))
            .await
            .map_err(|it| cannot_write(&**device, it))
    };
    let write = async |device: &Rc<dyn Member>, block: Bytes| {
        let write =
            async { device.write(SCRATCH_OFFSET, vec![block]).await.and(device.flush().await) };
        patiently(write).await.map_err(|error| cannot_write(&**device, error))
    };
    if devices.len() < 2 {
        return Ok(());
    }
    let mut tokens = Vec::new();
    let originals = join_all(devices.iter().map(read)).await;
    let compare = async {
        for device in devices {
            let mut token = Buffer::zeroed(BLOCK);
            token[..16].copy_from_slice(Uuid::new_v4().as_bytes());
            tokens.push(token.freeze());
            write(device, tokens[tokens.len() - 1].clone()).await?;
        }
        for (index, device) in devices.iter().enumerate() {
            let held = read(device).await?;
            if let Some(other) = tokens.iter().position(|it| *it == held).filter(|&it| it != index)
            {
                let [one, other] = [index, other].map(|it| &devices[it].info().path);
                return refuse(
                    format!("{one} and {other} are the same disk"),
                    "name each disk once",
                );
            }
        }
        Ok(())
    };
    let outcome = compare.await;
    for (device, original) in devices.iter().zip(originals).filter(|_| outcome.is_err()) {
        if let Ok(original) = original {
            let _ = write(device, original).await;
        }
    }
    outcome
}

/// Has a device of the array show that it takes writes, at a block that holds nothing.
pub async fn check_writable(member: &dyn Member) -> Result<(), Error> {
    let write =
        async { member.write(SCRATCH_OFFSET, vec![zeros(BLOCK)]).await.and(member.flush().await) };
    patiently(write).await.map_err(|error| cannot_write(member, error))
}

fn cannot_write(member: &dyn Member, error: std::io::Error) -> Error {
    let why = format!("cannot write to {}: {error}", member.info().path);
    Error::Refused { why, help: "check the device, and that it has space".into() }
}

/// Removes whatever would make a device pass for something else.
pub async fn wipe(member: &dyn Member) -> Result<(), Error> {
    let wiped = async {
        signature::erase(member).await?;
        member.write(0, vec![zeros(HEAD as usize)]).await?;
        if let Some(at) = end_slot(member.info().size) {
            // A sector that is bad just there is no reason to do without the device.
            let _ = member.write(at, vec![zeros(BLOCK)]).await;
        }
        member.flush().await
    };
    patiently(wiped).await.map_err(|error| cannot_write(member, error))
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::member::sim::{Power, SimDisk};

    #[test]
    fn a_torn_superblock_whose_bytes_look_like_a_partition_table_is_not_one() {
        let mut superblock = crate::format::tests::superblock();
        // A name of any length moves these ids past the mark's place.
        let mark = Uuid::from_bytes([0x55, 0xaa].repeat(8).try_into().unwrap());
        superblock.array.extras.kept_out = vec![mark; 64];
        superblock.array.roster.iter_mut().for_each(|device| device.id = mark);
        let named = |length| {
            superblock.array.name = "n".repeat(length);
            superblock.encode()
        };
        let slot = (1..200).map(named).find(|slot| slot[510..512] == [0x55, 0xaa]).unwrap();
        let disk = SimDisk::new("disk", 1 << 24, &Power::new(0));
        SLOT_OFFSETS.into_iter().for_each(|at| disk.poke(at, &slot));
        disk.poke(SLOT_OFFSETS[0] + 512, &[7; 512]);
        let runtime = tokio::runtime::Builder::new_current_thread().enable_time().build().unwrap();
        let found =
            tokio::task::LocalSet::new().block_on(&runtime, async { probe(&disk.open()).await });
        assert_eq!(found.unwrap().first_sector, FirstSector::Ours);
    }
}
