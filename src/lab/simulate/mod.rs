//! The simulator.

pub mod disk;
mod timeline;

pub use timeline::{Timeline, in_virtual_time};
