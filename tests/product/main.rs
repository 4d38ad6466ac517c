//! Tests that need nothing but Rust. They share one binary to save link time.

#[path = "../rig/mod.rs"]
mod rig;

mod bench;
mod create;
mod monitoring;
mod protocol;
mod repair;
mod reshape;
mod serve;
mod service;
mod sockets;
mod usage;
