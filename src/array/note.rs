//! The note: a small blob on the members that no data depends on. It keeps the workload profile.

use bytes::{Buf, BufMut};

use super::{Array, IoError};
use crate::base::BLOCK;
use crate::base::buffer::Buffer;
use crate::base::task::detach;
use crate::format::{NOTE_OFFSET, NOTE_ROOM};
use crate::raid::Place;

/// A checksum of the rest, and a length.
const HEADER: usize = 8;
/// Enough that losing it takes bad luck, and few enough to let the other members sleep.
const COPIES: usize = 3;

impl Array {
    fn note_places(&self) -> Vec<Place> {
        let (slots, health) = (self.members.record().slots(), self.members.health());
        slots
            .filter(|&slot| health.can_read(slot))
            .take(COPIES)
            .map(|slot| Place { slot, offset: NOTE_OFFSET })
            .collect()
    }

    pub async fn save_note(&self, note: &[u8]) -> Result<(), IoError> {
        if self.settings.read_only {
            return Err(IoError::ReadOnly);
        } else if HEADER + note.len() > NOTE_ROOM as usize {
            return Err(IoError::OutOfRange);
        }
        let mut block = Buffer::zeroed((HEADER + note.len()).next_multiple_of(BLOCK));
        let mut out = &mut block[..];
        out.put_u32_le(crc32fast::hash(note));
        out.put_u32_le(note.len() as u32);
        out.put_slice(note);
        let (block, members) = (block.freeze(), self.members.clone());
        let writes = self.note_places().into_iter().map(|place| (place, block.clone())).collect();
        self.unless_stuck(detach(async move { members.write(writes).await })).await
    }

    pub async fn load_note(&self) -> Option<Vec<u8>> {
        for place in self.note_places() {
            if let Ok(mut data) = self.members.read(place.access(NOTE_ROOM as u32)).await {
                let (checksum, length) = (data.get_u32_le(), data.get_u32_le() as usize);
                if let Some(note) = data
                    .get(..length)
                    .filter(|note| length > 0 && crc32fast::hash(note) == checksum)
                {
                    return Some(note.to_vec());
                }
            }
        }
        None
    }
}
