//! Why a device that carries an array's superblock may not be written to unasked. No I/O.

use super::assemble::has_diverged;
use crate::format::superblock::Superblock;
use crate::format::{ArrayRecord, Standing};

/// Each reads on from a device's name.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum Objection {
    #[error("has been partitioned or put to another use")]
    Reused,
    #[error("has diverged: it has run without the other members")]
    Diverged,
    /// It may be somebody's backup.
    #[error("is an older copy of one of the array's devices")]
    OlderCopy,
    #[error("was failed or removed")]
    Dismissed,
}

impl Objection {
    /// Judges a device by the newest record of its array.
    pub fn to(found: &Superblock, is_reused: bool, record: &ArrayRecord) -> Option<Self> {
        let known_to_hold = record.device(found.device).map_or(0, |entry| match entry.standing {
            Standing::Away { seen, .. } => seen,
            _ => record.floor,
        });
        let was_told = found.array.device(found.device).is_none_or(|own| own.is_away());
        if is_reused {
            Some(Self::Reused)
        } else if has_diverged(record, found) {
            Some(Self::Diverged)
        } else if was_told || record.extras.kept_out.contains(&found.device) {
            Some(Self::Dismissed)
        } else if found.array.generation < known_to_hold {
            Some(Self::OlderCopy)
        } else {
            None
        }
    }
}
