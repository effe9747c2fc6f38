//! LIMIT, OFFSET and FETCH ... WITH TIES.

use super::{Lowerer, Relation};
use crate::pg::analyze::tree::Frame;
use crate::pg::{Error, Result, Sql, Type, check_depth};
use crate::query::simplify::merge;
use crate::query::*;

impl Lowerer<'_> {
    pub(super) fn limit(&mut self, relation: Relation) -> Result<Relation> {
        let query = self.scope(0).query;
        if query.offset.is_none() && query.limit.is_none() {
            return Ok(relation);
        }
        let offset = self.optional(&query.offset)?.unwrap_or(Expr::null(Type::BIGINT));
        let limit = self.optional(&query.limit)?.unwrap_or(Expr::null(Type::BIGINT));
        let order = SortKey::total(&relation.order, &relation.outputs);
        let bounds = constant_bounds(&offset, &limit);
        let may_stop_early =
            relation.order.is_empty() && !matches!(bounds, Some((_, None | Some(0))));
        let input =
            if may_stop_early { bounding_recursions(&relation.plan)? } else { relation.plan };
        let plan = match bounds {
            Some((0, None)) => Op::Fence(input).plan(),
            Some((offset, limit)) if !query.with_ties || limit.is_none_or(|limit| limit == 0) => {
                Op::Top(Top { input, partition: Vec::new(), order, offset, limit }).plan()
            }
            _ => {
                let is_plain = bounds.is_some_and(|(offset, limit)| {
                    offset.checked_add(limit.unwrap_or(0)).is_some()
                });
                let range = if is_plain {
                    plain_range(offset, limit)
                } else {
                    checked_range(offset, limit)
                };
                by_numbering(input, query.with_ties.then_some(&relation.order), &order, range)
            }
        };
        Ok(Relation { plan, ..relation })
    }
}

/// PostgreSQL stops a recursion once a LIMIT has its rows.
/// Our fixed choice of rows has to see them all.
fn bounding_recursions(plan: &Plan) -> Result<Plan> {
    check_depth();
    let is_blocking = |node: &Plan| matches!(node.op, Op::Aggregate(_));
    if !plan.nodes(is_blocking).iter().any(|node| matches!(node.op, Op::Recursion { .. })) {
        return Ok(plan.clone());
    }
    let inputs: Result<Vec<Plan>> = plan.op.inputs().into_iter().map(bounding_recursions).collect();
    let mut inputs = inputs?.into_iter();
    let mut op = plan.op.clone().map_inputs(&mut |_| inputs.next().expect("each input was mapped"));
    if let Op::Recursion { all, is_bounded, step, .. } = &mut op {
        if *all && keeps_every_row(step) {
            return Err(Error::unsupported("a recursion that only a LIMIT ends")
                .detail("A priced LIMIT chooses its rows from all that there are.")
                .hint("Give the recursive term a WHERE clause that ends it."));
        }
        *is_bounded = true;
    }
    Ok(op.plan())
}

fn keeps_every_row(step: &Plan) -> bool {
    merge(step).as_select().is_some_and(|select| {
        select.filters.is_empty()
            && matches!(&select.inputs[..], [only] if matches!(only.op, Op::WorkTable { .. }))
    })
}

/// The bounds, if they are the same for every row and on every neighbor.
fn constant_bounds(offset: &Expr, limit: &Expr) -> Option<(i64, Option<i64>)> {
    if [offset, limit].iter().any(|bound| bound.reads_tables() || !bound.columns().is_empty()) {
        return None;
    }
    // The subquery has PostgreSQL refuse a negative bound in its own words.
    let query = sql!("SELECT coalesce($1, 0), $2, (SELECT 1 LIMIT $2 OFFSET $1)");
    query
        .fill(&[Tables.expr(offset), Tables.expr(limit)])
        .statement()
        .first(|row| (row.bigint(0), (!row.cell(1).is_null()).then(|| row.bigint(1))))
}

/// The number of the last row that is skipped, and of the last one that is kept.
type Range = [Expr; 2];

fn plain_range(offset: Expr, limit: Expr) -> Range {
    let start = Expr::call(Type::BIGINT, sql!("coalesce($1, 0)"), [offset]);
    let end = sql!("coalesce($1 + $2, {most})", most = i64::MAX);
    [start.clone(), Expr::call(Type::BIGINT, end, [start, limit])]
}

/// For bounds that may be negative, vast, or a limit of 0, which keeps no ties.
fn checked_range(offset: Expr, limit: Expr) -> Range {
    let refusing_negative = |bound: Expr, check: Sql| {
        let text = sql!("CASE WHEN $1 < 0 THEN (SELECT 0::bigint {check} $1) ELSE $1 END", check);
        Expr::fallible_call(Type::BIGINT, text, [bound])
    };
    let start = Expr::call(
        Type::BIGINT,
        sql!("coalesce($1, 0)"),
        [refusing_negative(offset, sql!("OFFSET"))],
    );
    let end = sql!(
        "CASE WHEN $2 = 0 THEN 0 ELSE least($1::numeric + $2, {most})::bigint END",
        most = i64::MAX
    );
    [start.clone(), Expr::call(Type::BIGINT, end, [start, refusing_negative(limit, sql!("LIMIT"))])]
}

/// Keeps the rows whose places in the `total` order are in the range, and those that tie with the
/// last of them.
fn by_numbering(
    input: Plan,
    ties: Option<&Vec<SortKey>>,
    total: &[SortKey],
    [start, end]: Range,
) -> Plan {
    let (number, rank) = (Column::new(Type::BIGINT), Column::new(Type::BIGINT));
    let last = if ties.is_some() { rank } else { number };
    let window = Window {
        input,
        partition: Vec::new(),
        order: ties.map_or(total, Vec::as_slice).to_vec(),
        ties: total.to_vec(),
        frame: Frame::default(),
        offsets: Vec::new(),
        measures: vec![
            (number, Measure::ranking(Ranking::RowNumber)),
            (rank, Measure::ranking(Ranking::Rank)),
        ],
    };
    Op::Window(window).plan().filter(vec![
        Expr::at_most(number.into(), start).negated(),
        Expr::at_most(last.into(), end),
    ])
}
