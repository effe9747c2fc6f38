//! A price point's query in terms of ids. Its text could come to mean something
//! else, and a view would keep its tables from being altered.

use crate::catalog::{Amount, Dataset, Member, attribute};
use crate::models::support::catalog::price_point::{self, Definition, Kind};
use crate::pg::analyze::analyze;
use crate::pg::{Result, Sql};
use crate::query::{LoweredQuery, Op, Plan, Render, Style, lower, select_from, unique};

/// The query reads tables of this dataset alone.
pub fn define(dataset: &Dataset, lowered: &LoweredQuery) -> Definition {
    define_with(dataset, lowered, attribute::enroll)
}

/// The price point and the valuations that the seller has given for this query.
pub fn amounts_for(dataset: &Dataset, lowered: &LoweredQuery) -> Vec<(Kind, Amount)> {
    // No column has the id 0, and all that a point reads have one.
    let known_id = |member: &Member, position| {
        attribute::list(member).iter().find(|(_, own)| *own == position).map_or(0, |(id, _)| *id)
    };
    match price_point::any_in(dataset) {
        true => price_point::amounts(dataset, &define_with(dataset, lowered, known_id).text),
        false => Vec::new(),
    }
}

fn define_with(dataset: &Dataset, lowered: &LoweredQuery, id_of: IdOf) -> Definition {
    let mut by_ids = ByIds { dataset, id_of, members: Vec::new(), attributes: Vec::new() };
    let text = by_ids.whole_query(lowered, lowered.is_sequence).renumbered();
    Definition { text, members: unique(by_ids.members), attributes: unique(by_ids.attributes) }
}

pub fn resolve(dataset: &Dataset, definition: &Sql) -> Result<LoweredQuery> {
    let tables = dataset.members.iter().map(|member| {
        let named = |(id, position): (i32, usize)| {
            sql!("{name} AS a{id}", name = member.table.attributes[position].sql(), id)
        };
        let rows =
            select_from(attribute::list(member).into_iter().map(named), [member.table.rows()], []);
        sql!("member_{id} AS NOT MATERIALIZED ({rows})", id = member.id, rows)
    });
    lower(
        &analyze(
            sql!("WITH {tables} {definition}", tables = Sql::list(tables), definition).as_str(),
        )?
        .query,
        Style::default(),
    )
}

/// Gives the id of the column at a position.
type IdOf = fn(&Member, usize) -> i32;

struct ByIds<'a> {
    dataset: &'a Dataset,
    id_of: IdOf,
    members: Vec<i32>,
    attributes: Vec<i32>,
}

impl Render for ByIds<'_> {
    fn is_to_be_run(&self) -> bool {
        false
    }

    fn substitute(&mut self, plan: &Plan) -> Option<Sql> {
        let Op::Scan { table, columns } = &plan.op else { return None };
        let member = self.dataset.member(table.oid)?;
        let ids: Vec<i32> =
            columns.iter().map(|(_, position)| (self.id_of)(member, *position)).collect();
        self.members.push(member.id);
        self.attributes.extend(&ids);
        let named =
            ids.iter().zip(columns).map(|(id, (column, _))| sql!("a{id} AS {column}", id, column));
        Some(select_from(named, [sql!("member_{id}", id = member.id)], []))
    }
}
