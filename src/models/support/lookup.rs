//! The ceiling of a bundle that picks a table's rows by a key. Only a neighbor that takes out or
//! puts in a row with one of those keys can disagree, so it costs at most what as many of the
//! dearest keys do. That is the same whichever keys it names, and so shows no row to be sampled.
//!
//!     the neighbors that change `rent` weigh 3 at one shop, 2 at another and 1 at ten more
//!     SELECT rent FROM shop WHERE id = 7           at most 3
//!     SELECT rent FROM shop WHERE id IN (7, 8)     at most 5
//!     SELECT rent FROM shop WHERE rent > 5         at most 15

use std::collections::BTreeMap;
use std::iter::Sum;

use rustc_hash::FxHashMap;

use super::SupportSet;
use super::formula::FormulaPricer;
use super::source::Source;
use crate::catalog::Amount;
use crate::catalog::keys::{row_key, unique_keys};
use crate::models::support::catalog::settings::{Formula, Sampling};
use crate::models::support::catalog::support_rows::{column_mask, value_column};
use crate::models::{Basis, Item};
use crate::pg::{Oid, Param, Sql, Table};
use crate::query::bounds::scans_of;
use crate::query::{Expr, LoweredQuery, Op, Plan, unique};

/// A range with more values than this, such as one that is open at an end, bounds nothing.
const MOST_KEYS: usize = u32::MAX as usize;

/// For each key, by its columns' positions, how many of its values are looked up.
type Keys = BTreeMap<Vec<usize>, usize>;

/// The most rows of a table that a query can read, whatever the data. None if no key bounds them.
pub fn most_rows(lowered: &LoweredQuery, table: &Table, row_key: &[usize]) -> Option<usize> {
    let by = |candidates: &[Vec<usize>]| {
        keys_read(std::slice::from_ref(lowered), table, candidates).map(|keys| keys.values().sum())
    };
    // For one row by its own key, the other keys need not be looked up.
    by(&[row_key.to_vec()]).filter(|rows| *rows <= 1).or_else(|| by(&all_keys(table, row_key)))
}

fn all_keys(table: &Table, row_key: &[usize]) -> Vec<Vec<usize>> {
    unique(unique_keys(table).into_iter().chain([row_key.to_vec()]))
}

/// None if some scan of the table is not bounded by one of the candidates. An empty one is no key.
fn keys_read(bundle: &[LoweredQuery], table: &Table, candidates: &[Vec<usize>]) -> Option<Keys> {
    let mut keys = Keys::new();
    for scan in bundle.iter().flat_map(|lowered| scans_of(&lowered.plan, table)) {
        let tightest = candidates
            .iter()
            .filter(|key| !key.is_empty())
            .map(|key| (scan.most_keys(key), key))
            .min();
        let (count, key) = tightest.filter(|(count, _)| *count <= MOST_KEYS)?;
        *keys.entry(key.clone()).or_default() += count;
    }
    Some(keys)
}

/// Whether a row that the keys leave out could make the query fail, and so change its outcome.
/// PostgreSQL tests conditions in any order, and moves them into what they read.
fn may_fail_on_other_rows(plan: &Plan) -> bool {
    let may_fail = |part: &&Expr| match part {
        Expr::Call(form, _) => (form.fallible || form.may_overflow) && !part.columns().is_empty(),
        _ => false,
    };
    let has_subquery = |expr: &Expr| !expr.subqueries().is_empty();
    let is_fallible =
        |node: &Plan| node.op.can_fail() || node.op.exprs().into_iter().any(has_subquery);
    plan.nodes(|_| false).iter().any(|node| {
        let conditions = match &node.op {
            Op::Select(select) => &select.filters[..],
            Op::OuterJoin { on, .. } => on,
            _ => &[],
        };
        let mut below = node.op.inputs().into_iter().flat_map(|input| input.nodes(|_| false));
        conditions.iter().any(|own| has_subquery(own) || own.parts().iter().any(may_fail))
            || !conditions.is_empty() && below.any(|node| is_fallible(&node))
    })
}

/// The most neighbors of a table that can disagree, and the most that they can weigh.
#[derive(Clone, Copy, PartialEq)]
struct Reach {
    count: usize,
    weight: Amount,
}

/// The reach of the columns read, and the narrower one of the keys.
fn reaches(source: &Source, bundle: &[LoweredQuery], keys: Option<Keys>) -> [Reach; 2] {
    let mask =
        column_mask(bundle.iter().flat_map(|lowered| lowered.plan.positions_read(source.table())));
    let entries = source.entries().into_iter().filter(|entry| entry.changed & mask != 0);
    let weights: FxHashMap<i32, Amount> =
        entries.map(|entry| (entry.id.get(), entry.weight)).collect();
    let all = Reach { count: weights.len(), weight: weights.values().copied().sum() };
    let Some(keys) = keys else { return [all; 2] };
    let (mut count, mut weight) = (0, Amount::ZERO);
    for (key, values) in keys {
        let query = sql!(
            "SELECT array_agg(neighbor) FROM {rows} s WHERE changed & $1 <> 0 GROUP BY {key}",
            rows = source.rows(),
            key = Sql::list(key.into_iter().map(value_column)),
        );
        let by_value = query.with(&[Param::BigInt(mask)]).map(|row| {
            let mut ids = row.ints(0);
            ids.sort_unstable();
            ids.dedup();
            let weight = ids.iter().filter_map(|id| weights.get(id)).copied().sum();
            Reach { count: ids.len(), weight }
        });
        count += sum_of_greatest(by_value.iter().map(|own| own.count), values);
        weight = weight + sum_of_greatest(by_value.iter().map(|own| own.weight), values);
    }
    [all, Reach { count: count.min(all.count), weight: weight.min(all.weight) }]
}

fn sum_of_greatest<T: Ord + Sum>(values: impl Iterator<Item = T>, count: usize) -> T {
    let mut values: Vec<T> = values.collect();
    values.sort_unstable();
    values.into_iter().rev().take(count).sum()
}

/// What a bundle costs at most, where that is less than its columns do.
pub struct Lookup {
    /// Each table's part of the list price, and whether keys bound it.
    parts: Vec<(Oid, Amount, bool)>,
    /// The most that it adds to the price of any history.
    pub charge: Amount,
}

impl Lookup {
    pub fn list_price(&self) -> Amount {
        self.parts.iter().map(|(_, amount, _)| *amount).sum()
    }

    /// Puts its parts in place of those for the columns.
    pub fn itemize<'a>(mut self, items: impl Iterator<Item = &'a mut Item>) {
        for item in items {
            let own = self.parts.iter_mut().find(|(table, ..)| Some(*table) == item.relation);
            if let Some((_, amount, is_bounded)) = own {
                item.amount = std::mem::take(amount);
                if *is_bounded {
                    item.description = "at most, for as many rows as the key allows".into();
                }
            }
        }
    }
}

impl SupportSet<'_> {
    /// None if the bundle does not read the table, or could be changed by any of its rows.
    fn keys_deciding(&self, bundle: &[LoweredQuery], table: &Table) -> Option<Keys> {
        let mut readers =
            bundle.iter().filter(|own| own.plan.tables.contains(&table.oid)).peekable();
        let applies = self.settings.sampling == Sampling::Neighbors
            && readers.peek().is_some()
            && !readers.any(|lowered| may_fail_on_other_rows(&lowered.plan));
        applies.then(|| keys_read(bundle, table, &all_keys(table, &row_key(table)))).flatten()
    }

    /// None for a price that rests on the answers.
    pub(super) fn lookup(
        &self,
        bundle: &[LoweredQuery],
        basis: Basis,
        sources: &[Source],
    ) -> Option<Lookup> {
        if !matches!(basis, Basis::Ceiling | Basis::Columns) {
            return None;
        }
        let keys: Vec<Option<Keys>> =
            sources.iter().map(|source| self.keys_deciding(bundle, source.table())).collect();
        if keys.iter().all(Option::is_none) {
            return None;
        }
        let reaches: Vec<[Reach; 2]> =
            sources.iter().zip(keys).map(|(source, keys)| reaches(source, bundle, keys)).collect();
        if reaches.iter().all(|[all, most]| all == most) {
            return None;
        }
        let most: Vec<Reach> = reaches.iter().map(|[_, most]| *most).collect();
        let (amounts, charge) = self.price_reaches(sources, &most);
        let part = |((source, [all, most]), amount): ((&Source, [Reach; 2]), Amount)| {
            (source.table().oid, amount, all != most)
        };
        let parts = sources.iter().zip(reaches).zip(amounts).map(part).collect();
        Some(Lookup { parts, charge })
    }

    /// Each table's part of the list price, and the charge.
    fn price_reaches(&self, sources: &[Source], reaches: &[Reach]) -> (Vec<Amount>, Amount) {
        if self.settings.formula == Formula::Coverage {
            let weights = reaches.iter().map(|reach| reach.weight);
            return (weights.clone().collect(), weights.sum());
        }
        let pricer = FormulaPricer::new(&self.settings, sources);
        let count: usize = reaches.iter().map(|reach| reach.count).sum();
        let (list_price, mut counted) = (pricer.most_for(count), 0);
        let part = |reach: &Reach| {
            counted += reach.count;
            list_price.shares(counted - reach.count..counted, count.max(1))
        };
        // The other formulas are subadditive.
        let charge = match self.settings.formula {
            Formula::EntropyGain => pricer.most_gain(0, count, self.min_price()),
            _ => list_price,
        };
        (reaches.iter().map(part).collect(), charge)
    }
}
