//! Joins relations and sums variables out one by one, so that a product of
//! columns becomes a few gates and is never written out.
//!
//!     x is a or b, and y is c or d. The view of either value rules a tuple (x, y) out
//!     written out     all(any(a, c), any(a, d), any(b, c), any(b, d))    a gate for each tuple
//!     x summed out    all(a, b)
//!     y summed out    all(c, d)
//!     their join      any(all(a, b), all(c, d))                          the same, in three gates
//!
//! There a join is "any" and a sum "all". For the witnesses of an answer it is the other way round.
//!
//! Comparisons and "all but these rows" hold for most pairs of values. They stay
//! [`Test`]s, and a variable under one is summed out by ranges.

use std::ops::Range;
use std::rc::Rc;

use rustc_hash::FxHashMap;

use super::range_sums::RangeSums;
use super::relation::{Groups, Relation, Semiring, Variable};
use crate::pg::Result;
use crate::query::unique;
use crate::solver::Gate;

/// How one variable's number stands to another's.
#[derive(Clone, Copy, PartialEq)]
pub enum Order {
    Below,
    AtMost,
    Differs,
}

/// A condition that is not listed as a relation.
#[derive(Clone)]
pub enum Test {
    Compare(Variable, Order, Variable),
    /// The rows listed have their own gates, and every other the one given.
    Except(Rc<Relation>, Gate),
}

impl Test {
    pub fn variables(&self) -> Vec<Variable> {
        match self {
            Self::Compare(a, _, b) => vec![*a, *b],
            Self::Except(listed, _) => listed.variables.clone(),
        }
    }

    /// `relation` has all of its variables.
    fn apply(&self, relation: &Relation, semiring: &mut Semiring) -> Relation {
        let places: Vec<usize> =
            self.variables().into_iter().map(|variable| relation.place(variable)).collect();
        match self {
            Self::Compare(_, order, _) => relation.map_gates(semiring, |semiring, row, gate| {
                let (a, b) = (row[places[0]], row[places[1]]);
                let holds = match order {
                    Order::Below => a < b,
                    Order::AtMost => a <= b,
                    Order::Differs => a != b,
                };
                if holds { gate } else { semiring.zero() }
            }),
            Self::Except(listed, otherwise) => {
                let (groups, mut key) = (Groups::of(listed), Vec::new());
                relation.map_gates(semiring, |semiring, row, gate| {
                    key.splice(.., places.iter().map(|place| row[*place]));
                    semiring.times(
                        gate,
                        groups
                            .find(&key)
                            .first()
                            .map_or(*otherwise, |row| listed.gates[*row as usize]),
                    )
                })
            }
        }
    }
}

/// A conjunction. Every variable of a test is in one of the relations.
#[derive(Clone, Default)]
pub struct Body {
    pub relations: Vec<Rc<Relation>>,
    pub tests: Vec<Test>,
}

impl Body {
    pub fn of(relation: Relation) -> Self {
        Self { relations: vec![Rc::new(relation)], tests: Vec::new() }
    }

    pub fn and(mut self, other: &Body) -> Self {
        self.relations.extend(other.relations.iter().cloned());
        self.tests.extend(other.tests.iter().cloned());
        self
    }

    pub fn variables(&self) -> Vec<Variable> {
        let listed = self.relations.iter().flat_map(|relation| relation.variables.clone());
        unique(listed.chain(self.tests.iter().flat_map(Test::variables)))
    }

    pub fn is_empty(&self) -> bool {
        self.relations.iter().any(|relation| relation.len() == 0)
    }

    /// Sums out all but `kept`, and joins what is left.
    pub fn solve(mut self, kept: &[Variable], semiring: &mut Semiring) -> Result<Relation> {
        loop {
            self.shrink(kept, semiring)?;
            if self.is_empty() {
                return Ok(Relation::new(kept.to_vec()));
            }
            if !(self.join_overlapping(semiring)? || self.join_by_test(semiring)?) {
                break;
            }
        }
        self.relations.sort_by_key(|relation| relation.len());
        let whole = Relation::scalar(semiring.one());
        Ok(self
            .relations
            .iter()
            .try_fold(whole, |whole, relation| whole.join(relation, semiring))?
            .pick(kept))
    }

    /// Sums out what it can, short of a product of relations that share no variable.
    pub fn shrink(&mut self, kept: &[Variable], semiring: &mut Semiring) -> Result<()> {
        while !self.is_empty() {
            self.apply_tests(semiring);
            if !(self.sum_untested(kept, semiring)? || self.sum_tested(kept, semiring)) {
                break;
            }
        }
        Ok(())
    }

    fn apply_tests(&mut self, semiring: &mut Semiring) {
        self.tests.retain(|test| {
            let variables = test.variables();
            let covering = self
                .relations
                .iter_mut()
                .filter(|relation| variables.iter().all(|v| relation.has(v)));
            let relation =
                covering.min_by_key(|relation| (relation.variables.len(), relation.len()));
            relation.map(|relation| *relation = Rc::new(test.apply(relation, semiring))).is_none()
        });
    }

    fn take(&mut self, is_wanted: impl Fn(&Relation) -> bool) -> Vec<Rc<Relation>> {
        self.relations.extract_if(.., |relation| is_wanted(relation)).collect()
    }

    /// At most how many rows the relations with a variable join to.
    fn join_size(&self, variable: Variable) -> f64 {
        let holders: Vec<&Rc<Relation>> =
            self.relations.iter().filter(|relation| relation.has(&variable)).collect();
        let covers = |wide: &&&Rc<Relation>| {
            holders.iter().all(|other| other.variables.iter().all(|v| wide.has(v)))
        };
        if holders.iter().any(|wide| covers(&wide)) {
            return 0.0;
        }
        let mut sizes: FxHashMap<u32, f64> = FxHashMap::default();
        for (index, relation) in holders.iter().enumerate() {
            let (place, mut counts) = (relation.place(variable), FxHashMap::default());
            for (row, _) in relation.rows() {
                let before = if index == 0 { Some(&1.0) } else { sizes.get(&row[place]) };
                before.inspect(|before| *counts.entry(row[place]).or_default() += **before);
            }
            sizes = counts;
        }
        sizes.values().sum()
    }

    /// Sums out the variable that is cheapest to, among those that no test waits for.
    fn sum_untested(&mut self, kept: &[Variable], semiring: &mut Semiring) -> Result<bool> {
        let tested: Vec<Variable> = self.tests.iter().flat_map(Test::variables).collect();
        let mut best: Option<(f64, Variable)> = None;
        for variable in
            self.variables().into_iter().filter(|v| !kept.contains(v) && !tested.contains(v))
        {
            if best.is_none_or(|(size, _)| size > 0.0) {
                let size = self.join_size(variable);
                best = best.filter(|(least, _)| *least <= size).or(Some((size, variable)));
            }
        }
        let Some((_, variable)) = best else { return Ok(false) };
        let mut holders = self.take(|relation| relation.has(&variable));
        holders.sort_by_key(|relation| (relation.variables.len(), relation.len()));
        let mut joined = holders.remove(0);
        for relation in holders {
            joined = Rc::new(joined.join(&relation, semiring)?);
        }
        let needed = self.variables();
        let staying: Vec<Variable> = joined
            .variables
            .iter()
            .copied()
            .filter(|v| kept.contains(v) || needed.contains(v))
            .collect();
        self.relations.push(Rc::new(joined.project(&staying, semiring)));
        Ok(true)
    }

    /// Sums out a relation that only tests tie to the others.
    fn sum_tested(&mut self, kept: &[Variable], semiring: &mut Semiring) -> bool {
        for index in 0..self.relations.len() {
            let inner = self.relations[index].clone();
            let holders = |variable: &Variable| {
                self.relations.iter().filter(|relation| relation.has(variable)).count()
            };
            if inner
                .variables
                .iter()
                .any(|variable| kept.contains(variable) || holders(variable) > 1)
            {
                continue;
            }
            let (own, others): (Vec<Test>, Vec<Test>) = self
                .tests
                .iter()
                .cloned()
                .partition(|test| test.variables().iter().any(|v| inner.has(v)));
            if let [Test::Except(listed, otherwise)] = &own[..] {
                self.tests = others;
                self.tests.push(sum_except(&inner, listed, *otherwise, semiring));
                // For a test that is left without variables.
                self.relations.push(Rc::new(Relation::scalar(semiring.one())));
            } else if let [variable] = inner.variables[..]
                && let Some(outer) = self.relations.iter().position(|outer| {
                    !outer.has(&variable)
                        && !own.is_empty()
                        && own.iter().all(|test| is_between(test, variable, outer))
                })
            {
                self.relations[outer] =
                    Rc::new(sum_compared(&inner, &self.relations[outer], &own, semiring));
                self.tests = others;
            } else {
                continue;
            }
            self.relations.remove(index);
            return true;
        }
        false
    }

    /// Joins two relations that share a variable.
    fn join_overlapping(&mut self, semiring: &mut Semiring) -> Result<bool> {
        let is_shared =
            |v: &Variable| self.relations.iter().filter(|relation| relation.has(v)).count() > 1;
        let sizes = self.variables().into_iter().filter(is_shared).map(|v| (self.join_size(v), v));
        let Some((_, variable)) = sizes.min_by(|a, b| a.0.total_cmp(&b.0)) else {
            return Ok(false);
        };
        let mut holders = self.take(|relation| relation.has(&variable));
        holders.sort_by_key(|relation| std::cmp::Reverse(relation.len()));
        let [a, b] =
            [holders.pop(), holders.pop()].map(|relation| relation.expect("two have the variable"));
        self.relations.extend(holders);
        self.relations.push(Rc::new(a.join(&b, semiring)?));
        Ok(true)
    }

    /// Pairs the rows of two relations that a test ties, as far as comparisons let them be.
    fn join_by_test(&mut self, semiring: &mut Semiring) -> Result<bool> {
        let comparison = self.tests.iter().find(|test| matches!(test, Test::Compare(..)));
        let Some(variables) = comparison.or(self.tests.first()).map(Test::variables) else {
            return Ok(false);
        };
        let bounds = |variable: &Variable| {
            self.tests.iter().filter(|test| test.variables().contains(variable)).count()
        };
        let variable =
            variables.iter().copied().max_by_key(bounds).expect("a waiting test has variables");
        let inner = self.take(|relation| relation.has(&variable)).remove(0);
        let other = variables
            .into_iter()
            .find(|other| !inner.has(other))
            .expect("no one relation covers the test");
        let outer = self.take(|relation| relation.has(&other)).remove(0);
        let inner =
            inner.pick(&unique([variable].into_iter().chain(inner.variables.clone()))).sorted();
        let own: Vec<Test> =
            self.tests.iter().filter(|test| is_between(test, variable, &outer)).cloned().collect();
        let finder = RangeFinder::new(&inner, &outer, &own);
        let matches = (0..outer.len()).map(|row| finder.of(outer.row(row)).0);
        self.relations.push(Rc::new(outer.pair(&inner, matches, semiring)?));
        Ok(true)
    }
}

/// Whether a test compares the variable with one of the relation's.
fn is_between(test: &Test, variable: Variable, outer: &Relation) -> bool {
    matches!(test, Test::Compare(a, _, b) if *a == variable && outer.has(b) || *b == variable && outer.has(a))
}

/// Multiplies each row of `outer` by the sum of the rows of `inner` that pass the comparisons.
fn sum_compared(
    inner: &Relation,
    outer: &Relation,
    comparisons: &[Test],
    semiring: &mut Semiring,
) -> Relation {
    let inner = inner.sorted();
    let (finder, sums) =
        (RangeFinder::new(&inner, outer, comparisons), RangeSums::new(&inner.gates, semiring));
    outer.map_gates(semiring, |semiring, row, gate| {
        let (range, holes) = finder.of(row);
        let sum = sums.sum(range, holes, semiring);
        semiring.times(gate, sum)
    })
}

/// Sums out `inner`, all of whose variables `listed` has.
fn sum_except(
    inner: &Relation,
    listed: &Relation,
    otherwise: Gate,
    semiring: &mut Semiring,
) -> Test {
    let staying: Vec<Variable> =
        listed.variables.iter().copied().filter(|variable| !inner.has(variable)).collect();
    let (keys, wanted) = (listed.pick(&staying), listed.pick(&inner.variables));
    let (places, sums) = (Groups::of(inner), RangeSums::new(&inner.gates, semiring));
    let mut summed = Relation::new(staying);
    for rows in Groups::of(&keys).iter() {
        let (mut holes, mut terms) = (Vec::new(), Vec::new());
        for row in rows.iter().map(|row| *row as usize) {
            for place in places.find(wanted.row(row)).iter().map(|place| *place as usize) {
                holes.push(place);
                terms.push(semiring.times(listed.gates[row], inner.gates[place]));
            }
        }
        if !holes.is_empty() {
            let rest = sums.sum(0..inner.len(), holes, semiring);
            terms.push(semiring.times(otherwise, rest));
            summed.push(keys.row(rows[0] as usize).iter().copied(), semiring.sum(terms));
        }
    }
    let total = sums.sum(0..inner.len(), Vec::new(), semiring);
    Test::Except(Rc::new(summed), semiring.times(otherwise, total))
}

/// Finds the rows of a sorted relation whose first value passes some comparisons.
struct RangeFinder {
    values: Vec<u32>,
    bounds: Vec<Bound>,
}

struct Bound {
    order: Order,
    /// Of the value in the outer row.
    place: usize,
    /// That value is on the comparison's right.
    is_upper: bool,
}

impl RangeFinder {
    fn new(inner: &Relation, outer: &Relation, comparisons: &[Test]) -> Self {
        let bound = |test: &Test| match *test {
            Test::Compare(a, order, b) if outer.has(&b) && inner.has(&a) => {
                Some(Bound { order, place: outer.place(b), is_upper: true })
            }
            Test::Compare(a, order, _) => {
                Some(Bound { order, place: outer.place(a), is_upper: false })
            }
            Test::Except(..) => None,
        };
        Self {
            values: inner.rows().map(|(row, _)| row[0]).collect(),
            bounds: comparisons.iter().filter_map(bound).collect(),
        }
    }

    /// A range of rows, and those in it that are left out.
    fn of(&self, outer: &[u32]) -> (Range<usize>, Vec<usize>) {
        let (mut start, mut end, mut holes) = (0, self.values.len(), Vec::new());
        for &Bound { order, place, is_upper } in &self.bounds {
            let below = self.values.partition_point(|value| *value < outer[place]);
            let up_to = self.values.partition_point(|value| *value <= outer[place]);
            match (order, is_upper) {
                (Order::Below, true) => end = end.min(below),
                (Order::AtMost, true) => end = end.min(up_to),
                (Order::Below, false) => start = start.max(up_to),
                (Order::AtMost, false) => start = start.max(below),
                (Order::Differs, _) => holes.extend(below..up_to),
            }
        }
        (start..end.max(start), holes)
    }
}
