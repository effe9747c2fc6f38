//! An inner LIMIT, DISTINCT ON and `WHERE rank <= n` keep the first rows of each group. They are
//! [recomputed](super::recompute), but on the group's *head* alone: those rows, and as many more
//! as a neighbor can remove.
//!
//!     (SELECT rent FROM shop ORDER BY rent LIMIT 2)    of 5, 10, 20, 30, 40    gives (5), (10)
//!     no neighbor removes more than one row, so the head is 5, 10, 20
//!
//!     neighbor 7 raises 5 to 35     the head becomes 10, 20, 35, and gives (10), (20)
//!     so its delta is               -1 (5), +1 (20)
//!     neighbor 8 raises 30 to 35    both sort after the rows kept, and nothing is recomputed

use super::recompute::{self, Grouped, Head};
use super::{Rules, join};
use crate::models::support::delta::batch::Outcome;
use crate::models::support::delta::rows::{Change, Tags, delta_columns};
use crate::pg::analyze::tree::Comparison;
use crate::query::*;

pub fn top_changes(rules: &mut Rules, plan: &Plan, top: &Top) -> Outcome<Vec<Change>> {
    let Some(limit) = top.limit else { return offset_changes(rules, plan, top) };
    let length = top.offset.saturating_add(limit);
    let op = Grouped {
        plan,
        input: &top.input,
        keys: &top.partition,
        head: Some(Head { order: &top.order, ranking: Ranking::RowNumber, length }),
        construct: "LIMIT in a subquery",
        apply: &|input, partition| Op::Top(Top { input, partition, ..top.clone() }).plan(),
        is_real: None,
    };
    recompute::changes(rules, &op)
}

/// OFFSET without LIMIT keeps all rows less the first ones.
fn offset_changes(rules: &mut Rules, plan: &Plan, top: &Top) -> Outcome<Vec<Change>> {
    let skipped = Op::Top(Top { offset: 0, limit: Some(top.offset), ..top.clone() }).plan();
    let Tags { neighbor, copies } = rules.tags;
    let negate = |change: &Change| {
        let tags = [neighbor.sql(), sql!("-{copies} AS {copies}", copies)];
        change.select(tags.into_iter().chain(delta_columns(plan).into_iter().map(Column::sql)), [])
    };
    let negated: Vec<Change> = rules.changes(&skipped)?.iter().map(negate).collect();
    Ok(rules.changes(&top.input)?.into_iter().chain(negated).collect())
}

/// For `WHERE rank <= n` over a window that only ranks. Ranks past the head come out wrong, and
/// the filter drops them.
pub fn rank_filter_changes(
    rules: &mut Rules,
    plan: &Plan,
    select: &Select,
) -> Outcome<Option<Vec<Change>>> {
    let [input] = &select.inputs[..] else { return Ok(None) };
    let Op::Window(window) = &input.op else { return Ok(None) };
    let Some(head) = head_within(window, &select.filters) else { return Ok(None) };
    let changes = recompute::window_changes(rules, input, window, Some(head))?;
    let delta = rules.consolidate(&changes, delta_columns(input))?;
    Ok(Some(vec![join::term_of(rules, plan, select, &[delta], &[0])]))
}

/// The rows of each partition that the filters can keep, if one of them bounds a rank.
fn head_within<'a>(window: &'a Window, filters: &[Expr]) -> Option<Head<'a>> {
    let ranking_of =
        |measure: &Measure| if let Measure::Other(call) = measure { call.ranking } else { None };
    if !window.measures.iter().all(|(_, measure)| ranking_of(measure).is_some()) {
        return None;
    }
    let bound_in = |filter: &Expr| {
        let (rank, bound) = match filter.as_comparison()? {
            (c, Expr::Column(rank), bound) if c.is_less() || c == Comparison::Equal => {
                (rank, bound)
            }
            (c, bound, Expr::Column(rank)) if !c.is_less() => (rank, bound),
            _ => return None,
        };
        let ranking = ranking_of(&window.measures.iter().find(|(column, _)| column == rank)?.1)?;
        (bound.columns().is_empty() && bound.ty().is_integer())
            .then(|| (ranking, Tables.expr(bound)))
    };
    let (ranking, bound) = filters.iter().find_map(bound_in)?;
    let length = sql!("SELECT greatest({bound}, 0)::bigint", bound)
        .statement()
        .first(|row| row.bigint(0))
        .unwrap_or(0);
    let ranking = if ranking == Ranking::DenseRank { ranking } else { Ranking::Rank };
    Some(Head { order: &window.order, ranking, length })
}
