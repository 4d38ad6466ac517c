//! Medians, verdicts and Markdown.

use std::fmt;

/// One figure from each round.
#[derive(Clone, Default)]
pub struct Spread(Vec<f64>);

impl Spread {
    pub fn push(&mut self, value: f64) {
        self.0.insert(self.0.partition_point(|&other| other < value), value);
    }

    pub fn median(&self) -> f64 {
        (self.0[(self.0.len() - 1) / 2] + self.0[self.0.len() / 2]) / 2.0
    }

    pub fn highest(&self) -> f64 {
        self.0[self.0.len() - 1]
    }
}

impl FromIterator<f64> for Spread {
    fn from_iter<I: IntoIterator<Item = f64>>(values: I) -> Self {
        let mut spread = Self::default();
        values.into_iter().for_each(|value| spread.push(value));
        spread
    }
}

impl fmt::Display for Spread {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let [median, low, high] = [self.median(), self.0[0], self.highest()].map(number);
        write!(f, "{median} ({low}–{high})")
    }
}

/// At least three significant digits.
pub fn number(value: f64) -> String {
    let decimals = if value > 0.0 { (2.0 - value.log10().floor()).clamp(0.0, 4.0) } else { 0.0 };
    format!("{value:.*}", decimals as usize)
}

pub fn verdict(target: &str, met: bool) -> String {
    format!("{target}: {}", if met { "met" } else { "**missed**" })
}

pub fn at_least(ratio: f64, target: f64) -> String {
    verdict(&format!("at least {target}x"), ratio >= target)
}

pub fn heading(title: &str, method: &str) {
    println!("\n## {title}\n\n{method}");
}

pub struct Table<const N: usize>(Vec<[String; N]>);

impl<const N: usize> Table<N> {
    pub fn new(header: [&str; N]) -> Self {
        Self(vec![header.map(String::from), [(); N].map(|()| "---".into())])
    }

    pub fn row(&mut self, cells: [String; N]) {
        self.0.push(cells);
    }

    pub fn print(&self) {
        let width = |column: usize| self.0.iter().map(|row| row[column].chars().count()).max();
        println!();
        for row in &self.0 {
            let cells = (0..N).map(|i| format!("{:1$}", row[i], width(i).unwrap_or(0)));
            println!("| {} |", cells.collect::<Vec<_>>().join(" | "));
        }
    }
}
