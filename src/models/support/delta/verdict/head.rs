//! The first rows of the answer on the base, under its LIMIT.

use std::ops::Range;

use crate::models::support::delta::base::Base;
use crate::models::support::delta::rows::Staged;
use crate::pg::analyze::tree::Direction;
use crate::pg::{Type, settings};
use crate::query::*;

/// Rows read past a LIMIT, so that few neighbors remove more than there are to move up.
const SPARE_ROWS: i64 = 100;

#[derive(Clone)]
pub struct Head {
    pub rows: Staged,
    /// More rows may follow.
    pub is_cut: bool,
}

impl Head {
    pub fn read(base: &mut Base, top: &Top) -> Self {
        let depth = positions(top).end.saturating_add(if settings::force_shortcuts() {
            1
        } else {
            SPARE_ROWS
        });
        let first = Op::Top(Top { offset: 0, limit: Some(depth), ..top.clone() }).plan();
        let query = base.operator(&first);
        let rows = base.stage(&query, first.columns.clone());
        Self { is_cut: rows.stage.len() as i64 == depth, rows }
    }

    pub fn len(&self) -> i64 {
        self.rows.stage.len() as i64
    }

    /// The condition that a row's first sort key comes before that of row `number`
    /// of the head or, unless `strictly`, ties with it.
    pub fn is_before(&self, top: &Top, number: i64, strictly: bool) -> Option<Expr> {
        let SortKey { column, by: SortBy::Value(direction) } = top.order.first()? else {
            return None;
        };
        let edge = sql!(
            "(SELECT {key} FROM {head} OFFSET {skipped} LIMIT 1)",
            key = column.as_base_type(),
            head = self.rows.item(),
            skipped = number - 1
        );
        let is_rank = column.ty == Type::BIGINT
            && *direction == Direction { operator: column.ty.ordering(false), nulls_first: false };
        if is_rank && !strictly && !self.rows.has_null(*column) {
            // In this form, the rule for windows knows that it bounds a rank.
            return Some(Expr::at_most((*column).into(), Expr::call(Type::BIGINT, edge, [])));
        }
        let (key, before) = (
            if column.ty.base() == column.ty { sql!("$1") } else { column.ty.cast(&sql!("$1")) },
            &direction.operator,
        );
        let test = match strictly {
            true => sql!("{key} {before} {edge}", key, before, edge),
            false => sql!("NOT ({edge} {before} {key})", key, before, edge),
        };
        (!self.rows.has_null(*column)).then(|| {
            let text =
                sql!("coalesce({test}, {nulls_first})", test, nulls_first = direction.nulls_first);
            Expr::call(Type::BOOL, text, [(*column).into()])
        })
    }
}

/// Those that LIMIT and OFFSET leave, counted from 0.
pub fn positions(top: &Top) -> Range<i64> {
    top.offset..top.limit.map_or(i64::MAX, |limit| top.offset.saturating_add(limit))
}
