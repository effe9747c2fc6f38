//! Finds the rows that a price needs, so that a lookup does not read its whole table.
//!
//!     each id has a price, and so has each kind
//!     SELECT * FROM t WHERE id IN (7, 8)
//!     only the rows 7 and 8 are read, which have the kinds a and b
//!
//! The *lookup column* is a priced one that every atom of the table compares with constants. The
//! rows that pass have all of its values that matter, and all rows of those values' views.
//!
//! Of any other column they have only some values. That leaves wrong answers out, so the price is a
//! lower bound: here the views of a and b seem to be enough. Buying every view that was looked up
//! leaves no wrong answer at all, and gives an upper bound. Where the two meet, the price is exact.
//! Otherwise the table is read in full: see [`super::program::Program::confine`].

use super::rules::{Atom, Rule, has_head};
use super::table::TableTerms;
use crate::catalog::attribute;
use crate::pg::analyze::tree::{Comparison, Shape};
use crate::pg::{Sql, Table};
use crate::query::{Column, Expr, Render, Tables, select_from, subquery};

pub struct Narrowing {
    /// The place of the lookup column's price list.
    pub list: usize,
    /// Some other column is read, and lacks values.
    pub is_partial: bool,
    /// A FROM item with the table's columns.
    pub rows: Sql,
    /// For some columns, by their positions, a query for a value that meets their conditions.
    /// Without one the lower bound would be zero.
    pub examples: Vec<(usize, Sql)>,
}

impl Narrowing {
    /// `positions` are those that the price reads.
    pub fn of(
        terms: &TableTerms,
        unions: &[Vec<Rule>],
        keys: &[Vec<usize>],
        positions: &[usize],
    ) -> Option<Self> {
        // Every row is checked against a declared domain.
        if positions.iter().any(|position| terms.declared(*position).is_some()) {
            return None;
        }
        let table = &terms.member.table;
        let atoms: Vec<(&Rule, &Atom)> = (unions.iter().flatten())
            .flat_map(|rule| rule.atoms_of(table).map(move |atom| (rule, atom)))
            .collect();
        let candidate = |(list, position): (usize, usize)| {
            // A row that is not read could rule out a tuple by such a key.
            let is_safe = keys.iter().all(|key| key.len() == 1 || key.contains(&position));
            let column = Column::new(table.attributes[position].ty);
            let each = atoms.iter().map(|(rule, atom)| bound(rule, atom, position, column));
            let each: Vec<Expr> = each.collect::<Option<_>>()?;
            (is_safe && !each.is_empty()).then(|| (list, position, column, Expr::any(each)))
        };
        let single = terms.lists.iter().enumerate().filter(|(_, list)| list.positions.len() == 1);
        let mut candidates: Vec<_> =
            single.map(|(place, list)| (place, list.positions[0])).filter_map(candidate).collect();
        if candidates.len() > 1 {
            let counts = attribute::distinct_counts(terms.member);
            candidates.sort_by_key(|(_, position, ..)| {
                counts.iter().find(|(own, _)| own == position).map(|(_, count)| *count)
            });
        }
        let (list, position, column, condition) = candidates.pop()?;
        let rows = matching(&table.rows(), table, position, column, Tables.expr(&condition));
        let mut examples = Vec::new();
        for &other in positions.iter().filter(|other| !terms.priced().any(|own| own == **other)) {
            let column = Column::new(table.attributes[other].ty);
            for (rule, atom) in &atoms {
                let Some(condition) = bound(rule, atom, other, column) else { continue };
                let first = |from: &Sql| {
                    sql!(
                        "(SELECT {name} FROM {rows} LIMIT 1)",
                        name = table.attributes[other].sql(),
                        rows = matching(from, table, other, column, Tables.expr(&condition))
                    )
                };
                let (near, any) = (first(&rows), first(&table.rows()));
                examples.push((other, sql!("{near} UNION ALL {any} LIMIT 1", near, any)));
            }
        }
        Some(Self { list, is_partial: positions.len() > 1, rows, examples })
    }
}

/// Whether no head could fail on a value that was not read, which would raise the price.
pub fn has_plain_heads(unions: &[Vec<Rule>]) -> bool {
    let heads = unions.iter().filter(|union| has_head(union)).flatten().flat_map(|rule| &rule.head);
    heads.map(|head| &head.expr).all(|expr| expr.as_column().is_some() || expr.columns().is_empty())
}

/// The rows of `from` that meet a condition, in which `column` is the attribute at `position`.
pub fn matching(from: &Sql, table: &Table, position: usize, column: Column, condition: Sql) -> Sql {
    // The table's own names stay out of the condition's scope, since one could be a `Column`'s.
    let (mut renamed, mut restored) = (Vec::new(), Vec::new());
    for (own, attribute) in table.attributes.iter().enumerate() {
        let column = if own == position { column } else { Column::new(attribute.ty) };
        renamed.push(sql!("{name} AS {column}", name = attribute.sql(), column));
        restored.push(sql!("{column} AS {name}", column, name = attribute.sql()));
    }
    let rows = subquery(&select_from(renamed, [from.clone()], []));
    subquery(&select_from(restored, [rows], [condition]))
}

/// A condition on `column` that every value meets which the atom can have at a position.
fn bound(rule: &Rule, atom: &Atom, position: usize, column: Column) -> Option<Expr> {
    let (own, _) = atom.columns.iter().find(|(_, own)| *own == position)?;
    let mut bounds = Vec::new();
    for equal in equals(rule, *own) {
        let narrow = rule.conditions.iter().filter(|condition| condition.columns() == [equal]);
        // A value on which an earlier condition fails counts as meeting them all.
        let comparisons = narrow.take_while(|condition| only_compares(condition));
        bounds.extend(comparisons.map(|own| own.substitute(&[(equal, column.into())])));
    }
    (!bounds.is_empty()).then(|| Expr::all(bounds))
}

/// The column, and those of its type that the rule makes equal to it.
fn equals(rule: &Rule, column: Column) -> Vec<Column> {
    let pairs: Vec<(Column, Column)> = (rule.conditions.iter().filter_map(Expr::as_comparison))
        .filter(|(how, ..)| *how == Comparison::Equal)
        .filter_map(|(_, a, b)| a.as_same_value().zip(b.as_same_value()))
        .filter(|(a, b)| a.ty == b.ty)
        .flat_map(|(a, b)| [(a, b), (b, a)])
        .collect();
    let mut found = vec![column];
    while let Some((_, next)) = pairs.iter().find(|(a, b)| found.contains(a) && !found.contains(b))
    {
        found.push(*next);
    }
    found
}

/// Such a condition fails on no value, and treats equal values alike.
fn only_compares(condition: &Expr) -> bool {
    let Expr::Call(form, args) = condition else { return false };
    let compares = |own: &Expr, other: &Expr| {
        own.as_compared().or(own.as_same_value()).is_some() && other.columns().is_empty()
    };
    match (form.shape, &args[..]) {
        (Shape::And | Shape::Or | Shape::Not, _) => args.iter().all(only_compares),
        (Shape::IsNull, [Expr::Column(_)]) => true,
        (Shape::Among | Shape::CompareEach, [a, list]) => compares(a, list),
        (shape, [a, b]) => shape.compares() && (compares(a, b) || compares(b, a)),
        _ => false,
    }
}
