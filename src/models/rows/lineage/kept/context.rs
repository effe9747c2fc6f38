//! Which of an operator's rows can matter to the query around it.
//!
//!     FROM student s WHERE s.id < 9 AND NOT EXISTS (SELECT FROM exam WHERE student = s.id)
//!     the subquery matters    given student s, on the condition s.id < 9
//!
//! Leaving a condition out is always safe. It only makes more rows matter.

use crate::query::*;

/// Substituting outputs into a condition can double it at every level.
const LARGEST_CONDITION: usize = 1_000;

/// Definitions that put the columns of a given plan in place of those that it was made from.
pub type Renaming = Vec<(Column, Expr)>;

/// A row matters if some combination of the given rows meets the conditions with it.
#[derive(Clone, Default)]
pub struct Context {
    /// They have every free column of the operator. None of their own rows is traced.
    given: Vec<Plan>,
    pub conditions: Vec<Expr>,
}

impl Context {
    /// The columns get new names, since a subquery may use the old ones for its own.
    pub fn give(&mut self, plan: &Plan) -> Renaming {
        let twins: Vec<(Column, Column)> = plan.columns.iter().map(|c| (*c, c.twin())).collect();
        let outputs = twins.iter().map(|(old, new)| (*new, (*old).into())).collect();
        self.given.push(plan.clone().project(outputs));
        let renaming: Renaming = twins.iter().map(|(old, new)| (*old, (*new).into())).collect();
        self.conditions.iter_mut().for_each(|own| *own = own.substitute(&renaming));
        renaming
    }

    /// Whether all rows matter. None does if a given plan is empty.
    pub fn takes_every_row(&self) -> bool {
        fn has_a_row(plan: &Plan) -> bool {
            plan.as_select()
                .is_some_and(|own| own.filters.is_empty() && own.inputs.iter().all(has_a_row))
        }
        self.conditions.is_empty() && self.given.iter().all(has_a_row)
    }

    pub fn retaining(&self, keeps: impl Fn(&Expr) -> bool) -> Self {
        let conditions = self.conditions.iter().filter(|own| keeps(own)).cloned().collect();
        Self { given: self.given.clone(), conditions }
    }

    /// Has the rows matter that do in either context, if the two are given the same.
    pub fn take_in(&mut self, other: &Self) -> bool {
        let is_alike = self.given == other.given;
        if is_alike && self.conditions != other.conditions {
            let either = [&self.conditions, &other.conditions].map(|all| Expr::all(all.clone()));
            self.conditions = vec![Expr::any(either.to_vec())];
        }
        is_alike
    }

    pub fn without(&self, columns: &[Column]) -> Self {
        self.retaining(|condition| !condition.reads_any(columns))
    }

    /// With only the conditions that hold for all rows of a group, or for none.
    pub fn for_groups(&self, columns: &[Column], keys: &[Column]) -> Self {
        let is_shared = |column: &Column| keys.contains(column) && column.ty.has_unique_form();
        self.without(&Vec::from_iter(columns.iter().copied().filter(|c| !is_shared(c))))
    }

    /// The same in terms of what a Select reads.
    pub fn beneath(&self, outputs: &[(Column, Expr)]) -> Self {
        let looked_up = outputs.iter().filter(|(_, value)| value.reads_tables());
        let mut context = self.without(&Vec::from_iter(looked_up.map(|(column, _)| *column)));
        context.conditions.iter_mut().for_each(|own| *own = own.substitute(outputs));
        context.conditions.retain(|own| own.parts().len() <= LARGEST_CONDITION);
        context
    }

    /// The combinations of given rows that meet the conditions.
    pub fn combinations(&self) -> Plan {
        Select::join(self.given.clone(), self.conditions.clone()).plan()
    }

    /// The rows of a plan that matter. Those of a correlated one may repeat.
    pub fn restrict(&self, plan: Plan) -> Plan {
        if self.given.is_empty() || !plan.free.is_empty() {
            return Select::join([&self.given[..], &[plan]].concat(), self.conditions.clone())
                .plan();
        }
        let (mut own, tied): (Vec<Expr>, Vec<Expr>) =
            self.conditions.iter().cloned().partition(|own| own.reads_only(&plan.columns));
        own.push(Expr::Exists(Select::join(self.given.clone(), tied).plan()));
        plan.filter(own)
    }

    /// The number of operators that it adds to a statement.
    pub fn size(&self) -> usize {
        let subqueries = self.conditions.iter().flat_map(Expr::subqueries);
        self.given.iter().chain(subqueries).map(|plan| plan.size).sum()
    }
}
