//! Drives the built binary from outside, as a user or a script would.
#![allow(dead_code, unused_imports, reason = "each test binary uses a part of it")]

mod certificates;
mod client;
mod command;
mod server;

pub use certificates::Certificates;
pub use client::{Client, noise};
pub use command::{BINARY, Outcome, Scratch, finish, wait_until};
pub use server::{Daemon, Server};

pub const KIB: usize = 1 << 10;
pub const MIB: usize = 1 << 20;
