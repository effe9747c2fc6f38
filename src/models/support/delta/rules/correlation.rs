//! The outer rows that a correlated subquery is evaluated for.
//!
//! Their values on the base and on all neighbors together make one fixed *domain*. The delta of
//! an operator that reads outer columns holds its change for every value of the domain, and has
//! those columns before its own.
//!
//!     SELECT (SELECT count(*) FROM shop s WHERE s.city = t.city) FROM town t
//!     town has Oslo and Turin, and some neighbor puts in Rome     the domain has all three
//!     Oslo has two shops, and neighbor 7 moves one to Rome
//!     so the count's delta is        -1 (Oslo, 2), +1 (Oslo, 1), -1 (Rome, 0), +1 (Rome, 1)

use std::rc::Rc;

use crate::models::support::delta::base::Base;
use crate::models::support::delta::rows::{Delta, Staged};
use crate::pg::{Sql, Type};
use crate::query::compare::Key;
use crate::query::*;

/// One level for each subquery around the current operator, the outermost first.
#[derive(Default)]
pub struct Outers(Vec<Outer>);

struct Outer {
    name: Column,
    rows: Plan,
    delta: Rc<Delta>,
    /// Domains that were needed whole, by their columns.
    domains: Vec<Staged>,
}

/// Some columns of one enclosing query.
pub struct OuterColumns {
    level: usize,
    pub columns: Vec<Column>,
}

impl Outers {
    pub fn enter(&mut self, rows: &Plan, delta: Rc<Delta>) {
        self.0.push(Outer {
            name: Column::new(Type::RECORD),
            rows: rows.clone(),
            delta,
            domains: Vec::new(),
        });
    }

    pub fn leave(&mut self) {
        self.0.pop();
    }

    /// A name that is new each time that a subquery is entered.
    pub fn innermost(&self) -> Option<Column> {
        self.0.last().map(|outer| outer.name)
    }

    /// Sorts free columns by the enclosing query that they come from.
    pub fn by_level(&self, free: &[Column]) -> Vec<OuterColumns> {
        let level_of = |column: &Column| {
            let has_it = |outer: &Outer| outer.rows.columns.contains(column);
            self.0.iter().rposition(has_it).expect("a free column has a source")
        };
        let of_level = |level| OuterColumns {
            level,
            columns: free.iter().copied().filter(|column| level_of(column) == level).collect(),
        };
        unique(free.iter().map(level_of)).into_iter().map(of_level).collect()
    }

    /// The distinct values of the columns: at least those that meet the `restrictions`.
    pub fn domain(
        &mut self,
        base: &mut Base,
        wanted: &OuterColumns,
        restrictions: Vec<Sql>,
    ) -> Staged {
        let (level, columns) = (wanted.level, &wanted.columns);
        if let Some(whole) = self.0[level].domains.iter().find(|domain| domain.columns == *columns)
        {
            return whole.clone();
        }
        let (rows, delta) = (self.0[level].rows.clone(), self.0[level].delta.clone());
        // The outer rows may be correlated themselves, with the levels further out.
        let inner_levels = self.0.split_off(level);
        let mut from: Vec<Sql> = Vec::new();
        for further_out in self.by_level(&rows.free) {
            from.push(self.domain(base, &further_out, Vec::new()).item());
        }
        from.push(base.item(&rows));
        self.0.extend(inner_levels);

        let list = || columns.iter().map(|column| column.sql());
        let values = Sql::union_all(
            [from, vec![delta.rows.item()]]
                .map(|from| select_from(list(), from, restrictions.clone())),
        );
        let distinct =
            Key::default().identical(columns.iter().copied()).group([], &subquery(&values));
        let domain = base.stage(&distinct, columns.clone());
        if restrictions.is_empty() {
            self.0[level].domains.push(domain.clone());
        }
        domain
    }
}
