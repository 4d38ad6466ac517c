//! A log: a ring of checksummed frames on replicated storage.
//!
//! An array has two. The data log holds client writes until they are destaged. The stripe log
//! holds the parity and checksums of batches that are being written in place. They are separate
//! so that a full data log can never block the batches that would empty it.

mod medium;
mod ring;
mod scan;
#[cfg(test)]
mod tests;

pub use medium::{Copies, Gone, Medium, Pending};
pub use ring::{Hold, Receipt, Ring};
pub use scan::{Reader, Scan};
