//! Tests that need Debian's tools. `tests/run` installs those and runs these.

#[path = "../rig/mod.rs"]
mod rig;

mod faulty_members;
mod manuals;
mod operations;
mod signatures;
