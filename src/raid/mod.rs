//! Layouts, plans and parity. Nothing here does I/O.

pub mod parity;
