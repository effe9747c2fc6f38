//! Turns a rule's columns into variables, and its conditions into relations and tests over those.
//!
//! A condition on one column narrows it, as in section 4.2 of the paper. Operands
//! of comparisons are numbered by rank, and equal ones become one variable. Any
//! other condition is the relation of the combinations that meet it.

use std::rc::Rc;

use rustc_hash::FxHashMap;

use super::columns::{Reading, Rows};
use super::eliminate::{Body, Order, Test};
use super::relation::{Relation, Variable};
use super::values::{self, Combinations, Operand, hash};
use crate::pg::analyze::tree::{Comparison, Shape};
use crate::pg::{Likeness, Result, Sql, Value};
use crate::query::{Column, Expr, Plan, Render, Tables, select_from, unique};
use crate::solver::Gate;

/// Some attributes of the rows that a query spells out.
pub fn constant_rows(plan: &Plan, positions: &[usize]) -> Rows {
    let outputs = positions.iter().map(|position| plan.columns[*position].sql());
    Reading::of(&select_from(outputs, [Tables.item(plan)], Vec::<Sql>::new()), positions).finish()
}

struct Slot {
    values: Rc<[Value]>,
    variable: Variable,
    /// What the variable is for each value number, unless a condition rules the value out.
    labels: Vec<Option<u32>>,
    is_ranked: bool,
}

/// One side of a comparison.
struct Term {
    expr: Expr,
    results: Combinations<Value>,
    /// The terms that are ranked together, and those that are equal, each by one of their places.
    scale: usize,
    equals: usize,
    may_be_null: bool,
}

/// A relation over columns' value numbers, and perhaps one more variable.
struct Pending {
    columns: Vec<Column>,
    extra: Option<Variable>,
    rows: Relation,
}

pub struct Binding {
    slots: FxHashMap<Column, Slot>,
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
    pub fn new(columns: Vec<(Column, Rc<[Value]>)>, conditions: &[Expr], reserved: usize) -> Result<Self> {
        let slot = |(index, (column, values)): (usize, (Column, Rc<[Value]>))| {
            let labels = (0..values.len() as u32).map(Some).collect();
            (column, Slot { values, variable: Variable(reserved + index), labels, is_ranked: false })
        };
        let variables = reserved + columns.len();
        let slots = columns.into_iter().enumerate().map(slot).collect();
        let mut binding = Self { slots, variables, pending: Vec::new(), tests: Vec::new() };
        let (narrow, wide): (Vec<&Expr>, Vec<&Expr>) =
            conditions.iter().partition(|c| c.columns().len() == 1);
        for column in unique(narrow.iter().flat_map(|condition| condition.columns())) {
            let own: Vec<&Expr> =
                narrow.iter().copied().filter(|condition| condition.reads_any(&[column])).collect();
            let passed = binding.with_operands(&[column], |operands| values::satisfy(&own, operands))?;
            let labels = &mut binding.slot(column).labels;
            labels.fill(None);
            passed.rows().for_each(|row| labels[row[0] as usize] = Some(row[0]));
        }
        for condition in binding.compare(wide)? {
            let columns = condition.columns();
            let passed =
                binding.with_operands(&columns, |operands| values::satisfy(&[condition], operands))?;
            binding.add_pending(columns, None, passed.rows().map(|row| (row, None)));
        }
        Ok(binding)
    }

    fn slot(&mut self, column: Column) -> &mut Slot {
        self.slots.get_mut(&column).expect("an atom has the column")
    }

    /// The numbers of the values that a column can still have.
    pub fn live(&self, column: Column) -> Vec<u32> {
        (0..).zip(&self.slots[&column].labels).filter_map(|(number, label)| label.and(Some(number))).collect()
    }

    pub fn variable(&self, column: Column) -> Variable {
        self.slots[&column].variable
    }

    fn with_operands<T>(&self, columns: &[Column], work: impl FnOnce(&[Operand]) -> T) -> T {
        let live: Vec<Vec<u32>> = columns.iter().map(|column| self.live(*column)).collect();
        let operand = |(column, numbers): (&Column, _)| Operand {
            column: *column,
            values: &self.slots[column].values,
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
        let mut listed =
            Relation::new((0..columns.len() + usize::from(extra.is_some())).map(Variable).collect());
        rows.for_each(|(row, last)| listed.push(row.iter().copied().chain(last), Gate::TRUE));
        self.pending.push(Pending { columns, extra, rows: listed });
    }

    /// Takes the comparisons among the conditions, and returns the others.
    fn compare<'a>(&mut self, conditions: Vec<&'a Expr>) -> Result<Vec<&'a Expr>> {
        let (mut terms, mut orders, mut others) = (Vec::<Term>::new(), Vec::new(), Vec::new());
        'conditions: for condition in conditions {
            let (shape, sides) = match condition {
                Expr::Call(form, sides)
                    if form.shape.compares() && sides.iter().all(|s| !s.columns().is_empty()) =>
                {
                    (form.shape, sides)
                }
                _ => {
                    others.push(condition);
                    continue;
                }
            };
            let mut fresh = Vec::new();
            for side in unique(sides.iter().filter(|side| !terms.iter().any(|term| term.expr == **side))) {
                let Some(results) = self.evaluate(side)? else {
                    others.push(condition);
                    continue 'conditions;
                };
                let place = terms.len() + fresh.len();
                fresh.push(Term {
                    expr: side.clone(),
                    results,
                    scale: place,
                    equals: place,
                    may_be_null: true,
                });
            }
            terms.extend(fresh);
            let [a, b] =
                [0, 1].map(|side| terms.iter().position(|term| term.expr == sides[side]).unwrap_or(0));
            let order = match shape {
                Shape::Compare(Comparison::Less) => Some((a, Order::Below, b)),
                Shape::Compare(Comparison::LessOrEqual) => Some((a, Order::AtMost, b)),
                Shape::Compare(Comparison::Greater) => Some((b, Order::Below, a)),
                Shape::Compare(Comparison::GreaterOrEqual) => Some((b, Order::AtMost, a)),
                Shape::Differs => Some((a, Order::Differs, b)),
                _ => None,
            };
            let (scales, equals) =
                ([a, b].map(|side| terms[side].scale), [a, b].map(|side| terms[side].equals));
            for (place, term) in terms.iter_mut().enumerate() {
                term.scale = if term.scale == scales[1] { scales[0] } else { term.scale };
                term.equals =
                    if order.is_none() && term.equals == equals[1] { equals[0] } else { term.equals };
                term.may_be_null &= shape == Shape::Same || place != a && place != b;
            }
            orders.extend(order);
        }
        let first = self.variables;
        self.variables += terms.len();
        let variable = |term: &Term| Variable(first + term.equals);
        for scale in unique(terms.iter().map(|term| term.scale)) {
            let is_ordered =
                orders.iter().any(|(a, order, _)| terms[*a].scale == scale && *order != Order::Differs);
            self.rank(
                &terms.iter().filter(|term| term.scale == scale).collect::<Vec<_>>(),
                is_ordered,
                variable,
            );
        }
        self.tests.extend(
            orders
                .into_iter()
                .map(|(a, order, b)| Test::Compare(variable(&terms[a]), order, variable(&terms[b]))),
        );
        Ok(others)
    }

    /// Ties each term's variable to its columns.
    fn rank(&mut self, terms: &[&Term], is_ordered: bool, variable: impl Fn(&Term) -> Variable) {
        let lists: Vec<_> =
            terms.iter().map(|term| (term.expr.ty(), term.results.found.iter().collect())).collect();
        let ranks = values::rank(&lists, is_ordered);
        let count = ranks.iter().flatten().max().map_or(0, |most| *most as usize + 1);
        for (term, own) in terms.iter().zip(&ranks) {
            // A value that an equal term lacks is in no answer.
            let mut is_common = vec![true; count];
            for (_, other) in terms.iter().zip(&ranks).filter(|(other, _)| other.equals == term.equals) {
                let mut has = vec![false; count];
                other.iter().for_each(|rank| has[*rank as usize] = is_common[*rank as usize]);
                is_common = has;
            }
            let rows = || {
                let all = term.results.rows().zip(&term.results.found).zip(own);
                all.filter(|((_, value), rank)| {
                    is_common[**rank as usize] && (term.may_be_null || !value.cell().is_null())
                })
                .map(|((row, _), rank)| (row, Some(*rank)))
            };
            let mut is_unseen = vec![true; count];
            let is_injective =
                rows().all(|(_, rank)| std::mem::take(&mut is_unseen[rank.unwrap_or(0) as usize]));
            match term.expr.columns()[..] {
                [column] if is_injective && !self.slots[&column].is_ranked => {
                    let slot = self.slot(column);
                    (slot.variable, slot.is_ranked) = (variable(term), true);
                    slot.labels.fill(None);
                    rows().for_each(|(row, rank)| slot.labels[row[0] as usize] = rank);
                }
                ref columns => self.add_pending(columns.to_vec(), Some(variable(term)), rows()),
            }
        }
    }

    /// The conditions, with `one` as the gate of their rows.
    pub fn conditions(&self, one: Gate) -> Body {
        let relations = self.pending.iter().map(|pending| Rc::new(self.settle(pending, one))).collect();
        Body { relations, tests: self.tests.clone() }
    }

    /// The relation between an expression's columns and the head's variable for it, unless the expression can fail.
    pub fn define(
        &self,
        head: &(Expr, Likeness),
        variable: Variable,
        known: &mut HeadValues,
    ) -> Result<Option<Relation>> {
        let Some(results) = self.evaluate(&head.0)? else { return Ok(None) };
        let mut writer = self.writer(&head.0.columns(), Some(variable));
        for (row, value) in results.rows().zip(&results.found) {
            let [alike, written] = [head.1, Likeness::Identical].map(|likeness| hash(value.cell(), likeness));
            let next = known.numbers.len() as u32;
            let (number, first) = *known.numbers.entry(alike).or_insert((next, written));
            known.has_lookalikes |= first != written;
            writer.push(row, Some(number), || Gate::TRUE);
        }
        Ok(Some(writer.relation))
    }

    fn settle(&self, Pending { columns, extra, rows }: &Pending, one: Gate) -> Relation {
        let mut writer = self.writer(columns, *extra);
        rows.rows().for_each(|(row, _)| writer.push(row, row.get(columns.len()).copied(), || one));
        writer.relation
    }

    pub fn writer(&self, columns: &[Column], extra: Option<Variable>) -> Writer<'_> {
        let variables: Vec<Variable> =
            columns.iter().map(|column| self.variable(*column)).chain(extra).collect();
        let first_place =
            |variable: &Variable| variables.iter().position(|other| other == variable).unwrap_or(0);
        Writer {
            labels: columns.iter().map(|column| &self.slots[column].labels[..]).collect(),
            first_places: variables.iter().map(first_place).collect(),
            relation: Relation::new(unique(variables)),
            row: Vec::new(),
        }
    }

    /// The rows in which a column is not NULL.
    pub fn without_nulls(&self, relation: &Relation, column: Column) -> Relation {
        let Slot { values, labels, variable, .. } = &self.slots[&column];
        let null = values.iter().position(|value| value.cell().is_null()).and_then(|number| labels[number]);
        let (place, mut kept) = (relation.place(*variable), Relation::new(relation.variables.clone()));
        for (row, gate) in relation.rows().filter(|(row, _)| Some(row[place]) != null) {
            kept.push(row.iter().copied(), gate);
        }
        kept
    }
}

/// Makes a relation over variables from rows of value numbers.
pub struct Writer<'a> {
    labels: Vec<&'a [Option<u32>]>,
    /// Where each place's variable first stands.
    first_places: Vec<usize>,
    row: Vec<u32>,
    pub relation: Relation,
}

impl Writer<'_> {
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
