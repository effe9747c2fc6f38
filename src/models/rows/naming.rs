//! What histories know a row by, under the two models that price rows.

use super::catalog::{row_change, row_terms};
use super::lineage::{RowId, SourceTable, WantedDetails};
use super::{RowVersion, counts_changes};
use crate::catalog::alias::Name;
use crate::catalog::{Dataset, Member};
use crate::models::renaming::Naming;
use crate::pg::{Cell, Sql, mix};

/// A version has the table's generation above this many bits, and the row's count of changes below.
const COUNT_BITS: u32 = 40;

/// The name of a row under tuple pricing. A version never comes back: its counts only grow.
/// Where triggers can miss a change, the digest of the row's `contents` is part of it.
pub fn counted_name(id: RowId, generation: i64, count: i64, contents: Option<u64>) -> Name {
    let counted = ((generation as u64) << COUNT_BITS) + count as u64;
    match contents {
        Some(contents) => RowVersion::name_of_contents(mix(counted) ^ contents),
        None => Name { id, version: counted },
    }
}

struct RowNaming {
    source: SourceTable,
    is_counted: bool,
}

/// As the last refresh left it. There is none while the table lacks that key.
pub fn namings(dataset: &Dataset, member: &Member) -> Vec<Box<dyn Naming>> {
    let Some(terms) = row_terms::load(member) else { return Vec::new() };
    let Some(key) = terms.key.clone().filter(|key| !key.is_empty()) else { return Vec::new() };
    let is_counted = counts_changes(&dataset.history);
    let contents = !is_counted || !terms.census.is_watched;
    let wanted = WantedDetails { contents, ..WantedDetails::default() };
    let source =
        SourceTable { dataset: 0, member: member.clone(), terms, key, wanted, cells: Vec::new() };
    vec![Box::new(RowNaming { source, is_counted })]
}

impl Naming for RowNaming {
    fn columns(&self) -> Vec<usize> {
        (0..self.source.member.table.attributes.len()).collect()
    }

    fn query(&self) -> Sql {
        self.source.identifying_query()
    }

    fn read(&self, cells: &[Cell]) -> Name {
        self.source.identify(cells)
    }

    fn complete(&self, read: &[Name]) -> Vec<Name> {
        if !self.is_counted {
            return read.iter().map(|row| RowVersion::name_of_contents(row.version)).collect();
        }
        let member = &self.source.member;
        let generation = row_terms::load(member).map_or(0, |terms| terms.generation);
        let counts = row_change::counts_among(member, read.iter().map(|row| row.id));
        let name = |row: &Name| {
            let contents = self.source.wanted.contents.then_some(row.version);
            counted_name(row.id, generation, counts.get(&row.id).copied().unwrap_or(0), contents)
        };
        read.iter().map(name).collect()
    }

    fn retire(&self, ids: Option<&[i64]>) {
        match ids {
            _ if self.source.wanted.contents => {}
            Some(ids) => row_change::count(&self.source.member, ids),
            None => row_terms::renew_rows(&self.source.member),
        }
    }
}
