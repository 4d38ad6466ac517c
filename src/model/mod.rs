//! Models that predict performance, and the advice built on them. Nothing here does I/O.

pub mod advice;
pub mod demand;
pub mod disk;
pub mod papers;
pub mod predict;
pub mod profile;
pub mod reuse;
pub mod speed;
