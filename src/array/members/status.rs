//! What is reported of each device.

use std::fmt;

use serde::{Deserialize, Serialize};
use uuid::Uuid;

use super::disk::Disk;
use super::dropouts::Dropout;
use crate::format::{Device, Role, Standing};
use crate::member::Hardware;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum MemberState {
    Active,
    Rebuilding,
    CatchingUp,
    /// It is down, or was taken out of service while this server ran.
    Failed,
    /// It was absent at the start, or has been removed.
    Missing,
    Spare,
}

impl fmt::Display for MemberState {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.serialize(out)
    }
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct MemberStatus {
    /// `None` for journals and spares.
    pub slot: Option<u8>,
    pub path: String,
    pub state: MemberState,
    /// Reads go around it.
    pub slow: bool,
    pub backend: String,
    pub read_bytes: u64,
    pub written_bytes: u64,
    pub reads: u64,
    pub writes: u64,
    pub flushes: u64,
    pub read_errors: u64,
    /// Blocks that it returned with the wrong contents, and that were repaired.
    pub wrong_blocks: u64,
    /// Blocks that refuse writes, and are kept elsewhere on it.
    #[serde(default)]
    pub relocated_blocks: u64,
    #[serde(flatten, default)]
    pub hardware: Hardware,
}

impl MemberStatus {
    /// For a role that no device has.
    pub fn missing(role: Role, path: &str) -> Self {
        let away = Standing::Away { since: 0, seen: 0 };
        Self::of(&Device::new(Uuid::nil(), role, away, path), None, None)
    }

    pub(super) fn of(device: &Device, disk: Option<&Disk>, dropout: Option<&Dropout>) -> Self {
        let counts = disk.map(|it| &it.counts).or(dropout.map(|it| &it.counts));
        let counts = counts.cloned().unwrap_or_default();
        let info = disk.map(Disk::info);
        let known = info.as_ref().map(|it| (&it.path, &it.hardware));
        let known = known.or(dropout.map(|it| (&it.path, &it.hardware)));
        Self {
            slot: device.role.slot().filter(|_| device.is_member()).map(|slot| slot.0),
            path: known.map_or(&device.path, |it| it.0).clone(),
            hardware: known.map(|it| it.1.clone()).unwrap_or_default(),
            state: match (device.role, device.standing) {
                _ if dropout.is_some() || disk.is_some_and(Disk::is_down) => MemberState::Failed,
                (_, Standing::Away { .. }) => MemberState::Missing,
                (Role::Spare, _) => MemberState::Spare,
                (_, Standing::InSync) => MemberState::Active,
                (_, Standing::Rebuilding) => MemberState::Rebuilding,
                (_, Standing::CatchingUp) => MemberState::CatchingUp,
            },
            slow: disk.is_some_and(|disk| disk.slow.get()),
            relocated_blocks: disk.map_or(0, |disk| disk.relocations.count() as u64),
            backend: info.as_ref().map(|it| it.backend.clone()).unwrap_or_default(),
            read_bytes: counts.read_bytes.get(),
            written_bytes: counts.written_bytes.get(),
            reads: counts.reads.get(),
            writes: counts.writes.get(),
            flushes: counts.flushes.get(),
            read_errors: counts.read_errors.get(),
            wrong_blocks: counts.wrong_blocks.get(),
        }
    }

    pub fn is_away(&self) -> bool {
        matches!(self.state, MemberState::Failed | MemberState::Missing)
    }
}
