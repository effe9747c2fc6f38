//! One table's neighbors, as rows that are known to fit the table as it is now.

use rustc_hash::FxHashMap;

use super::revision::{Revision, inherited_weights};
use crate::catalog::keys::row_key;
use crate::catalog::watch::{self, Writes};
use crate::catalog::{Amount, Dataset, Member};
use crate::models::support::catalog::neighbor::{self, Entry, NeighborId, OldRow, Versions};
use crate::models::support::catalog::settings::Census;
use crate::models::support::catalog::support_rows::{self, column_mask, value_column};
use crate::pg::{Error, Lack, Param, Result, Sql, SqlState, Stage, Table};
use crate::query::compare::{equal, image};
use crate::query::{Column, Plan, subquery};

/// A quantile may be rough. So on a table of more rows than this, it is taken from one neighbor
/// in so many, which makes its sort short.
const MOST_ROWS_SORTED_WHOLE: f64 = 10_000.0;
const QUANTILE_STRIDE: i32 = 7;

/// Where pricing reads one table's neighbors from.
pub struct Source<'a> {
    pub member: &'a Member,
    pub census: Census,
    pub writes: Writes,
    /// How the neighbors differ from those stored.
    pub revision: Revision,
    rows: Sql,
    /// The weight that neighbors have taken over from void ones.
    inherited: FxHashMap<NeighborId, Amount>,
    /// Keeps alive what `rows` names.
    _revised_rows: Option<Stage>,
}

/// FROM items for the neighbors' old rows and for the table. The first has
/// `neighbor` and `place`, and the second `partition` and `tid`.
pub struct Pairing {
    pub old: Sql,
    pub live: Sql,
    pub live_columns: Vec<Column>,
    /// None if only all its values tell which row is which.
    pub has_same_key: Option<Sql>,
    /// No constraint keeps a second row from taking the key.
    pub may_repeat_key: bool,
    pub is_same_row: Sql,
}

pub fn out_of_date(dataset: &Dataset, detail: String) -> Error {
    SqlState::WrongState
        .error(format!("the support set of dataset \"{}\" is out of date", dataset.name))
        .for_lack_of(Lack::Refresh)
        .detail(detail)
        .hint("Its seller can bring it up to date with pricing.refresh_dataset.")
}

impl<'a> Source<'a> {
    /// Reads none of the table's data.
    pub fn as_stored(dataset: &Dataset, member: &'a Member) -> Result<Self> {
        let census =
            Census::load(member).filter(|_| support_rows::fit(member)).ok_or_else(|| {
                out_of_date(dataset, format!("The columns of {} have changed.", member.table))
            })?;
        Ok(Self::new(member, census, watch::writes(dataset, member), support_rows::name(member)))
    }

    fn new(member: &'a Member, census: Census, writes: Writes, rows: Sql) -> Self {
        Self {
            member,
            census,
            writes,
            rows,
            revision: Revision::default(),
            inherited: FxHashMap::default(),
            _revised_rows: None,
        }
    }

    pub fn revise(&mut self, revision: Revision) {
        if revision.revised.is_empty() && revision.void.is_empty() {
            return;
        }
        let stage = support_rows::stage(self.table(), revision.neighbors());
        self.rows = sql!(
            "(SELECT * FROM {stored} WHERE neighbor <> ALL ({replaced})
              UNION ALL SELECT * FROM {stage})",
            stored = self.rows,
            replaced = Sql::ints(revision.replaced().map(NeighborId::get)),
            stage = stage.name(),
        );
        if !revision.void.is_empty() {
            self.inherited = inherited_weights(&neighbor::entries(self.member), &revision.void);
        }
        (self.revision, self._revised_rows) = (revision, Some(stage));
    }

    /// The neighbors that change one row of a swap alone.
    pub fn halves(&self, rows: &[OldRow]) -> Self {
        let wanted = Sql::ints(rows.iter().map(|row| 2 * row.neighbor.get() + row.place as i32));
        let rows = sql!(
            "(SELECT * FROM {rows} s WHERE 2 * neighbor + place = ANY ({wanted}))",
            rows = self.rows,
            wanted
        );
        self.with_rows(rows)
    }

    /// Some of its rows, as a FROM item has them.
    pub fn with_rows(&self, rows: Sql) -> Self {
        Self::new(self.member, self.census.clone(), self.writes, rows)
    }

    pub fn table(&self) -> &Table {
        &self.member.table
    }

    /// A FROM item with the columns of the member's table of support rows.
    pub fn rows(&self) -> &Sql {
        &self.rows
    }

    /// About how many rows the table has.
    pub fn row_count(&self) -> f64 {
        self.census.rows as f64
    }

    pub fn neighbor_count(&self) -> usize {
        self.census.neighbors - self.revision.void.len() as usize
    }

    pub fn is_written(&self) -> bool {
        self.writes > Writes::Elsewhere
    }

    pub fn versions(&self, id: NeighborId) -> Versions {
        self.revision.revised.get(&id).map_or([0, 0], |revised| revised.versions)
    }

    pub fn weight(&self, ids: &[NeighborId]) -> Amount {
        neighbor::weight(self.member, ids)
            + ids.iter().filter_map(|id| self.inherited.get(id)).copied().sum()
    }

    /// By ascending id.
    pub fn entries(&self) -> Vec<Entry> {
        let revised = |Entry { id, changed, weight }| Entry {
            id,
            changed: self
                .revision
                .revised
                .get(&id)
                .map_or(changed, |revised| revised.neighbor.changed),
            weight: weight + self.inherited.get(&id).copied().unwrap_or_default(),
        };
        let stored = neighbor::entries(self.member).into_iter();
        stored.filter(|entry| !self.revision.is_void(entry.id)).map(revised).collect()
    }

    /// Whether a column is known to hold no NaN and no infinity.
    pub fn is_finite(&self, position: usize) -> bool {
        !self.is_written() && !self.census.special_columns.contains(&(position as i32))
    }

    /// `SELECT neighbor, sign, columns`, for the neighbors that change one of the columns.
    pub fn changes(&self, columns: &[(Column, usize)], condition: Sql) -> Sql {
        let values = columns.iter().map(|(column, position)| {
            sql!("{value} AS {column}", value = value_column(*position), column)
        });
        sql!(
            "SELECT {list} FROM {rows} s WHERE changed & ({mask})::bigint <> 0 AND {condition}",
            list = Sql::list([sql!("neighbor"), sql!("sign")].into_iter().chain(values)),
            rows = self.rows,
            mask = column_mask(columns.iter().map(|(_, position)| *position)),
            condition,
        )
    }

    /// The neighbors that change a column which the plan reads.
    pub fn neighbors_affecting(&self, plan: &Plan) -> Vec<NeighborId> {
        sql!(
            "SELECT DISTINCT neighbor FROM {rows} s WHERE changed & $1 <> 0 ORDER BY 1",
            rows = self.rows
        )
        .with(&[Param::BigInt(column_mask(plan.positions_read(self.table())))])
        .map(|row| NeighborId::in_row(row, 0))
    }

    /// A literal that about this share of a column's values do not exceed, unless far more do not.
    pub fn quantile(&self, position: usize, share: f64) -> Option<Sql> {
        // The old rows are a uniform sample of the table.
        let query = sql!(
            "WITH sample AS (SELECT {value} AS value FROM {rows} s
                             WHERE sign < 0 AND neighbor % $2 = 0)
             SELECT quote_literal(value)
             FROM (SELECT value, cume_dist() OVER (ORDER BY value) AS below FROM sample) ranked
             WHERE value IS NOT NULL
               AND below BETWEEN $1 AND greatest(3 * $1, 1.5 / (SELECT count(*) FROM sample))
             ORDER BY below LIMIT 1",
            value = value_column(position),
            rows = self.rows,
        );
        let stride = if self.row_count() > MOST_ROWS_SORTED_WHOLE { QUANTILE_STRIDE } else { 1 };
        query.with(&[Param::Double(share), Param::Int(stride)]).first(|row| row.deparsed(0))
    }

    /// Of the neighbors given, those that change this table.
    pub fn among(&self, neighbors: &[NeighborId]) -> Vec<NeighborId> {
        let query = sql!(
            "SELECT id FROM pricing.neighbor WHERE member = $1 AND id = ANY ((SELECT $2)::int[])
             ORDER BY id"
        );
        query
            .with(&[Param::Int(self.member.id), Param::Ints(&NeighborId::numbers(neighbors))])
            .map(|row| NeighborId::in_row(row, 0))
    }

    pub fn pairing(&self) -> Pairing {
        let table = self.table();
        let old: Vec<Column> = table.attributes.iter().map(|a| Column::new(a.ty)).collect();
        let live: Vec<Column> = old.iter().map(|column| column.twin()).collect();
        let equal_in = |positions: &[usize]| {
            Sql::all(positions.iter().map(|p| equal(old[*p], live[*p], false)))
        };
        let declared = row_key(table);
        let may_repeat_key = declared.is_empty();
        let key = self.census.key_unless(declared);
        let mut joinable = key.clone();
        if may_repeat_key {
            joinable = (0..old.len())
                .filter(|p| table.attributes[*p].not_null && old[*p].ty.has_unique_form())
                .collect();
        }
        let same_image = sql!("{old} = {live}", old = image(&old), live = image(&live));
        // With columns to join on, only their matches need to be printed.
        let same_image = if joinable.is_empty() {
            same_image
        } else {
            sql!("({same_image}) IS TRUE", same_image)
        };
        let item = |own: Sql, values: Vec<Sql>, from: Sql, columns: &[Column]| {
            let named = values
                .iter()
                .zip(columns)
                .map(|(value, column)| sql!("{value} AS {column}", value, column));
            subquery(&sql!(
                "SELECT {list} FROM {from}",
                list = Sql::list([own].into_iter().chain(named)),
                from
            ))
        };
        Pairing {
            old: item(
                sql!("neighbor, place"),
                (0..old.len()).map(value_column).collect(),
                sql!("{rows} s WHERE sign < 0", rows = self.rows),
                &old,
            ),
            live: item(
                sql!("tableoid AS partition, ctid AS tid"),
                table.attributes.iter().map(|a| a.sql()).collect(),
                table.rows(),
                &live,
            ),
            has_same_key: (!key.is_empty()).then(|| equal_in(&key)),
            may_repeat_key,
            is_same_row: Sql::all([equal_in(&joinable), same_image]),
            live_columns: live,
        }
    }
}
