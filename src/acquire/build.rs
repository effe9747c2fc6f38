//! The offline phase (section 4): a seller puts a dataset in the join graph.

use std::rc::Rc;

use itertools::Itertools;

use super::links::{self, may_join};
use super::projection;
use super::sampling::design;
use super::sampling::draw::{self, Draw};
use super::sampling::sample::Sample;
use crate::catalog::join_graph::{self, Link, Origin, Terms};
use crate::catalog::{Dataset, Member, watch};
use crate::market::datasets::{change, change_even_if_bare, change_table};
use crate::market::order::{Order, Purpose};
use crate::pg::ddl::warning;
use crate::pg::{
    Oid, Result, Role, SqlState, Table, notice, try_for_now, with_fixed_settings, with_new_snapshot,
};

/// `amend` turns the terms of the last build, or the defaults, into those of this one.
pub fn build(name: &str, amend: impl FnOnce(Terms) -> Result<Terms>) -> Result<()> {
    change(name, |dataset| {
        let terms = amend(Terms::load(dataset).unwrap_or_default())?;
        let (stated, on_sale) = (join_graph::stated_links(), join_graph::tables_on_sale(dataset));
        watch::marking(dataset, |marks| {
            for (number, (member, mark)) in dataset.members.iter().zip(marks).enumerate() {
                let sample = draw_sample(member, &terms, &stated, &on_sale)?;
                join_graph::save_sample(member, &sample.layout, &mark, &sample.columns);
                let (rows, all) = (sample.layout.rows, sample.layout.table_rows);
                notice(format!(
                    "table {} of {}: sampled {rows} of the {all} rows of {}",
                    number + 1,
                    dataset.members.len(),
                    member.table
                ));
            }
            Ok(())
        })?;
        terms.save(dataset);
        with_new_snapshot(|| save_edges(dataset))
    })
}

/// Builds a dataset's part of the graph again if a sample is out of date, since it may have values
/// that were deleted.
pub fn renew(name: &str) -> Result<()> {
    change_even_if_bare(name, |dataset| {
        let is_stale =
            |member| !join_graph::has_sample(member) || watch::since_sample(member).is_some();
        if Terms::load(dataset).is_some()
            && dataset.members.iter().any(is_stale)
            && let Err(error) = try_for_now(|| build(name, Ok))
        {
            join_graph::remove(dataset);
            warning(
                format!("dataset \"{name}\" has left the join graph"),
                format!("Its tables could not be sampled: {}.", error.message),
            );
        }
        Ok(())
    })
}

/// It has strata for the tables that are not in the graph yet too, so that sellers may join in any
/// order.
fn draw_sample(
    member: &Member,
    terms: &Terms,
    stated: &[Link],
    on_sale: &[Rc<Table>],
) -> Result<Sample> {
    let table = &*member.table;
    let others = on_sale.iter().filter(|other| {
        other.oid != table.oid && (terms.outside_joins || other.owner == table.owner)
    });
    let links = others.flat_map(|other| {
        links::between([table, other], stated)
            .into_iter()
            .map(|link| (other.owner != table.owner, link))
    });
    let links = links
        .sorted_by_key(|(is_outside, link)| (*is_outside, link.origin == Origin::Name))
        .collect_vec();
    let columns = (0..table.attributes.len()).collect_vec();
    let quantities =
        table.attributes.iter().positions(|attribute| attribute.ty.is_quantity()).collect_vec();
    Order::admit(&[projection::query(table, &columns)], Purpose::Selling)?.reading(|| {
        let rows = draw::count_query(&table.rows()).statement().only(|row| row.bigint(0));
        let draw = Draw {
            table,
            rate: draw::rate_for(rows, terms.rate, terms.min_rows).min(terms.max_rate),
            seed: terms.seed as u64,
            salt: member.id as u64,
            keys: draw::strata_keys(links.iter().map(|(_, link)| &link.columns[0])),
            columns,
            quantities,
        };
        draw.of_table(rows)
    })
}

/// Measures the join informativeness of each link that has an end in the dataset.
fn save_edges(dataset: &Dataset) -> Result<()> {
    let (datasets, stated) = (join_graph::datasets(None), join_graph::stated_links());
    let tables = datasets
        .iter()
        .flat_map(|(dataset, terms)| dataset.members.iter().map(move |member| (member, terms)))
        .collect_vec();
    let is_own = |member: &Member| dataset.member(member.table.oid).is_some();
    join_graph::clear_edges(dataset);
    let (visible, mut count) = (join_graph::datasets(Some(Role::current())), 0);
    let is_visible =
        |member: &Member| visible.iter().any(|(open, _)| open.member(member.table.oid).is_some());
    for ((a, a_terms), (b, b_terms)) in tables.into_iter().tuple_combinations() {
        if !(is_own(a) || is_own(b)) || !may_join((&a.table, a_terms), (&b.table, b_terms)) {
            continue;
        }
        for link in links::between([&a.table, &b.table], &stated) {
            let first = Sample::load(a, a_terms, &link.columns[0], &[]);
            let second = Sample::load(b, b_terms, &link.columns[1], &[]);
            // Another seller's sample may lack a column that they have added since.
            if let (Ok(first), Ok(second)) = (first, second) {
                let informativeness = design::informativeness([&first, &second], &link.columns);
                join_graph::save_edge([a, b], &link, informativeness);
                count += usize::from(is_visible(a) && is_visible(b));
            }
        }
    }
    notice(format!("dataset \"{}\" is in the join graph, with {count} edges", dataset.name));
    Ok(())
}

pub fn withdraw(name: &str) -> Result<()> {
    change(name, |dataset| match Terms::load(dataset) {
        None => {
            Err(SqlState::InvalidArgument
                .error(format!("dataset \"{name}\" is not in the join graph")))
        }
        Some(_) => {
            join_graph::remove(dataset);
            Ok(())
        }
    })
}

/// Why a table's part of the graph is out of date, if it is.
pub fn staleness(relation: Oid) -> Result<Option<String>> {
    with_fixed_settings(|| {
        let visible = join_graph::datasets(Some(Role::current()));
        let Some((member, terms)) =
            visible.iter().find_map(|(dataset, terms)| Some((dataset.member(relation)?, terms)))
        else {
            return Ok(None);
        };
        if let Some(reason) = watch::since_sample(member) {
            return Ok(Some(reason.into()));
        }
        let (stated, edges) = (join_graph::stated_links(), join_graph::edges(&[member.id]));
        let stored = edges.into_iter().flat_map(|(link, _)| [link.clone(), link.reversed()]);
        let stored = stored.filter(|link| link.tables[0] == relation).collect_vec();
        let others = visible.iter().flat_map(|(dataset, terms)| {
            dataset.members.iter().map(move |other| (&*other.table, terms))
        });
        let mut others = others.filter(|other| may_join((&member.table, terms), *other));
        let differing = others.find(|(other, _)| {
            let before =
                stored.iter().filter(|link| link.tables[1] == other.oid).map(Link::pairs).sorted();
            before.ne(links::between([&member.table, other], &stated)
                .iter()
                .map(Link::pairs)
                .sorted())
        });
        Ok(differing.map(|(other, _)| format!("the ways to join it with {other} have changed")))
    })
}

/// Says that some columns of a table of the caller's join those of another, or takes that back.
pub fn declare(tables: [Oid; 2], names: [Vec<String>; 2], is_declared: bool) -> Result<()> {
    let invalid = |message: &str| SqlState::InvalidArgument.error(message);
    change_table(tables[0], |_, member| {
        // Another seller's columns have ids once they are in the graph, so nothing of theirs is
        // written here.
        let in_graph =
            join_graph::datasets(Some(Role::current())).into_iter().map(|(dataset, _)| dataset);
        let own =
            Dataset::containing(tables[1])?.filter(|dataset| dataset.is_sold_by(Role::current()));
        let other = own
            .into_iter()
            .chain(in_graph)
            .find_map(|dataset| dataset.member(tables[1]).cloned())
            .ok_or_else(|| {
                invalid(
                    "the other table must be in a dataset of the caller's, \
                     or in the join graph and open to them",
                )
            })?;
        let columns =
            [member.table.require_columns(&names[0])?, other.table.require_columns(&names[1])?];
        if tables[0] == tables[1] {
            return Err(invalid("the join graph joins no table with itself"));
        }
        if columns[0].is_empty() || !links::is_joinable([&member.table, &other.table], &columns) {
            return Err(invalid(
                "the two lists must have as many columns, at least one, of like types",
            )
            .hint(
                "Integers and numerics are alike, and so are floats, and \
                     strings. Any other type is like itself alone.",
            ));
        }
        match join_graph::set_declared([member, &other], &columns, is_declared) || is_declared {
            true => Ok(()),
            false => Err(invalid("no such join was declared")),
        }
    })
}
