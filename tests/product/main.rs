//! Tests that need nothing but Rust. They share one binary to save link time.

#[path = "../rig/mod.rs"]
mod rig;

mod protocol;
mod usage;
