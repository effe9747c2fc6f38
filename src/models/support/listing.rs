//! Shows a seller the support set, and how far the data has moved from it.

use super::source::Source;
use super::{SupportSet, rebase};
use crate::catalog::{Amount, Member};
use crate::models::Basis;
use crate::models::support::catalog::neighbor;
use crate::models::support::catalog::settings::Sampling;
use crate::models::support::catalog::support_rows::value_column;
use crate::pg::{Param, Result, Row, Sql};

impl SupportSet<'_> {
    /// Visits the rows of `pricing.neighbors`. A uniform database has one for
    /// each table, with a share of its weight.
    pub fn list_neighbors(&self, mut visit: impl FnMut(Row)) -> Result<()> {
        let sources = self.sources(None, Basis::Exact)?;
        for (index, source) in sources.iter().enumerate() {
            let table = source.table();
            let named = table.attributes.iter().enumerate().map(|(position, attribute)| {
                sql!("s.{value} AS {name}", value = value_column(position), name = attribute.sql())
            });
            let rows = |sign: Sql| {
                sql!(
                    "jsonb_agg(to_jsonb(r.*) ORDER BY s.place) FILTER (WHERE s.sign {sign} 0)",
                    sign
                )
            };
            let (entries, kind, old_rows) = match self.settings.sampling {
                Sampling::Neighbors => (
                    source.entries(),
                    sql!("CASE max(s.place) WHEN 0 THEN 'row' ELSE 'swap' END"),
                    rows(sql!("<")),
                ),
                Sampling::Uniform => {
                    let share = |entry: neighbor::Entry| neighbor::Entry {
                        weight: entry.weight.share(index, sources.len()),
                        ..entry
                    };
                    let all = sql!(
                        "(SELECT coalesce(jsonb_agg(to_jsonb(t.*)), '[]') FROM {table} t)",
                        table = table.rows()
                    );
                    (sources[0].entries().into_iter().map(share).collect(), sql!("'uniform'"), all)
                }
            };
            let query = sql!(
                "SELECT n.id, {kind}::text, $1::regclass, n.weight,
                        {old_rows}, coalesce({new_rows}, '[]')
                 FROM unnest($2, $3::numeric[]) AS n (id, weight)
                 LEFT JOIN ({rows} s CROSS JOIN LATERAL (SELECT {named}) r) ON s.neighbor = n.id
                 GROUP BY n.id, n.weight ORDER BY n.id",
                kind,
                old_rows,
                new_rows = rows(sql!(">")),
                rows = source.rows(),
                named = Sql::list(named),
            );
            let ids: Vec<i32> = entries.iter().map(|entry| entry.id.get()).collect();
            let weights: Vec<String> =
                entries.iter().map(|entry| Amount::to_string(&entry.weight)).collect();
            query
                .with(&[Param::Oid(table.oid), Param::Ints(&ids), Param::Texts(&weights)])
                .for_each(&mut visit);
        }
        Ok(())
    }

    /// The share of a table's rows that were inserted, updated or deleted, averaged over the
    /// tables.
    pub fn drift(&self) -> f64 {
        let members = &self.dataset.members;
        members.iter().map(|member| self.drift_of(member)).sum::<f64>() / members.len() as f64
    }

    /// The neighbors' old rows stand for all that the table had.
    pub(super) fn drift_of(&self, member: &Member) -> f64 {
        let Ok(source) = Source::as_stored(self.dataset, member) else { return 1.0 };
        if !source.is_written() {
            return 0.0;
        }
        rebase::as_seller(member, || {
            if self.settings.sampling == Sampling::Uniform {
                return f64::from(rebase::checksum(&member.table) != source.census.checksum);
            }
            let count = |rows: Sql| {
                sql!("SELECT count(*)::float8 FROM {rows}", rows)
                    .statement()
                    .only(|row| row.double(0))
            };
            let (before, now) = (source.row_count(), count(member.table.rows()));
            let sampled = count(sql!("{rows} WHERE sign < 0", rows = source.rows())).max(1.0);
            let written = rebase::written_rows(&source);
            let updated = written.values().flatten().count() as f64 / sampled * before;
            let deleted = (written.values().filter(|row| row.is_none()).count() as f64 / sampled
                * before)
                .max(before - now);
            let inserted = now - (before - deleted);
            ((updated + deleted + inserted) / (before + inserted).max(1.0)).min(1.0)
        })
    }
}
