//! Reads what a price rests on: each table's rows, columns, keys and views.

use std::rc::Rc;

use super::binding::constant_rows;
use super::columns::{Declared, Rows, RowsBuilder, check_rows, parse};
use super::continuum::{self, Anchors};
use super::naming::row_digest;
use super::narrowing::{Narrowing, has_plain_heads};
use super::offer::Offer;
use super::rules::{AtomSource, Rule, has_head};
use crate::catalog::{Dataset, Member, domain, keys};
use crate::models::views::catalog::{self, PriceList, Selection};
use crate::pg::analyze::tree::Shape;
use crate::pg::{Lack, Oid, Result, Sql, SqlState, Type, settings};
use crate::query::{Column, Expr, select_from, unique};

/// What the seller has set for a table.
pub struct TableTerms<'a> {
    /// Its dataset's place among the query's.
    pub dataset: usize,
    pub member: &'a Member,
    pub lists: Vec<Rc<PriceList>>,
    pub declared: Vec<(usize, Declared)>,
}

/// A table as it was read, with the views that are for sale on it.
pub struct PricedTable<'a> {
    pub dataset: usize,
    pub member: &'a Member,
    pub rows: Rows,
    pub offers: Vec<Offer>,
    /// The unique keys that a buyer can reason with.
    pub keys: Vec<Vec<usize>>,
    /// None if all of its rows were read.
    pub narrowing: Option<Narrowing>,
}

/// How far the tables may be [narrowed](super::narrowing).
#[derive(Clone, Copy, PartialEq)]
pub enum Reading {
    Whole,
    /// Only where that leaves the circuit as it is.
    Exact,
    /// Also where it leaves a column without some of its values.
    Partial,
}

impl<'a> TableTerms<'a> {
    pub fn load(datasets: &'a [Dataset], table: Oid) -> Result<Self> {
        let (dataset, member) = (datasets.iter().enumerate())
            .find_map(|(index, dataset)| Some((index, dataset.member(table)?)))
            .expect("every table is in a dataset");
        let (table, lists) =
            (&member.table, Vec::from_iter(catalog::load(member).into_iter().map(Rc::new)));
        if lists.is_empty() {
            return Err(SqlState::WrongState
                .error(format!("{table} has no view prices"))
                .for_lack_of(Lack::Prices)
                .hint("Its seller can set some with pricing.set_view_price."));
        }
        let declare = |(position, domain)| Ok((position, Declared::of(table, position, &domain)?));
        let declared = domain::load(member).into_iter().map(declare).collect::<Result<_>>()?;
        let terms = Self { dataset, member, lists, declared };
        let uniform = terms.lists.iter().filter(|list| list.uniform().is_some());
        if let Some(position) = uniform
            .flat_map(|list| &list.positions)
            .find(|position| terms.is_continuous(**position))
        {
            let name = &table.attributes[*position].name;
            return Err(SqlState::WrongState
                .error(format!(
                    "column \"{name}\" of {table} has a price for \
                     each value, and too many values"
                ))
                .hint(
                    "Its seller can price ranges with \
                     pricing.set_range_price, or narrow its domain.",
                ));
        }
        Ok(terms)
    }

    pub fn declared(&self, position: usize) -> Option<&Declared> {
        self.declared.iter().find(|(own, _)| *own == position).map(|(_, declared)| declared)
    }

    pub fn is_continuous(&self, position: usize) -> bool {
        matches!(self.declared(position), Some(Declared::Continuum(_)))
    }

    pub fn priced(&self) -> impl Iterator<Item = usize> {
        self.lists.iter().flat_map(|list| list.positions.clone())
    }

    /// A key tells a buyer something only if its columns are public: priced, or declared.
    pub fn keys(&self) -> Vec<Vec<usize>> {
        let is_public = |position: &usize| {
            self.priced().any(|own| own == *position) || self.declared(*position).is_some()
        };
        let mut keys = keys::unique_keys(&self.member.table);
        // One that holds every priced attribute says nothing that the views do not.
        keys.retain(|key| {
            key.iter().all(is_public) && !self.priced().all(|position| key.contains(&position))
        });
        keys
    }

    fn read(
        &self,
        positions: &[usize],
        narrowing: Option<&Narrowing>,
        with_digests: bool,
    ) -> Result<RowsBuilder> {
        let table = &self.member.table;
        let rows = narrowing.map_or(table.rows(), |narrowing| narrowing.rows.clone());
        check_row_count(&rows)?;
        let whole = table.attributes.iter().filter(|_| with_digests);
        let attributes = positions.iter().map(|position| &table.attributes[*position]).chain(whole);
        let mut builder = RowsBuilder::of(
            &select_from(attributes.map(|a| a.sql()), [rows], Vec::<Sql>::new()),
            positions,
            |cells| row_digest(self.member, cells),
        );
        for (position, example) in narrowing.iter().flat_map(|narrowing| &narrowing.examples) {
            example.statement().for_each(|row| builder.column(*position).add(row.cell(0)));
        }
        for (position, declared) in
            self.declared.iter().filter(|(position, _)| positions.contains(position))
        {
            declared.widen(table, *position, builder.column(*position))?;
        }
        Ok(builder)
    }
}

/// To count rows is far quicker than to read them up to the limit.
fn check_row_count(rows: &Sql) -> Result<()> {
    let (all, most) = (sql!("SELECT FROM {rows}", rows), settings::WITNESSES.get());
    if all.statement().estimate().rows <= most as f64 {
        return Ok(());
    }
    let count = sql!("SELECT count(*) FROM ({all} LIMIT {most} + 1) AS counted", all, most);
    check_rows(count.statement().only(|row| row.bigint(0)) as usize)
}

/// Reads each table once, for all that the unions need of it.
pub fn open<'a>(
    terms: &[TableTerms<'a>],
    unions: &[Vec<Rule>],
    reading: Reading,
    with_digests: bool,
) -> Result<Vec<PricedTable<'a>>> {
    // The points of a continuum depend on all values of its type, in every table.
    let has_continuum =
        |terms: &TableTerms| terms.declared.iter().any(|(own, _)| terms.is_continuous(*own));
    let may_narrow = reading != Reading::Whole && !terms.iter().any(has_continuum);
    let may_be_partial = reading == Reading::Partial && has_plain_heads(unions);
    let (mut builders, mut keys, mut narrowings) = (Vec::new(), Vec::new(), Vec::new());
    for terms in terms {
        let own_keys = terms.keys();
        let positions = positions_needed(terms, &own_keys, unions);
        let narrowing = (may_narrow.then(|| Narrowing::of(terms, unions, &own_keys, &positions)))
            .flatten()
            .filter(|narrowing| may_be_partial || !narrowing.is_partial);
        builders.push(terms.read(&positions, narrowing.as_ref(), with_digests)?);
        keys.push(own_keys);
        narrowings.push(narrowing);
    }
    fill_continua(terms, &mut builders, unions)?;
    let table = |(terms, builder, keys, narrowing): (&TableTerms<'a>, RowsBuilder, _, _)| {
        let (&TableTerms { dataset, member, .. }, rows) = (terms, builder.finish());
        let offer = |list: &Rc<PriceList>| Offer::new(member, &rows, list.clone());
        let offers = terms.lists.iter().map(offer).collect::<Result<_>>()?;
        Ok(PricedTable { dataset, member, rows, offers, keys, narrowing })
    };
    itertools::izip!(terms, builders, keys, narrowings).map(table).collect()
}

/// The attributes that are priced, in a key, or read by a rule. They ascend.
fn positions_needed(terms: &TableTerms, keys: &[Vec<usize>], unions: &[Vec<Rule>]) -> Vec<usize> {
    let mut positions: Vec<usize> = terms.priced().chain(keys.concat()).collect();
    for union in unions {
        let has_head = has_head(union);
        for rule in union {
            let read = rule.columns_read(has_head);
            let columns = rule.atoms_of(&terms.member.table).flat_map(|atom| &atom.columns);
            positions.extend(
                columns.filter(|(column, _)| read.contains(column)).map(|(_, position)| position),
            );
        }
    }
    positions.sort_unstable();
    positions.dedup();
    positions
}

/// Adds to each continuous column the points that stand for it.
fn fill_continua(
    terms: &[TableTerms],
    builders: &mut [RowsBuilder],
    unions: &[Vec<Rule>],
) -> Result<()> {
    let type_of =
        |index: usize, position: usize| terms[index].member.table.attributes[position].ty.base();
    let read: Vec<(usize, usize)> = (builders.iter().enumerate())
        .flat_map(|(index, builder)| {
            builder.columns.iter().map(move |(position, _)| (index, *position))
        })
        .collect();
    let continua =
        || read.iter().copied().filter(|(index, position)| terms[*index].is_continuous(*position));
    // Columns of one type share their anchors, so that a point of one is a point of the others.
    for ty in unique(continua().map(|(index, position)| type_of(index, position))) {
        let mut anchors = anchors_in(unions, ty);
        for &(index, position) in
            read.iter().filter(|(index, position)| type_of(*index, *position) == ty)
        {
            anchors.values.extend(builders[index].column(position).values.iter().cloned());
            if let Some(Declared::Continuum(ends)) = terms[index].declared(position) {
                anchors.values.extend(ends.iter().cloned());
            }
            for list in &terms[index].lists {
                let Some(place) = list.positions.iter().position(|own| *own == position) else {
                    continue;
                };
                let texts = list.points.iter().flat_map(|point| match point.selection {
                    Selection::Value => &point.values[place..=place],
                    _ => &point.values[..],
                });
                anchors.values.extend(parse(
                    &terms[index].member.table,
                    position,
                    texts.map(Option::as_deref),
                )?);
            }
        }
        for (index, position) in
            continua().filter(|(index, position)| type_of(*index, *position) == ty)
        {
            if let Some(Declared::Continuum(ends)) = terms[index].declared(position) {
                continuum::fill(
                    &terms[index].member.table,
                    position,
                    ends,
                    &anchors,
                    builders[index].column(position),
                )?;
            }
        }
    }
    Ok(())
}

/// What the queries themselves compare columns of a type with.
fn anchors_in(unions: &[Vec<Rule>], ty: Type) -> Anchors {
    let mut anchors = Anchors { points_per_gap: 1, ..Anchors::default() };
    let is_typed = |column: &Column| column.ty.base() == ty;
    for rule in unions.iter().flatten() {
        anchors.points_per_gap = anchors
            .points_per_gap
            .max(rule.columns_read(true).into_iter().filter(is_typed).count());
        for part in rule.conditions.iter().flat_map(Expr::parts) {
            let Expr::Call(form, args) = part else { continue };
            if args.iter().any(|arg| arg.as_compared().as_ref().is_some_and(is_typed)) {
                let constants = args.iter().filter(|arg| arg.columns().is_empty()).cloned();
                match form.shape {
                    Shape::Among | Shape::CompareEach => anchors.lists.extend(constants),
                    shape if shape.compares() => anchors.constants.extend(constants),
                    _ => {}
                }
            }
        }
        let heads = rule.head.iter().map(|head| &head.expr);
        anchors
            .constants
            .extend(heads.filter(|expr| expr.columns().is_empty() && expr.ty().is(ty)).cloned());
        for atom in &rule.atoms {
            if let AtomSource::Constant(plan) = &atom.source {
                for (_, position) in atom.columns.iter().filter(|(column, _)| is_typed(column)) {
                    anchors.values.extend(
                        constant_rows(plan, &[*position]).column(*position).iter().cloned(),
                    );
                }
            }
        }
    }
    anchors
}
