//! The internals of the `stripewise` program, exposed for its own tests and benchmarks.
//!
//! Nothing here is a stable interface: the commands, the config file, the JSON output and the
//! on-disk format are. `docs/internals/architecture.md` describes the layers.
#![doc(hidden)]

pub mod base;

pub mod array;
pub mod cache;
pub mod cli;
pub mod config;
pub mod daemon;
pub mod format;
pub mod lab;
pub mod log;
pub mod member;
pub mod model;
pub mod nbd;
pub mod raid;
