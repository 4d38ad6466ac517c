//! The production cache, logs and array on simulated disks, in virtual time.

mod apart;
mod assembly;
mod bad_sectors;
mod byte_array;
mod caching;
mod costs;
mod crash;
mod direct;
mod fixtures;
mod full_store;
mod glimpses;
mod healing;
mod inherited;
mod journals;
mod layers;
mod members;
mod misreads;
mod outages;
mod progress;
mod reshape;
mod rig;
mod rotating;
mod salvage;
mod traps;
mod verdicts;
