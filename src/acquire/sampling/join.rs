//! The join of a tree of tables, which is counted and numbered but never built.
//! So re-sampling (section 3.2) draws evenly from the whole result, however
//! large any intermediate one would be.
//!
//!     shop 1 has the sales a, b and the clerks x, y    2 × 2 results, numbered 0 to 3
//!     shop 2 has the sale c and the clerk z            1 result, numbered 4
//!     result 3 falls to shop 1, and 3 = 1 + 2 × 1      so it is (shop 1, b, y)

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
    rows: Vec<GroupRow>,
}

#[derive(Clone, Copy, Default)]
struct GroupRow {
    row: u32,
    /// How many results it and the rows before it in its group have.
    results: u64,
}

impl Groups {
    /// A counting sort of rows that each come with their own results. None if a sum overflows.
    fn new(joining: Vec<GroupRow>, keys: usize, key: impl Fn(u32) -> u32) -> Option<Self> {
        let mut starts = vec![0; keys + 2];
        joining.iter().for_each(|own| starts[key(own.row) as usize + 2] += 1);
        (2..starts.len()).for_each(|key| starts[key] += starts[key - 1]);
        let mut rows = vec![GroupRow::default(); joining.len()];
        for own in joining {
            let next = &mut starts[key(own.row) as usize + 1];
            rows[*next as usize] = own;
            *next += 1;
        }
        for bounds in starts.windows(2).filter(|bounds| bounds[1] > bounds[0] + 1) {
            for place in bounds[0] as usize + 1..bounds[1] as usize {
                rows[place].results = rows[place].results.checked_add(rows[place - 1].results)?;
            }
        }
        Some(Self { starts, rows })
    }

    fn of(&self, key: u32) -> &[GroupRow] {
        match key {
            UNMATCHED => &[],
            _ => {
                &self.rows
                    [self.starts[key as usize] as usize..self.starts[key as usize + 1] as usize]
            }
        }
    }

    fn results(&self, key: u32) -> u64 {
        self.of(key).last().map_or(0, |last| last.results)
    }
}

#[derive(Clone, Copy)]
struct Child<'a> {
    table: usize,
    /// For each row of the parent, its key to this table.
    keys: &'a [u32],
}

/// One of the results of a table's group.
#[derive(Clone, Copy)]
struct Wanted {
    key: u32,
    number: u64,
}

pub struct Join<'a> {
    /// These two have an entry for each table.
    children: Vec<Vec<Child<'a>>>,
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
                parent
                    .as_ref()
                    .map_or(0, |parent| parent.keys.of_rows[1 - parent.side][row as usize])
            };
            let mut joining = Vec::with_capacity(rows.len());
            for &row in rows.iter().filter(|row| key(**row) != UNMATCHED) {
                let below = |child: &Child| groups[child.table].results(child.keys[row as usize]);
                let results = children[table].iter().map(below).try_fold(1, u64::checked_mul)?;
                if results > 0 {
                    joining.push(GroupRow { row, results });
                }
            }
            groups[table] =
                Groups::new(joining, parent.as_ref().map_or(1, |parent| parent.keys.count), key)?;
            if let Some(parent) = parent {
                children[parent.table]
                    .push(Child { table, keys: &parent.keys.of_rows[parent.side] });
            }
        }
        Some(Self { children, groups })
    }

    pub fn len(&self) -> u64 {
        self.groups[0].results(0)
    }

    /// For each table, its row in each of the results with these numbers.
    pub fn rows(&self, numbers: Vec<u64>) -> Vec<Vec<u32>> {
        let mut wanted: Vec<Vec<Wanted>> = vec![Vec::new(); self.groups.len()];
        wanted[0] = numbers.into_iter().map(|number| Wanted { key: 0, number }).collect();
        let find = |table: usize| {
            check_interrupts();
            let own = std::mem::take(&mut wanted[table]);
            let within = |Wanted { key, number }| {
                let group = self.groups[table].of(key);
                let place = group.partition_point(|own| own.results <= number);
                let row = group[place].row;
                let mut rest =
                    number - place.checked_sub(1).map_or(0, |before| group[before].results);
                for child in &self.children[table] {
                    let key = child.keys[row as usize];
                    let results = self.groups[child.table].results(key);
                    wanted[child.table].push(Wanted { key, number: rest % results });
                    rest /= results;
                }
                row
            };
            own.into_iter().map(within).collect()
        };
        (0..self.groups.len()).map(find).collect()
    }

    /// How many results have each sum of their rows' `codes`, leaving out those with a row that has
    /// none. It passes counts up the tree, and gives up after `work` steps.
    pub fn tally(
        &self,
        codes: impl Fn(usize, u32) -> Option<[u64; 2]>,
        mut work: usize,
    ) -> Option<Counts> {
        let mut tallies: Vec<Vec<Counts>> = vec![Vec::new(); self.groups.len()];
        let mut sums: FxHashMap<[u64; 2], f64> = FxHashMap::default();
        for (table, groups) in self.groups.iter().enumerate().rev() {
            for key in 0..groups.starts.len() as u32 - 2 {
                for (row, own) in
                    groups.of(key).iter().filter_map(|own| Some((own.row, codes(table, own.row)?)))
                {
                    check_interrupts();
                    let mut partial = vec![(own, 1.0)];
                    for child in &self.children[table] {
                        let below = &tallies[child.table][child.keys[row as usize] as usize];
                        work = work.checked_sub(partial.len() * below.len())?;
                        let pairs = itertools::iproduct!(&partial, below);
                        partial = pairs
                            .map(|((a, m), (b, n))| {
                                ([0, 1].map(|i| a[i].wrapping_add(b[i])), m * n)
                            })
                            .collect();
                    }
                    partial
                        .into_iter()
                        .for_each(|(sum, count)| *sums.entry(sum).or_default() += count);
                }
                tallies[table].push(std::mem::take(&mut sums).into_iter().collect());
            }
        }
        tallies.swap_remove(0).pop()
    }
}
