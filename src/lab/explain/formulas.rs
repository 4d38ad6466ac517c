//! A plan's parity step as equations, in names or in values. A star marks new contents.

use super::grid::unit;
use super::picture::Tally;
use super::scenario::Scenario;
use crate::raid::{Geometry, Health, Method, Stripe, StripePlan, parity};

#[derive(Clone, Copy, PartialEq, Eq)]
enum Version {
    Old,
    New,
    /// The old contents and the new.
    Change,
}

#[derive(Clone, Copy)]
struct Term {
    role: usize,
    version: Version,
    /// It counts towards Q, and so has a coefficient.
    weighted: bool,
}

/// What is wanted on the left, and what is known on the right.
pub struct Equation {
    left: Vec<Term>,
    right: Vec<Term>,
}

/// One byte from each unit of a stripe, by role.
pub struct Values {
    pub old: Vec<u8>,
    /// Of the data units that are written.
    pub new: Vec<Option<u8>>,
}

/// The names of a stripe's units, by role.
pub fn names(geometry: &Geometry, stripe: &Stripe) -> Vec<String> {
    (0..stripe.places.len()).map(|role| unit(geometry, stripe, role).name).collect()
}

/// P and Q of one byte from each data unit, from the server's own kernels.
pub fn parity_of(data: &[u8]) -> [u8; 2] {
    let (mut p, mut q) = ([0], [0]);
    parity::encode(&data.chunks(1).collect::<Vec<_>>(), Some(&mut p), Some(&mut q));
    [p[0], q[0]]
}

/// What each role holds when the data units hold `data`.
pub fn column_of(stripe: &Stripe, data: &[u8]) -> Vec<u8> {
    let redundant = if stripe.has_parity() { parity_of(data) } else { [data[0]; 2] };
    let roles = stripe.places.len();
    data.iter().copied().chain(redundant.into_iter().cycle()).take(roles).collect()
}

/// Fills in the data that cannot be read from a column, if enough of it can.
pub fn recovered(stripe: &Stripe, health: &Health, column: &[u8]) -> Option<Vec<u8>> {
    let (known, data_units) = (stripe.recovery_roles(health).ok()?, stripe.data_units());
    let byte = |role: usize| known.contains(&role).then(|| &column[role..=role]);
    let data: Vec<_> = (0..data_units).map(byte).collect();
    let mut column = column.to_vec();
    let lost = column.chunks_mut(1).zip(&data).filter(|(_, known)| known.is_none());
    let mut lost: Vec<_> = lost.map(|(byte, _)| byte).collect();
    if !lost.is_empty() {
        parity::recover(&data, byte(data_units), byte(data_units + 1), &mut lost);
    }
    Some(column)
}

/// The roles of the data units, in the order of their addresses.
fn data_roles(stripe: &Stripe) -> Vec<usize> {
    let mut roles: Vec<usize> = (0..stripe.data_units()).collect();
    roles.sort_by_key(|&role| stripe.addresses[role]);
    roles
}

fn readable_parity(stripe: &Stripe, health: &Health) -> impl Iterator<Item = usize> {
    let roles = stripe.data_units()..stripe.places.len();
    roles.filter(|&role| stripe.has_parity() && health.can_read(stripe.places[role].slot))
}

impl Term {
    fn of_parity(role: usize, version: Version) -> Self {
        Self { role, version, weighted: false }
    }

    fn of_data(stripe: &Stripe, parity: usize, role: usize, version: Version) -> Self {
        Self { role, version, weighted: parity > stripe.data_units() }
    }

    fn text(&self, names: &[String]) -> String {
        let raised = |digit: char| "⁰¹²³⁴⁵⁶⁷⁸⁹".chars().nth(digit as usize - '0' as usize);
        let power: String = self.role.to_string().chars().filter_map(raised).collect();
        let coefficient = if self.weighted { format!("g{power}·") } else { String::new() };
        let name = &names[self.role];
        match self.version {
            Version::Old => format!("{coefficient}{name}"),
            Version::New => format!("{coefficient}{name}*"),
            Version::Change => format!("{coefficient}({name} ⊕ {name}*)"),
        }
    }

    fn value(&self, values: &Values) -> u8 {
        let new = values.new.get(self.role).copied().flatten();
        let mut alone = vec![0; self.role];
        alone.push(new.filter(|_| self.version == Version::New).unwrap_or(values.old[self.role]));
        parity_of(&alone)[usize::from(self.weighted)]
    }
}

fn sum(terms: &[Term], names: &[String]) -> String {
    terms.iter().map(|term| term.text(names)).collect::<Vec<_>>().join(" ⊕ ")
}

impl Equation {
    /// Those that give the data which cannot be read.
    pub fn for_lost_data(stripe: &Stripe, health: &Health) -> Vec<Self> {
        let present = |role: &usize| health.can_read(stripe.places[*role].slot);
        let (kept, lost): (Vec<_>, Vec<_>) = data_roles(stripe).into_iter().partition(present);
        let equation = |parity: usize| {
            let term = |&role: &usize| Term::of_data(stripe, parity, role, Version::Old);
            let known = std::iter::once(Term::of_parity(parity, Version::Old));
            let right = known.chain(kept.iter().map(term)).collect();
            Self { left: lost.iter().map(term).collect(), right }
        };
        readable_parity(stripe, health).take(lost.len()).map(equation).collect()
    }

    /// The one that computes a parity unit from all of the data.
    pub fn afresh(stripe: &Stripe, parity: usize, changes: &[bool]) -> Self {
        let latest = |role: usize| match changes.get(role) {
            Some(true) => Term::of_data(stripe, parity, role, Version::New),
            _ => Term::of_data(stripe, parity, role, Version::Old),
        };
        let right = data_roles(stripe).into_iter().map(latest).collect();
        Self { left: vec![Term::of_parity(parity, Version::New)], right }
    }

    fn folded(stripe: &Stripe, parity: usize, changes: &[bool]) -> Self {
        let changed = data_roles(stripe).into_iter().filter(|&role| changes[role]);
        let changed = changed.map(|role| Term::of_data(stripe, parity, role, Version::Change));
        let right = std::iter::once(Term::of_parity(parity, Version::Old)).chain(changed).collect();
        Self { left: vec![Term::of_parity(parity, Version::New)], right }
    }

    /// All that a plan computes, where `changes` says of each data unit whether it is written.
    pub fn of_plan(plan: &StripePlan, health: &Health, changes: &[bool]) -> Vec<Self> {
        let (stripe, parities) = (&plan.stripe, || readable_parity(&plan.stripe, health));
        let afresh = parities().map(|parity| Self::afresh(stripe, parity, changes));
        let lost = Self::for_lost_data(stripe, health);
        match plan.method {
            Method::DegradedRead => lost,
            Method::RecoverWrite => lost.into_iter().chain(afresh).collect(),
            Method::FullStripe | Method::ReconstructWrite => afresh.collect(),
            Method::ReadModifyWrite => {
                parities().map(|parity| Self::folded(stripe, parity, changes)).collect()
            }
            Method::Read | Method::MirrorWrite | Method::PlainWrite => Vec::new(),
        }
    }

    pub fn text(&self, names: &[String]) -> String {
        format!("{} = {}", sum(&self.left, names), sum(&self.right, names))
    }

    /// The right side as a column of values, with their sum.
    pub fn tally(&self, names: &[String], values: &Values) -> Tally {
        let apart = |&term: &Term| match term.version {
            Version::Change => {
                [Version::Old, Version::New].map(|version| Term { version, ..term }).to_vec()
            }
            _ => vec![term],
        };
        let terms = self.right.iter().flat_map(apart);
        let terms: Vec<_> = terms.map(|term| (term.text(names), term.value(values))).collect();
        let [total, _] = parity_of(&terms.iter().map(|term| term.1).collect::<Vec<_>>());
        Tally { terms, total: Some((sum(&self.left, names), total)) }
    }
}

pub fn formulas(scenario: &Scenario, plan: &StripePlan) -> Vec<String> {
    let stripe = &plan.stripe;
    let changes = |role: usize| !stripe.columns_in(role, &scenario.planned).is_empty();
    let changes: Vec<bool> = (0..stripe.data_units()).map(changes).collect();
    let equations = Equation::of_plan(plan, &Health::without(scenario.failed), &changes);
    equations.iter().map(|equation| equation.text(&names(&scenario.geometry, stripe))).collect()
}
