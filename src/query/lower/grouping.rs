//! GROUP BY, grouping sets and DISTINCT.

use super::measures::{Arguments, Measures};
use super::{Inputs, Lowerer};
use crate::pg::analyze::tree::{self, TargetRef};
use crate::pg::{Error, Result, Type};
use crate::query::*;

/// What the expressions above a grouping ask of it.
#[derive(Default)]
pub(super) struct Groups {
    sets: Vec<Vec<TargetRef>>,
    keys: Vec<Key>,
    /// Apart from the measures' inputs, so that no column is both a key and an argument.
    key_inputs: Inputs,
    measures: Measures,
    masks: Vec<(Column, Vec<TargetRef>)>,
}

struct Key {
    /// None for a column that depends on the keys, as on a primary key.
    reference: Option<TargetRef>,
    expr: Expr,
    below: Column,
    above: Column,
}

impl Groups {
    fn add_key(&mut self, reference: Option<TargetRef>, expr: Expr) -> Column {
        let below = self.key_inputs.column(expr.clone());
        let above = below.twin();
        self.keys.push(Key { reference, expr, below, above });
        above
    }

    pub fn key(&self, reference: TargetRef) -> Column {
        self.keys
            .iter()
            .find(|key| key.reference == Some(reference))
            .expect("the query groups by it")
            .above
    }

    /// An input column as it is seen from above.
    pub fn show(&mut self, column: Column) -> Column {
        match self.keys.iter().find(|key| key.expr == column.into()) {
            Some(key) => key.above,
            None => self.add_key(None, column.into()),
        }
    }

    pub fn grouping_mask(&mut self, keys: &[TargetRef]) -> Column {
        let column = Column::new(Type::INT);
        self.masks.push((column, keys.to_vec()));
        column
    }

    /// Grouping sets are the union of one aggregate each, over a shared input.
    pub fn build(self, input: Plan) -> Plan {
        let input = input.extend([&self.key_inputs.0[..], &self.measures.inputs.0[..]].concat());
        let mut branches: Vec<Plan> =
            self.sets.iter().map(|set| self.build_set(input.clone(), set)).collect();
        match branches.len() {
            1 => branches.remove(0),
            _ => Op::Union { columns: branches[0].columns.clone(), branches }.plan(),
        }
    }

    fn build_set(&self, input: Plan, set: &[TargetRef]) -> Plan {
        let (mut keys, mut picks, mut outputs, mut as_grouped) =
            (Vec::new(), Vec::new(), Vec::new(), Vec::new());
        for key in &self.keys {
            if key.reference.is_some_and(|reference| !set.contains(&reference)) {
                outputs.push((key.above, Expr::null(key.above.ty)));
                as_grouped.push((key.above, Expr::null(key.above.ty)));
                continue;
            }
            if key.reference.is_some() || key.below.ty.has_unique_form() {
                keys.push(key.below);
            }
            outputs.push((key.above, representative(key.below, &mut picks)));
            as_grouped.push((key.above, key.below.into()));
        }
        for (column, arguments) in &self.masks {
            let mask =
                arguments.iter().fold(0, |mask, key| mask << 1 | i32::from(!set.contains(key)));
            outputs.push((*column, Expr::int(mask)));
        }
        outputs.extend(passed(defined(&self.measures.list)));
        let in_set = |(column, measure): &(Column, Measure)| {
            (*column, measure.map_direct_args(&mut |arg| arg.substitute(&as_grouped)))
        };
        input
            .aggregate(unique(keys), self.measures.list.iter().map(in_set).chain(picks).collect())
            .project(outputs)
    }
}

/// The value that a group shows for its key. Where equal values can look
/// different, PostgreSQL would show whichever it met first.
fn representative(key: Column, picks: &mut Vec<(Column, Measure)>) -> Expr {
    if key.ty.has_unique_form() {
        return key.into();
    }
    let picked = key.twin();
    picks.push((picked, Measure::Pick(key)));
    picked.into()
}

/// The distinct values of `columns`, under the same names, with `measures` of each.
pub(super) fn distinct(
    input: Plan,
    columns: &[Column],
    mut measures: Vec<(Column, Measure)>,
) -> Plan {
    let mut keys = Inputs::default();
    let mut outputs = passed(defined(&measures));
    let mut below = passed(unique(measures.iter().flat_map(|(_, measure)| measure.columns())));
    for &column in columns {
        outputs.push((column, representative(keys.column(column.into()), &mut measures)));
    }
    // An aggregate without keys would return a row for no input.
    if columns.is_empty() {
        keys.column(Expr::int(0));
    }
    below.extend(keys.0.clone());
    input.project(below).aggregate(defined(&keys.0).collect(), measures).project(outputs)
}

impl<'q> Lowerer<'q> {
    /// Starts reading expressions from above the grouping, if there is one. Returns HAVING.
    pub(super) fn open_groups(&mut self) -> Result<Vec<Expr>> {
        let Some(grouping) = &self.scope(0).query.grouping else { return Ok(Vec::new()) };
        let mut groups = Groups { sets: grouping.sets.clone(), ..Groups::default() };
        for (reference, key) in &grouping.keys {
            groups.add_key(Some(*reference), self.expr(key)?);
        }
        self.scope(0).groups = Some(groups);
        self.conditions(&grouping.having)
    }

    pub(super) fn groups(&mut self, level: usize) -> Result<&mut Groups> {
        self.scope(level)
            .groups
            .as_mut()
            .ok_or_else(|| Error::unsupported("an aggregate in this position"))
    }

    pub(super) fn aggregate(&mut self, level: usize, call: &'q tree::Call) -> Result<Expr> {
        let direct = if call.ordered_set { self.exprs(&call.args)? } else { Vec::new() };
        let groups = self.scope(level).groups.take();
        let arguments = Arguments {
            args: if call.ordered_set { direct } else { self.exprs(&call.args)? },
            order: call
                .order
                .iter()
                .map(|(key, by)| Ok((self.expr(key)?, by.clone())))
                .collect::<Result<_>>()?,
            filter: self.optional(&call.filter)?,
        };
        self.scope(level).groups = groups;
        let input_order = self.scope(level).input_order.clone();
        Ok(self.groups(level)?.measures.aggregate(call, arguments, &input_order))
    }
}
