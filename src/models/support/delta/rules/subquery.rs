//! Subqueries: a subquery is a join with one row that holds its value, so the rule for joins
//! applies, with that row as R.
//!
//!     SELECT name FROM shop WHERE rent > (SELECT avg(rent) FROM shop)
//!     shop has (Ada, 10), (Bo, 20), (Cy, 60), and the value is 30     gives (Cy)
//!     neighbor 7 lowers Cy's rent to 15                 ΔL   -1 (Cy, 60), +1 (Cy, 15)
//!     which moves the value                             ΔR   -1 (30), +1 (15)
//!
//!     ΔL ⋈ R     changed rows above the old value       -1 (Cy)
//!     L ⋈ ΔR     old rows above either value            -1 (Cy), +1 (Bo), +1 (Cy)
//!     ΔL ⋈ ΔR    changed rows above either value        +1 (Cy), -1 (Cy)
//!     so its delta is                                   -1 (Cy), +1 (Bo)
//!
//! The value of EXISTS is `count(*) > 0`. A correlated subquery has a row for each value of the
//! outer columns that it reads: see [`super::correlation`].

use std::rc::Rc;

use super::term::correlated_delta;
use super::{Rules, join, width};
use crate::models::support::delta::base::Base;
use crate::models::support::delta::batch::Outcome;
use crate::models::support::delta::rows::{Change, Delta, Tags};
use crate::models::support::delta::shapes::has_one_row;
use crate::pg::Type;
use crate::query::*;

/// The positions of the join's two inputs.
pub const ROWS: usize = 0;
pub const VALUE: usize = 1;

/// One of the three terms above.
pub struct SubqueryTerm<'a> {
    pub plan: &'a Plan,
    pub subquery: &'a Expr,
    /// The plan as a join of its rows and the subquery's value.
    pub joined: &'a Select,
    pub deltas: &'a [Rc<Delta>; 2],
    /// The positions of the inputs that the term takes from their deltas.
    pub changed: &'a [usize],
}

/// Gives a faster query for a term, if it has one.
pub type Shortcut = fn(&mut Base, Tags, &SubqueryTerm) -> Option<Change>;

/// `prepare` has left the Select with one input, and this one subquery that reads tables.
pub fn changes(
    rules: &mut Rules,
    plan: &Plan,
    select: &Select,
    subquery: &Expr,
) -> Outcome<Vec<Change>> {
    let joined = as_join(select, subquery);
    let (rows, value_row) = (&joined.inputs[ROWS], &joined.inputs[VALUE]);
    let deltas = [rules.delta(rows)?, correlated_delta(rules, rows, value_row)?];
    let term = |set: &Vec<usize>| {
        let term = SubqueryTerm { plan, subquery, joined: &joined, deltas: &deltas, changed: set };
        let shortcut = (rules.subquery_shortcut)(&mut rules.base, rules.tags, &term);
        Ok(match set[..] {
            _ if let Some(change) = shortcut => change,
            // As the user wrote it, the planner can make a semi-join of it.
            [ROWS] => join::term_of(rules, plan, select, &deltas[..VALUE], set),
            [VALUE] => {
                let narrowed = width::narrowed(rules, plan, &joined, &deltas)?;
                let joined = narrowed.as_ref().and_then(|own| own.for_term(set)).unwrap_or(&joined);
                join::term_of(rules, plan, joined, &deltas, set)
            }
            _ => join::term_of(rules, plan, &joined, &deltas, set),
        })
    };
    join::changed_sets(&deltas).iter().map(term).collect()
}

/// The Select with a second input in place of the subquery.
pub fn as_join(select: &Select, subquery: &Expr) -> Select {
    let value = Column::new(subquery.ty());
    let with_value =
        |expr: &Expr| expr.replace(&mut |part| (part == subquery).then(|| value.into()));
    Select {
        inputs: vec![select.inputs[0].clone(), value_row(subquery, value)],
        filters: select.filters.iter().map(with_value).collect(),
        outputs: select.outputs.iter().map(|(column, expr)| (*column, with_value(expr))).collect(),
    }
}

/// A plan that always has one row, with the subquery's value in the column `value`.
fn value_row(subquery: &Expr, value: Column) -> Plan {
    let count = Column::new(Type::BIGINT);
    let (row, expr) = match subquery {
        Expr::Scalar(rows, column) if has_one_row(rows) => (rows.clone(), Expr::from(*column)),
        Expr::Scalar(rows, column) => {
            let picked = column.twin();
            let measures = vec![(count, Measure::CountRows), (picked, Measure::Pick(*column))];
            // Several rows raise PostgreSQL's own error, and the general path takes over.
            let text =
                sql!("CASE WHEN $1 > 1 THEN (SELECT $2 FROM generate_series(1, $1)) ELSE $2 END");
            (
                rows.clone().aggregate(Vec::new(), measures),
                Expr::call(column.ty, text, [count.into(), picked.into()]),
            )
        }
        _ => {
            let rows = subquery.as_subquery().expect("the expression is a subquery").clone();
            (
                rows.aggregate(Vec::new(), vec![(count, Measure::CountRows)]),
                Expr::call(Type::BOOL, sql!("$1 > 0"), [count.into()]),
            )
        }
    };
    row.project(vec![(value, expr)])
}
