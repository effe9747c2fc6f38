//! Divides a list price among tables and, for the seller, among their columns.

use std::collections::BTreeMap;

use rustc_hash::FxHashSet;

use super::conflicts::Path;
use super::formula::FormulaPricer;
use super::source::Source;
use super::{Findings, SupportSet, merged};
use crate::catalog::Amount;
use crate::models::support::catalog::neighbor::NeighborId;
use crate::models::support::catalog::settings::{Formula, Sampling};
use crate::models::support::catalog::support_rows::column_bit;
use crate::models::{Basis, Item};
use crate::pg::Result;
use crate::query::LoweredQuery;

/// Some neighbors that disagree, as one line of an explanation.
struct Part {
    description: String,
    weight: Amount,
    count: usize,
}

impl SupportSet<'_> {
    pub(super) fn explain(
        &self,
        bundle: &[LoweredQuery],
        sources: &[Source],
        basis: Basis,
        in_detail: bool,
    ) -> Result<Vec<Item>> {
        let findings = self.examine(bundle, sources, basis, false)?;
        let is_uniform = self.settings.sampling == Sampling::Uniform;
        // Each item with the number of neighbors that it rests on.
        let mut items: Vec<(Item, usize)> = Vec::new();
        for member in self.dataset.members.iter().take(if is_uniform { 1 } else { usize::MAX }) {
            let relation = (!is_uniform).then_some(member.table.oid);
            let examined =
                sources.iter().zip(&findings).find(|(source, _)| source.member.id == member.id);
            let Some((source, found)) = examined.filter(|(_, found)| !found.paths.is_empty())
            else {
                let description = "no neighbor changes what the query reads".into();
                items.push((
                    Item { relation, description, amount: Amount::ZERO, method: "unaffected" },
                    0,
                ));
                continue;
            };
            for (path, ids) in by_path(found) {
                let whole = |description| {
                    vec![Part { description, weight: source.weight(&ids), count: ids.len() }]
                };
                let parts = match (in_detail, basis) {
                    (true, _) if !is_uniform && !ids.is_empty() => by_column(source, bundle, &ids),
                    (true, _) => whole(disagree(ids.len())),
                    (_, Basis::Ceiling) => whole("at most, for the columns read".into()),
                    _ => whole("what the answer discloses".into()),
                };
                items.extend(parts.into_iter().map(
                    |Part { description, weight: amount, count }| {
                        (Item { relation, description, amount, method: path.name() }, count)
                    },
                ));
            }
        }
        if self.settings.formula != Formula::Coverage {
            // These formulas have no parts, so each neighbor stands for an equal share.
            let conflicts = merged(&findings);
            let price = FormulaPricer::new(&self.settings, sources).price(&conflicts);
            let mut counted = 0;
            for (item, count) in &mut items {
                item.amount = price.shares(counted..counted + *count, conflicts.len());
                counted += *count;
            }
        }
        if let Some(lookup) = self.lookup(bundle, basis, sources) {
            lookup.itemize(items.iter_mut().map(|(item, _)| item));
        }
        let rounded: Vec<Amount> =
            Amount::round_parts(items.iter().map(|(item, _)| item.amount)).collect();
        Ok(items
            .into_iter()
            .zip(rounded)
            .map(|((item, _), amount)| Item { amount, ..item })
            .collect())
    }
}

fn by_path(found: &Findings) -> impl Iterator<Item = (Path, Vec<NeighborId>)> {
    let rerun: FxHashSet<NeighborId> = found.rerun.iter().copied().collect();
    let batched = found.conflicts.keys().copied().filter(|id| !rerun.contains(id)).collect();
    [(Path::Batched, batched), (Path::General, found.rerun.clone())]
        .into_iter()
        .filter(|(path, _)| found.paths.contains(path))
}

/// A neighbor counts for the first column that it changes and the bundle reads.
fn by_column(source: &Source, bundle: &[LoweredQuery], ids: &[NeighborId]) -> Vec<Part> {
    let mut read: Vec<usize> =
        bundle.iter().flat_map(|lowered| lowered.plan.positions_read(source.table())).collect();
    read.sort_unstable();
    read.dedup();
    let ids: FxHashSet<NeighborId> = ids.iter().copied().collect();
    let mut totals: BTreeMap<usize, (Amount, usize)> = BTreeMap::new();
    for entry in source.entries().into_iter().filter(|entry| ids.contains(&entry.id)) {
        let first = read.iter().find(|position| entry.changed & column_bit(**position) != 0);
        let (weight, count) =
            totals.entry(*first.expect("a conflict changes a column that is read")).or_default();
        (*weight, *count) = (*weight + entry.weight, *count + 1);
    }
    let describe = |(first, (weight, count)): (usize, (Amount, usize))| {
        let alike = read.iter().filter(|position| column_bit(**position) == column_bit(first));
        let names: Vec<&str> =
            alike.map(|position| source.table().attributes[*position].name.as_str()).collect();
        Part {
            description: format!("column {}: {}", names.join(" or "), disagree(count)),
            weight,
            count,
        }
    };
    totals.into_iter().map(describe).collect()
}

fn disagree(count: usize) -> String {
    match count {
        1 => "1 neighbor disagrees".into(),
        count => format!("{count} neighbors disagree"),
    }
}
