//! One request of a load.

use crate::base::MIB;

pub const LONGEST_REQUEST: u64 = 256 * MIB;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Action {
    Read,
    Write,
    /// A write that is answered only once it is durable.
    FuaWrite,
    Flush,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Request {
    pub action: Action,
    pub offset: u64,
    pub length: u64,
}

impl Request {
    pub const FLUSH: Self = Self { action: Action::Flush, offset: 0, length: 0 };
}
