//! The published models, each as a pure function. Times are in seconds and sizes in bytes.

pub mod fuzzy;
pub mod mva;
pub mod rules;
pub mod simitci;
pub mod varki;
