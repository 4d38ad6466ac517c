//! The server, in two halves that may run on different threads: `negotiate`, then `transmit`.

pub mod budget;
pub mod device;
mod execute;
pub mod negotiate;
mod options;
pub mod session;
mod stall;
pub mod transmit;

/// Whether the error only says that the client has gone, which is its right at any time.
fn is_hang_up(error: &std::io::Error) -> bool {
    use std::io::ErrorKind::{BrokenPipe, ConnectionReset, UnexpectedEof};
    matches!(error.kind(), BrokenPipe | ConnectionReset | UnexpectedEof)
}
