//! The fuzzy controller of Simitci and Reed, "Adaptive Disk Striping for Parallel Input/Output",
//! section 5. `fuzzy.toml` holds its rules and describes their format.

use std::collections::BTreeMap;
use std::str::FromStr;

use serde::Deserialize;

pub const DEFAULT_RULES: &str = include_str!("fuzzy.toml");

/// The centroid is taken over this many slices of the widths from 0 to 1.
const SLICES: u32 = 200;

/// What the sensors report, scaled as `fuzzy.toml` says.
#[derive(Clone, Copy, Debug, Default)]
pub struct Inputs {
    pub rate: f64,
    pub size: f64,
    pub network: f64,
    pub disk: f64,
    pub clients: f64,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Deserialize)]
#[serde(rename_all = "lowercase")]
enum Input {
    Rate,
    Size,
    Network,
    Disk,
    Clients,
}

#[derive(Clone, Copy, Debug, Deserialize)]
#[serde(try_from = "[f64; 4]")]
struct Trapezoid([f64; 4]);

impl TryFrom<[f64; 4]> for Trapezoid {
    type Error = &'static str;
    fn try_from(corners: [f64; 4]) -> Result<Self, Self::Error> {
        corners.is_sorted().then_some(Self(corners)).ok_or("a set's four numbers must not decrease")
    }
}

impl Trapezoid {
    fn truth(self, value: f64) -> f64 {
        let [start, top, top_end, end] = self.0;
        let truth = match value {
            _ if value < top => 1.0 - (top - value) / (top - start),
            _ if value > top_end => 1.0 - (value - top_end) / (end - top_end),
            _ => 1.0,
        };
        truth.max(0.0)
    }
}

type Sets = BTreeMap<String, Trapezoid>;

#[derive(Clone, Debug, Deserialize)]
#[serde(deny_unknown_fields)]
struct Rule {
    #[serde(rename = "if")]
    conditions: BTreeMap<Input, String>,
    then: String,
    weight: Option<f64>,
}

/// Every set that a rule names is defined: parsing checks it.
#[derive(Clone, Debug)]
pub struct RuleBase(RuleFile);

#[derive(Clone, Debug, Deserialize)]
#[serde(deny_unknown_fields)]
struct RuleFile {
    rules: Vec<Rule>,
    inputs: BTreeMap<Input, Sets>,
    width: Sets,
}

impl FromStr for RuleBase {
    type Err = String;
    fn from_str(text: &str) -> Result<Self, String> {
        let file: RuleFile = toml::from_str(text).map_err(|error| error.to_string())?;
        for (number, rule) in (1..).zip(&file.rules) {
            let conditions = rule.conditions.iter().map(|(input, set)| {
                (format!("inputs.{input:?}").to_lowercase(), file.inputs.get(input), set)
            });
            let outcome = ("width".into(), Some(&file.width), &rule.then);
            for (table, sets, set) in conditions.chain([outcome]) {
                if !sets.is_some_and(|sets| sets.contains_key(set)) {
                    return Err(format!("rule {number} names {set:?}, which [{table}] lacks"));
                }
            }
            if rule.weight.is_some_and(|weight| !(0.0..=1.0).contains(&weight)) {
                return Err(format!("the weight of rule {number} is not between 0 and 1"));
            }
        }
        Ok(Self(file))
    }
}

impl Default for RuleBase {
    fn default() -> Self {
        DEFAULT_RULES.parse().expect("the built-in rules are valid")
    }
}

impl RuleBase {
    /// The share of the disks that a request should use, unless no rule applies. Each rule scales
    /// its output set by how well it holds; the answer is the centroid of their union.
    pub fn width(&self, inputs: &Inputs) -> Option<f64> {
        let RuleFile { rules, inputs: sets, width } = &self.0;
        let values = [inputs.rate, inputs.size, inputs.network, inputs.disk, inputs.clients];
        let fire = |rule: &Rule| {
            let conditions = rule.conditions.iter();
            let truths =
                conditions.map(|(input, set)| sets[input][set].truth(values[*input as usize]));
            (truths.fold(1.0, f64::min) * rule.weight.unwrap_or(1.0), width[&rule.then])
        };
        let fired: Vec<_> = rules.iter().map(fire).collect();
        let (mut area, mut moment) = (0.0, 0.0);
        for slice in 0..SLICES {
            let at = (f64::from(slice) + 0.5) / f64::from(SLICES);
            let heights = fired.iter().map(|(strength, set)| strength * set.truth(at));
            let height = heights.fold(0.0, f64::max);
            area += height;
            moment += height * at;
        }
        (area > 0.0).then(|| moment / area)
    }

    /// Equation 12, with a request on at least one disk.
    pub fn stripe_unit(&self, inputs: &Inputs, mean_size: f64, disks: usize) -> Option<f64> {
        self.width(inputs).map(|width| mean_size / (width * disks as f64).max(1.0))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const ONE_RULE: &str = r#"
        rules = [{ if = { clients = "few" }, then = "wide" }]
        inputs.clients.few = [0, 0, 1, 2]
        width.wide = [0.25, 1, 1, 1]
    "#;

    #[test]
    fn width_falls_with_the_rate_and_rises_with_the_size_as_in_figure_15() {
        let rules = RuleBase::default();
        let width = |rate, size| {
            rules.width(&Inputs { rate, size, network: 1.0, disk: 6.0, clients: 1.0 }).unwrap()
        };
        let (rates, sizes) = ([0.0, 0.3, 0.4, 0.55, 0.65, 0.8, 1.0], [-6.0, -1.0, 1.0, 6.0]);
        assert!(
            sizes.iter().all(|&size| rates
                .map(|rate| -width(rate, size))
                .is_sorted_by(|a, b| *a <= b + 1e-9))
        );
        assert!(
            rates.iter().all(|&rate| sizes
                .map(|size| width(rate, size))
                .is_sorted_by(|a, b| *a <= b + 1e-9))
        );
        assert!(width(0.0, 6.0) > 0.85 && width(1.0, 6.0) < 0.1);
    }

    #[test]
    fn a_users_rules_are_defuzzified_by_centroid() {
        let rules: RuleBase = ONE_RULE.parse().unwrap();
        let unit = |clients| rules.stripe_unit(&Inputs { clients, ..Inputs::default() }, 600.0, 8);
        assert_eq!(unit(1.5).map(f64::round), Some(100.0));
        assert_eq!(unit(3.0), None);
    }

    #[test]
    fn mistakes_in_a_rule_file_are_named() {
        for (right, wrong, message) in [
            (r#"then = "wide""#, r#"then = "vast""#, r#"rule 1 names "vast", which [width] lacks"#),
            ("{ clients =", "{ rate =", "which [inputs.rate] lacks"),
            ("{ clients =", "{ mood =", "unknown variant `mood`"),
            ("[0, 0, 1, 2]", "[0, 3, 1, 2]", "must not decrease"),
            ("[0, 0, 1, 2]", "[0, nan, 1, 2]", "must not decrease"),
        ] {
            let error = ONE_RULE.replace(right, wrong).parse::<RuleBase>().unwrap_err();
            assert!(error.contains(message), "{error}");
        }
    }
}
