//! The NBD server and client, in this process, over a disk in RAM.

mod fuzz;
mod handshake;
mod limits;
mod ram;
mod raw;
mod remote;
mod requests;
mod rig;
mod tls;
