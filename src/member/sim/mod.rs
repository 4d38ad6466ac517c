//! Simulated disks in memory, with volatile write caches and faults on demand.
//!
//! Given its seed and a paused clock, everything that they do repeats exactly.

mod disk;
mod faults;
mod handle;
mod power;

pub use disk::{SimDisk, Traffic};
pub use faults::Faults;
pub use power::Power;
