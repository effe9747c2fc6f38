//! The neighbors of [small tables](super::small_tables) are known to have wide deltas, wherever in
//! the plan those arise. Their [slices](super::slices) are the rows with the least values in a column
//! of a large table, which an index may find.

use super::route::{Route, restricted};
use super::slices::{LARGEST_SHARE, Shown};
use super::small_tables;
use crate::models::support::delta::batch::Outcome;
use crate::models::support::delta::rules::Rules;
use crate::models::support::delta::shapes::{as_leaf, leaves};
use crate::models::support::delta::verdict::{Verdict, final_limit};
use crate::models::support::source::Source;
use crate::pg::{Oid, Sql, Type, settings};
use crate::query::*;

/// A first slice has about this many rows of the answer for each row of a small table, so that
/// few of those are missing from it.
const ROWS_PER_SMALL_ROW: f64 = 10.0;
/// Each slice is this many times the last, which then was a small part of the whole cost.
const GROWTH: f64 = 8.0;
/// Each column that is tried for a slice takes a statement.
const MOST_COLUMNS_TRIED: usize = 3;

/// A column of the answer that comes straight from a large table.
struct Origin<'a> {
    column: Column,
    source: &'a Source<'a>,
    position: usize,
}

/// `summed` is the answer over any partial sums, and `lowered` the answer itself.
pub fn screen(
    rules: &mut Rules,
    verdict: &mut Verdict,
    small: &[Oid],
    summed: &LoweredQuery,
    lowered: &LoweredQuery,
) -> Outcome<()> {
    let rows = final_limit(summed).map_or(&summed.plan, |top| &top.input);
    let shown = &Shown { rows, columns: &lowered.outputs(), limit: final_limit(lowered) };
    let mut origins = Vec::from_iter(
        shown.routes(verdict).iter().filter_map(|route| Origin::of(rules, small, route)),
    );
    origins.sort_by(|a, b| b.source.row_count().total_cmp(&a.source.row_count()));
    let Some(visibility) =
        (!origins.is_empty()).then(|| shown.visibility(rules, verdict)).flatten()
    else {
        return Ok(());
    };
    let mut share = first_share(rules, verdict, small, shown, lowered);
    while share <= LARGEST_SHARE && !small_tables::find(rules, &lowered.plan).is_empty() {
        let condition =
            origins.iter().take(MOST_COLUMNS_TRIED).find_map(|origin| origin.least(share));
        share *= GROWTH;
        if let Some(condition) = condition
            && !shown.try_slice(
                rules,
                verdict,
                &restricted(shown.rows, &condition, None),
                &visibility,
            )?
        {
            break;
        }
    }
    Ok(())
}

/// The share of the answer's rows that the first slice should have.
fn first_share(
    rules: &mut Rules,
    verdict: &mut Verdict,
    small: &[Oid],
    shown: &Shown,
    lowered: &LoweredQuery,
) -> f64 {
    let estimate = |rows: Sql| rows.statement().estimate().rows;
    let small_leaves = leaves(shown.rows).filter(|leaf| small.contains(&leaf.tables[0]));
    let small_rows = small_leaves.map(|leaf| estimate(Tables.rows(&leaf))).fold(1.0, f64::max);
    // Under a LIMIT the base is read anyway, and a stored aggregate has a known size.
    let expected_rows = estimate(match shown.limit {
        Some(top) => rules.base.rows(&top.input),
        None => Tables.rows(&lowered.plan),
    });
    let share = ROWS_PER_SMALL_ROW * small_rows / expected_rows;
    // A full head shows that there are rows to slice, whatever the planner expects.
    match settings::force_shortcuts()
        || shown.limit.is_some_and(|top| verdict.head(&mut rules.base, top).is_cut)
    {
        true => share.min(LARGEST_SHARE / 2.0),
        false => share,
    }
}

impl<'a> Origin<'a> {
    fn of(rules: &Rules<'a>, small: &[Oid], route: &Route) -> Option<Self> {
        let (leaf, column) = route.origin().filter(|(leaf, _)| !small.contains(&leaf.tables[0]))?;
        let leaf =
            as_leaf(&leaf).filter(|_| column.ty.is_sortable() && column.ty.base().is_builtin())?;
        let scanned = Expr::from(column).substitute(&leaf.select.outputs).as_column()?;
        let (_, position) = leaf.columns.iter().find(|(own, _)| *own == scanned)?;
        Some(Self {
            column: route.column,
            source: rules.base.source(leaf.table.oid)?,
            position: *position,
        })
    }

    /// A condition that about this share of the rows meet.
    fn least(&self, share: f64) -> Option<Expr> {
        let ty = self.column.ty;
        let test = sql!(
            "{value} {below} {bound} OR {value} {equal} {bound}",
            value = ty.cast(&sql!("$1")),
            below = ty.ordering(false),
            equal = ty.equality()?,
            bound = ty.cast(&self.source.quantile(self.position, share)?)
        );
        Some(Expr::call(Type::BOOL, test, [self.column.into()]))
    }
}
