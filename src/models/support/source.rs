//! One table's neighbors, as rows that are known to fit the table as it is now.

use crate::catalog::support::{Census, column_bit, primary_key, rows_table, value_column};
use crate::catalog::watch::{self, Writes};
use crate::catalog::{Dataset, Member};
use crate::pg::{Error, Param, Result, Sql, SqlState, Table};
use crate::query::compare::{equal, image};
use crate::query::{Column, Op, Plan, subquery, unique};

pub struct Source<'a> {
    member: &'a Member,
    rows: Sql,
    census: Census,
    writes: Writes,
}

impl<'a> Source<'a> {
    pub fn open(dataset: &Dataset, member: &'a Member) -> Result<Self> {
        let stale = |what: &str| -> Error {
            SqlState::WrongState
                .error(format!("the support set of dataset \"{}\" is out of date", dataset.name))
                .detail(format!("The {what} of {} changed after it was drawn.", member.table))
                .hint("Its seller can draw a new one with pricing.use_support_pricing.")
        };
        let (rows, census) = rows_table(member).zip(Census::load(member)).ok_or_else(|| stale("columns"))?;
        let source = Self { member, rows: rows.name().clone(), census, writes: watch::writes(member) };
        if source.writes == Writes::Any {
            let (old, live, same) = source.old_and_live_rows();
            if sql!("SELECT FROM {old} WHERE NOT EXISTS (SELECT FROM {live} WHERE {same})", old, live, same)
                .statement()
                .has_rows()
            {
                return Err(stale("rows"));
            }
        }
        Ok(source)
    }

    pub fn table(&self) -> &Table {
        &self.member.table
    }

    /// A FROM item with the columns of the member's table of support rows.
    pub fn rows(&self) -> &Sql {
        &self.rows
    }

    /// The table's size when its neighbors were drawn.
    pub fn row_count(&self) -> f64 {
        self.census.rows as f64
    }

    /// Whether a column is known to hold no NaN and no infinity.
    pub fn is_finite(&self, position: usize) -> bool {
        self.writes == Writes::None && !self.census.special_columns.contains(&(position as i32))
    }

    /// `SELECT neighbor, sign, columns`, for the neighbors that change one of the columns.
    pub fn changes(&self, columns: &[(Column, usize)], condition: Sql) -> Sql {
        let values = columns
            .iter()
            .map(|(column, position)| sql!("{value} AS {column}", value = value_column(*position), column));
        sql!(
            "SELECT {list} FROM {rows} s WHERE changed & ({mask})::bigint <> 0 AND {condition}",
            list = Sql::list([sql!("neighbor"), sql!("sign")].into_iter().chain(values)),
            rows = self.rows,
            mask = columns.iter().fold(0, |mask, (_, position)| mask | column_bit(*position)),
            condition,
        )
    }

    /// The neighbors that change a column which the plan reads.
    pub fn neighbors_affecting(&self, plan: &Plan) -> Vec<i32> {
        let read = |node: Plan| match &node.op {
            Op::Scan { table, columns } if table.oid == self.table().oid => columns.clone(),
            _ => Vec::new(),
        };
        let columns: Vec<(Column, usize)> = plan.nodes(|_| false).into_iter().flat_map(read).collect();
        let changes = self.changes(&unique(columns), sql!("true"));
        sql!("SELECT DISTINCT neighbor FROM ({changes}) s ORDER BY 1", changes)
            .statement()
            .map(|row| row.int(0))
    }

    /// A literal that about this share of a column's values do not exceed, unless far more do not.
    pub fn quantile(&self, position: usize, share: f64) -> Option<Sql> {
        // The old rows are a uniform sample of the table.
        let query = sql!(
            "WITH sample AS (SELECT {value} AS value FROM {rows} s WHERE sign < 0 AND neighbor % $2 = 0)
             SELECT quote_literal(value) FROM (SELECT value, cume_dist() OVER (ORDER BY value) AS below FROM sample) ranked
             WHERE value IS NOT NULL AND below BETWEEN $1 AND greatest(3 * $1, 1.5 / (SELECT count(*) FROM sample))
             ORDER BY below LIMIT 1",
            value = value_column(position),
            rows = self.rows,
        );
        let stride = if self.row_count() > 10_000.0 { 7 } else { 1 };
        query.with(&[Param::Double(share), Param::Int(stride)]).first(|row| row.deparsed(0))
    }

    /// Of the neighbors given, those that change this table.
    pub fn among(&self, neighbors: &[i32]) -> Vec<i32> {
        let query = sql!(
            "SELECT id FROM pricing.neighbor WHERE member = $1 AND id = ANY ((SELECT $2)::int[]) ORDER BY id"
        );
        query.with(&[Param::Int(self.member.id), Param::Ints(neighbors)]).map(|row| row.int(0))
    }

    /// FROM items for the neighbors' old rows and for the table, and the
    /// condition that two such rows are identical. The first has `neighbor` and
    /// `place`, and the second `partition` and `tid`.
    pub fn old_and_live_rows(&self) -> (Sql, Sql, Sql) {
        let table = self.table();
        let old: Vec<Column> = table.attributes.iter().map(|a| Column::new(a.ty)).collect();
        let live: Vec<Column> = old.iter().map(|column| column.twin()).collect();
        let mut key = primary_key(table);
        if key.is_empty() {
            key = (0..old.len())
                .filter(|p| table.attributes[*p].not_null && old[*p].ty.has_unique_form())
                .collect();
        }
        let same_image = sql!("{old} = {live}", old = image(&old), live = image(&live));
        // With a key to join on, only its matches need to be printed.
        let same_image = if key.is_empty() { same_image } else { sql!("({same_image}) IS TRUE", same_image) };
        let item = |own: Sql, values: Vec<Sql>, from: Sql, columns: &[Column]| {
            let named =
                values.iter().zip(columns).map(|(value, column)| sql!("{value} AS {column}", value, column));
            subquery(&sql!(
                "SELECT {list} FROM {from}",
                list = Sql::list([own].into_iter().chain(named)),
                from
            ))
        };
        (
            item(
                sql!("neighbor, place"),
                (0..old.len()).map(value_column).collect(),
                sql!("{rows} s WHERE sign < 0", rows = self.rows),
                &old,
            ),
            item(
                sql!("tableoid AS partition, ctid AS tid"),
                table.attributes.iter().map(|a| a.sql()).collect(),
                table.rows(),
                &live,
            ),
            Sql::all(key.iter().map(|p| equal(old[*p], live[*p], false)).chain([same_image])),
        )
    }
}
