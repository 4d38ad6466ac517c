//! The NBD protocol: a server over a small device trait, and a client. It knows no RAID.

pub mod client;
mod inbox;
pub mod kernel;
mod outbox;
mod server;
mod socket;
mod stream;
mod tls;
mod uri;
pub mod wire;

pub use client::Client;
pub use server::budget::Budget;
pub use server::device::{Device, DeviceError, Extent, Zeroing};
pub use server::negotiate::negotiate;
pub use server::session::{Export, Exports, Limits, Policy, Session};
pub use server::transmit::transmit;
pub use socket::Socket;
pub use tls::ServerTls;
pub use uri::{Address, Uri};

/// The peer broke the protocol so badly that the connection cannot go on.
fn violation(what: impl Into<String>) -> std::io::Error {
    std::io::Error::new(std::io::ErrorKind::InvalidData, what.into())
}
