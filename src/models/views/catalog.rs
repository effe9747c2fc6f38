//! The price points of view pricing.

use sha1::{Digest as _, Sha1};

use crate::catalog::{Amount, Member, write, write_returning};
use crate::pg::{Param, Sql, Stage, Type, Value};

/// Which values of its attributes a price point is on.
#[derive(Clone, Copy, PartialEq)]
pub enum Selection {
    /// A view for each that has no price of its own.
    Each,
    /// One for each attribute.
    Value,
    /// From the first up to, but without, the second. NULL is an open end.
    Range,
    Group,
}

const SELECTIONS: [(&str, Selection); 4] = [
    ("each", Selection::Each),
    ("value", Selection::Value),
    ("range", Selection::Range),
    ("group", Selection::Group),
];

pub struct ViewPrice {
    pub selection: Selection,
    /// As portable text.
    pub values: Vec<Option<String>>,
    /// Of the selection and the values.
    pub digest: u128,
    pub price: Amount,
    pub update_price: Amount,
}

impl ViewPrice {
    pub fn new(
        selection: Selection,
        values: Vec<Option<String>>,
        price: Amount,
        update_price: Amount,
    ) -> Self {
        let digest = Sha1::new()
            .chain_update([selection as u8])
            .chain_update(Sql::array_literal(&values))
            .finalize();
        let digest =
            u128::from_be_bytes(digest[..16].try_into().expect("a digest has twenty bytes"));
        Self { selection, values, digest, price, update_price }
    }
}

/// The price points on one set of attributes.
pub struct PriceList {
    pub attributes: Vec<i32>,
    /// The attributes' positions, ascending.
    pub positions: Vec<usize>,
    pub points: Vec<ViewPrice>,
}

impl PriceList {
    pub fn uniform(&self) -> Option<&ViewPrice> {
        self.points.first().filter(|point| point.selection == Selection::Each)
    }
}

pub fn load(member: &Member) -> Vec<PriceList> {
    let query = sql!(
        r#"SELECT attributes, selection, "values", price, update_price FROM pricing.view_price WHERE member = $1"#
    );
    let (known, mut lists) = (crate::catalog::attribute::list(member), Vec::<PriceList>::new());
    query.with(&[Param::Int(member.id)]).for_each(|row| {
        let (attributes, selection) = (row.ints(0), row.text(1));
        let index =
            lists.iter().position(|list| list.attributes == attributes).unwrap_or_else(|| {
                let positions = attributes
                    .iter()
                    .filter_map(|id| known.iter().find(|(own, _)| own == id))
                    .map(|(_, p)| *p)
                    .collect();
                lists.push(PriceList { attributes, positions, points: Vec::new() });
                lists.len() - 1
            });
        let (_, selection) = SELECTIONS
            .into_iter()
            .find(|(name, _)| *name == selection)
            .expect("the catalog checks it");
        lists[index].points.push(ViewPrice::new(
            selection,
            row.texts(2),
            Amount::in_row(row, 3),
            Amount::in_row(row, 4),
        ));
    });
    // A column may have been dropped since the snapshot was taken.
    lists.retain(|list| list.positions.len() == list.attributes.len());
    lists.sort_by(|a, b| a.positions.cmp(&b.positions));
    for list in &mut lists {
        list.points.sort_unstable_by_key(|point| (point.selection as u8, point.digest));
    }
    lists
}

/// Replaces the points that have the same selection and values.
pub fn save(member: &Member, attributes: &[i32], points: &[ViewPrice]) {
    let mut stage = Stage::new([Type::TEXT; 5]);
    for ViewPrice { selection, values, digest, price, update_price } in points {
        let name = SELECTIONS[*selection as usize].0.to_owned();
        let texts = [
            format!("{digest:032x}"),
            name,
            Sql::array_literal(values),
            price.to_string(),
            update_price.to_string(),
        ];
        stage.push(texts.map(|text| Value::text(&text)).iter().map(Value::cell));
    }
    let upsert = sql!(
        "INSERT INTO pricing.view_price SELECT $1, $2, f1::uuid, f2, f3::text[], f4::numeric, f5::numeric FROM {stage}
         ON CONFLICT (member, attributes, digest) DO UPDATE SET price = excluded.price, update_price = excluded.update_price",
        stage = stage.name()
    );
    write(&upsert, &[Param::Int(member.id), Param::Ints(attributes)]);
}

/// Says whether there were any.
pub fn remove(member: &Member, attributes: &[i32]) -> bool {
    let delete = sql!(
        "WITH removed AS (DELETE FROM pricing.view_price WHERE member = $1 AND attributes = $2 RETURNING 1)
         SELECT EXISTS (TABLE removed)"
    );
    write_returning(&delete, &[Param::Int(member.id), Param::Ints(attributes)], |row| row.bool(0))
        [0]
}

/// The positions of the attributes that have a price.
pub fn priced_positions(member: &Member) -> Vec<usize> {
    let query = sql!(
        "SELECT a.position FROM pricing.attribute a WHERE member = $1
         AND EXISTS (SELECT FROM pricing.view_price v WHERE v.member = $1 AND a.id = ANY (attributes))"
    );
    query.with(&[Param::Int(member.id)]).map(|row| row.int(0) as usize)
}
