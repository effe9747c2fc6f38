//! A table whose rows are traced, and what is read of each.

use super::calls::call;
use super::identity::{RowId, row_id};
use crate::catalog::alias::Name;
use crate::catalog::{Amount, Dataset, Member, keys};
use crate::models::rows::catalog::row_terms::{self, RowTerms};
use crate::pg::{Cell, Error, Hasher, Lack, Result, Role, SqlState, Type, hash_in_any_type};
use crate::query::{Column, Expr, LoweredQuery};

/// The columns past these are passed as one row value. A function takes 100 arguments, and a key
/// up to 32 of them.
const MOST_LOOSE_COLUMNS: usize = 50;

/// What is wanted of a row, beyond its id and its price.
#[derive(Clone, Copy, Default)]
pub struct WantedDetails {
    pub label: bool,
    pub owner: bool,
    pub z_order: bool,
    pub contents: bool,
}

#[derive(Clone)]
pub struct SourceTable {
    /// The place of its dataset among those being priced.
    pub dataset: usize,
    pub member: Member,
    pub terms: RowTerms,
    pub key: Vec<usize>,
    pub wanted: WantedDetails,
    /// The positions of the columns whose cells each get a digest.
    pub cells: Vec<usize>,
}

/// The arguments that [`SourceTable::arguments`] made.
pub(super) struct RowArguments<'a> {
    pub price: Cell<'a>,
    pub key: &'a [Cell<'a>],
    pub owner: Option<Cell<'a>>,
    pub point: &'a [Cell<'a>],
    pub contents: &'a [Cell<'a>],
}

/// The columns that tell the table's rows apart now.
pub fn present_key(member: &Member, terms: &RowTerms) -> Result<Vec<usize>> {
    let key = terms
        .key
        .clone()
        .filter(|_| terms.is_key_declared)
        .unwrap_or_else(|| keys::row_key(&member.table));
    if key.is_empty() {
        return Err(SqlState::WrongState
            .error(format!("{} has no primary key, and so its rows cannot be priced", member.table))
            .for_lack_of(Lack::Key)
            .hint(format!(
                "Add one with ALTER TABLE {} ADD PRIMARY KEY (...), or name the columns \
                 that tell its rows apart with pricing.set_row_key.",
                member.table
            )));
    }
    Ok(key)
}

/// None for what is no price: NULL, or a number that is negative, too large or not finite.
pub fn row_price(value: Cell) -> Option<Amount> {
    value
        .as_trillionths()
        .map(Amount::from_trillionths)
        .filter(|price| (Amount::ZERO..Amount::LIMIT).contains(price))
}

impl SourceTable {
    /// As many as an index can have.
    pub const MOST_KEY_COLUMNS: usize = 32;

    /// The tables that a bundle reads, in the order of their datasets.
    pub fn list(datasets: &[Dataset], bundle: &[LoweredQuery]) -> Result<Vec<Self>> {
        let is_read = |member: &&Member| {
            bundle.iter().any(|lowered| lowered.plan.tables.contains(&member.table.oid))
        };
        let mut sources = Vec::new();
        for (place, dataset) in datasets.iter().enumerate() {
            for member in dataset.members.iter().filter(is_read) {
                let outdated = || {
                    SqlState::WrongState
                        .error(format!("the key of {} has changed", member.table))
                        .for_lack_of(Lack::Refresh)
                        .hint(format!(
                            "The seller must call pricing.refresh_dataset for dataset \"{}\".",
                            dataset.name
                        ))
                };
                let terms = row_terms::load(member).unwrap_or_default();
                let key = present_key(member, &terms)?;
                if terms.key.as_ref() != Some(&key) {
                    return Err(outdated());
                }
                sources.push(Self {
                    dataset: place,
                    member: member.clone(),
                    terms,
                    key,
                    wanted: WantedDetails::default(),
                    cells: Vec::new(),
                });
            }
        }
        Ok(sources)
    }

    /// A table whose rows have no price, traced for some of their cells.
    /// If it has no key, a row is known by all its values.
    pub fn of_cells(dataset: usize, member: &Member, cells: Vec<usize>) -> Self {
        let key = keys::row_key(&member.table);
        let terms = RowTerms {
            salt: member.id.into(),
            price: sql!("0::numeric"),
            price_columns: Some(Vec::new()),
            ..RowTerms::default()
        };
        let wanted = WantedDetails { contents: key.is_empty(), ..WantedDetails::default() };
        Self { dataset, member: member.clone(), terms, key, wanted, cells }
    }

    /// Whether a row's id is the value of its key.
    pub fn has_integer_key(&self) -> bool {
        matches!(self.key[..], [only] if self.member.table.attributes[only].ty.is_integer())
    }

    /// The price of a row, given a column for each of the table's.
    pub fn price(&self, columns: &[Column]) -> Result<Expr> {
        let read = self.terms.price_columns.as_ref().ok_or_else(|| {
            SqlState::WrongState
                .error(format!(
                    "the row price of {} reads a column that was dropped",
                    self.member.table
                ))
                .for_lack_of(Lack::Prices)
                .hint("The seller must call pricing.set_row_price again.")
        })?;
        Ok(Expr::call(
            Type::NUMERIC,
            self.terms.price.clone(),
            read.iter().map(|position| columns[*position].into()),
        ))
    }

    /// Only the seller is told which row it is.
    pub fn invalid_price(&self, label: &str, price: Option<&str>, caller: Role) -> Error {
        let message = match caller.acts_for(self.member.table.owner) {
            true => format!("row {label} has the invalid price {}", price.unwrap_or("NULL")),
            false => {
                format!(
                    "a row of {} has an invalid price, which its seller must correct",
                    self.member.table
                )
            }
        };
        SqlState::InvalidArgument
            .error(message)
            .detail("A row's price is at least 0 and below 10^15.")
    }

    pub(super) fn repeated_key(&self) -> Error {
        SqlState::WrongState
            .error(format!(
                "several rows of {} have the same values in its declared key",
                self.member.table
            ))
            .hint("Its seller can find them with pricing.refresh_dataset.")
    }

    fn owner(&self) -> Option<usize> {
        self.terms.owner.filter(|_| self.wanted.owner)
    }

    fn dimensions(&self) -> &[usize] {
        if self.wanted.z_order { &self.terms.dimensions } else { &[] }
    }

    /// What the recorder gets to see of a row.
    pub(super) fn arguments(&self, columns: &[Column]) -> Result<Vec<Expr>> {
        let positions =
            self.key.iter().copied().chain(self.owner()).chain(self.dimensions().iter().copied());
        let mut arguments: Vec<Expr> = [self.price(columns)?]
            .into_iter()
            .chain(positions.map(|position| columns[position].into()))
            .collect();
        let contents: Vec<Column> = match self.passes_all_columns() {
            true => columns.to_vec(),
            false => self.cells.iter().map(|position| columns[*position]).collect(),
        };
        let (loose, rest) = contents.split_at(contents.len().min(MOST_LOOSE_COLUMNS));
        arguments.extend(loose.iter().copied().map(Expr::from));
        if !rest.is_empty() {
            let fields = rest.iter().copied().map(Expr::from).collect();
            arguments.push(call(Type::RECORD, sql!("ROW"), fields));
        }
        Ok(arguments)
    }

    fn passes_all_columns(&self) -> bool {
        self.wanted.contents || self.terms.is_key_declared
    }

    pub(super) fn id_of(&self, row: &RowArguments) -> RowId {
        let id = match row.key {
            [] => self.digest_contents(row.contents) as RowId,
            key => row_id(self.terms.salt, key),
        };
        // Cells are owned under the id that their row had before its table changed.
        if self.cells.is_empty() {
            id
        } else {
            self.member.aliases.resolve(Name { id, version: 0 }).id
        }
    }

    /// Without the last NULLs, so that adding an empty column changes no row.
    pub(super) fn digest_contents(&self, contents: &[Cell]) -> u64 {
        let filled = contents.iter().rposition(|cell| !cell.is_null()).map_or(0, |last| last + 1);
        Hasher::seeded(self.terms.salt as u64).hash_portably(&contents[..filled]) as u64
    }

    /// Appends a digest for each of a row's [`Self::cells`].
    pub(super) fn digest_cells(&self, id: RowId, contents: &[Cell], digests: &mut Vec<u32>) {
        let rest = contents.get(MOST_LOOSE_COLUMNS).map_or(Vec::new(), |row| row.fields());
        let hasher = Hasher::seeded(self.terms.salt as u64);
        for (index, position) in self.cells.iter().enumerate() {
            let index = if self.passes_all_columns() { *position } else { index };
            let cell =
                index.checked_sub(MOST_LOOSE_COLUMNS).map_or_else(|| contents[index], |i| rest[i]);
            let (slot, mut value) = (self.member.slot(*position), hash_in_any_type(cell));
            if cell.has_users_type() {
                value = self.member.aliases.resolve_value(slot, value);
            }
            let place = (id as u128) << 64 | slot as u128;
            digests.push(hasher.salted(place).salted(value.into()).finish() as u32);
        }
    }

    pub(super) fn split_arguments<'a>(
        &self,
        arguments: &'a [Cell<'a>],
    ) -> Option<RowArguments<'a>> {
        let (price, rest) = arguments.split_first()?;
        let (key, rest) = rest.split_at_checked(self.key.len())?;
        let (owner, rest) = rest.split_at_checked(self.owner().iter().len())?;
        let (point, contents) = rest.split_at_checked(self.dimensions().len())?;
        Some(RowArguments { price: *price, key, owner: owner.first().copied(), point, contents })
    }
}
