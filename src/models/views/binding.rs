//! Turns a rule's columns into variables, and its conditions into relations and tests over those.
//!
//! A condition on one column narrows it, as in section 4.2 of the paper. Operands
//! of comparisons are numbered by rank, and equal ones become one variable. Any
//! other condition is the relation of the combinations that meet it.
//!
//!     x is 10, 20 or 30, and y is 20, 30 or 40
//!     x > 10        leaves x the values 20 and 30
//!     x = y         makes them one variable, with the ranks of 20 and 30
//!     x < y         is a test on their ranks
//!     x + y = 50    is the relation (10, 40), (20, 30), (30, 20)

use std::rc::Rc;

use rustc_hash::FxHashMap;

use super::columns::{Rows, RowsBuilder};
use super::eliminate::{Body, Order, Test};
use super::relation::{Relation, Variable};
use super::rules::HeadExpr;
use super::values::{self, Combinations, Operand, hash};
use crate::pg::analyze::tree::{Comparison, Shape};
use crate::pg::{Likeness, Result, Sql, Value};
use crate::query::{Column, Expr, Plan, Render, Tables, select_from, unique};
use crate::solver::Gate;

/// Some attributes of the rows that a query spells out.
pub fn constant_rows(plan: &Plan, positions: &[usize]) -> Rows {
    let outputs = positions.iter().map(|position| plan.columns[*position].sql());
    RowsBuilder::of(&select_from(outputs, [Tables.item(plan)], Vec::<Sql>::new()), positions, |_| 0)
        .finish()
}

/// A column of a rule, and the variable that stands for it.
struct BoundColumn {
    values: Rc<[Value]>,
    variable: Variable,
    /// What the variable is for each value number, unless a condition rules the value out.
    labels: Vec<Option<u32>>,
    is_ranked: bool,
}

/// One side of a comparison.
struct Side {
    expr: Expr,
    results: Combinations<Value>,
    /// The sides that are ranked together, and those that are equal, each by one of their places.
    scale: usize,
    equals: usize,
    may_be_null: bool,
}

/// The comparisons among a rule's conditions.
#[derive(Default)]
struct Comparisons {
    sides: Vec<Side>,
    /// Those that are no equalities.
    inequalities: Vec<Inequality>,
}

/// Between two places among the sides.
struct Inequality {
    left: usize,
    order: Order,
    right: usize,
}

impl Comparisons {
    /// Puts two sides on one scale and, for an equality, in one class.
    fn add(&mut self, a: usize, shape: Shape, b: usize) {
        let inequality = |left, order, right| Some(Inequality { left, order, right });
        let inequality = match shape {
            Shape::Compare(Comparison::Less) => inequality(a, Order::Below, b),
            Shape::Compare(Comparison::LessOrEqual) => inequality(a, Order::AtMost, b),
            Shape::Compare(Comparison::Greater) => inequality(b, Order::Below, a),
            Shape::Compare(Comparison::GreaterOrEqual) => inequality(b, Order::AtMost, a),
            Shape::Differs => inequality(a, Order::Differs, b),
            _ => None,
        };
        let scales = [a, b].map(|side| self.sides[side].scale);
        let equals = [a, b].map(|side| self.sides[side].equals);
        for (place, side) in self.sides.iter_mut().enumerate() {
            if side.scale == scales[1] {
                side.scale = scales[0];
            }
            if inequality.is_none() && side.equals == equals[1] {
                side.equals = equals[0];
            }
            side.may_be_null &= shape == Shape::Same || place != a && place != b;
        }
        self.inequalities.extend(inequality);
    }
}

/// A relation over columns' value numbers, and perhaps one more variable.
struct Pending {
    columns: Vec<Column>,
    extra: Option<Variable>,
    rows: Relation,
}

pub struct Binding {
    bound: FxHashMap<Column, BoundColumn>,
    variables: usize,
    pending: Vec<Pending>,
    tests: Vec<Test>,
}

/// Numbers the values of one place of a union's head.
#[derive(Default)]
pub struct HeadValues {
    /// Each with the hash of how it was first written.
    numbers: FxHashMap<u128, (u32, u128)>,
    pub has_lookalikes: bool,
}

impl Binding {
    /// The first `reserved` variables are left for the head.
    pub fn new(
        columns: Vec<(Column, Rc<[Value]>)>,
        conditions: &[Expr],
        reserved: usize,
    ) -> Result<Self> {
        let bound_column = |(index, (column, values)): (usize, (Column, Rc<[Value]>))| {
            let labels = (0..values.len() as u32).map(Some).collect();
            (
                column,
                BoundColumn {
                    values,
                    variable: Variable(reserved + index),
                    labels,
                    is_ranked: false,
                },
            )
        };
        let variables = reserved + columns.len();
        let bound = columns.into_iter().enumerate().map(bound_column).collect();
        let mut binding = Self { bound, variables, pending: Vec::new(), tests: Vec::new() };
        let (narrow, wide): (Vec<&Expr>, Vec<&Expr>) =
            conditions.iter().partition(|c| c.columns().len() == 1);
        for column in unique(narrow.iter().flat_map(|condition| condition.columns())) {
            let own: Vec<&Expr> =
                narrow.iter().copied().filter(|condition| condition.reads_any(&[column])).collect();
            let passed =
                binding.with_operands(&[column], |operands| values::satisfy(&own, operands))?;
            let labels = &mut binding.bound_column(column).labels;
            labels.fill(None);
            passed.rows().for_each(|row| labels[row[0] as usize] = Some(row[0]));
        }
        for condition in binding.compare(wide)? {
            let columns = condition.columns();
            let passed = binding
                .with_operands(&columns, |operands| values::satisfy(&[condition], operands))?;
            binding.add_pending(columns, None, passed.rows().map(|row| (row, None)));
        }
        Ok(binding)
    }

    fn bound_column(&mut self, column: Column) -> &mut BoundColumn {
        self.bound.get_mut(&column).expect("an atom has the column")
    }

    /// The numbers of the values that a column can still have.
    pub fn live(&self, column: Column) -> Vec<u32> {
        (0..)
            .zip(&self.bound[&column].labels)
            .filter_map(|(number, label)| label.and(Some(number)))
            .collect()
    }

    pub fn variable(&self, column: Column) -> Variable {
        self.bound[&column].variable
    }

    fn with_operands<T>(&self, columns: &[Column], work: impl FnOnce(&[Operand]) -> T) -> T {
        let live: Vec<Vec<u32>> = columns.iter().map(|column| self.live(*column)).collect();
        let operand = |(column, numbers): (&Column, _)| Operand {
            column: *column,
            values: &self.bound[column].values,
            numbers,
        };
        work(&columns.iter().zip(live.iter().map(Vec::as_slice)).map(operand).collect::<Vec<_>>())
    }

    fn evaluate(&self, expr: &Expr) -> Result<Option<Combinations<Value>>> {
        self.with_operands(&expr.columns(), |operands| values::evaluate(expr, operands))
    }

    fn add_pending<'a>(
        &mut self,
        columns: Vec<Column>,
        extra: Option<Variable>,
        rows: impl Iterator<Item = (&'a [u32], Option<u32>)>,
    ) {
        let mut listed = Relation::new(
            (0..columns.len() + usize::from(extra.is_some())).map(Variable).collect(),
        );
        rows.for_each(|(row, last)| listed.push(row.iter().copied().chain(last), Gate::TRUE));
        self.pending.push(Pending { columns, extra, rows: listed });
    }

    /// Takes the comparisons among the conditions, and returns the others.
    fn compare<'a>(&mut self, conditions: Vec<&'a Expr>) -> Result<Vec<&'a Expr>> {
        let (mut comparisons, mut others) = (Comparisons::default(), Vec::new());
        for condition in conditions {
            if let Expr::Call(form, operands) = condition
                && form.shape.compares()
                && operands.iter().all(|operand| !operand.columns().is_empty())
                && let Some([a, b]) = self.add_sides(operands, &mut comparisons.sides)?
            {
                comparisons.add(a, form.shape, b);
            } else {
                others.push(condition);
            }
        }
        self.bind_comparisons(&comparisons);
        Ok(others)
    }

    /// The places of a comparison's operands among the sides. If one can fail, neither is added.
    fn add_sides(&self, operands: &[Expr], sides: &mut Vec<Side>) -> Result<Option<[usize; 2]>> {
        let mut fresh = Vec::new();
        for expr in
            unique(operands.iter().filter(|expr| !sides.iter().any(|side| side.expr == **expr)))
        {
            let Some(results) = self.evaluate(expr)? else { return Ok(None) };
            let place = sides.len() + fresh.len();
            fresh.push(Side {
                expr: expr.clone(),
                results,
                scale: place,
                equals: place,
                may_be_null: true,
            });
        }
        sides.extend(fresh);
        Ok(Some(
            [0, 1].map(|index| {
                sides.iter().position(|side| side.expr == operands[index]).unwrap_or(0)
            }),
        ))
    }

    /// Gives each class of equal sides a variable, and makes a test of each inequality.
    fn bind_comparisons(&mut self, Comparisons { sides, inequalities }: &Comparisons) {
        let first = self.variables;
        self.variables += sides.len();
        let variable = |side: &Side| Variable(first + side.equals);
        for scale in unique(sides.iter().map(|side| side.scale)) {
            let is_ordered = inequalities
                .iter()
                .any(|own| sides[own.left].scale == scale && own.order != Order::Differs);
            let on_scale: Vec<&Side> = sides.iter().filter(|side| side.scale == scale).collect();
            self.rank(&on_scale, is_ordered, variable);
        }
        for &Inequality { left, order, right } in inequalities {
            self.tests.push(Test::Compare(variable(&sides[left]), order, variable(&sides[right])));
        }
    }

    /// Ties each side's variable to its columns.
    fn rank(&mut self, sides: &[&Side], is_ordered: bool, variable: impl Fn(&Side) -> Variable) {
        let lists: Vec<_> = sides
            .iter()
            .map(|side| (side.expr.ty(), side.results.found.iter().collect()))
            .collect();
        let ranks = values::rank(&lists, is_ordered);
        let count = ranks.iter().flatten().max().map_or(0, |most| *most as usize + 1);
        for (side, own) in sides.iter().zip(&ranks) {
            // A value that an equal side lacks is in no answer.
            let mut is_common = vec![true; count];
            for (_, other) in
                sides.iter().zip(&ranks).filter(|(other, _)| other.equals == side.equals)
            {
                let mut has = vec![false; count];
                other.iter().for_each(|rank| has[*rank as usize] = is_common[*rank as usize]);
                is_common = has;
            }
            let rows = || {
                let all = side.results.rows().zip(&side.results.found).zip(own);
                all.filter(|((_, value), rank)| {
                    is_common[**rank as usize] && (side.may_be_null || !value.cell().is_null())
                })
                .map(|((row, _), rank)| (row, Some(*rank)))
            };
            let mut is_unseen = vec![true; count];
            let is_injective =
                rows().all(|(_, rank)| std::mem::take(&mut is_unseen[rank.unwrap_or(0) as usize]));
            match side.expr.columns()[..] {
                [column] if is_injective && !self.bound[&column].is_ranked => {
                    let bound_column = self.bound_column(column);
                    (bound_column.variable, bound_column.is_ranked) = (variable(side), true);
                    bound_column.labels.fill(None);
                    rows().for_each(|(row, rank)| bound_column.labels[row[0] as usize] = rank);
                }
                ref columns => self.add_pending(columns.to_vec(), Some(variable(side)), rows()),
            }
        }
    }

    /// The conditions, with `one` as the gate of their rows.
    pub fn conditions(&self, one: Gate) -> Body {
        let relations =
            self.pending.iter().map(|pending| Rc::new(self.relation_of(pending, one))).collect();
        Body { relations, tests: self.tests.clone() }
    }

    /// The relation between an expression's columns and the head's variable for it, unless the
    /// expression can fail.
    pub fn define(
        &self,
        head: &HeadExpr,
        variable: Variable,
        known: &mut HeadValues,
    ) -> Result<Option<Relation>> {
        let Some(results) = self.evaluate(&head.expr)? else { return Ok(None) };
        let mut writer = self.writer(&head.expr.columns(), Some(variable));
        for (row, value) in results.rows().zip(&results.found) {
            let [alike, written] =
                [head.likeness, Likeness::Identical].map(|likeness| hash(value.cell(), likeness));
            let next = known.numbers.len() as u32;
            let (number, first) = *known.numbers.entry(alike).or_insert((next, written));
            known.has_lookalikes |= first != written;
            writer.push(row, Some(number), || Gate::TRUE);
        }
        Ok(Some(writer.relation))
    }

    /// The relation over the variables that its columns have come to have.
    fn relation_of(&self, Pending { columns, extra, rows }: &Pending, one: Gate) -> Relation {
        let mut writer = self.writer(columns, *extra);
        rows.rows().for_each(|(row, _)| writer.push(row, row.get(columns.len()).copied(), || one));
        writer.relation
    }

    pub fn writer(&self, columns: &[Column], extra: Option<Variable>) -> RelationWriter<'_> {
        let variables: Vec<Variable> =
            columns.iter().map(|column| self.variable(*column)).chain(extra).collect();
        let first_place =
            |variable: &Variable| variables.iter().position(|other| other == variable).unwrap_or(0);
        RelationWriter {
            labels: columns.iter().map(|column| &self.bound[column].labels[..]).collect(),
            first_places: variables.iter().map(first_place).collect(),
            relation: Relation::new(unique(variables)),
            row: Vec::new(),
        }
    }

    /// The rows in which a column is not NULL.
    pub fn without_nulls(&self, relation: &Relation, column: Column) -> Relation {
        let BoundColumn { values, labels, variable, .. } = &self.bound[&column];
        let null = values
            .iter()
            .position(|value| value.cell().is_null())
            .and_then(|number| labels[number]);
        let (place, mut kept) =
            (relation.place(*variable), Relation::new(relation.variables.clone()));
        for (row, gate) in relation.rows().filter(|(row, _)| Some(row[place]) != null) {
            kept.push(row.iter().copied(), gate);
        }
        kept
    }
}

/// Makes a relation over variables from rows of value numbers.
pub struct RelationWriter<'a> {
    labels: Vec<&'a [Option<u32>]>,
    /// Where each place's variable first stands.
    first_places: Vec<usize>,
    row: Vec<u32>,
    pub relation: Relation,
}

impl RelationWriter<'_> {
    /// Adds the row if the conditions allow it. Only then is its gate made.
    pub fn push(&mut self, numbers: &[u32], extra: Option<u32>, gate: impl FnOnce() -> Gate) {
        self.row.clear();
        self.row.extend(
            self.labels
                .iter()
                .zip(numbers)
                .map_while(|(labels, number)| labels[*number as usize])
                .chain(extra),
        );
        let places = || self.first_places.iter().copied().enumerate();
        if self.row.len() == self.first_places.len()
            && places().all(|(place, first)| self.row[place] == self.row[first])
        {
            self.relation.push(
                places().filter(|(place, first)| place == first).map(|(place, _)| self.row[place]),
                gate(),
            );
        }
    }
}
