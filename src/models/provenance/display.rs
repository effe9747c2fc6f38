//! The four kinds of provenance of section 2, for each row of an answer, as in Table 3.

use std::collections::{BTreeMap, BTreeSet};

use rustc_hash::FxHashMap;

use crate::catalog::Dataset;
use crate::models::rows::lineage::{Formulas, Lineage, LineageNode, SourceTable};
use crate::pg::{Result, Role, check_depth, check_interrupts};
use crate::query::LoweredQuery;
use crate::solver::{Gate, Kind};

/// A polynomial written out can be exponentially longer than its graph. With more factors than
/// these it would take megabytes, and is not shown.
const MOST_FACTORS: usize = 1_000_000;

/// Each monomial, as its rows in order with repeats, and its coefficient. A row is its place in
/// [`Lineage::sort_by_label`]'s order.
type Polynomial = BTreeMap<Vec<u32>, u128>;

pub struct RowProvenance {
    /// As json.
    pub answer: String,
    pub lineage: Vec<String>,
    /// The minimal witnesses. Like the polynomial, None if that is too long to write out.
    pub why: Option<Vec<Vec<String>>>,
    pub how: Option<String>,
    /// For each column, the cells that its value is a copy of.
    pub origins: Vec<(String, Vec<String>)>,
}

pub fn provenance(
    datasets: &[Dataset],
    lowered: &LoweredQuery,
    caller: Role,
) -> Result<Vec<RowProvenance>> {
    let mut sources = SourceTable::list(datasets, std::slice::from_ref(lowered))?;
    sources.iter_mut().for_each(|source| source.wanted.label = true);
    let mut shown: Vec<(String, Vec<Option<LineageNode>>)> = Vec::new();
    let lineage = Lineage::with_origins(sources, lowered, caller, |values, origins| {
        shown.push((values, origins))
    })?;
    let formulas = lineage.graph.formulas(&lineage.roots);
    let mut sorted: Vec<u32> = (0..lineage.rows.len() as u32).collect();
    lineage.sort_by_label(&mut sorted);
    let places: FxHashMap<u32, u32> = sorted.iter().copied().zip(0..).collect();
    let label = |place: &u32| lineage.labels[sorted[*place as usize] as usize].clone();
    let cells = |origin: Option<LineageNode>| {
        let cells: BTreeSet<(u32, usize)> = origin
            .iter()
            .flat_map(|sum| lineage.graph.cells(*sum))
            .map(|(row, position)| (places[&row], position))
            .collect();
        let name = |place: u32, position: usize| {
            &lineage.source_of(sorted[place as usize]).member.table.attributes[position].name
        };
        cells
            .into_iter()
            .map(|(place, position)| format!("{}.{}", label(&place), name(place, position)))
            .collect()
    };
    let describe = |(index, (values, origins)): (usize, (String, Vec<Option<LineageNode>>))| {
        let polynomial = expand(&formulas, formulas.roots[index], &places);
        let rows: BTreeSet<u32> = match &polynomial {
            Some(polynomial) => polynomial.keys().flatten().copied().collect(),
            None => lineage
                .graph
                .rows_beneath(&[lineage.roots[index]])
                .iter()
                .map(|row| places[row])
                .collect(),
        };
        let labels = |rows: &BTreeSet<u32>| rows.iter().map(label).collect();
        Ok(RowProvenance {
            answer: values,
            lineage: labels(&rows),
            why: polynomial
                .as_ref()
                .map(|polynomial| minimal(polynomial).iter().map(labels).collect()),
            how: polynomial.as_ref().map(|polynomial| written(polynomial, label)),
            origins: lowered
                .columns
                .iter()
                .map(|(name, _)| name.clone())
                .zip(origins.into_iter().map(cells))
                .collect(),
        })
    };
    shown.into_iter().enumerate().map(describe).collect()
}

fn expand(formulas: &Formulas, gate: Gate, places: &FxHashMap<u32, u32>) -> Option<Polynomial> {
    check_depth();
    let kind = formulas.circuit.kind(gate);
    let mut terms: Vec<(Vec<u32>, u128)> = match kind {
        Kind::Leaf => vec![(vec![places[&formulas.row(gate)]], 1)],
        Kind::All => vec![(Vec::new(), 1)],
        Kind::Any => Vec::new(),
    };
    let mut size: usize = 0;
    for child in formulas.circuit.children(gate) {
        let part = expand(formulas, *child, places)?;
        let own: usize = part.keys().map(|rows| rows.len().max(1)).sum();
        size = if kind == Kind::Any { size + own } else { size * part.len() + own * terms.len() };
        if size > MOST_FACTORS {
            return None;
        }
        if kind == Kind::Any {
            terms.extend(part);
            continue;
        }
        // Without a copy for the last monomial, so that a product of many rows takes linear time.
        let copies = std::iter::repeat_n(std::mem::take(&mut terms), part.len());
        for (copy, (rows, count)) in copies.zip(&part) {
            terms.extend(copy.into_iter().map(|(mut own, times)| {
                own.extend(rows);
                (own, times.saturating_mul(*count))
            }));
        }
    }
    let mut polynomial = Polynomial::new();
    for (mut rows, count) in terms {
        rows.sort_unstable();
        let total = polynomial.entry(rows).or_default();
        *total = total.saturating_add(count);
    }
    Some(polynomial)
}

/// The sets of rows that have no other of them as a subset.
fn minimal(polynomial: &Polynomial) -> Vec<BTreeSet<u32>> {
    let sets: BTreeSet<BTreeSet<u32>> =
        polynomial.keys().map(|rows| rows.iter().copied().collect()).collect();
    let mut by_size: Vec<&BTreeSet<u32>> = sets.iter().collect();
    by_size.sort_by_key(|set| set.len());
    let has_subset = |set: &BTreeSet<u32>| {
        check_interrupts();
        by_size.iter().take_while(|other| other.len() < set.len()).any(|other| other.is_subset(set))
    };
    sets.iter().filter(|set| !has_subset(set)).cloned().collect()
}

fn written(polynomial: &Polynomial, label: impl Fn(&u32) -> String) -> String {
    let monomial = |(rows, count): (&Vec<u32>, &u128)| {
        let powers = rows.chunk_by(u32::eq).map(|equal| match equal.len() {
            1 => label(&equal[0]),
            power => format!("{}^{power}", label(&equal[0])),
        });
        let coefficient = (*count > 1 || rows.is_empty()).then(|| count.to_string());
        coefficient.into_iter().chain(powers).collect::<Vec<String>>().join(" * ")
    };
    polynomial.iter().map(monomial).collect::<Vec<String>>().join(" + ")
}
