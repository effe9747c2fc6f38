//! One product of deltas and bases, the unit that the rules are sums of.

use std::rc::Rc;

use super::{Delta, Engine, Outcome, Staged};
use crate::pg::analyze::tree::Comparison;
use crate::pg::{Sql, Type};
use crate::query::compare::{Key, identical};
use crate::query::*;

/// The rows that a correlated operator is evaluated for. Their values on the
/// base and on all neighbors together make one fixed *domain*, and a correlated
/// delta holds the change for every value in it.
pub struct Outer {
    pub name: Column,
    rows: Plan,
    delta: Rc<Delta>,
    /// Domains that were needed whole, by their columns.
    domains: Vec<Staged>,
}

/// FROM and WHERE of a query over deltas of one neighbor, and over bases.
#[derive(Clone)]
pub struct Term {
    pub from: Vec<Sql>,
    pub conditions: Vec<Sql>,
    neighbor: Column,
    pub weights: Vec<Column>,
}

/// A delta in a term, with the names that its columns go by there.
struct Factor<'a> {
    delta: &'a Delta,
    names: Vec<Column>,
}

impl Term {
    pub fn weight(&self) -> Sql {
        Sql::join(&self.weights, " * ")
    }
}

impl Engine<'_> {
    /// Runs `work` on operators that read the columns of `rows`.
    pub(super) fn correlated_with<T>(
        &mut self,
        rows: &Plan,
        work: impl FnOnce(&mut Self) -> Outcome<T>,
    ) -> Outcome<T> {
        let delta = self.delta(rows)?;
        self.outers.push(Outer {
            name: Column::new(Type::RECORD),
            rows: rows.clone(),
            delta,
            domains: Vec::new(),
        });
        let result = work(self);
        self.outers.pop();
        result
    }

    /// Joins the deltas of the `changed` operators with the `unchanged` bases,
    /// for every value of the `free` columns.
    pub(super) fn term(
        &mut self,
        free: &[Column],
        changed: &[(&Plan, &Delta)],
        unchanged: &[&Plan],
        filters: &[Expr],
    ) -> Term {
        let mut conditions = Vec::new();
        let mut bound: Vec<Column> = Vec::new();
        let mut factors = Vec::new();
        for (plan, delta) in changed {
            let mut names = vec![self.neighbor.twin(), self.weight.twin()];
            for &column in &plan.free {
                if free.contains(&column) && !bound.contains(&column) {
                    bound.push(column);
                    names.push(column);
                } else {
                    names.push(column.twin());
                    conditions.push(identical(column, names[names.len() - 1], delta.rows.has_null(column)));
                }
            }
            names.extend(&plan.columns);
            factors.push(Factor { delta, names });
        }
        let neighbor = factors[0].names[0];
        conditions.extend(
            factors[1..].iter().map(|other| sql!("{neighbor} = {other}", neighbor, other = other.names[0])),
        );
        let mut from: Vec<Sql> =
            factors.iter().map(|factor| factor.delta.rows.item_as(&factor.names)).collect();

        for (level, columns) in self.by_outer(free) {
            let (shared, own): (Vec<Column>, Vec<Column>) =
                columns.iter().partition(|column| bound.contains(column));
            if !own.is_empty() {
                let restrictions =
                    factors.iter().filter_map(|factor| self.restriction(factor, &columns, filters)).collect();
                let (item, condition) =
                    self.domain(level, &columns, restrictions).joined_on(&Key::default().identical(shared));
                from.push(item);
                conditions.push(condition);
            }
        }
        from.extend(unchanged.iter().map(|plan| self.item(plan)));
        conditions.extend(self.exprs(filters));
        Term { from, conditions, neighbor, weights: factors.iter().map(|factor| factor.names[1]).collect() }
    }

    /// The term's rows, in the form of a delta.
    pub(super) fn term_rows(&mut self, term: Term, free: &[Column], outputs: &[(Column, Expr)]) -> Sql {
        let signs = [
            sql!("{value} AS {name}", value = term.neighbor, name = self.neighbor),
            sql!("{value} AS {name}", value = term.weight(), name = self.weight),
        ];
        let list =
            signs.into_iter().chain(free.iter().map(|column| column.sql())).chain(self.outputs(outputs));
        select_from(list, term.from, term.conditions)
    }

    /// The rule for whatever treats each row of its input alone.
    pub(super) fn mapped_changes(
        &mut self,
        plan: &Plan,
        input: &Plan,
        outputs: &[(Column, Expr)],
    ) -> Outcome<Vec<Sql>> {
        let delta = self.delta(input)?;
        if delta.is_empty() {
            return Ok(Vec::new());
        }
        let term = self.term(&plan.free, &[(input, &delta)], &[], &[]);
        Ok(vec![self.term_rows(term, &plan.free, outputs)])
    }

    /// Sorts free columns by the enclosing query that they come from.
    fn by_outer(&self, free: &[Column]) -> Vec<(usize, Vec<Column>)> {
        let level_of = |column: &Column| {
            self.outers
                .iter()
                .rposition(|outer| outer.rows.columns.contains(column))
                .expect("a free column has a source")
        };
        let levels = unique(free.iter().map(level_of));
        levels
            .into_iter()
            .map(|level| (level, free.iter().copied().filter(|c| level_of(c) == level).collect()))
            .collect()
    }

    /// A condition on outer `columns` that all values meet which can join the factor.
    fn restriction(&mut self, factor: &Factor, columns: &[Column], filters: &[Expr]) -> Option<Sql> {
        let own = factor.delta.columns();
        let names: Vec<Column> = factor.delta.rows.columns.iter().map(|column| column.twin()).collect();
        let renamed: Vec<(Column, Expr)> = own
            .iter()
            .zip(&names[2..])
            .filter(|(c, _)| !columns.contains(c))
            .map(|(c, name)| (*c, (*name).into()))
            .collect();
        let inner: Vec<Column> = defined(&renamed).collect();
        let links = |outer: &Expr, other: &Expr| {
            outer.reads_any(columns)
                && outer.reads_only(columns)
                && other.reads_any(&inner)
                && other.reads_only(&inner)
        };
        let is_link = |filter: &&Expr| {
            let is_equality = matches!(filter.as_comparison(), Some((Comparison::Equal, a, b)) if links(a, b) || links(b, a));
            is_equality && filter.subqueries().is_empty()
        };
        let mut conditions: Vec<Sql> =
            filters.iter().filter(is_link).map(|f| self.expr(&f.substitute(&renamed))).collect();
        for (column, name) in own.iter().zip(&names[2..]).filter(|(column, _)| columns.contains(column)) {
            conditions.push(identical(*column, *name, factor.delta.rows.has_null(*column)));
        }
        (!conditions.is_empty()).then(|| {
            sql!("EXISTS ({rows})", rows = select_from([], [factor.delta.rows.item_as(&names)], conditions))
        })
    }

    /// The distinct values of some columns of an enclosing query.
    fn domain(&mut self, level: usize, columns: &[Column], restrictions: Vec<Sql>) -> Staged {
        if let Some(whole) = self.outers[level].domains.iter().find(|domain| domain.columns == columns) {
            return whole.clone();
        }
        let is_whole = restrictions.is_empty();
        let (rows, delta) = (self.outers[level].rows.clone(), self.outers[level].delta.clone());
        let inner_levels = self.outers.split_off(level);
        let mut from: Vec<Sql> = Vec::new();
        for (outer_level, outer_columns) in self.by_outer(&rows.free) {
            from.push(self.domain(outer_level, &outer_columns, Vec::new()).item());
        }
        from.push(self.item(&rows));
        self.outers.extend(inner_levels);

        let list = || columns.iter().map(|column| column.sql());
        let values = Sql::union_all(
            [from, vec![delta.rows.item()]].map(|from| select_from(list(), from, restrictions.clone())),
        );
        let distinct = Key::default().identical(columns.iter().copied()).group([], &subquery(&values));
        let domain = self.stage(&distinct, columns.to_vec());
        if is_whole {
            self.outers[level].domains.push(domain.clone());
        }
        domain
    }
}
