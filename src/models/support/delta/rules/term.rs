//! Writes the SQL of one *term*: a join of some inputs' deltas with the other inputs' bases.
//!
//!     ΔL ⋈ ΔM ⋈ R     SELECT l.neighbor, l.copies * m.copies, outputs
//!                     FROM ΔL l, ΔM m, R WHERE l.neighbor = m.neighbor AND filters
//!
//! Within a correlated subquery the deltas must also agree on the outer columns. Outer columns
//! that no delta has come from their domain.

use std::rc::Rc;

use super::Rules;
use crate::models::support::delta::base::Base;
use crate::models::support::delta::batch::Outcome;
use crate::models::support::delta::rows::{Change, Delta, Tags};
use crate::pg::Sql;
use crate::pg::analyze::tree::Comparison;
use crate::query::compare::{Key, identical};
use crate::query::*;

/// The delta of a plan that may read the columns of `outer_rows`.
pub fn correlated_delta(rules: &mut Rules, outer_rows: &Plan, plan: &Plan) -> Outcome<Rc<Delta>> {
    let outer_delta = rules.delta(outer_rows)?;
    rules.outers.enter(outer_rows, outer_delta);
    let delta = rules.delta(plan);
    rules.outers.leave();
    delta
}

/// An input that a term takes from its delta.
pub struct Changed<'a> {
    pub input: &'a Plan,
    pub delta: &'a Delta,
}

pub struct Term<'a> {
    /// The outer columns that its rows have.
    free: &'a [Column],
    /// Those of them that a delta supplies.
    supplied: Vec<Column>,
    /// What the tags of each delta are called here.
    tags: Vec<Tags>,
    from: Vec<Sql>,
    conditions: Vec<Sql>,
}

impl<'a> Term<'a> {
    /// Joins the `changed` inputs with the `unchanged`, for every value of the `free` columns.
    pub fn new(
        rules: &mut Rules,
        free: &'a [Column],
        changed: &[Changed],
        unchanged: &[&Plan],
        filters: &[Expr],
    ) -> Self {
        let mut term = Self {
            free,
            supplied: Vec::new(),
            tags: Vec::new(),
            from: Vec::new(),
            conditions: Vec::new(),
        };
        changed.iter().for_each(|changed| term.add_delta(changed));
        term.require_one_neighbor();
        term.add_domains(rules, changed, filters);
        term.from.extend(unchanged.iter().map(|plan| rules.base.item(plan)));
        term.conditions.extend(rules.base.exprs(filters));
        term
    }

    /// Its rows, in the form of a delta.
    pub fn rows(self, rules: &mut Rules, outputs: &[(Column, Expr)]) -> Change {
        let product = Sql::join(self.tags.iter().map(|tags| tags.copies), " * ");
        let tags = [
            sql!("{value} AS {name}", value = self.tags[0].neighbor, name = rules.tags.neighbor),
            sql!("{product} AS {name}", product, name = rules.tags.copies),
        ];
        let free = self.free.iter().map(|column| column.sql());
        let list = tags.into_iter().chain(free).chain(rules.base.outputs(outputs));
        Change::new(select_from(list, self.from, self.conditions))
    }

    /// The first delta with an outer column supplies it. Any other must match that one's value.
    fn add_delta(&mut self, Changed { input, delta }: &Changed) {
        let tags = Tags::new();
        let mut names = tags.before(&[]);
        for &column in &input.free {
            if self.free.contains(&column) && !self.supplied.contains(&column) {
                self.supplied.push(column);
                names.push(column);
            } else {
                let own = column.twin();
                self.conditions.push(identical(column, own, delta.rows.has_null(column)));
                names.push(own);
            }
        }
        names.extend(&input.columns);
        self.from.push(delta.rows.item_as(&names));
        self.tags.push(tags);
    }

    fn require_one_neighbor(&mut self) {
        let first = self.tags[0].neighbor;
        let is_same = |tags: &Tags| sql!("{first} = {other}", first, other = tags.neighbor);
        self.conditions.extend(self.tags[1..].iter().map(is_same));
    }

    /// Joins the values of the outer columns that no delta supplies.
    fn add_domains(&mut self, rules: &mut Rules, changed: &[Changed], filters: &[Expr]) {
        for outer in rules.outers.by_level(self.free) {
            let (supplied, missing): (Vec<Column>, Vec<Column>) =
                outer.columns.iter().partition(|column| self.supplied.contains(column));
            if missing.is_empty() {
                continue;
            }
            let restrict = |changed: &Changed| {
                restriction(&mut rules.base, changed.delta, &outer.columns, filters)
            };
            let restrictions = changed.iter().filter_map(restrict).collect();
            let domain = rules.outers.domain(&mut rules.base, &outer, restrictions);
            let domain = domain.joined_on(&Key::default().identical(supplied));
            self.from.push(domain.item);
            self.conditions.push(domain.condition);
        }
    }
}

/// A condition on outer `columns` that all values meet which can join the delta.
fn restriction(
    base: &mut Base,
    delta: &Delta,
    columns: &[Column],
    filters: &[Expr],
) -> Option<Sql> {
    let own = delta.columns();
    let names: Vec<Column> = delta.rows.columns.iter().map(|column| column.twin()).collect();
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
        filters.iter().filter(is_link).map(|f| base.expr(&f.substitute(&renamed))).collect();
    for (column, name) in own.iter().zip(&names[2..]).filter(|(column, _)| columns.contains(column))
    {
        conditions.push(identical(*column, *name, delta.rows.has_null(*column)));
    }
    (!conditions.is_empty()).then(|| {
        sql!("EXISTS ({rows})", rows = select_from([], [delta.rows.item_as(&names)], conditions))
    })
}
