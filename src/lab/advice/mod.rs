//! Advice by replay: the production engine serves a load on simulated members, once for each shape.

mod consultation;
mod evidence;
mod inquiry;
mod observation;
mod replay;
mod sample;
mod script;
mod subject;
#[cfg(test)]
mod tests;

pub use consultation::Consultation;
pub use evidence::Evidence;
pub use inquiry::{Answer, Inquiry};
pub use observation::{Observation, Window};
pub use sample::{Gauges, Sampler};
pub use script::EFFORT;
pub use subject::{Engine, described_array, running_array, sized_like};
