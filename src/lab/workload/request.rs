//! One request of a load.

use serde::{Deserialize, Serialize};

use crate::base::MIB;

pub const LONGEST_REQUEST: u64 = 256 * MIB;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Action {
    Read,
    Write,
    /// A write that is answered only once it is durable.
    FuaWrite,
    Flush,
    /// Only a server's sample has these. Zeroing counts as one.
    Trim,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Request {
    pub action: Action,
    pub offset: u64,
    pub length: u64,
}

impl Request {
    pub const FLUSH: Self = Self { action: Action::Flush, offset: 0, length: 0 };

    /// The bytes that it reads or writes.
    pub fn bytes(&self) -> u64 {
        if self.action == Action::Trim { 0 } else { self.length }
    }
}
