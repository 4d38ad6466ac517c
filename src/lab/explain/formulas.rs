//! A plan's parity step as equations. A star marks new contents.

use super::grid::unit;
use super::scenario::Scenario;
use crate::raid::{Health, Method, StripePlan};

/// Q's coefficient for a role.
fn coefficient(role: usize) -> String {
    let raised = |digit: char| "⁰¹²³⁴⁵⁶⁷⁸⁹".chars().nth(digit as usize - '0' as usize);
    format!("g{}·", role.to_string().chars().filter_map(raised).collect::<String>())
}

fn sum(terms: impl IntoIterator<Item = String>) -> String {
    terms.into_iter().collect::<Vec<_>>().join(" ⊕ ")
}

pub fn formulas(scenario: &Scenario, plan: &StripePlan) -> Vec<String> {
    let (stripe, health) = (&plan.stripe, Health::without(scenario.failed));
    let name = |role: usize| unit(&scenario.geometry, stripe, role).name;
    let weighted = |parity: usize, role: usize, term: String| match parity == stripe.data_units() {
        true => term,
        false => coefficient(role) + &term,
    };
    let mut data: Vec<usize> = (0..stripe.data_units()).collect();
    data.sort_by_key(|&role| stripe.addresses[role]);
    let present = |role: &usize| health.can_read(stripe.places[*role].slot);
    let parities = (data.len()..stripe.places.len()).filter(present);
    let changes = |role: &usize| !stripe.columns_in(*role, &scenario.planned).is_empty();

    let mut formulas = Vec::new();
    if matches!(plan.method, Method::DegradedRead | Method::RecoverWrite) {
        let (kept, lost): (Vec<usize>, Vec<usize>) = data.iter().copied().partition(present);
        formulas.extend(parities.clone().take(lost.len()).map(|parity| {
            let term = |&role: &usize| weighted(parity, role, name(role));
            let known = std::iter::once(name(parity)).chain(kept.iter().map(term));
            format!("{} = {}", sum(lost.iter().map(term)), sum(known))
        }));
    }
    for parity in parities {
        let terms = match plan.method {
            Method::ReadModifyWrite => {
                let change = |role| weighted(parity, role, format!("({0} ⊕ {0}*)", name(role)));
                let changed = data.iter().copied().filter(changes);
                sum(std::iter::once(name(parity)).chain(changed.map(change)))
            }
            Method::FullStripe | Method::ReconstructWrite | Method::RecoverWrite => {
                let latest = |role: &usize| name(*role) + if changes(role) { "*" } else { "" };
                sum(data.iter().map(|role| weighted(parity, *role, latest(role))))
            }
            _ => break,
        };
        formulas.push(format!("{}* = {terms}", name(parity)));
    }
    formulas
}
