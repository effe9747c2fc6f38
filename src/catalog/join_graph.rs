//! The join graph: each dataset's terms, a sample of each table, and the edges between them.

use std::rc::Rc;

use itertools::Itertools;
use rustc_hash::FxHashMap;

use super::watch::Mark;
use super::{Amount, Dataset, Member, attribute, keys, write, write_returning};
use crate::pg::code::Code;
use crate::pg::{Oid, Param, Role, Row, Sql, Table};

/// What a seller has agreed to.
#[derive(Clone, Copy)]
pub struct Terms {
    pub rate: f64,
    pub seed: i64,
    pub min_rows: i32,
    pub max_join_rows: i32,
    pub max_rate: f64,
    pub fee: Amount,
    pub outside_joins: bool,
}

impl Default for Terms {
    fn default() -> Self {
        Self {
            rate: 0.01,
            seed: 0,
            min_rows: 50_000,
            max_join_rows: 20_000,
            max_rate: 1.0,
            fee: Amount::ZERO,
            outside_joins: true,
        }
    }
}

impl Terms {
    pub fn load(dataset: &Dataset) -> Option<Self> {
        let query = sql!(
            "SELECT rate, seed, min_rows, max_join_rows, max_rate, fee, outside_joins FROM pricing.graph_terms WHERE dataset = $1"
        );
        query.with(&[Param::Int(dataset.id)]).first(|row| Self {
            rate: row.double(0),
            seed: row.bigint(1),
            min_rows: row.int(2),
            max_join_rows: row.int(3),
            max_rate: row.double(4),
            fee: Amount::in_row(row, 5),
            outside_joins: row.bool(6),
        })
    }

    pub fn save(&self, dataset: &Dataset) {
        write(
            &sql!("DELETE FROM pricing.graph_terms WHERE dataset = $1"),
            &[Param::Int(dataset.id)],
        );
        write(
            &sql!(
                "INSERT INTO pricing.graph_terms VALUES ($1, $2, $3, $4, $5, $6, $7::numeric, $8, statement_timestamp())"
            ),
            &[
                Param::Int(dataset.id),
                Param::Double(self.rate),
                Param::BigInt(self.seed),
                Param::Int(self.min_rows),
                Param::Int(self.max_join_rows),
                Param::Double(self.max_rate),
                Param::Text(&self.fee.to_string()),
                Param::Bool(self.outside_joins),
            ],
        );
    }
}

/// The datasets in the graph, by ascending id: all, or those that a role sells or may buy from.
pub fn datasets(open_to: Option<Role>) -> Vec<(Dataset, Terms)> {
    let query = sql!(
        "SELECT dataset FROM pricing.graph_terms g WHERE $1
             OR dataset IN ({open})
             OR EXISTS (SELECT FROM pricing.member m JOIN pg_class c ON c.oid = m.relation
                        WHERE m.dataset = g.dataset AND pg_has_role($2, relowner, 'USAGE'))
         ORDER BY dataset",
        open = super::offer::open_to(sql!("$2"))
    );
    let ids = query
        .with(&[
            Param::Bool(open_to.is_none()),
            Param::Oid(open_to.unwrap_or_else(Role::current).oid()),
        ])
        .map(|row| row.int(0));
    let load = |id: i32| {
        let dataset = Dataset::with_id(id).filter(|dataset| !dataset.members.is_empty())?;
        Terms::load(&dataset).map(|terms| (dataset, terms))
    };
    ids.into_iter().filter_map(load).collect()
}

/// The tables of all datasets, and those of one first.
pub fn tables_on_sale(first: &Dataset) -> Vec<Rc<Table>> {
    let query = sql!(
        "SELECT relation::oid FROM pricing.member WHERE relation IS NOT NULL ORDER BY dataset <> $1, id"
    );
    query
        .with(&[Param::Int(first.id)])
        .map(|row| row.oid(0))
        .into_iter()
        .filter_map(Table::open)
        .map(Rc::new)
        .collect()
}

pub fn remove(dataset: &Dataset) {
    clear_edges(dataset);
    dataset.members.iter().for_each(delete_sample);
    write(&sql!("DELETE FROM pricing.graph_terms WHERE dataset = $1"), &[Param::Int(dataset.id)]);
}

pub fn has_sample(member: &Member) -> bool {
    sql!("SELECT FROM pricing.sample WHERE member = $1").with(&[Param::Int(member.id)]).has_rows()
}

/// Which rows a sample has.
pub struct Layout {
    pub rate: f64,
    pub table_rows: i64,
    pub rows: usize,
    /// So many of the first were drawn one by one.
    pub drawn: usize,
    /// The keys that it has a stratum for, each with its columns ascending.
    pub strata: Vec<Vec<usize>>,
}

/// A column of a sample.
#[derive(Clone, Default)]
pub struct Values {
    pub codes: Vec<Code>,
    /// Empty unless they are needed. NULL is NaN.
    pub numbers: Vec<f64>,
}

fn delete_sample(member: &Member) {
    let delete = sql!(
        "WITH sample AS (DELETE FROM pricing.sample WHERE member = $1)
         DELETE FROM pricing.sample_column WHERE attribute IN (SELECT id FROM pricing.attribute WHERE member = $1)"
    );
    write(&delete, &[Param::Int(member.id)]);
}

fn enroll(member: &Member, columns: &[usize]) -> Vec<i32> {
    columns.iter().map(|column| attribute::enroll(member, *column)).collect()
}

pub fn save_sample(
    member: &Member,
    layout: &Layout,
    mark: &Mark,
    columns: &FxHashMap<usize, Values>,
) {
    delete_sample(member);
    for (column, Values { codes, numbers }) in columns.iter().sorted_by_key(|(column, _)| **column)
    {
        let codes = codes.iter().flat_map(|code| code.to_le_bytes()).collect_vec();
        let numbers = numbers.iter().flat_map(|number| number.to_le_bytes()).collect_vec();
        write(
            &sql!("INSERT INTO pricing.sample_column VALUES ($1, $2, $3)"),
            &[
                Param::Int(attribute::enroll(member, *column)),
                Param::Bytes(&codes),
                Param::Bytes(&numbers),
            ],
        );
    }
    let strata =
        serde_json::json!(layout.strata.iter().map(|key| enroll(member, key)).collect_vec());
    write(
        &sql!("INSERT INTO pricing.sample VALUES ($1, $2, $3, $4, $5, $6::jsonb, $7, $8, $9)"),
        &[
            Param::Int(member.id),
            Param::Double(layout.rate),
            Param::BigInt(layout.table_rows),
            Param::Int(layout.rows as i32),
            Param::Int(layout.drawn as i32),
            Param::Text(&strata.to_string()),
            Param::BigInt(mark.generation),
            Param::optional(mark.signature.as_deref()),
            Param::Bool(mark.has_writers),
        ],
    );
}

/// A stratum is left out if its key has lost a column.
pub fn load_layout(member: &Member) -> Option<Layout> {
    let positions: FxHashMap<i32, usize> = attribute::list(member).into_iter().collect();
    let query = sql!(
        "SELECT rate, table_rows, sampled_rows, drawn_rows, strata FROM pricing.sample WHERE member = $1"
    );
    query.with(&[Param::Int(member.id)]).first(|row| {
        let keys: Vec<Vec<i32>> = serde_json::from_str(&row.text(4)).unwrap_or_default();
        Layout {
            rate: row.double(0),
            table_rows: row.bigint(1),
            rows: row.int(2) as usize,
            drawn: row.int(3) as usize,
            strata: keys
                .iter()
                .filter_map(|key| key.iter().map(|id| positions.get(id).copied()).collect())
                .collect(),
        }
    })
}

pub fn sampled_columns(member: &Member) -> Vec<usize> {
    let query = sql!(
        "SELECT a.position FROM pricing.attribute a JOIN pricing.sample_column ON attribute = id WHERE member = $1"
    );
    query.with(&[Param::Int(member.id)]).map(|row| row.int(0) as usize)
}

/// With only the strata of these columns.
/// None if one of them was not sampled, or not as a quantity.
pub fn load_sample(
    member: &Member,
    columns: &[usize],
    quantities: &[usize],
) -> Option<(Layout, FxHashMap<usize, Values>)> {
    let mut layout = load_layout(member)?;
    layout.strata.retain(|key| key.iter().all(|column| columns.contains(column)));
    let query = sql!(
        "SELECT codes, CASE WHEN $3 THEN numbers ELSE '' END FROM pricing.sample_column
         WHERE attribute = (SELECT id FROM pricing.attribute a WHERE member = $1 AND a.position = $2)"
    );
    let load = |column: &usize| {
        let is_quantity = quantities.contains(column);
        let values = query
            .with(&[Param::Int(member.id), Param::Int(*column as i32), Param::Bool(is_quantity)])
            .first(|row| Values {
                codes: row
                    .bytes(0)
                    .as_chunks()
                    .0
                    .iter()
                    .copied()
                    .map(Code::from_le_bytes)
                    .collect(),
                numbers: row
                    .bytes(1)
                    .as_chunks()
                    .0
                    .iter()
                    .copied()
                    .map(f64::from_le_bytes)
                    .collect(),
            })?;
        (!is_quantity || values.numbers.len() == layout.rows).then_some((*column, values))
    };
    let columns = columns.iter().map(load).collect::<Option<_>>()?;
    Some((layout, columns))
}

#[derive(Clone, Copy, PartialEq)]
pub enum Origin {
    Declared,
    ForeignKey,
    Name,
}

impl Origin {
    const NAMES: [&str; 3] = ["declared", "foreign key", "name"];
}

/// Columns of one table that may be joined with columns of another, by their positions.
#[derive(Clone)]
pub struct Link {
    pub tables: [Oid; 2],
    pub columns: [Vec<usize>; 2],
    pub origin: Origin,
}

impl Link {
    pub fn reversed(mut self) -> Self {
        self.tables.reverse();
        self.columns.reverse();
        self
    }

    /// The same for two links that ask for the same.
    pub fn pairs(&self) -> Vec<(usize, usize)> {
        self.columns[0].iter().copied().zip(self.columns[1].iter().copied()).sorted().collect()
    }

    fn from_row(row: Row, origin: Origin) -> Self {
        let columns = [1, 3]
            .map(|column| row.ints(column).into_iter().map(|position| position as usize).collect());
        Self { tables: [row.oid(0), row.oid(2)], columns, origin }
    }
}

/// The links in a table `j` of joins, with what follows them in the select list.
/// Those that lost a column are left out.
fn links_in(table: Sql, rest: Sql) -> Sql {
    let positions = |ids: Sql| {
        sql!(
            "ARRAY(SELECT a.position FROM unnest(j.{ids}) WITH ORDINALITY AS listed (id, place)
                   JOIN pricing.attribute a USING (id) ORDER BY place)",
            ids
        )
    };
    sql!(
        "SELECT m.relation::oid, p.own, o.relation::oid, p.other{rest}
         FROM {table} j JOIN pricing.member m ON m.id = j.member JOIN pricing.member o ON o.id = j.other,
              LATERAL (SELECT {own}, {other}) AS p (own, other)
         WHERE m.relation IS NOT NULL AND o.relation IS NOT NULL
           AND cardinality(p.own) + cardinality(p.other) = 2 * cardinality(j.attributes)",
        table,
        rest,
        own = positions(sql!("attributes")),
        other = positions(sql!("other_attributes")),
    )
}

/// The links that sellers have declared, then those of foreign keys to tables on sale.
pub fn stated_links() -> Vec<Link> {
    let declared = sql!(
        "{links} ORDER BY m.id, o.id, 2, 4",
        links = links_in(sql!("pricing.declared_join"), Sql::default())
    );
    let foreign = sql!(
        "SELECT conrelid, {own}, confrelid, {other} FROM pg_constraint JOIN pricing.member ON relation = confrelid
         WHERE contype = 'f' AND conparentid = 0 ORDER BY id, 2, 4",
        own = keys::positions_of(&sql!("conrelid"), &sql!("conkey")),
        other = keys::positions_of(&sql!("confrelid"), &sql!("confkey")),
    );
    let declared = declared.statement().map(|row| Link::from_row(row, Origin::Declared));
    [declared, foreign.statement().map(|row| Link::from_row(row, Origin::ForeignKey))].concat()
}

/// Says whether that changed anything.
pub fn set_declared(members: [&Member; 2], columns: &[Vec<usize>; 2], is_declared: bool) -> bool {
    let change = match is_declared {
        true => sql!(
            "INSERT INTO pricing.declared_join VALUES ($1, $2, $3, $4) ON CONFLICT DO NOTHING RETURNING 1"
        ),
        false => {
            sql!("DELETE FROM pricing.declared_join j WHERE (j.*) = ($1, $2, $3, $4) RETURNING 1")
        }
    };
    let ids = [0, 1].map(|side| enroll(members[side], &columns[side]));
    let params = [
        Param::Int(members[0].id),
        Param::Ints(&ids[0]),
        Param::Int(members[1].id),
        Param::Ints(&ids[1]),
    ];
    !write_returning(&change, &params, |_| ()).is_empty()
}

/// The edges with an end at one of some members, each with its join informativeness.
pub fn edges(members: &[i32]) -> Vec<(Link, f64)> {
    let query = sql!(
        "{links} AND (m.id = ANY ($1) OR o.id = ANY ($1)) ORDER BY m.id, o.id, 5, 2, 4",
        links = links_in(sql!("pricing.join_edge"), sql!(", j.origin, j.informativeness"))
    );
    query.with(&[Param::Ints(members)]).map(|row| {
        let origin = Origin::NAMES
            .iter()
            .position(|name| *name == row.text(4))
            .expect("the catalog checks it");
        (
            Link::from_row(row, [Origin::Declared, Origin::ForeignKey, Origin::Name][origin]),
            row.double(5),
        )
    })
}

pub fn clear_edges(dataset: &Dataset) {
    let members = dataset.members.iter().map(|member| member.id).collect_vec();
    write(
        &sql!("DELETE FROM pricing.join_edge WHERE member = ANY ($1) OR other = ANY ($1)"),
        &[Param::Ints(&members)],
    );
}

pub fn save_edge(members: [&Member; 2], link: &Link, informativeness: f64) {
    let ids = [0, 1].map(|side| enroll(members[side], &link.columns[side]));
    write(
        &sql!(
            "INSERT INTO pricing.join_edge VALUES ($1, $2, $3, $4, $5, $6) ON CONFLICT DO NOTHING"
        ),
        &[
            Param::Int(members[0].id),
            Param::Ints(&ids[0]),
            Param::Int(members[1].id),
            Param::Ints(&ids[1]),
            Param::Text(Origin::NAMES[link.origin as usize]),
            Param::Double(informativeness),
        ],
    );
}
