//! The deltas of the tables themselves, after their own filters and projections.
//!
//! Most neighbors cancel here. Of those with the same effect on every leaf, as
//! most neighbors of a small table have, one goes on for all.

use rustc_hash::FxHashMap;

use super::tally::Tally;
use super::{Batch, Engine, Neighbors, Outcome};
use crate::catalog::keys::primary_key;
use crate::pg::{Param, Sql, Table};
use crate::query::*;

/// The scan beneath a leaf, and what the leaf does with it.
pub fn as_leaf(plan: &Plan) -> Option<(&Plan, Select)> {
    let is_scan = |plan: &Plan| matches!(plan.op, Op::Scan { .. });
    match plan.as_select() {
        None => is_scan(plan).then(|| (plan, Select::join(vec![plan.clone()], Vec::new()))),
        Some(select) => match &select.inputs[..] {
            [scan] if is_scan(scan) && plan.free.is_empty() && !select.exprs().any(Expr::reads_tables) => {
                Some((scan, select.clone()))
            }
            _ => None,
        },
    }
}

/// The columns of a leaf that hold its table's primary key, if it shows them all.
pub fn key_columns(leaf: &Plan) -> Option<Vec<Column>> {
    let (scan, select) = as_leaf(leaf)?;
    let Op::Scan { table, columns } = &scan.op else { return None };
    let shown = |position: usize| {
        let (column, _) = columns.iter().find(|(_, p)| *p == position)?;
        select.outputs.iter().find(|(_, expr)| expr.as_column() == Some(*column)).map(|(output, _)| *output)
    };
    primary_key(table).into_iter().map(shown).collect::<Option<Vec<_>>>().filter(|key| !key.is_empty())
}

/// Conditions on a table's own columns, each met by the rows that one of the plan's leaves keeps.
pub fn row_conditions(plan: &Plan, table: &Table) -> Vec<Sql> {
    let condition = |node: Plan| {
        let (scan, Select { mut filters, .. }) = as_leaf(&node).filter(|_| node.tables == [table.oid])?;
        let Op::Scan { columns, .. } = &scan.op else { return None };
        filters.retain(|filter| !filter.has_form(|form| form.fallible));
        let named = columns
            .iter()
            .map(|(column, p)| sql!("{name} AS {column}", name = table.attributes[*p].sql(), column));
        let row = subquery(&select_from(named, [], []));
        (!filters.is_empty())
            .then(|| sql!("EXISTS ({kept})", kept = select_from([], [row], Tables.exprs(&filters))))
    };
    plan.nodes(|node| as_leaf(node).is_some()).into_iter().filter_map(condition).collect()
}

impl Engine<'_> {
    pub(super) fn read_leaves(&mut self, plan: &Plan, batch: &mut Batch) -> Outcome<()> {
        let in_batch = if batch.neighbors.is_some() { sql!("neighbor = ANY ($1)") } else { sql!("true") };
        let mut tallies = Vec::new();
        let mut effects: FxHashMap<i32, u128> = FxHashMap::default();
        for leaf in plan.nodes(|node| as_leaf(node).is_some()) {
            let Some((scan, select)) = as_leaf(&leaf) else { continue };
            let Op::Scan { table, columns } = &scan.op else { continue };
            let Some(source) = self.source(table.oid) else { continue };
            let signs = [sql!("neighbor"), sql!("sign::bigint")];
            let query = select_from(
                signs.into_iter().chain(Tables.outputs(&select.outputs)),
                [subquery(&source.changes(columns, in_batch.clone()))],
                Tables.exprs(&select.filters),
            );
            let mut tally =
                Tally::new(self.with_signs(&leaf.columns), self.scheme.hasher.salted(tallies.len() as u128));
            if !columns.is_empty() {
                tally
                    .add(Sql::with(&query, &[Param::Ints(batch.neighbors.as_deref().unwrap_or_default())]))?;
            }
            for (neighbor, fingerprint) in tally.fingerprints.drain() {
                let effect = effects.entry(neighbor).or_insert_with(|| {
                    batch.tables.push((neighbor, table.oid));
                    0
                });
                *effect = effect.wrapping_add(fingerprint);
            }
            tallies.push((leaf, tally));
        }

        let mut effective: Vec<(i32, u128)> =
            effects.into_iter().filter(|(_, effect)| *effect != 0).collect();
        effective.sort_unstable();
        let mut leader_of: FxHashMap<u128, i32> = FxHashMap::default();
        let mut leaders = Vec::new();
        for (neighbor, effect) in effective {
            match *leader_of.entry(effect).or_insert(neighbor) {
                leader if leader == neighbor => leaders.push(neighbor),
                leader => batch.followers.push((leader, neighbor)),
            }
        }
        let is_leader: Neighbors = leaders.iter().copied().collect();
        batch.neighbors = Some(leaders);
        for (leaf, tally) in tallies {
            let delta = self.keep(tally.finish(|neighbor| is_leader.contains(&neighbor)));
            self.deltas.insert((leaf, None), delta);
        }
        Ok(())
    }
}
