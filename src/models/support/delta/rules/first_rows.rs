//! An inner LIMIT and DISTINCT ON keep some positions of each [sorted](super::super::sorted) group.
//! Only the group's *head* is kept for that: those rows, and as many more as a neighbor can remove.
//!
//!     (SELECT rent FROM shop ORDER BY rent LIMIT 2)    of 5, 10, 20, 30, 40    gives (5), (10)
//!     no neighbor removes more than one row, so the head is 5, 10, 20
//!
//!     neighbor 7 raises 5 to 35     its version is [10, 20] 35, and gives (10), (20)
//!     so its delta is               -1 (5), +1 (20)
//!     neighbor 8 raises 30 to 35    its version is [5, 10, 20] 35, and its delta is nothing

use std::ops::Range;

use super::Rules;
use crate::models::support::delta::batch::{Outcome, check_size};
use crate::models::support::delta::rows::{Change, delta_columns};
use crate::models::support::delta::sorted::{Head, Numbered, Reading, Rows};
use crate::query::*;

pub fn top_changes(rules: &mut Rules, plan: &Plan, top: &Top) -> Outcome<Vec<Change>> {
    let delta = rules.delta(&top.input)?;
    if delta.is_empty() {
        return Ok(Vec::new());
    }
    let end = top.limit.map(|limit| top.offset.saturating_add(limit));
    let reading = Reading {
        order: &top.order,
        keeps_rows: true,
        head: end.map(|length| Head { ranking: Ranking::RowNumber, length }),
        ..Reading::new(&top.input, &top.partition)
    };
    let sorted = reading.sort(rules, &delta)?;
    let kept = top.offset as usize..end.unwrap_or(i64::MAX) as usize;

    let mut rows = Numbered::new(rules.tags, &[]);
    for version in sorted.versions(&delta.neighbors) {
        let [old, new] = version.views(&sorted);
        let mut add =
            |copies, view, positions| rows.extend(version.neighbor, copies, view, positions);
        for position in version.removed.iter().map(|index| index - version.base.start) {
            add(-1, &old, overlap(position..position + 1, &kept));
        }
        for piece in &version.pieces {
            let now = overlap(piece.position..piece.end(), &kept);
            let Rows::Base(indexes) = &piece.rows else {
                add(1, &new, now);
                continue;
            };
            // Both as positions on the base.
            let start = indexes.start - version.base.start;
            let before = overlap(start..start + indexes.len(), &kept);
            let now = Some(now).filter(|now| !now.is_empty());
            let now = now.map_or(0..0, |now| {
                now.start + start - piece.position..now.end + start - piece.position
            });
            less(&before, &now).into_iter().for_each(|gone| add(-1, &old, gone));
            less(&now, &before).into_iter().for_each(|come| add(1, &old, come));
        }
        check_size(rows.len() as f64)?;
    }
    let is_empty = rows.len() == 0;
    let rows = rows.with_rows(rules, &sorted, &passed(delta_columns(plan)));
    Ok(Vec::from_iter((!is_empty).then(|| Change::new(rows))))
}

fn overlap(a: Range<usize>, b: &Range<usize>) -> Range<usize> {
    a.start.max(b.start)..a.end.min(b.end)
}

/// The parts of `a` before and after `b`.
fn less(a: &Range<usize>, b: &Range<usize>) -> [Range<usize>; 2] {
    match b.is_empty() {
        true => [a.clone(), 0..0],
        false => [a.start..a.end.min(b.start), a.start.max(b.end)..a.end],
    }
}
