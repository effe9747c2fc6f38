//! Approximate functional dependencies, and the quality of rows under them (Definitions 2.1 to
//! 2.3).
//!
//!     (zip, city)    (1, Oslo), (1, Oslo), (1, Olso), (2, Turin)
//!     zip -> city    the commonest city of zip 1 is Oslo, so (1, Olso) is a violation
//!     its quality    3 correct rows of 4, which is below the threshold of 0.9

use itertools::Itertools;
use rustc_hash::FxHashMap;

use crate::pg::code::Code;
use crate::pg::{Result, SqlState, check_interrupts};

/// The paper's: at most a tenth of the rows may violate a dependency.
pub const THRESHOLD: f64 = 0.9;
/// The most columns on the left of a dependency, by default. The work grows with the number of
/// columns to this power.
pub const MAX_LHS: usize = 2;

/// Each left side takes a pass over the rows, so a search of more is refused before it starts.
const MOST_LEFT_SIDES: f64 = 1e6;

pub struct Dependency {
    pub lhs: Vec<usize>,
    pub rhs: usize,
}

/// The paper's database instance: rows whose values are numbered from 0 in each column, in the
/// order of their codes.
pub struct Instance {
    rows: usize,
    columns: Vec<Vec<u32>>,
    /// A counter for each value of any one column, all zero between uses.
    counters: Vec<u32>,
}

/// The equivalence classes of more than one row, one after another.
#[derive(Default)]
struct Partition {
    rows: Vec<u32>,
    ends: Vec<usize>,
}

impl Partition {
    fn classes(&self) -> impl Iterator<Item = &[u32]> {
        [0].iter().chain(&self.ends).tuple_windows().map(|(start, end)| &self.rows[*start..*end])
    }
}

impl Instance {
    pub fn new(rows: usize, columns: Vec<Vec<Code>>) -> Self {
        let numbered = |codes: Vec<Code>| {
            check_interrupts();
            let mut numbers: FxHashMap<Code, u32> = codes.iter().map(|code| (*code, 0)).collect();
            let ascending = numbers.iter_mut().sorted_unstable_by_key(|(code, _)| **code);
            ascending.zip(0..).for_each(|((_, number), next)| *number = next);
            codes.iter().map(|code| numbers[code]).collect()
        };
        Self { rows, columns: columns.into_iter().map(numbered).collect(), counters: vec![0; rows] }
    }

    fn partition(&mut self, columns: &[usize]) -> Partition {
        let whole = Partition { rows: (0..self.rows as u32).collect(), ends: vec![self.rows] };
        columns.iter().fold(whole, |coarse, column| self.refine(&coarse, *column))
    }

    fn refine(&mut self, coarse: &Partition, column: usize) -> Partition {
        check_interrupts();
        let (values, counters, mut fine) =
            (&self.columns[column], &mut self.counters, Partition::default());
        let mut seen = Vec::new();
        for class in coarse.classes() {
            for value in class.iter().map(|row| values[*row as usize] as usize) {
                if counters[value] == 0 {
                    seen.push(value);
                }
                counters[value] += 1;
            }
            // Each counter becomes the place after its value's next row, or 0 for a value of one
            // row.
            for value in &seen {
                let size = std::mem::take(&mut counters[*value]) as usize;
                if size > 1 {
                    counters[*value] = fine.rows.len() as u32 + 1;
                    fine.rows.resize(fine.rows.len() + size, 0);
                    fine.ends.push(fine.rows.len());
                }
            }
            for row in class {
                let place = &mut counters[values[*row as usize] as usize];
                if *place > 0 {
                    fine.rows[*place as usize - 1] = *row;
                    *place += 1;
                }
            }
            seen.drain(..).for_each(|value| counters[value] = 0);
        }
        fine
    }

    /// The rows outside the correct equivalence classes, unless there are more than `most`.
    fn violations(&mut self, lhs: &Partition, rhs: usize, most: usize) -> Option<Vec<u32>> {
        check_interrupts();
        let value = |row: &u32| self.columns[rhs][*row as usize] as usize;
        let mut violations = Vec::new();
        for class in lhs.classes() {
            // Of equally large classes, that of the least code is the correct one.
            let mut best = (0, 0);
            for value in class.iter().map(value) {
                self.counters[value] += 1;
                best = best.max((self.counters[value], !value));
            }
            class.iter().for_each(|row| self.counters[value(row)] = 0);
            if violations.len() + class.len() - best.0 as usize > most {
                return None;
            }
            violations.extend(class.iter().filter(|row| value(row) != !best.1));
        }
        Some(violations)
    }

    /// Visits each dependency that holds, and from whose left side no column can be left out, with
    /// its violations.
    fn discover(
        &mut self,
        threshold: f64,
        max_lhs: usize,
        mut visit: impl FnMut(&Dependency, &[u32]),
    ) -> Result<()> {
        let (width, rows) = (self.columns.len(), self.rows);
        let sizes = 1..=max_lhs.min(width.saturating_sub(1));
        let left_sides = sizes.clone().scan(1.0, |count, size| {
            *count *= (width + 1 - size) as f64 / size as f64;
            Some(*count)
        });
        if left_sides.sum::<f64>() > MOST_LEFT_SIDES {
            return Err(SqlState::LimitExceeded
                .error(format!(
                    "{width} columns have more than {MOST_LEFT_SIDES} \
                     left sides of up to {max_lhs}"
                ))
                .hint("Select fewer columns, or lower max_lhs."));
        }
        // By the division that gives a quality, so that one exactly at the threshold holds.
        let guess = ((1.0 - threshold) * rows as f64) as usize;
        let most = (0..=rows.min(guess + 1))
            .rev()
            .find(|wrong| (rows - wrong) as f64 / rows as f64 >= threshold);
        let Some(most) = most else { return Ok(()) };
        let mut found: Vec<Vec<Vec<usize>>> = vec![Vec::new(); width];
        for prefix in sizes.flat_map(|size| (0..width - 1).combinations(size - 1)) {
            let coarse = self.partition(&prefix);
            for last in prefix.last().map_or(0, |column| column + 1)..width {
                let lhs = [&prefix[..], &[last]].concat();
                let is_within =
                    |smaller: &Vec<usize>| smaller.iter().all(|column| lhs.contains(column));
                let open = (0..width)
                    .filter(|rhs| !lhs.contains(rhs) && !found[*rhs].iter().any(is_within))
                    .collect_vec();
                if open.is_empty() {
                    continue;
                }
                let partition = self.refine(&coarse, last);
                for rhs in open {
                    if let Some(violations) = self.violations(&partition, rhs, most) {
                        visit(&Dependency { lhs: lhs.clone(), rhs }, &violations);
                        found[rhs].push(lhs.clone());
                    }
                }
            }
        }
        Ok(())
    }

    /// The dependencies that hold, each with its quality.
    pub fn dependencies(
        &mut self,
        threshold: f64,
        max_lhs: usize,
    ) -> Result<Vec<(Dependency, f64)>> {
        let (rows, mut found) = (self.rows, Vec::new());
        self.discover(threshold, max_lhs, |Dependency { lhs, rhs }, violations| {
            found.push((
                Dependency { lhs: lhs.clone(), rhs: *rhs },
                (rows - violations.len()) as f64 / rows as f64,
            ));
        })?;
        Ok(found)
    }

    /// The share of rows that are correct under all dependencies that hold. None without rows.
    pub fn quality(&mut self, threshold: f64, max_lhs: usize) -> Result<Option<f64>> {
        let mut is_correct = vec![true; self.rows];
        self.discover(threshold, max_lhs, |_, violations| strike(&mut is_correct, violations))?;
        Ok(share(&is_correct))
    }

    /// The same under some dependencies, whether or not they hold.
    pub fn quality_under(&mut self, dependencies: &[Dependency]) -> Option<f64> {
        let mut is_correct = vec![true; self.rows];
        for Dependency { lhs, rhs } in dependencies {
            let partition = self.partition(lhs);
            strike(
                &mut is_correct,
                &self.violations(&partition, *rhs, usize::MAX).unwrap_or_default(),
            );
        }
        share(&is_correct)
    }
}

fn strike(is_correct: &mut [bool], violations: &[u32]) {
    violations.iter().for_each(|row| is_correct[*row as usize] = false);
}

fn share(is_correct: &[bool]) -> Option<f64> {
    let correct = is_correct.iter().filter(|is_correct| **is_correct).count();
    (!is_correct.is_empty()).then(|| correct as f64 / is_correct.len() as f64)
}
