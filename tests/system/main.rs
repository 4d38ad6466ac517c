//! Tests that need Debian's tools. `tests/run` installs those and runs these.

#[path = "../rig/mod.rs"]
mod rig;

mod advice;
mod clients;
mod faulty_members;
mod guest;
mod lesson;
mod manuals;
mod operations;
mod outages;
mod package;
mod profile;
mod signatures;
