//! Support pricing, after Deep and Koutris, *QIRANA: a Framework for Scalable
//! Query Pricing*.
//!
//! A *support set* is a sample of databases that differ from the seller's in
//! one row or two. A query's *conflict set* is those of them on which it has
//! another answer, and its price, the *weighted coverage*, is their weight.

mod conflicts;
mod delta;
mod draw;
mod general;
mod source;

use std::collections::BTreeMap;

use self::conflicts::Method;
pub use self::draw::draw;
use self::source::Source;
use super::Item;
use crate::catalog::support::{self, Settings, value_column};
use crate::catalog::{Amount, Dataset};
use crate::pg::{Param, Result, Row, Sql, SqlState};
use crate::query::Answer;

pub struct SupportSet<'a> {
    dataset: &'a Dataset,
    settings: Settings,
}

/// What is known of one table's neighbors.
#[derive(Default)]
struct Findings {
    /// The conflict set, with the way in which each neighbor was found.
    conflicts: BTreeMap<i32, Method>,
    methods: Vec<Method>,
}

impl<'a> SupportSet<'a> {
    pub fn open(dataset: &'a Dataset) -> Result<Self> {
        let settings = Settings::load(dataset).ok_or_else(|| {
            SqlState::WrongState
                .error(format!("dataset \"{}\" has no price", dataset.name))
                .hint("Its seller can set one with pricing.use_support_pricing.")
        })?;
        Ok(Self { dataset, settings })
    }

    /// The price of one neighbor.
    pub fn default_min_price(&self) -> Amount {
        self.settings.price.share(self.settings.size - 1, self.settings.size).round_up()
    }

    /// The findings on a bundle, for each member of the dataset.
    fn examine(&self, bundle: &[Answer]) -> Result<Vec<Findings>> {
        let members = &self.dataset.members;
        let is_read = |oid| bundle.iter().any(|answer| answer.plan.tables.contains(&oid));
        let read = members.iter().filter(|member| is_read(member.table.oid));
        let sources: Vec<Source> =
            read.map(|member| Source::open(self.dataset, member)).collect::<Result<_>>()?;
        let mut findings: Vec<Findings> = members.iter().map(|_| Findings::default()).collect();
        for answer in bundle {
            for verdicts in conflicts::find(answer, &sources)? {
                let index = members.iter().position(|member| member.table.oid == verdicts.table);
                let found = &mut findings[index.expect("a source is a member")];
                found.methods.push(verdicts.method);
                for id in verdicts.conflicts {
                    found.conflicts.entry(id).or_insert(verdicts.method);
                }
            }
        }
        Ok(findings)
    }

    pub fn conflicts(&self, bundle: &[Answer]) -> Result<Vec<i32>> {
        let mut ids: Vec<i32> =
            self.examine(bundle)?.into_iter().flat_map(|found| found.conflicts.into_keys()).collect();
        ids.sort_unstable();
        Ok(ids)
    }

    /// The weighted coverage, by table and method.
    pub fn price(&self, bundle: &[Answer]) -> Result<Vec<Item>> {
        let mut items = Vec::new();
        for (member, found) in self.dataset.members.iter().zip(self.examine(bundle)?) {
            let relation = Some(member.table.oid);
            if found.methods.is_empty() {
                let description = "no neighbor changes what the query reads".into();
                items.push(Item { relation, description, amount: Amount::ZERO, method: "unaffected" });
            }
            for method in
                [Method::Batched, Method::PerNeighbor].into_iter().filter(|m| found.methods.contains(m))
            {
                let ids: Vec<i32> =
                    found.conflicts.iter().filter(|(_, m)| **m == method).map(|(id, _)| *id).collect();
                let description = match ids.len() {
                    1 => "1 neighbor disagrees".into(),
                    count => format!("{count} neighbors disagree"),
                };
                items.push(Item {
                    relation,
                    description,
                    amount: support::weight(member, &ids),
                    method: method.name(),
                });
            }
        }
        let rounded: Vec<Amount> = Amount::round_parts(items.iter().map(|item| item.amount)).collect();
        Ok(items.into_iter().zip(rounded).map(|(item, amount)| Item { amount, ..item }).collect())
    }
}

/// Visits the rows of `pricing.neighbors`.
pub fn list_neighbors(dataset: &Dataset, mut visit: impl FnMut(Row)) -> Result<()> {
    SupportSet::open(dataset)?;
    for member in &dataset.members {
        let source = Source::open(dataset, member)?;
        let named = member.table.attributes.iter().enumerate().map(|(position, attribute)| {
            sql!("s.{value} AS {name}", value = value_column(position), name = attribute.sql())
        });
        let query = sql!(
            "SELECT n.id, n.kind, $2::regclass, n.weight,
                    jsonb_agg(to_jsonb(r.*) ORDER BY s.place) FILTER (WHERE s.sign < 0),
                    jsonb_agg(to_jsonb(r.*) ORDER BY s.place) FILTER (WHERE s.sign > 0)
             FROM pricing.neighbor n JOIN {rows} s ON s.neighbor = n.id, LATERAL (SELECT {named}) r
             WHERE n.member = $1 GROUP BY n.member, n.id ORDER BY n.id",
            rows = source.rows(),
            named = Sql::list(named),
        );
        let params = [Param::Int(member.id), Param::Oid(member.table.oid)];
        dataset.seller()?.run(|| query.with(&params).for_each(&mut visit));
    }
    Ok(())
}
