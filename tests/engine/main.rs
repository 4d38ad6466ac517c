//! The production cache, logs and array on simulated disks, in virtual time.

mod assembly;
mod byte_array;
mod caching;
mod costs;
mod crash;
mod fixtures;
mod healing;
mod history;
mod journals;
mod layers;
mod members;
mod progress;
mod reshape;
mod rig;
mod traps;
