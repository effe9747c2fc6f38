//! Has PostgreSQL compare and evaluate values, which the rest of the model knows by their numbers.

use rustc_hash::FxHashMap;

use crate::pg::{
    Cell, Hasher, Likeness, Result, Row, Sql, SqlState, Stage, Type, Value, attempt, settings,
};
use crate::query::{Column, Expr, Render, Tables, select_from};

use super::relation::check_size;

/// How many combinations a condition may be tried on, for each that may be kept. One that it
/// rejects takes time but no memory.
const TRIALS_PER_WITNESS: usize = 10;

/// The values on which a condition fails are found by halving, with a subtransaction for each
/// attempt. This bounds the time that takes.
const MOST_ATTEMPTS: usize = 50_000;

/// Its key is fixed, since histories keep these hashes and ties are broken by them.
pub fn hash(cell: Cell, likeness: Likeness) -> u128 {
    Hasher::seeded(0).hash([&cell], likeness)
}

/// Values with their numbers as `f1`, and themselves as `f2`.
pub fn stage<'a>(ty: Type, values: impl IntoIterator<Item = (u32, &'a Value)>) -> Stage {
    let mut stage = Stage::new([Type::INT, ty]);
    values
        .into_iter()
        .for_each(|(number, value)| stage.push([Cell::int(number as i32), value.cell()]));
    stage
}

/// A number for each value of each list, the same for equal ones, and ascending with them if
/// `is_ordered`.
pub fn rank(lists: &[(Type, Vec<&Value>)], is_ordered: bool) -> Vec<Vec<u32>> {
    let first = lists[0].0.base();
    let hashes_alike = |ty: Type| match ty.base() {
        ty if ty.is(Type::NUMERIC) || ty.is_float() => ty.is(first),
        ty => ty == first && ty.has_unique_form(),
    };
    if !first.is_sortable() || !is_ordered && lists.iter().all(|(ty, _)| hashes_alike(*ty)) {
        let mut numbers: FxHashMap<u128, u32> = FxHashMap::default();
        let mut number = |value: &&Value| {
            let next = numbers.len() as u32;
            *numbers.entry(hash(value.cell(), Likeness::ByValue)).or_insert(next)
        };
        return lists.iter().map(|(_, values)| values.iter().map(&mut number).collect()).collect();
    }
    let stages: Vec<Stage> =
        lists.iter().map(|(ty, values)| stage(*ty, (0..).zip(values.iter().copied()))).collect();
    let all = Sql::union_all(stages.iter().enumerate().map(|(list, stage)| {
        let value = stage.types()[1].cast(&sql!("f2"));
        sql!("SELECT {list}, f1, {value} FROM {stage}", list, value, stage = stage.name())
    }));
    let mut ranks: Vec<Vec<u32>> = lists.iter().map(|(_, values)| vec![0; values.len()]).collect();
    sql!(
        "SELECT list, place, dense_rank() OVER (ORDER BY value) \
         FROM ({all}) AS listed (list, place, value)",
        all
    )
    .statement()
    .for_each(|row| ranks[row.int(0) as usize][row.int(1) as usize] = row.bigint(2) as u32);
    ranks
}

/// The values that one column of an expression is tried with.
#[derive(Clone, Copy)]
pub struct Operand<'a> {
    pub column: Column,
    pub values: &'a [Value],
    pub numbers: &'a [u32],
}

/// Rows of one number for each operand, in ascending order, each with what was found for it.
pub struct Combinations<T> {
    numbers: Vec<u32>,
    pub found: Vec<T>,
}

impl<T> Combinations<T> {
    pub fn rows(&self) -> impl Iterator<Item = &[u32]> {
        let width = self.numbers.len() / self.found.len().max(1);
        (0..self.found.len()).map(move |row| &self.numbers[row * width..][..width])
    }
}

fn product(operands: &[Operand]) -> usize {
    operands.iter().fold(1, |product, operand| product.saturating_mul(operand.numbers.len()))
}

/// The outer error is one of size, and the inner one that of the expression.
fn run<T: Clone>(
    operands: &[Operand],
    output: Option<Sql>,
    filter: Option<Sql>,
    convert: impl Fn(Row) -> T,
) -> Result<Result<Combinations<T>>> {
    check_size(product(operands) / if filter.is_some() { TRIALS_PER_WITNESS } else { 1 })?;
    let staged = |Operand { column, values, numbers }: &Operand| {
        stage(column.ty, numbers.iter().map(|number| (*number, &values[*number as usize])))
    };
    let stages: Vec<Stage> = operands.iter().map(staged).collect();
    let from = stages.iter().zip(operands).enumerate().map(|(n, (stage, operand))| {
        sql!("{stage} AS s{n} (n{n}, {column})", stage = stage.name(), n, column = operand.column)
    });
    let width = operands.len();
    let query = select_from((0..width).map(|n| sql!("n{n}", n)).chain(output), from, filter);
    let query = sql!("{query} LIMIT {most} + 1", query, most = settings::WITNESSES.get());
    let (mut numbers, mut found) = (Vec::new(), Vec::new());
    if let Err(error) = attempt(|| {
        query.statement().for_each(|row| {
            numbers.extend((0..width).map(|n| row.int(n) as u32));
            found.push(convert(row));
        });
    }) {
        // What fails in the planner fails on every database, and is the query's own error.
        query.statement().estimate();
        return Ok(Err(error));
    }
    check_size(found.len())?;
    let row = |index: &usize| &numbers[index * width..][..width];
    let mut order: Vec<usize> = (0..found.len()).collect();
    order.sort_by_key(row);
    let found = order.iter().map(|index| found[*index].clone()).collect();
    Ok(Ok(Combinations { numbers: order.iter().flat_map(row).copied().collect(), found }))
}

/// The expression's value for every combination, unless it fails on one.
pub fn evaluate(expr: &Expr, operands: &[Operand]) -> Result<Option<Combinations<Value>>> {
    if let (Expr::Column(_), [Operand { values, numbers, .. }]) = (expr, operands) {
        let found = numbers.iter().map(|number| values[*number as usize].clone()).collect();
        return Ok(Some(Combinations { numbers: numbers.to_vec(), found }));
    }
    Ok(run(operands, Some(Tables.expr(expr)), None, |row| row.cell(operands.len()).to_value())?
        .ok())
}

/// The combinations that meet the conditions, or on which one fails: a database with such a row has
/// another outcome.
pub fn satisfy(conditions: &[&Expr], operands: &[Operand]) -> Result<Combinations<()>> {
    // In the user's order, since one condition may guard the next.
    let refusals =
        conditions.iter().map(|c| sql!("WHEN ({c}) IS NOT TRUE THEN false", c = Tables.expr(c)));
    let filter = sql!("CASE {refusals} ELSE true END", refusals = Sql::join(refusals, " "));
    let mut passed = Combinations { numbers: Vec::new(), found: Vec::new() };
    let mut waiting = vec![operands.to_vec()];
    for _ in 0..MOST_ATTEMPTS {
        let Some(mut part) = waiting.pop() else { return Ok(passed) };
        match run(&part, None, Some(filter.clone()), |_| ())? {
            Ok(more) => {
                passed.numbers.extend(more.numbers);
                passed.found.extend(more.found);
            }
            Err(_) if product(&part) == 0 => {}
            Err(_) if product(&part) == 1 => {
                passed.numbers.extend(part.iter().map(|operand| operand.numbers[0]));
                passed.found.push(());
            }
            Err(_) => {
                let widest =
                    (0..part.len()).max_by_key(|index| part[*index].numbers.len()).unwrap_or(0);
                let (first, second) = part[widest].numbers.split_at(part[widest].numbers.len() / 2);
                for half in [second, first] {
                    part[widest].numbers = half;
                    waiting.push(part.clone());
                }
            }
        }
        check_size(passed.found.len())?;
    }
    Err(SqlState::LimitExceeded
        .error(
            "a condition of the query fails on too many of the values that its columns could have",
        )
        .hint("Guard it with CASE."))
}
