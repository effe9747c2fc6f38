//! `WHERE x < (subquery)`: when neighbors move the threshold, only the rows
//! between its old and new value change sides. One sort finds them for all
//! neighbors, where a join would compare every row with every threshold.

use crate::models::support::delta::base::Base;
use crate::models::support::delta::rows::{Change, Delta, Staged, Tags};
use crate::pg::analyze::tree::Comparison;
use crate::pg::{Sql, Type};
use crate::query::*;

/// L ⋈ ΔR for a Select of rows L and one uncorrelated row R, if its one
/// filter is an inequality between them and nothing else reads R.
pub fn crossings(
    base: &mut Base,
    tags: Tags,
    plan: &Plan,
    select: &Select,
    moved: &Delta,
) -> Option<Change> {
    let test = Inequality::of(plan, select)?;
    let Tags { neighbor, copies } = tags;
    let threshold = test.key.ty.cast(&base.expr(test.threshold));
    let query = select_from([neighbor.sql(), copies.sql(), threshold], [moved.rows.item()], []);
    let thresholds = base.stage(&query, vec![neighbor, copies, test.key]);
    let place = Column::new(Type::BIGINT);
    let placed = test.sort_among(base, tags, &thresholds, place);

    // A neighbor has its old threshold with -1 copies, and its new one with 1.
    let crossed = sql!(
        "SELECT {neighbor} AS mover, sign(sum({copies} * {place}))::bigint AS direction,
                    generate_series(min({place}) + 1, max({place})) AS crossed
             FROM {placed} WHERE {neighbor} IS NOT NULL GROUP BY {neighbor}",
        neighbor,
        copies,
        place,
        placed = placed.item(),
    );
    let signs = sql!("mover AS {neighbor}, direction AS {copies}", neighbor, copies);
    Some(Change::new(select_from(
        [signs].into_iter().chain(base.outputs(&select.outputs)),
        [subquery(&crossed), placed.item()],
        [sql!("{neighbor} IS NULL AND {place} = crossed", neighbor, place)],
    )))
}

/// The filter, read as `value comparison threshold`.
struct Inequality<'a> {
    rows: &'a Plan,
    filter: &'a Expr,
    value: &'a Expr,
    comparison: Comparison,
    threshold: &'a Expr,
    /// Holds the values and the thresholds, to sort them together.
    key: Column,
}

impl<'a> Inequality<'a> {
    fn of(plan: &Plan, select: &'a Select) -> Option<Self> {
        let ([rows, bound], [filter]) = (&select.inputs[..], &select.filters[..]) else {
            return None;
        };
        let (comparison, value, threshold) = match filter.as_comparison()? {
            (comparison, left, right) if right.reads_only(&bound.columns) => {
                (comparison, left, right)
            }
            (comparison, left, right) => (comparison.mirrored(), right, left),
        };
        let applies = comparison != Comparison::Equal
            && plan.free.is_empty()
            && bound.free.is_empty()
            && value.reads_only(&rows.columns)
            && threshold.reads_only(&bound.columns)
            && (value.ty().is(threshold.ty())
                || (value.ty().is_integer() && threshold.ty().is_integer()))
            && !select.outputs.iter().any(|(_, expr)| expr.reads_any(&bound.columns));
        let key =
            Column::new(if value.ty().is_integer() { Type::BIGINT } else { value.ty().base() });
        applies.then_some(Self { rows, filter, value, comparison, threshold, key })
    }

    /// In this order, the rows that pass a threshold are those before it.
    fn direction(&self, is_reversed: bool) -> Sql {
        if self.comparison.is_less() != is_reversed { sql!("ASC") } else { sql!("DESC") }
    }

    /// The conditions that a row passes some of the thresholds, and not all.
    fn band(&self, base: &mut Base, thresholds: &Staged) -> Vec<Sql> {
        let mut passes_first = |direction: Sql| {
            let first = sql!(
                "(SELECT {key} FROM {all} ORDER BY 1 {direction} NULLS LAST LIMIT 1)",
                key = self.key,
                all = thresholds.item(),
                direction
            );
            let first = Expr::call(self.key.ty, first, []);
            base.expr(
                &self
                    .filter
                    .replace(&mut |part| std::ptr::eq(part, self.threshold).then(|| first.clone())),
            )
        };
        let mut band = vec![passes_first(self.direction(true))];
        if !thresholds.has_null(self.key) {
            band.push(sql!("NOT ({all_pass})", all_pass = passes_first(self.direction(false))));
        }
        band
    }

    /// The thresholds and the rows of the band. Each one's `place` counts the rows up to it.
    fn sort_among(
        &self,
        base: &mut Base,
        tags: Tags,
        thresholds: &Staged,
        place: Column,
    ) -> Staged {
        let Self { rows, value, key, .. } = *self;
        let Tags { neighbor, copies } = tags;
        let is_strict = matches!(self.comparison, Comparison::Less | Comparison::Greater);
        let band = self.band(base, thresholds);
        let head = [sql!(
            "NULL::int AS {neighbor}, NULL::bigint AS {copies}, {value} AS {key}",
            neighbor,
            copies,
            value = key.ty.cast(&base.expr(value)),
            key
        )];
        let candidates = select_from(
            head.into_iter().chain(rows.columns.iter().map(|c| c.sql())),
            [base.item(rows)],
            band,
        );
        let padded = select_from(
            [sql!("*")].into_iter().chain(rows.columns.iter().map(|c| c.ty.null())),
            [thresholds.item()],
            [],
        );
        let placed = sql!(
            "SELECT count(*) FILTER (WHERE {neighbor} IS NULL) OVER (
                 ORDER BY {key} {forward} NULLS FIRST,
                     ({neighbor} IS NULL) = {is_strict} ROWS UNBOUNDED PRECEDING), *
             FROM {both}",
            neighbor,
            key,
            forward = self.direction(false),
            is_strict,
            both = subquery(&Sql::union_all([candidates, padded])),
        );
        base.stage(&placed, [&[place, neighbor, copies, key], &rows.columns[..]].concat())
    }
}
