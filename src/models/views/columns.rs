//! A table's rows over its *columns*: the values that each attribute could have,
//! which are its declared domain or else those present.

use std::rc::Rc;

use rustc_hash::{FxHashMap, FxHashSet};

use super::values::{self, hash};
use crate::catalog::domain::Domain;
use crate::pg::{
    Cell, Error, Likeness, Parser, Result, Sql, SqlState, Table, Type, Value, attempt, portable,
    settings,
};

/// A declared range of integers or dates is listed up to this size. A wider one counts as a
/// continuum.
const WIDEST_LISTED_RANGE: i64 = 2_000_000;

/// Distinct values, numbered as they come.
#[derive(Default)]
pub struct Dictionary {
    numbers: FxHashMap<u128, u32>,
    pub values: Vec<Value>,
}

impl Dictionary {
    fn add_hashed(&mut self, cell: Cell, hash: u128) -> u32 {
        *self.numbers.entry(hash).or_insert_with(|| {
            self.values.push(cell.to_value());
            self.values.len() as u32 - 1
        })
    }

    pub fn add(&mut self, cell: Cell) {
        self.add_hashed(cell, hash(cell, Likeness::Identical));
    }
}

/// Rows as they are read, while their columns can still grow.
pub struct RowsBuilder {
    /// By the attributes' positions, ascending.
    pub columns: Vec<(usize, Dictionary)>,
    rows: Vec<u32>,
    digests: Vec<u64>,
}

/// Rows of value numbers. Neither numbers nor rows follow the order of storage.
pub struct Rows {
    positions: Vec<usize>,
    columns: Vec<Rc<[Value]>>,
    rows: Vec<u32>,
    /// Of each whole row, as far as it was read.
    pub digests: Vec<u64>,
}

impl RowsBuilder {
    /// The query returns the attributes at `positions`, and then any others that are to be in the
    /// digests.
    pub fn of(query: &Sql, positions: &[usize], digest: impl Fn(&[Cell]) -> u64) -> Self {
        let columns = positions.iter().map(|position| (*position, Dictionary::default())).collect();
        let mut builder = Self { columns, rows: Vec::new(), digests: Vec::new() };
        query.statement().for_each(|row| {
            for ((_, dictionary), cell) in builder.columns.iter_mut().zip(row.cells(0..)) {
                builder.rows.push(dictionary.add_hashed(*cell, hash(*cell, Likeness::Identical)));
            }
            check_rows(builder.digests.len() + 1).unwrap_or_else(|error| error.raise());
            let rest = row.cells(positions.len()..);
            builder.digests.push(if rest.is_empty() { 0 } else { digest(rest) });
        });
        builder
    }

    pub fn column(&mut self, position: usize) -> &mut Dictionary {
        &mut self
            .columns
            .iter_mut()
            .find(|(own, _)| *own == position)
            .expect("the attribute was read")
            .1
    }

    pub fn finish(self) -> Rows {
        let (mut positions, mut columns, mut renumberings) = (Vec::new(), Vec::new(), Vec::new());
        for (position, Dictionary { numbers, values }) in self.columns {
            let mut order: Vec<(u128, u32)> = numbers.into_iter().collect();
            order.sort_unstable();
            let mut renumbering = vec![0; order.len()];
            (0..).zip(&order).for_each(|(new, (_, old))| renumbering[*old as usize] = new);
            columns.push(order.iter().map(|(_, old)| values[*old as usize].clone()).collect());
            positions.push(position);
            renumberings.push(renumbering);
        }
        let numbers: Vec<u32> = self
            .rows
            .iter()
            .zip(renumberings.iter().cycle())
            .map(|(old, new)| new[*old as usize])
            .collect();
        let row = |index: &usize| &numbers[index * positions.len()..][..positions.len()];
        let mut order: Vec<usize> = (0..self.digests.len()).collect();
        order.sort_unstable_by_key(row);
        let rows = order.iter().flat_map(row).copied().collect();
        Rows {
            digests: order.iter().map(|index| self.digests[*index]).collect(),
            rows,
            positions,
            columns,
        }
    }
}

pub fn check_rows(count: usize) -> Result<()> {
    if count <= settings::WITNESSES.get() {
        return Ok(());
    }
    Err(settings::too_many_witnesses()
        .detail("View pricing reads all rows of a table, unless it can look them up."))
}

impl Rows {
    fn place(&self, position: usize) -> usize {
        self.positions.binary_search(&position).expect("the attribute was read")
    }

    pub fn column(&self, position: usize) -> &Rc<[Value]> {
        &self.columns[self.place(position)]
    }

    /// Visits each row's numbers for some attributes, and its digest.
    pub fn for_each(&self, positions: &[usize], mut visit: impl FnMut(&[u32], u64)) {
        let places: Vec<usize> = positions.iter().map(|position| self.place(*position)).collect();
        let mut numbers = vec![0; places.len()];
        for (index, digest) in self.digests.iter().enumerate() {
            let row = &self.rows[index * self.positions.len()..];
            numbers.iter_mut().zip(&places).for_each(|(number, place)| *number = row[*place]);
            visit(&numbers, *digest);
        }
    }
}

/// What a seller has declared of a column.
pub enum Declared {
    Values(Vec<Value>),
    /// Its least and its greatest value.
    Continuum(Vec<Value>),
}

/// Values that the catalog keeps as text.
pub fn parse<'a>(
    table: &Table,
    position: usize,
    texts: impl Iterator<Item = Option<&'a str>>,
) -> Result<Vec<Value>> {
    let attribute = &table.attributes[position];
    let read = || {
        let mut parser = Parser::of(attribute.ty.base());
        portable(|| texts.map(|text| parser.parse(text).to_value()).collect())
    };
    attempt(read).map_err(|_| {
        SqlState::WrongState
            .error(format!(
                "a value that was set for column \"{}\" of {table} does not fit its type",
                attribute.name
            ))
            .hint(
                "Its seller can drop its view prices with \
                 pricing.drop_view_prices, and set them and its domain again.",
            )
    })
}

impl Declared {
    pub fn of(table: &Table, position: usize, domain: &Domain) -> Result<Self> {
        let (ty, written) =
            (table.attributes[position].ty, parse(table, position, domain.values().into_iter())?);
        if matches!(domain, Domain::List(_)) {
            return Ok(Self::Values(written));
        }
        if !ty.is_integer() && !ty.is(Type::DATE) {
            return Ok(Self::Continuum(written));
        }
        let ends = values::stage(ty.base(), (0..).zip(&written));
        let (width, value) = match ty.is_integer() {
            true => (sql!("b.f2::numeric - a.f2"), sql!("a.f2 + step::bigint")),
            false => (
                sql!("CASE WHEN isfinite(a.f2) AND isfinite(b.f2) THEN b.f2 - a.f2 END"),
                sql!("a.f2 + step"),
            ),
        };
        let query = sql!(
            "SELECT {value} FROM {ends} a JOIN {ends} b ON a.f1 < b.f1,
                 generate_series(0, CASE WHEN {width} < {WIDEST_LISTED_RANGE} THEN ({width})::int END) AS step",
            value = ty.cast(&value),
            ends = ends.name(),
            width,
            WIDEST_LISTED_RANGE,
        );
        let listed = query.statement().map(|row| row.cell(0).to_value());
        Ok(if listed.is_empty() { Self::Continuum(written) } else { Self::Values(listed) })
    }

    /// The first of these values that it lacks. NULL belongs to any column that has it.
    pub fn first_outside<'a>(&self, ty: Type, values: &'a [Value]) -> Option<&'a Value> {
        let index = match self {
            Self::Values(declared) => {
                let ranks = values::rank(
                    &[(ty, declared.iter().collect()), (ty, values.iter().collect())],
                    false,
                );
                let known: FxHashSet<u32> = ranks[0].iter().copied().collect();
                (0..values.len()).find(|index| {
                    !known.contains(&ranks[1][*index]) && !values[*index].cell().is_null()
                })
            }
            Self::Continuum(ends) => {
                let ranks = values::rank(
                    &[(ty, ends.iter().collect()), (ty, values.iter().collect())],
                    true,
                );
                let inside = ranks[0][0]..=ranks[0][1];
                (0..values.len()).find(|index| {
                    !inside.contains(&ranks[1][*index]) && !values[*index].cell().is_null()
                })
            }
        };
        index.map(|index| &values[index])
    }

    /// Adds the listed values to those present, which must all be among them.
    pub fn widen(&self, table: &Table, position: usize, column: &mut Dictionary) -> Result<()> {
        let ty = table.attributes[position].ty;
        if self.first_outside(ty, &column.values).is_some() {
            return Err(outside(table, position));
        }
        if let Self::Values(declared) = self {
            // A row's 1.0 stands for the declared 1.
            let present: FxHashSet<u128> =
                column.values.iter().map(|v| hash(v.cell(), Likeness::ByValue)).collect();
            let is_new = |value: &&Value| !present.contains(&hash(value.cell(), Likeness::ByValue));
            declared.iter().filter(is_new).for_each(|value| column.add(value.cell()));
        }
        Ok(())
    }
}

fn outside(table: &Table, position: usize) -> Error {
    let name = &table.attributes[position].name;
    SqlState::WrongState
        .error(format!("column \"{name}\" of {table} has a value outside its declared domain"))
        .hint(
            "Its seller can widen the domain with pricing.set_domain, \
             or drop it with pricing.drop_domain.",
        )
}
