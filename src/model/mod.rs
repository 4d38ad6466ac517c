//! Models that predict performance. Nothing here does I/O.

pub mod disk;
