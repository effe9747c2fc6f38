//! Windows: look up the old and the new value of each row whose value may have changed.
//!
//!     SELECT name, rank() OVER (ORDER BY rent) FROM shop    of Ada 5, Bo 10, Cy 20, Di 30, Ed 40
//!     neighbor 7 raises Bo's rent to 35                     [Ada] [Cy, Di] Bo [Ed]
//!     Ada's stretch and Ed's are where they were, so their rows are not looked at
//!     so its delta is     -1 (Bo, 2), +1 (Bo, 4), -1 (Cy, 3), +1 (Cy, 2), -1 (Di, 4), +1 (Di, 3)
//!
//! A stretch of the base that cannot be shown to keep its values is halved, down to single rows.
//! So the work goes by the size of the delta, and not of the partition. [`calls`] has the values
//! and the proofs.

mod calls;

use std::ops::Range;
use std::rc::Rc;

pub use self::calls::Calls;
use self::calls::{Compared, Function};
use super::{Rules, join};
use crate::models::support::delta::batch::{Outcome, Stop, Wide, check_size};
use crate::models::support::delta::rows::{Change, Neighbors, delta_columns};
use crate::models::support::delta::shapes::integer_value;
use crate::models::support::delta::sorted::{Head, Numbered, Reading, Rows, Sorted, Version};
use crate::models::support::general::check_work;
use crate::pg::analyze::tree::Comparison;
use crate::pg::{Value, check_interrupts};
use crate::query::*;

/// The size of a delta is estimated on so many versions, and so many rows of each stretch.
const VERSIONS_SAMPLED: usize = 100;
const ROWS_SAMPLED: usize = 4;

/// For a filter on a window's rows, which need then not all be looked at.
pub fn filtered_changes(
    rules: &mut Rules,
    plan: &Plan,
    select: &Select,
) -> Outcome<Option<Vec<Change>>> {
    let [input] = &select.inputs[..] else { return Ok(None) };
    let Op::Window(window) = &input.op else { return Ok(None) };
    // The others must not run on rows that some filter before them keeps out.
    let is_early = |filter: &&Expr| {
        filter.reads_only(&window.input.columns) && !filter.has_form(|form| form.fallible)
    };
    let early: Vec<Expr> = select.filters.iter().filter(is_early).cloned().collect();
    let head = head_within(window, &select.filters);
    let applies = (head.is_some() || !early.is_empty()) && rules.known_delta(input).is_none();
    let Some(calls) = applies.then(|| Calls::of(window)).flatten() else { return Ok(None) };
    let changes = calls.changes(rules, input, &early, head)?;
    let delta = rules.consolidate(&changes, delta_columns(input))?;
    let term = (!delta.is_empty()).then(|| join::term_of(rules, plan, select, &[delta], &[0]));
    Ok(Some(Vec::from_iter(term)))
}

/// The rows of each partition that the filters can keep, if the window only ranks and one of them
/// bounds a rank. Ranks past those come out wrong, and that filter drops them.
fn head_within(window: &Window, filters: &[Expr]) -> Option<Head> {
    let ranking_of =
        |measure: &Measure| if let Measure::Other(call) = measure { call.ranking } else { None };
    if !window.measures.iter().all(|(_, measure)| ranking_of(measure).is_some()) {
        return None;
    }
    filters.iter().find_map(|filter| {
        let (rank, bound) = match filter.as_comparison()? {
            (c, Expr::Column(rank), bound) if c.is_less() || c == Comparison::Equal => {
                (rank, bound)
            }
            (c, bound, Expr::Column(rank)) if !c.is_less() => (rank, bound),
            _ => return None,
        };
        let ranking = ranking_of(&window.measures.iter().find(|(column, _)| column == rank)?.1)?;
        Some(Head { ranking, length: integer_value(bound)?.max(0) })
    })
}

impl Calls<'_> {
    /// The changes to at least those rows of `plan` that are in the head and meet the conditions.
    pub fn changes(
        &self,
        rules: &mut Rules,
        plan: &Plan,
        conditions: &[Expr],
        head: Option<Head>,
    ) -> Outcome<Vec<Change>> {
        let window = self.window;
        let delta = rules.delta(&window.input)?;
        if delta.is_empty() {
            return Ok(Vec::new());
        }
        let sorted = match rules.sorted.get(plan).filter(|_| head.is_none()) {
            Some(sorted) => sorted.clone(),
            None => Rc::new(Reading { head, ..self.reading() }.sort(rules, &delta)?),
        };
        if head.is_none() && rules.sliceable.contains(plan) {
            rules.sorted.insert(plan.clone(), sorted.clone());
        }
        let functions = self.functions(&sorted, rules.hasher);
        let search = Search {
            functions: &functions,
            wanted: Wanted::of(&sorted, conditions),
            sorted: &sorted,
        };
        let expected = search.estimate(&delta.neighbors);
        rules.check_width(Wide {
            plan: plan.clone(),
            input: window.input.clone(),
            rows: expected,
        })?;
        check_work(expected, "a window function").map_err(Stop::Refused)?;
        check_size(expected)?;

        let mut rows = Numbered::new(rules.tags, &Vec::from_iter(defined(&window.measures)));
        for version in sorted.versions(&delta.neighbors) {
            let mut add = |copies, number, values: &[Value]| {
                rows.push(version.neighbor, copies, number, values)
            };
            search.changed_rows(version, &mut add);
            check_size(rows.len() as f64)?;
        }
        let is_empty = rows.len() == 0;
        let rows = rows.with_rows(rules, &sorted, &passed(delta_columns(plan)));
        Ok(Vec::from_iter((!is_empty).then(|| Change::new(rows))))
    }
}

/// The rows that meet some conditions.
enum Wanted {
    All,
    Some { numbers: Vec<usize>, indexes: Vec<usize> },
}

impl Wanted {
    fn of(sorted: &Sorted, conditions: &[Expr]) -> Self {
        if conditions.is_empty() {
            return Self::All;
        }
        let number = sorted.rows.columns[0].sql();
        let query = select_from([number], [sorted.rows.item()], Tables.exprs(conditions));
        let numbers = query.statement().map(|row| row.int(0) as usize);
        let indexes = numbers.iter().filter_map(|number| sorted.index(*number)).collect();
        Self::Some { numbers, indexes }
    }

    fn has(&self, number: usize) -> bool {
        match self {
            Self::All => true,
            Self::Some { numbers, .. } => numbers.binary_search(&number).is_ok(),
        }
    }

    /// The places among the wanted rows of the base of those in a stretch of it.
    fn within(&self, stretch: &Range<usize>) -> Range<usize> {
        let Self::Some { indexes, .. } = self else { return stretch.clone() };
        let place = |bound: usize| indexes.partition_point(|index| *index < bound);
        place(stretch.start)..place(stretch.end)
    }

    fn index_at(&self, place: usize) -> usize {
        if let Self::Some { indexes, .. } = self { indexes[place] } else { place }
    }
}

struct Search<'a> {
    sorted: &'a Sorted,
    functions: &'a [Function<'a>],
    wanted: Wanted,
}

impl Search<'_> {
    /// For each stretch of the base in a version: the places of its wanted rows, and what gives the
    /// old and the new position of the row at a place.
    fn stretches<'v>(
        &'v self,
        version: &'v Version,
    ) -> impl Iterator<Item = (Range<usize>, impl Fn(usize) -> [usize; 2])> {
        version.pieces.iter().filter_map(move |piece| {
            let Rows::Base(indexes) = &piece.rows else { return None };
            let positions = move |place: usize| {
                let index = self.wanted.index_at(place);
                [index - version.base.start, index - indexes.start + piece.position]
            };
            Some((self.wanted.within(indexes), positions)).filter(|(places, _)| !places.is_empty())
        })
    }

    /// About how many rows the delta has, apart from those of the input's.
    fn estimate(&self, neighbors: &Neighbors) -> f64 {
        let stride = self.sorted.versions(neighbors).count().div_ceil(VERSIONS_SAMPLED).max(1);
        let of_version = |version: &Version| -> f64 {
            let views = version.views(self.sorted);
            let compared = Compared::new(self.functions, &views);
            let of_stretch = |places: Range<usize>, positions: &dyn Fn(usize) -> [usize; 2]| {
                let sample = (0..ROWS_SAMPLED)
                    .map(|part| places.start + places.len() * (2 * part + 1) / (2 * ROWS_SAMPLED));
                let changed = sample.filter(|place| compared.change(positions(*place)).is_some());
                (2 * changed.count() * places.len()) as f64 / ROWS_SAMPLED as f64
            };
            self.stretches(version).map(|(places, positions)| of_stretch(places, &positions)).sum()
        };
        self.sorted.versions(neighbors).step_by(stride).map(of_version).sum::<f64>() * stride as f64
    }

    /// Calls `add` with the copies, the number and the values of each row of a version's delta.
    fn changed_rows(&self, version: &Version, add: &mut dyn FnMut(i64, usize, &[Value])) {
        let views = version.views(self.sorted);
        let compared = Compared::new(self.functions, &views);
        let removed = version.removed.iter().map(|index| (0, index - version.base.start));
        let added = version.pieces.iter().filter(|piece| matches!(piece.rows, Rows::Added(_)));
        for (side, position) in removed.chain(added.map(|piece| (1, piece.position))) {
            let number = views[side].number_at(position);
            if self.wanted.has(number) {
                add([-1, 1][side], number, &compared.values(side, position));
            }
        }
        for (places, positions) in self.stretches(version) {
            let mut pending = vec![places];
            while let Some(places) = pending.pop() {
                check_interrupts();
                let (first, middle) = (positions(places.start), places.start + places.len() / 2);
                if places.len() > 1 {
                    if !compared.is_steady(first, positions(places.end - 1)) {
                        pending.extend([middle..places.end, places.start..middle]);
                    }
                } else if let Some([old, new]) = compared.change(first) {
                    let number = views[0].number_at(first[0]);
                    add(-1, number, &old);
                    add(1, number, &new);
                }
            }
        }
    }
}
