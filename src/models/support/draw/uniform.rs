//! Whole random databases (the paper's UNIFORM): every row keeps its keys, and
//! takes each other value at random from its column's domain.

use rand::seq::IndexedRandom;

use super::progress::Progress;
use super::table::TableDraw;
use super::writer::SupportWriter;
use crate::catalog::keys::indexed_columns;
use crate::catalog::{Dataset, Member};
use crate::models::support::catalog::settings::Census;
use crate::models::support::catalog::support_rows::{self, Neighbor};
use crate::models::support::rebase::{as_seller, checksum};
use crate::pg::{Result, SqlState, Value, check_interrupts};

/// Bounds the support size times the dataset's rows, all of which are stored.
const MOST_ROWS: usize = 10_000_000;
/// Rows whose constraints are checked in one go: enough to make up for the statements.
const ROWS_PER_BATCH: usize = 20_000;
/// A row that the constraints reject this often keeps its values.
const TRIES: usize = 20;

/// Fills an empty support set, and says whether some table could be changed.
pub fn fill(dataset: &Dataset, writer: &mut SupportWriter) -> Result<bool> {
    let size = writer.settings.size;
    let most = MOST_ROWS / size;
    let count = |member: &Member| {
        let query = sql!(
            "SELECT count(*) FROM (SELECT FROM {table} LIMIT {limit}) t",
            table = member.table.rows(),
            limit = most + 1
        );
        as_seller(member, || query.statement().only(|row| row.bigint(0) as usize))
    };
    let counts: Vec<usize> = dataset.members.iter().map(count).collect();
    if counts.iter().sum::<usize>() > most {
        return Err(SqlState::LimitExceeded
            .error(format!("dataset \"{}\" is too large for uniform sampling", dataset.name))
            .detail(format!("Its rows times support_size may be at most {MOST_ROWS}."))
            .hint("Use a smaller support_size, or sampling => 'neighbors'."));
    }
    let ids = writer.enter(&dataset.members[0], &vec![!0; size], false);
    let mut is_different = false;
    for (member, rows) in dataset.members.iter().zip(counts) {
        let mut draw = writer.start(member, rows.max(64))?;
        let fixed = indexed_columns(&member.table);
        let columns: Vec<usize> = draw
            .variable_columns()
            .into_iter()
            .filter(|position| !fixed.contains(position))
            .collect();
        // One table that always differs makes every database differ.
        let mut must_differ = !is_different;
        let (mut remaining, mut progress) = (&ids[..], Progress::new());
        let drawn = |count: usize| format!("drew {count} of {size} versions of {}", member.table);
        while !remaining.is_empty() {
            let batch = (ROWS_PER_BATCH / rows.max(1)).clamp(1, remaining.len().max(64));
            let tables = as_seller(member, || random_tables(&mut draw, &columns, batch));
            let mut kept: Vec<Neighbor> = tables
                .iter()
                .filter(|table| !must_differ || (*table).clone().if_different().is_some())
                .cloned()
                .collect();
            if kept.is_empty() && remaining.len() == size {
                (must_differ, kept) = (false, tables);
            }
            kept.truncate(remaining.len());
            kept.iter_mut().for_each(|table| table.old.clear());
            support_rows::insert(member, remaining.iter().copied().zip(&kept));
            remaining = &remaining[kept.len()..];
            progress.report(|| drawn(size - remaining.len()));
        }
        progress.finish(drawn(size));
        is_different |= must_differ;
        Census { checksum: as_seller(member, || checksum(&member.table)), ..draw.sample.census }
            .save(member, &[]);
        support_rows::analyze(member);
    }
    Ok(is_different)
}

/// Versions of the table, each as the neighbor that replaces all of its rows.
fn random_tables(draw: &mut TableDraw, columns: &[usize], count: usize) -> Vec<Neighbor> {
    let rows = &draw.sample.rows;
    let mut tables = vec![Neighbor { old: rows.clone(), new: rows.clone(), changed: !0 }; count];
    let mut missing: Vec<usize> = (0..count * rows.len()).collect();
    for _ in 0..TRIES {
        let mut propose = |slot: &usize| {
            check_interrupts();
            let old = &rows[slot % rows.len()];
            let mut new: Vec<Value> = old.clone();
            for &position in columns {
                new[position] = draw.sample.domains[position]
                    .choose(&mut draw.random)
                    .unwrap_or(&old[position])
                    .clone();
            }
            (*slot, Neighbor { old: vec![old.clone()], new: vec![new], changed: 0 })
        };
        let accepted = draw.constraints.accept(missing.iter().map(&mut propose).collect());
        missing.retain(|slot| accepted.binary_search_by_key(slot, |(slot, _)| *slot).is_err());
        for (slot, mut row) in accepted {
            tables[slot / rows.len()].new[slot % rows.len()] = row.new.remove(0);
        }
    }
    tables
}
