//! `WHERE x < (subquery)`: when neighbors move the threshold, only the rows
//! between its old and new value change sides. One sort finds them for all
//! neighbors, where a join would compare every row with every threshold.

use super::{Delta, Engine};
use crate::pg::analyze::tree::Comparison;
use crate::pg::{Sql, Type};
use crate::query::*;

impl Engine<'_> {
    /// L ⋈ ΔR for a Select of rows L and one uncorrelated row R, if its one
    /// filter is an inequality between them and nothing else reads R.
    pub(super) fn crossings(&mut self, plan: &Plan, select: &Select, moved: &Delta) -> Option<Sql> {
        let ([rows, bound], [filter]) = (&select.inputs[..], &select.filters[..]) else { return None };
        let (comparison, value, threshold) = match filter.as_comparison()? {
            (comparison, left, right) if right.reads_only(&bound.columns) => (comparison, left, right),
            (comparison, left, right) => (comparison.mirrored(), right, left),
        };
        let applies = comparison != Comparison::Equal
            && plan.free.is_empty()
            && bound.free.is_empty()
            && value.reads_only(&rows.columns)
            && threshold.reads_only(&bound.columns)
            && (value.ty().is(threshold.ty()) || (value.ty().is_integer() && threshold.ty().is_integer()))
            && !select.outputs.iter().any(|(_, expr)| expr.reads_any(&bound.columns));
        if !applies {
            return None;
        }
        // In this order, the rows that pass a threshold are those before it.
        let key = Column::new(if value.ty().is_integer() { Type::BIGINT } else { value.ty().base() });
        let (forward, backward) =
            if comparison.is_less() { (sql!("ASC"), sql!("DESC")) } else { (sql!("DESC"), sql!("ASC")) };
        let is_strict = matches!(comparison, Comparison::Less | Comparison::Greater);
        let (neighbor, weight, place) = (self.neighbor, self.weight, Column::new(Type::BIGINT));

        let query = select_from(
            [neighbor.sql(), weight.sql(), key.ty.cast(&self.expr(threshold))],
            [moved.rows.item()],
            [],
        );
        let thresholds = self.stage(&query, vec![neighbor, weight, key]);
        let passes = |engine: &mut Self, direction: &Sql| {
            let outermost = sql!(
                "(SELECT {key} FROM {all} ORDER BY 1 {direction} NULLS LAST LIMIT 1)",
                key,
                all = thresholds.item(),
                direction
            );
            let outermost = Expr::call(key.ty, outermost, []);
            engine.expr(&filter.replace(&mut |part| std::ptr::eq(part, threshold).then(|| outermost.clone())))
        };
        let mut band = vec![passes(self, &backward)];
        if !thresholds.has_null(key) {
            band.push(sql!("NOT ({all_pass})", all_pass = passes(self, &forward)));
        }
        let head = [sql!(
            "NULL::int AS {neighbor}, NULL::bigint AS {weight}, {value} AS {key}",
            neighbor,
            weight,
            value = key.ty.cast(&self.expr(value)),
            key
        )];
        let candidates = select_from(
            head.into_iter().chain(rows.columns.iter().map(|c| c.sql())),
            [self.item(rows)],
            band,
        );
        let padded = select_from(
            [sql!("*")].into_iter().chain(rows.columns.iter().map(|c| c.ty.null())),
            [thresholds.item()],
            [],
        );
        let placed = sql!(
            "SELECT count(*) FILTER (WHERE {neighbor} IS NULL) OVER (
                 ORDER BY {key} {forward} NULLS FIRST, ({neighbor} IS NULL) = {is_strict} ROWS UNBOUNDED PRECEDING), *
             FROM {both}",
            neighbor,
            key,
            forward,
            is_strict,
            both = subquery(&Sql::union_all([candidates, padded])),
        );
        let placed = self.stage(&placed, [&[place, neighbor, weight, key], &rows.columns[..]].concat());

        // A neighbor has its old threshold with weight -1, and its new one with 1.
        let crossed = sql!(
            "SELECT {neighbor} AS mover, sign(sum({weight} * {place}))::bigint AS direction,
                    generate_series(min({place}) + 1, max({place})) AS crossed
             FROM {placed} WHERE {neighbor} IS NOT NULL GROUP BY {neighbor}",
            neighbor,
            weight,
            place,
            placed = placed.item(),
        );
        let signs = sql!("mover AS {neighbor}, direction AS {weight}", neighbor, weight);
        Some(select_from(
            [signs].into_iter().chain(self.outputs(&select.outputs)),
            [subquery(&crossed), placed.item()],
            [sql!("{neighbor} IS NULL AND {place} = crossed", neighbor, place)],
        ))
    }
}
