//! The planner's plans, put into words and pictures.

pub(super) mod draw;
mod executed;
mod flow;
pub(super) mod formulas;
pub(super) mod grid;
mod log_steps;
pub(super) mod picture;
mod power_cut;
pub(super) mod scenario;
pub(super) mod story;
#[cfg(test)]
mod tests;
pub(super) mod text;

use std::ops::Range;

use indicatif::ProgressBar;
use serde_json::{Value, json};

pub use self::executed::{Executed, StripeWork};
use self::formulas::formulas;
use self::grid::grids;
use self::log_steps::{log_section, log_steps};
use self::scenario::{Scenario, verb};
use self::story::Section;
use crate::model::disk::Direction;
use crate::raid::{Geometry, SlotSet, StripePlan, Unavailable};

/// A request on an array, and all that is shown about it.
pub struct Explanation {
    scenario: Scenario,
    power_cuts: Option<power_cut::Findings>,
}

impl Explanation {
    pub fn new(
        geometry: Geometry,
        bare: bool,
        failed: SlotSet,
        request: Option<(Direction, Range<u64>)>,
    ) -> Result<Self, Unavailable> {
        Ok(Self { scenario: Scenario::new(geometry, bare, failed, request)?, power_cuts: None })
    }

    /// Cuts the power at each point of the request, and adds the findings to what is shown.
    pub fn cut_power(&mut self, progress: &ProgressBar) -> anyhow::Result<()> {
        self.power_cuts = Some(power_cut::run(&self.scenario, progress)?);
        Ok(())
    }

    fn sections(&self) -> Vec<Section> {
        let mut sections = story::plan_sections(&self.scenario);
        sections.extend(log_section(&self.scenario));
        sections.extend(self.power_cuts.iter().map(|it| power_cut::section(&self.scenario, it)));
        sections
    }

    pub fn to_text(&self) -> String {
        text::render(&self.scenario, &self.sections())
    }

    pub fn to_svg(&self) -> String {
        draw::file(&flow::picture(&self.scenario, &self.sections()))
    }

    pub fn to_json(&self) -> Value {
        let scenario = &self.scenario;
        let geometry = &scenario.geometry;
        let stripe = |plan: &StripePlan| {
            let mut value = json!(StripeWork::from(plan));
            value["arithmetic"] = json!(formulas(scenario, plan));
            value
        };
        let request = scenario.request.as_ref().map(|(direction, range)| {
            json!({"action": verb(*direction), "offset": range.start, "length": range.end - range.start})
        });
        let grids = grids(scenario);
        let rows = grids.iter().flat_map(|grid| grid.rows.iter().flatten());
        json!({
            "level": geometry.level(),
            "layout": geometry.layout(),
            "members": geometry.members(),
            "stripe_unit": geometry.stripe_unit(),
            "bare": scenario.bare,
            "failed": scenario.failed.iter().collect::<Vec<_>>(),
            "request": request,
            "units": rows.flat_map(|row| &row.cells).map(|cell| &cell.unit).collect::<Vec<_>>(),
            "stripes": scenario.plan.stripes.iter().map(stripe).collect::<Vec<_>>(),
            "steps": log_steps(scenario),
            "power_cuts": self.power_cuts,
        })
    }
}
