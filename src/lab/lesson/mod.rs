//! The lesson: a page on which one plays with a small array.
//!
//! The page sends a `Script`. `rig` carries it out from the start on simulated members, whose taps
//! record each access. `narrator` turns those into steps, each with its picture. Nothing is kept
//! between requests, and the page only shows what it is sent.

mod board;
mod chapters;
mod costs;
mod narrator;
mod page;
mod play;
mod rig;
mod script;
mod server;
mod stage;
mod tap;
#[cfg(test)]
mod tests;

pub use page::offline_page;
pub use server::serve;
