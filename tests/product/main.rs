//! Tests that need nothing but Rust. They share one binary to save link time.

#[path = "../rig/mod.rs"]
mod rig;

mod advice;
mod attach;
mod bench;
mod create;
mod disks;
mod guards;
mod lab;
mod lesson;
mod loads;
mod monitoring;
mod other_client;
mod protocol;
mod quiz;
mod repair;
mod reshape;
mod serve;
mod service;
mod sockets;
mod usage;
