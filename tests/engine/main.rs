//! The production cache, logs and array on simulated disks, in virtual time.

mod crash;
mod history;
mod rig;
