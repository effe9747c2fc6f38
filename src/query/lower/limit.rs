//! LIMIT, OFFSET and FETCH ... WITH TIES.

use super::{Lowerer, Relation};
use crate::pg::{Result, Sql, Type};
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
        let input = relation.plan;
        let plan = match constant_bounds(&offset, &limit) {
            Some((0, None)) => Op::Fence(input).plan(),
            Some((offset, limit)) if !query.with_ties || limit == Some(0) => {
                Op::Top(Top { input, partition: Vec::new(), order, offset, limit }).plan()
            }
            _ => by_numbering(
                input,
                if query.with_ties { &relation.order } else { &order },
                &order,
                offset,
                limit,
            ),
        };
        Ok(Relation { plan, ..relation })
    }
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

/// Keeps the rows that are past the offset by `total`, and within the limit by their rank in `peers`.
fn by_numbering(input: Plan, peers: &[SortKey], total: &[SortKey], offset: Expr, limit: Expr) -> Plan {
    let (number, rank) = (Column::new(Type::BIGINT), Column::new(Type::BIGINT));
    let last = if peers == total { number } else { rank };
    let window = Window {
        input,
        partition: Vec::new(),
        order: peers.to_vec(),
        ties: total.to_vec(),
        frame: Sql::default(),
        offsets: Vec::new(),
        measures: vec![
            (number, Measure::ranking(Ranking::RowNumber)),
            (rank, Measure::ranking(Ranking::Rank)),
        ],
    };
    let start = Expr::call(Type::BIGINT, sql!("coalesce($1, 0)"), [offset]);
    let end =
        Expr::call(Type::BIGINT, sql!("coalesce($1 + $2, {most})", most = i64::MAX), [start.clone(), limit]);
    Op::Window(window)
        .plan()
        .filter(vec![Expr::at_most(number.into(), start).negated(), Expr::at_most(last.into(), end)])
}
