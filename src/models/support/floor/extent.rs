//! Bounds the size of an answer without running its query.
//!
//!     SELECT status, sum(price) FROM sale GROUP BY status
//!
//!     status        had 3 values at the last refresh, the longest of 8 bytes
//!     sum(price)    adds up values of numeric(10, 2), and so has at most 27 digits a side
//!     the answer    has at most 3 rows of 8 + 36 bytes
//!
//! What has no bound is infinite.

use rustc_hash::FxHashMap;

use super::reading::ColumnRead;
use crate::pg::analyze::tree::Form;
use crate::pg::{Table, Type, check_depth};
use crate::query::bounds::most_values;
use crate::query::*;

/// Of a `bigint`, and so also what a sum can have beyond its terms.
const INTEGER_DIGITS: f64 = 19.0;
/// PostgreSQL's limits: before the point, after it, and after that of a quotient.
const NUMERIC_DIGITS: f64 = 131_072.0;
const FRACTION_DIGITS: f64 = 16_383.0;
const QUOTIENT_DIGITS: f64 = 1000.0;

/// The most that a column can hold.
#[derive(Clone, Copy)]
struct Extent {
    /// Those that GROUP BY tells apart.
    values: f64,
    bytes: f64,
    /// Of a number, on either side of the point.
    digits: f64,
}

impl Extent {
    fn of_type(ty: Type) -> Self {
        Self {
            values: if ty.is(Type::BOOL) { 3.0 } else { f64::INFINITY },
            bytes: or_infinite(ty.fixed_size()),
            digits: if ty.is(Type::NUMERIC) { NUMERIC_DIGITS } else { INTEGER_DIGITS },
        }
    }

    fn size(self, ty: Type) -> f64 {
        // Four digits take two bytes. The rest is the header, and a part of four at both ends.
        let digits = self.digits + self.digits.min(FRACTION_DIGITS);
        if ty.is(Type::NUMERIC) { self.bytes.min(9.0 + digits / 2.0) } else { self.bytes }
    }

    fn or(self, other: Self) -> Self {
        Self {
            values: self.values + other.values,
            bytes: self.bytes.max(other.bytes),
            digits: self.digits.max(other.digits),
        }
    }

    fn or_null(self) -> Self {
        Self { values: self.values + 1.0, ..self }
    }
}

fn or_infinite(bound: Option<usize>) -> f64 {
    bound.map_or(f64::INFINITY, |bound| bound as f64)
}

/// At least the bytes that [`Delivery::size`](super::Delivery::size) finds.
pub fn most_bytes(lowered: &LoweredQuery, columns: &[ColumnRead]) -> usize {
    let mut bounds = Bounds { columns, known: FxHashMap::default() };
    let rows = bounds.rows(&lowered.plan);
    let size = |column: Column| bounds.extent(&lowered.plan, column).size(column.ty).max(1.0);
    let row_bytes: f64 = lowered.outputs().into_iter().map(size).sum();
    (1.0 + rows * row_bytes.max(1.0)).ceil() as usize
}

struct Bounds<'a> {
    columns: &'a [ColumnRead<'a>],
    known: FxHashMap<(Plan, Column), Extent>,
}

impl Bounds<'_> {
    /// The columns of a table that is as the last refresh found it.
    fn unwritten(&self, table: &Table) -> impl Iterator<Item = &ColumnRead<'_>> {
        self.columns.iter().filter(|own| own.member.table.oid == table.oid && own.rows.is_some())
    }

    /// It is 1 at least, so that no product is undefined.
    fn rows(&mut self, plan: &Plan) -> f64 {
        check_depth();
        let inputs: Vec<f64> = plan.op.inputs().into_iter().map(|own| self.rows(own)).collect();
        let rows = match &plan.op {
            Op::Scan { table, .. } => {
                self.unwritten(table).find_map(|column| column.rows).unwrap_or(f64::INFINITY)
            }
            Op::Select(_) | Op::Fence(_) | Op::Window(_) => inputs.iter().product(),
            Op::OuterJoin { .. } => inputs.iter().map(|rows| rows + 1.0).product(),
            Op::Union { .. } => inputs.iter().sum(),
            Op::Aggregate(Aggregate { input, keys, .. }) => inputs[0].min(self.groups(input, keys)),
            Op::Top(Top { input, partition, limit, .. }) => {
                let each = limit.map_or(f64::INFINITY, |limit| limit.max(1) as f64);
                inputs[0].min(each * self.groups(input, partition))
            }
            _ => f64::INFINITY,
        };
        rows.max(1.0)
    }

    fn groups(&mut self, plan: &Plan, keys: &[Column]) -> f64 {
        keys.iter().map(|key| self.extent(plan, *key).values.max(1.0)).product()
    }

    /// Over all the runs of a correlated plan.
    fn extent(&mut self, plan: &Plan, column: Column) -> Extent {
        check_depth();
        let key = (plan.clone(), column);
        if let Some(known) = self.known.get(&key) {
            return *known;
        }
        let any = Extent::of_type(column.ty);
        let extent = match &plan.op {
            Op::Scan { table, columns } => {
                definition(columns, column).map_or(any, |position| self.stored(table, *position))
            }
            Op::Select(select) => {
                definition(&select.outputs, column).map_or(any, |value| self.value(plan, value))
            }
            Op::Aggregate(Aggregate { input, measures, .. })
            | Op::Window(Window { input, measures, .. }) => match definition(measures, column) {
                None => self.extent(input, column),
                Some(Measure::Extreme { of, .. } | Measure::Pick(of)) => {
                    self.extent(input, *of).or_null()
                }
                Some(Measure::Sum { of, .. }) => {
                    Extent { digits: self.extent(input, *of).digits + INTEGER_DIGITS, ..any }
                }
                Some(_) => any,
            },
            Op::Union { branches, .. } => branches
                .iter()
                .map(|own| self.extent(own, column))
                .reduce(Extent::or)
                .unwrap_or(any),
            Op::OuterJoin { .. } => self.read(plan, column).or_null(),
            Op::Fence(_) | Op::Top(_) | Op::Unnest { .. } => self.read(plan, column),
            Op::Generator { .. } | Op::Recursion { .. } | Op::WorkTable { .. } => any,
        };
        self.known.insert(key, extent);
        extent
    }

    fn stored(&self, table: &Table, position: usize) -> Extent {
        let ty = table.attributes[position].ty;
        let any = Extent::of_type(ty);
        let found = self.unwritten(table).find(|column| column.position == position);
        let [values, bytes] = found.map_or([f64::INFINITY; 2], |own| [own.values, own.most_bytes]);
        Extent {
            values: any.values.min(values),
            bytes: any.bytes.min(bytes).min(or_infinite(ty.declared_size())),
            digits: any.digits.min(or_infinite(ty.declared_digits())),
        }
    }

    /// A column that an operator reads, as far as it passes the operator's filters.
    fn read(&mut self, plan: &Plan, column: Column) -> Extent {
        let input = plan.op.inputs().into_iter().find(|input| input.columns.contains(&column));
        let extent = input.map_or(Extent::of_type(column.ty), |input| self.extent(input, column));
        let passing = plan.as_select().map(|select| most_values(column, &select.filters));
        Extent { values: extent.values.min(or_infinite(passing)), ..extent }
    }

    fn value(&mut self, plan: &Plan, value: &Expr) -> Extent {
        check_depth();
        let any = Extent::of_type(value.ty());
        match value {
            Expr::Column(column) => self.read(plan, *column),
            Expr::Exists(_) => any,
            Expr::Scalar(rows, column) => self.extent(rows, *column).or_null(),
            // Another collation may tell more values apart.
            Expr::Call(..) if let Some(column) = value.as_relabelled() => {
                let own = self.read(plan, column);
                Extent {
                    values: if column.ty.has_unique_form() { own.values } else { any.values },
                    ..own
                }
            }
            Expr::Call(form, args) => {
                let operands: Vec<Extent> = args.iter().map(|arg| self.value(plan, arg)).collect();
                // A call can tell 1.0 from 1.00.
                let forms = |(arg, own): (&Expr, &Extent)| match arg.ty().has_unique_form() {
                    true => own.values.max(1.0),
                    false => f64::INFINITY,
                };
                Extent {
                    values: any.values.min(args.iter().zip(&operands).map(forms).product()),
                    digits: any.digits.min(most_digits(form, &operands)),
                    ..any
                }
            }
        }
    }
}

fn definition<T>(definitions: &[(Column, T)], column: Column) -> Option<&T> {
    definitions.iter().find(|(own, _)| *own == column).map(|(_, definition)| definition)
}

/// A form that keeps numbers finite only chooses, rounds, adds, multiplies and divides them. So it
/// has no more digits than its operands, integers and constants together, but for quotients.
fn most_digits(form: &Form, operands: &[Extent]) -> f64 {
    if !form.keeps_finite {
        return f64::INFINITY;
    }
    let text = form.text.as_str();
    let count = |part: &str| text.matches(part).count() as f64;
    // Whatever joins two numbers has one of these, as an operator or as a call.
    let joints: f64 = ["+", "-", "*", "/", ","].map(count).iter().sum();
    let widest = operands.iter().map(|own| own.digits).fold(INTEGER_DIGITS, f64::max);
    let quotients = count("/") + count("div");
    (joints + 1.0) * (widest + 1.0) + text.len() as f64 + quotients * QUOTIENT_DIGITS
}
