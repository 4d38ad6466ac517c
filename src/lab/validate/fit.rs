//! Fits the queueing model's constants to simulated bare arrays.

use anyhow::Result;
use indicatif::ProgressBar;
use serde::Serialize;

use super::{Case, Validation};
use crate::lab::report::Sheet;
use crate::model::predict::{FIT, Fit, Predictor};

/// The factors by which each constant is tried, up and down, one after another.
const STEPS: [f64; 4] = [1.5, 1.2, 1.08, 1.03];

#[derive(Serialize)]
pub struct Term {
    pub name: &'static str,
    pub built_in: f64,
    pub fitted: f64,
}

#[derive(Serialize)]
pub struct Fitting {
    /// The mean error in throughput, with the built-in constants and with the fitted ones.
    pub error_built_in: f64,
    pub error_fitted: f64,
    pub terms: Vec<Term>,
}

impl Fitting {
    /// By coordinate descent from the built-in constants. The cases are run bare.
    pub fn run(cases: &[Case], progress: &ProgressBar) -> Result<Self> {
        let bare: Vec<_> = cases.iter().map(|it| Case { cache_size: None, ..it.clone() }).collect();
        let trials = Validation::run(&bare, progress)?.trials;
        let error = |fit: Fit| {
            let (mut sum, mut points) = (0.0, 0.0);
            for (case, trial) in bare.iter().zip(&trials) {
                let model = Predictor { disk: &case.disk, demand: &trial.demand, fit };
                for point in &trial.points {
                    let predicted = model.predict(&point.geometry).bytes_per_second;
                    (sum, points) = (sum + (predicted / point.measured - 1.0).abs(), points + 1.0);
                }
            }
            sum / points
        };
        let (mut built_in, error_built_in) = (FIT, error(FIT));
        let (mut best, mut error_fitted, count) = (FIT, error_built_in, built_in.terms().len());
        for (step, term) in STEPS.into_iter().flat_map(|it| (0..count).map(move |term| (it, term)))
        {
            for factor in [step, 1.0 / step] {
                let mut tried = best;
                *tried.terms()[term].1 *= factor;
                if let found = error(tried)
                    && found < error_fitted
                {
                    (best, error_fitted) = (tried, found);
                }
            }
        }
        let pairs = built_in.terms().into_iter().zip(best.terms());
        let terms =
            pairs.map(|((name, old), (_, new))| Term { name, built_in: *old, fitted: *new });
        Ok(Self { error_built_in, error_fitted, terms: terms.collect() })
    }

    pub fn sheet(&self) -> Sheet {
        let mut sheet = Sheet::new(["constant", ">built in", ">fitted"]);
        for Term { name, built_in, fitted } in &self.terms {
            sheet.row([name.to_string(), format!("{built_in:.2}"), format!("{fitted:.2}")]);
        }
        let errors =
            [self.error_built_in, self.error_fitted].map(|it| format!("{:.2}%", 100.0 * it));
        sheet.row(["mean error".to_string()].into_iter().chain(errors));
        sheet
    }
}
