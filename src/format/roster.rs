//! Who belongs to an array, and how far each can be trusted.

use borsh::{BorshDeserialize, BorshSerialize};
use uuid::Uuid;

use crate::raid::{MAX_MEMBERS, Slot};

pub const MAX_JOURNALS: usize = 2;
pub const MAX_SPARES: usize = 64;
/// Paths are kept for messages only, and cut to this many bytes.
const MAX_PATH: usize = 160;

#[derive(Clone, Copy, Debug, PartialEq, Eq, BorshSerialize, BorshDeserialize)]
pub enum Role {
    Member(Slot),
    /// One of the mirrored devices that hold the data log.
    Journal(u8),
    Spare,
}

impl Role {
    /// The slot that I/O for this role is addressed to. Journals come after all members.
    pub fn slot(self) -> Option<Slot> {
        match self {
            Self::Member(slot) => Some(slot),
            Self::Journal(index) => Some(Slot(MAX_MEMBERS as u8 + index)),
            Self::Spare => None,
        }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, BorshSerialize, BorshDeserialize)]
pub enum Standing {
    /// It has everything that its role calls for.
    InSync,
    /// It is written but not read, until every allocated region has been copied to it.
    Rebuilding,
    /// It is written but not read, until the regions marked as away have been copied to it.
    CatchingUp,
    Away {
        /// The first generation that was written without it.
        since: u64,
        /// A generation that it is known to hold. A device with less is an old copy of it.
        seen: u64,
    },
}

#[derive(Clone, Debug, PartialEq, Eq, BorshSerialize, BorshDeserialize)]
pub struct Device {
    pub id: Uuid,
    pub role: Role,
    pub standing: Standing,
    /// Where it was last found.
    pub path: String,
}

impl Device {
    pub fn new(id: Uuid, role: Role, standing: Standing, path: &str) -> Self {
        let mut device = Self { id, role, standing, path: String::new() };
        device.set_path(path);
        device
    }

    pub fn set_path(&mut self, path: &str) {
        let fits = |&(at, letter): &(usize, char)| at + letter.len_utf8() <= MAX_PATH;
        self.path = path.char_indices().take_while(fits).map(|(_, letter)| letter).collect();
    }

    pub fn is_away(&self) -> bool {
        matches!(self.standing, Standing::Away { .. })
    }

    pub fn is_member(&self) -> bool {
        matches!(self.role, Role::Member(_))
    }

    pub fn is_journal(&self) -> bool {
        matches!(self.role, Role::Journal(_))
    }

    /// Whether a rebuild is filling it.
    pub fn is_target(&self) -> bool {
        self.is_member() && matches!(self.standing, Standing::Rebuilding | Standing::CatchingUp)
    }
}

/// A device that has been struck off the roster.
#[derive(Clone, Copy, Debug, PartialEq, Eq, BorshSerialize, BorshDeserialize)]
pub struct Departed {
    pub id: Uuid,
    /// The first generation that was written without it.
    pub since: u64,
}
