//! Relations over numbered values, whose rows are annotated with gates.

use rustc_hash::FxHashMap;

use crate::pg::{Result, check_interrupts, settings};
use crate::solver::{Circuit, Gate, Kind};

/// Often enough to cancel at once, and seldom enough to cost nothing.
const ROWS_PER_INTERRUPT_CHECK: usize = 4096;

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub struct Variable(pub usize);

#[derive(Clone)]
pub struct Relation {
    pub variables: Vec<Variable>,
    values: Vec<u32>,
    pub gates: Vec<Gate>,
}

/// How gates combine: `join` for the rows that make up one, and its dual for the rows that fall
/// together.
pub struct Semiring<'a> {
    pub circuit: &'a mut Circuit,
    pub join: Kind,
}

impl Semiring<'_> {
    /// The gate of a row that is there in any case.
    pub fn one(&self) -> Gate {
        self.join.neutral()
    }

    /// The gate of a row that is not there.
    pub fn zero(&self) -> Gate {
        self.join.dual().neutral()
    }

    pub fn times(&mut self, a: Gate, b: Gate) -> Gate {
        match (a, b) {
            (gate, other) | (other, gate) if other == self.one() => gate,
            _ => self.circuit.combine(self.join, [a, b]),
        }
    }

    pub fn sum(&mut self, gates: impl IntoIterator<Item = Gate>) -> Gate {
        self.circuit.combine(self.join.dual(), gates)
    }
}

/// A relation's rows, by their values for some variables. Groups are in the order of their first
/// rows.
pub struct Groups<'a> {
    numbers: FxHashMap<&'a [u32], u32>,
    starts: Vec<u32>,
    rows: Vec<u32>,
}

impl<'a> Groups<'a> {
    pub fn of(keys: &'a Relation) -> Self {
        let mut numbers: FxHashMap<&[u32], u32> = FxHashMap::default();
        let mut starts = vec![0];
        let mut number = |(key, _)| {
            let number = *numbers.entry(key).or_insert_with(|| {
                starts.push(0);
                starts.len() as u32 - 2
            });
            starts[number as usize] += 1;
            number as usize
        };
        let owners: Vec<usize> = keys.rows().map(&mut number).collect();
        (1..starts.len()).for_each(|group| starts[group] += starts[group - 1]);
        let mut rows = vec![0; keys.len()];
        for (row, owner) in owners.into_iter().enumerate().rev() {
            starts[owner] -= 1;
            rows[starts[owner] as usize] = row as u32;
        }
        Self { numbers, starts, rows }
    }

    fn group(&self, number: usize) -> &[u32] {
        &self.rows[self.starts[number] as usize..self.starts[number + 1] as usize]
    }

    pub fn find(&self, key: &[u32]) -> &[u32] {
        self.numbers.get(key).map_or(&[], |number| self.group(*number as usize))
    }

    pub fn iter(&self) -> impl Iterator<Item = &[u32]> {
        (0..self.starts.len() - 1).map(|number| self.group(number))
    }
}

impl Relation {
    pub fn new(variables: Vec<Variable>) -> Self {
        Self { variables, values: Vec::new(), gates: Vec::new() }
    }

    /// One row without variables.
    pub fn scalar(gate: Gate) -> Self {
        Self { variables: Vec::new(), values: Vec::new(), gates: vec![gate] }
    }

    pub fn len(&self) -> usize {
        self.gates.len()
    }

    pub fn has(&self, variable: &Variable) -> bool {
        self.variables.contains(variable)
    }

    pub fn place(&self, variable: Variable) -> usize {
        self.variables
            .iter()
            .position(|own| *own == variable)
            .expect("the relation has the variable")
    }

    pub fn row(&self, index: usize) -> &[u32] {
        let width = self.variables.len();
        &self.values[index * width..][..width]
    }

    pub fn rows(&self) -> impl Iterator<Item = (&[u32], Gate)> {
        self.gates.iter().enumerate().map(|(index, gate)| {
            if index % ROWS_PER_INTERRUPT_CHECK == 0 {
                check_interrupts();
            }
            (self.row(index), *gate)
        })
    }

    pub fn push(&mut self, values: impl IntoIterator<Item = u32>, gate: Gate) {
        self.values.extend(values);
        self.gates.push(gate);
    }

    /// Adds the rows of a relation with the same variables.
    pub fn append(&mut self, other: &Relation) {
        let other = other.pick(&self.variables);
        self.values.extend(other.values);
        self.gates.extend(other.gates);
    }

    /// The rows in ascending order, so that nothing rests on the order that they came in.
    pub fn sorted(&self) -> Self {
        let mut order: Vec<usize> = (0..self.len()).collect();
        order.sort_unstable_by_key(|index| self.row(*index));
        let mut sorted = Self::new(self.variables.clone());
        order
            .into_iter()
            .for_each(|index| sorted.push(self.row(index).iter().copied(), self.gates[index]));
        sorted
    }

    /// Some variables of every row.
    pub fn pick(&self, variables: &[Variable]) -> Self {
        let places: Vec<usize> = variables.iter().map(|variable| self.place(*variable)).collect();
        let values =
            self.rows().flat_map(|(row, _)| places.iter().map(|place| row[*place])).collect();
        Self { variables: variables.to_vec(), values, gates: self.gates.clone() }
    }

    /// Gives each row another gate, and drops it if that is zero.
    pub fn map_gates(
        &self,
        semiring: &mut Semiring,
        mut gate: impl FnMut(&mut Semiring, &[u32], Gate) -> Gate,
    ) -> Self {
        let mut changed = Self::new(self.variables.clone());
        for (row, old) in self.rows() {
            match gate(semiring, row, old) {
                new if new == semiring.zero() => {}
                new => changed.push(row.iter().copied(), new),
            }
        }
        changed
    }

    pub fn project(&self, variables: &[Variable], semiring: &mut Semiring) -> Self {
        let (keys, mut projected) = (self.pick(variables), Self::new(variables.to_vec()));
        for rows in Groups::of(&keys).iter() {
            let gate = semiring.sum(rows.iter().map(|row| self.gates[*row as usize]));
            projected.push(keys.row(rows[0] as usize).iter().copied(), gate);
        }
        projected
    }

    pub fn join(&self, other: &Relation, semiring: &mut Semiring) -> Result<Self> {
        if other.len() > self.len() {
            return other.join(self, semiring);
        }
        let shared: Vec<Variable> =
            self.variables.iter().copied().filter(|variable| other.has(variable)).collect();
        let (own_keys, other_keys) = (self.pick(&shared), other.pick(&shared));
        let groups = Groups::of(&other_keys);
        let matches: Vec<&[u32]> = own_keys.rows().map(|(key, _)| groups.find(key)).collect();
        self.pair(other, matches.iter().map(|rows| rows.iter().map(|row| *row as usize)), semiring)
    }

    /// Puts each row together with its `matches` in the other relation.
    pub fn pair<Rows: ExactSizeIterator<Item = usize>>(
        &self,
        other: &Relation,
        matches: impl Iterator<Item = Rows> + Clone,
        semiring: &mut Semiring,
    ) -> Result<Self> {
        check_size(
            matches.clone().map(|rows| rows.len()).sum::<usize>().max(semiring.circuit.len()),
        )?;
        let added: Vec<usize> = (0..other.variables.len())
            .filter(|place| !self.has(&other.variables[*place]))
            .collect();
        let variables =
            self.variables.iter().copied().chain(added.iter().map(|place| other.variables[*place]));
        let mut joined = Self::new(variables.collect());
        for ((row, gate), matches) in self.rows().zip(matches) {
            for index in matches {
                let gate = semiring.times(gate, other.gates[index]);
                if gate != semiring.zero() {
                    joined.push(
                        row.iter()
                            .copied()
                            .chain(added.iter().map(|place| other.row(index)[*place])),
                        gate,
                    );
                }
            }
        }
        Ok(joined)
    }
}

pub fn check_size(rows: usize) -> Result<()> {
    if rows <= settings::WITNESSES.get() {
        return Ok(());
    }
    Err(settings::too_many_witnesses().detail(
        "A condition or a price on several columns ranges over the product of those columns.",
    ))
}
