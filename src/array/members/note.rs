//! The note: a small blob on the members that no data depends on. It keeps the workload profile.

use std::rc::Rc;

use bytes::{Buf, BufMut};

use super::state::Members;
use crate::array::error::IoError;
use crate::base::BLOCK;
use crate::base::buffer::Buffer;
use crate::base::position::MemberOffset;
use crate::base::task::detach;
use crate::format::{NOTE_OFFSET, NOTE_ROOM};
use crate::raid::Place;

/// A checksum of the rest, and a length.
const HEADER: usize = 8;
/// Enough that losing it takes bad luck, and few enough to let the other members sleep.
const COPIES: usize = 3;

fn places(members: &Members) -> Vec<Place<MemberOffset>> {
    let (slots, health) = (members.record().slots(), members.health());
    let slots = slots.filter(|&slot| health.can_read(slot)).take(COPIES);
    slots.map(|slot| Place { slot, offset: MemberOffset(NOTE_OFFSET) }).collect()
}

pub async fn save(members: &Rc<Members>, note: &[u8]) -> Result<(), IoError> {
    if HEADER + note.len() > NOTE_ROOM as usize {
        return Err(IoError::OutOfRange);
    }
    let mut block = Buffer::zeroed((HEADER + note.len()).next_multiple_of(BLOCK));
    let mut out = &mut block[..];
    out.put_u32_le(crc32fast::hash(note));
    out.put_u32_le(note.len() as u32);
    out.put_slice(note);
    let (block, writer) = (block.freeze(), members.clone());
    let writes = places(members).into_iter().map(|place| (place, block.clone())).collect();
    members.unless_stuck(detach(async move { writer.write(writes).await })).await
}

pub async fn load(members: &Rc<Members>) -> Option<Vec<u8>> {
    for place in places(members) {
        if let Ok(mut data) = members.read(place.access(NOTE_ROOM as u32)).await {
            let (checksum, length) = (data.get_u32_le(), data.get_u32_le() as usize);
            let is_whole = |note: &&[u8]| length > 0 && crc32fast::hash(note) == checksum;
            if let Some(note) = data.get(..length).filter(is_whole) {
                return Some(note.to_vec());
            }
        }
    }
    None
}
