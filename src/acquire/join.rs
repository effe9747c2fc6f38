//! The join of a tree of tables, which is counted and numbered but never built.
//! So re-sampling (section 3.2) draws evenly from the whole result, however
//! large any intermediate one would be.

use rustc_hash::FxHashMap;

use crate::pg::check_interrupts;

/// A row's key, if it has no partner.
pub const UNMATCHED: u32 = u32::MAX;

/// Pairs of codes, each with how often it occurs.
type Counts = Vec<([u64; 2], f64)>;

/// The join keys of the rows of two samples, numbered from 0.
pub struct Keys {
    pub count: usize,
    pub of_rows: [Vec<u32>; 2],
}

/// A table of the tree. Parents come before their children.
pub struct Input<'a> {
    pub rows: &'a [u32],
    pub parent: Option<Parent<'a>>,
}

pub struct Parent<'a> {
    pub table: usize,
    pub keys: &'a Keys,
    /// Which of the keys' two samples is the parent's.
    pub side: usize,
}

/// A table's rows that join all tables below it, by their key to the parent.
#[derive(Default)]
struct Groups {
    starts: Vec<u32>,
    /// Each row, and how many results it and those before it in its group have.
    rows: Vec<(u32, u64)>,
}

impl Groups {
    fn of(&self, key: u32) -> &[(u32, u64)] {
        match key {
            UNMATCHED => &[],
            _ => &self.rows[self.starts[key as usize] as usize..self.starts[key as usize + 1] as usize],
        }
    }

    fn results(&self, key: u32) -> u64 {
        self.of(key).last().map_or(0, |(_, results)| *results)
    }
}

pub struct Join<'a> {
    /// For each table, its children and the keys of its rows to each.
    children: Vec<Vec<(usize, &'a [u32])>>,
    groups: Vec<Groups>,
}

impl<'a> Join<'a> {
    /// None if it has 2^64 rows or more.
    pub fn new(inputs: &[Input<'a>]) -> Option<Self> {
        let mut children = vec![Vec::new(); inputs.len()];
        let mut groups: Vec<Groups> = inputs.iter().map(|_| Groups::default()).collect();
        for (table, Input { rows, parent }) in inputs.iter().enumerate().rev() {
            check_interrupts();
            let key = |row: u32| {
                parent.as_ref().map_or(0, |parent| parent.keys.of_rows[1 - parent.side][row as usize])
            };
            let mut starts = vec![0; parent.as_ref().map_or(1, |parent| parent.keys.count) + 2];
            let mut joining = Vec::with_capacity(rows.len());
            for &row in rows.iter().filter(|row| key(**row) != UNMATCHED) {
                let below = |(child, keys): &(usize, &[u32])| groups[*child].results(keys[row as usize]);
                let results = children[table].iter().map(below).try_fold(1, u64::checked_mul)?;
                if results > 0 {
                    starts[key(row) as usize + 2] += 1;
                    joining.push((row, results));
                }
            }
            (2..starts.len()).for_each(|key| starts[key] += starts[key - 1]);
            let mut sorted = vec![(0, 0); joining.len()];
            for (row, results) in joining {
                let next = &mut starts[key(row) as usize + 1];
                sorted[*next as usize] = (row, results);
                *next += 1;
            }
            for bounds in starts.windows(2).filter(|bounds| bounds[1] > bounds[0] + 1) {
                for place in bounds[0] as usize + 1..bounds[1] as usize {
                    sorted[place].1 = sorted[place].1.checked_add(sorted[place - 1].1)?;
                }
            }
            groups[table] = Groups { starts, rows: sorted };
            if let Some(parent) = parent {
                children[parent.table].push((table, &parent.keys.of_rows[parent.side][..]));
            }
        }
        Some(Self { children, groups })
    }

    pub fn len(&self) -> u64 {
        self.groups[0].results(0)
    }

    /// For each table, its row in each of the results with these numbers.
    pub fn rows(&self, numbers: Vec<u64>) -> Vec<Vec<u32>> {
        // For each result, a table's group and the number within that group.
        let mut wanted: Vec<Vec<(u32, u64)>> = vec![Vec::new(); self.groups.len()];
        wanted[0] = numbers.into_iter().map(|number| (0, number)).collect();
        let find = |table: usize| {
            check_interrupts();
            let own = std::mem::take(&mut wanted[table]);
            let within = |(key, number): (u32, u64)| {
                let group = self.groups[table].of(key);
                let place = group.partition_point(|(_, results)| *results <= number);
                let (row, mut rest) =
                    (group[place].0, number - place.checked_sub(1).map_or(0, |before| group[before].1));
                for (child, keys) in &self.children[table] {
                    let (key, results) =
                        (keys[row as usize], self.groups[*child].results(keys[row as usize]));
                    wanted[*child].push((key, rest % results));
                    rest /= results;
                }
                row
            };
            own.into_iter().map(within).collect()
        };
        (0..self.groups.len()).map(find).collect()
    }

    /// How many results have each sum of their rows' `part`s, leaving out those with a row that has none.
    /// It passes counts up the tree, and gives up after `work` steps.
    pub fn tally(&self, part: impl Fn(usize, u32) -> Option<[u64; 2]>, mut work: usize) -> Option<Counts> {
        let mut tallies: Vec<Vec<Counts>> = vec![Vec::new(); self.groups.len()];
        let mut sums: FxHashMap<[u64; 2], f64> = FxHashMap::default();
        for (table, groups) in self.groups.iter().enumerate().rev() {
            for key in 0..groups.starts.len() as u32 - 2 {
                for (row, own) in
                    groups.of(key).iter().filter_map(|(row, _)| Some((*row, part(table, *row)?)))
                {
                    check_interrupts();
                    let mut partial = vec![(own, 1.0)];
                    for (child, keys) in &self.children[table] {
                        let below = &tallies[*child][keys[row as usize] as usize];
                        work = work.checked_sub(partial.len() * below.len())?;
                        let pairs = itertools::iproduct!(&partial, below);
                        partial = pairs
                            .map(|((a, m), (b, n))| ([0, 1].map(|i| a[i].wrapping_add(b[i])), m * n))
                            .collect();
                    }
                    partial.into_iter().for_each(|(sum, count)| *sums.entry(sum).or_default() += count);
                }
                tallies[table].push(std::mem::take(&mut sums).into_iter().collect());
            }
        }
        tallies.swap_remove(0).pop()
    }
}
