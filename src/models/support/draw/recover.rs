//! Makes outlines of a table's neighbors, and finds their rows and values in a table again.

use roaring::RoaringBitmap;
use rustc_hash::FxHashMap;

use super::invent;
use crate::catalog::keys::row_key;
use crate::catalog::{Member, domain};
use crate::models::renaming::combined;
use crate::models::support::catalog::dormant::{Layout, NewValue, Outline, RowOutline};
use crate::models::support::catalog::neighbor::{NeighborId, Versions};
use crate::models::support::catalog::support_rows::{Neighbor, column_mask};
use crate::models::support::rebase::version_of;
use crate::pg::{
    Cell, Hasher, Likeness, Parser, Sql, Table, Value, attempt, check_interrupts, hash_in_any_type,
};

pub fn outline(
    member: &Member,
    layout: &Layout,
    stored: Vec<(NeighborId, Neighbor)>,
) -> Vec<Outline> {
    let declared: Vec<usize> =
        domain::load(member).into_iter().map(|(position, _)| position).collect();
    let outline = |(id, neighbor): (NeighborId, Neighbor)| {
        check_interrupts();
        let changed = neighbor.changed_columns();
        let row = |(old, new): (&Vec<Value>, &Vec<Value>)| {
            let assigned = changed.iter().filter(|p| member.table.attributes[**p].assignable);
            let new_value = |&position: &usize| NewValue {
                position,
                hash: hash_in_any_type(new[position].cell()),
                declared: declared
                    .contains(&position)
                    .then(|| new[position].cell().text())
                    .flatten(),
            };
            RowOutline {
                cells: old.iter().map(|value| hash_in_any_type(value.cell())).collect(),
                identity: identity(old, &layout.key),
                changes: assigned.map(new_value).collect(),
            }
        };
        Outline { id, rows: neighbor.old.iter().zip(&neighbor.new).map(row).collect() }
    };
    stored.into_iter().map(outline).collect()
}

/// It stays the same for as long as the row's priority in a sample does.
fn identity(row: &[Value], key: &[i32]) -> u64 {
    let cells: Vec<Cell> = match key {
        [] => {
            let filled = row.iter().rposition(|value| !value.cell().is_null());
            row[..filled.map_or(0, |last| last + 1)].iter().map(Value::cell).collect()
        }
        _ => key.iter().map(|position| row[*position as usize].cell()).collect(),
    };
    Hasher::seeded(0).hash(&cells, Likeness::Identical) as u64
}

/// A neighbor on the table's present rows.
pub struct Recovered {
    pub id: NeighborId,
    pub neighbor: Neighbor,
    pub versions: Versions,
    /// The places and positions of the cells that it changes.
    pub changes: Vec<(usize, usize)>,
    /// Those of them whose new values were not found.
    pub lost: Vec<(usize, usize)>,
}

impl Recovered {
    /// The columns that it is to change, and its number of rows.
    pub fn kind(&self) -> (i64, usize) {
        (column_mask(self.changes.iter().map(|(_, position)| *position)), self.neighbor.old.len())
    }

    pub fn without_new_values(self) -> Self {
        Self { lost: self.changes.clone(), ..self }
    }
}

pub struct Recovery {
    pub neighbors: Vec<Recovered>,
    pub void: RoaringBitmap,
    /// The layout's key by its present positions. It is empty if it has lost a column.
    pub key: Vec<i32>,
    /// The positions of the columns that the layout does not count.
    pub added: Vec<usize>,
    pub special_columns: Vec<i32>,
    pub keeps_priorities: bool,
}

/// What outlines ask for by hash, and what a table has of it.
struct Search {
    /// For each former column, its present position.
    positions: Vec<Option<usize>>,
    /// The former and present positions of the columns that remain, and of a key among them.
    shared: Vec<(usize, usize)>,
    key: Vec<(usize, usize)>,
    /// The present positions of the other columns.
    added: Vec<usize>,
    same_rows: FxHashMap<u64, Option<Vec<Value>>>,
    same_keys: FxHashMap<u64, Option<Vec<Value>>>,
    /// For each present column.
    values: Vec<FxHashMap<u64, Option<Value>>>,
}

impl Recovery {
    /// Reads the table once.
    pub fn of(member: &Member, layout: &Layout, outlines: &[Outline], seed: i64) -> Self {
        let mut search = Search::new(member, layout, outlines);
        let mut special_columns = search.scan(&member.table);
        search.read_declared(&member.table, outlines);
        search.invent(&member.table);
        for (position, values) in (0..).zip(&search.values) {
            let is_special = values.values().flatten().any(|v| v.cell().is_special_numeric());
            if is_special && !special_columns.contains(&position) {
                special_columns.push(position);
            }
        }
        let key: Option<Vec<i32>> =
            layout.key.iter().map(|p| Some(search.positions[*p as usize]? as i32)).collect();
        let mut recovery = Self {
            neighbors: Vec::new(),
            void: RoaringBitmap::new(),
            keeps_priorities: key.is_some(),
            key: key.unwrap_or_default(),
            added: search.added.clone(),
            special_columns,
        };
        for outline in outlines {
            check_interrupts();
            let Some(found) = search.recover(outline, seed) else {
                recovery.void.insert(outline.id.bit());
                continue;
            };
            recovery.keeps_priorities &= found.versions[0] != 0
                || identity(&found.neighbor.old[0], &recovery.key) == outline.rows[0].identity;
            recovery.neighbors.push(found);
        }
        recovery
    }
}

fn hash_before(columns: &[(usize, usize)], row: &RowOutline) -> u64 {
    combined(columns.iter().map(|(former, _)| row.cells[*former]))
}

impl Search {
    fn new(member: &Member, layout: &Layout, outlines: &[Outline]) -> Self {
        let width = member.table.attributes.len();
        let positions: Vec<Option<usize>> =
            layout.slots.iter().map(|slot| member.position_of(*slot)).collect();
        let shared: Vec<(usize, usize)> = positions
            .iter()
            .enumerate()
            .filter_map(|(former, now)| Some((former, (*now)?)))
            .collect();
        let present_key: Option<Vec<(usize, usize)>> = (row_key(&member.table).into_iter())
            .map(|position| shared.iter().copied().find(|(_, now)| *now == position))
            .collect();
        let former_key: Option<Vec<(usize, usize)>> =
            layout.key.iter().map(|p| Some((*p as usize, positions[*p as usize]?))).collect();
        let key = present_key.filter(|key| !key.is_empty()).or(former_key).unwrap_or_default();

        let rows = || outlines.iter().flat_map(|outline| &outline.rows);
        let wanted = |columns: &[(usize, usize)]| {
            rows()
                .filter(|_| !columns.is_empty())
                .map(|row| (hash_before(columns, row), None))
                .collect()
        };
        let mut values = vec![FxHashMap::default(); width];
        for change in rows().flat_map(|row| &row.changes) {
            if let Some(position) = positions[change.position] {
                values[position].insert(change.hash, None);
            }
        }
        let added = (0..width).filter(|position| !positions.contains(&Some(*position))).collect();
        let (same_rows, same_keys) = (wanted(&shared), wanted(&key));
        Self { same_rows, same_keys, positions, shared, key, added, values }
    }

    /// Returns the positions of the columns with a NaN or an infinity.
    fn scan(&mut self, table: &Table) -> Vec<i32> {
        let (mut hashes, mut is_special) = (Vec::new(), vec![false; table.attributes.len()]);
        let columns = Sql::list(table.attributes.iter().map(|attribute| attribute.sql()));
        sql!("SELECT {columns} FROM {table}", columns, table = table.rows()).statement().for_each(
            |row| {
                hashes.clear();
                for (position, cell) in row.cells(0..).iter().enumerate() {
                    hashes.push(hash_in_any_type(*cell));
                    is_special[position] |= cell.is_special_numeric();
                    if let Some(value @ None) = self.values[position].get_mut(&hashes[position]) {
                        *value = Some(cell.to_value());
                    }
                }
                for (columns, rows) in
                    [(&self.shared, &mut self.same_rows), (&self.key, &mut self.same_keys)]
                {
                    let hash = combined(columns.iter().map(|(_, position)| hashes[*position]));
                    if let Some(found @ None) = rows.get_mut(&hash) {
                        *found = Some(row.values(0..));
                    }
                }
            },
        );
        (0..).zip(is_special).filter(|(_, is_special)| *is_special).map(|(p, _)| p).collect()
    }

    fn read_declared(&mut self, table: &Table, outlines: &[Outline]) {
        for change in outlines.iter().flat_map(|outline| &outline.rows).flat_map(|row| &row.changes)
        {
            if let (Some(position), Some(text)) =
                (self.positions[change.position], &change.declared)
                && let Some(value @ None) = self.values[position].get_mut(&change.hash)
            {
                let ty = table.attributes[position].ty;
                *value = attempt(|| Parser::of(ty).parse(Some(text)).to_value()).ok();
            }
        }
    }

    /// Where most values are missing, they may have been invented, and can be again.
    fn invent(&mut self, table: &Table) {
        let all = || self.values.iter().flat_map(FxHashMap::values);
        if 2 * all().flatten().count() >= all().count() {
            return;
        }
        let mut invented = vec![Vec::new(); self.values.len()];
        invent::widen_domains(table, &mut invented);
        for (values, invented) in self.values.iter_mut().zip(invented) {
            for candidate in invented {
                if let Some(value @ None) = values.get_mut(&hash_in_any_type(candidate.cell())) {
                    *value = Some(candidate);
                }
            }
        }
    }

    /// None if it is void.
    fn recover(&self, outline: &Outline, seed: i64) -> Option<Recovered> {
        let (mut old, mut versions) = (Vec::new(), Vec::new());
        for row in &outline.rows {
            let same = self.same_rows.get(&hash_before(&self.shared, row))?.as_ref();
            let found =
                same.or_else(|| self.same_keys.get(&hash_before(&self.key, row))?.as_ref())?;
            versions.push(if same.is_some() { 0 } else { version_of(found, &self.added, seed) });
            old.push(found.clone());
        }
        let versions = [versions[0], versions[versions.len() - 1]];
        let (mut new, mut changes, mut lost) = (old.clone(), Vec::new(), Vec::new());
        for (place, row) in outline.rows.iter().enumerate() {
            for change in &row.changes {
                let Some(position) = self.positions[change.position] else { continue };
                changes.push((place, position));
                let value = match old.len() == 2 && versions != [0, 0] {
                    true => Some(&old[1 - place][position]),
                    false => self.values[position][&change.hash].as_ref(),
                };
                match value {
                    Some(value) => new[place][position] = value.clone(),
                    None => lost.push((place, position)),
                }
            }
        }
        let neighbor = Neighbor { old, new, changed: 0 };
        (!changes.is_empty()).then_some(Recovered {
            id: outline.id,
            neighbor,
            versions,
            changes,
            lost,
        })
    }
}
