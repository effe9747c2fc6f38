//! States as a circuit which sets of views determine a union of rules (Theorem 4.1 of the paper).
//!
//! A tuple is *possible* if it is present or no bought view covers it. The views
//! determine the answer if every answer has a witness whose tuples are covered,
//! and no join of possible tuples gives another answer.
//!
//!     liked (word)           rock                             each column is priced,
//!     usage (word, genre)    (rock, music), (pop, music)      a word is rock or pop,
//!     SELECT * FROM liked JOIN usage USING (word)             a genre music or math
//!
//!     (rock, music)  is the answer     buy liked rock, and also usage rock or genre music
//!     (rock, math)   is not in usage   buy usage rock or genre math
//!     (pop, music)   is not in liked   buy liked pop
//!     (pop, math)    is in neither     buy liked pop, usage pop or genre math
//!
//! At 1 for each view the price is 3: liked rock, liked pop and usage rock.
//!
//! The paper writes a constraint for each tuple of the product of the columns.
//! Here "uncovered" is itself a product, of one factor for each priced attribute,
//! so each choice of atoms to take as uncovered is summed up factor by factor.

use std::rc::Rc;

use super::binding::{Binding, HeadValues, constant_rows};
use super::columns::Rows;
use super::eliminate::{Body, Test};
use super::relation::{Relation, Semiring, Variable, check_size};
use super::rules::{AtomSource, Rule, has_head};
use super::table::PricedTable;
use crate::models::solving;
use crate::pg::{Result, SqlState, settings};
use crate::query::{Column, unique};
use crate::solver::{Circuit, Gate, Kind, Solver};

/// Each atom that is joined on several columns doubles the cases, and each case is an elimination.
const MOST_CASES: usize = 1024;

/// Builds the circuit.
pub struct Determinacy<'a> {
    pub tables: Vec<PricedTable<'a>>,
    pub circuit: Circuit,
    /// Equal numbers that are written differently were taken for one answer.
    pub has_lookalikes: bool,
    /// Building the circuit has a time limit as long as that of solving it.
    clock: Solver,
}

enum AtomRows {
    /// A place among the tables.
    Table(usize),
    Constant(Rows),
}

/// An atom with a column for every attribute that matters.
pub struct BoundAtom {
    rows: AtomRows,
    columns: Vec<(Column, usize)>,
    is_counted: bool,
}

impl BoundAtom {
    pub fn at(&self, positions: &[usize]) -> Vec<Column> {
        let column = |position: &usize| {
            self.columns.iter().find(|(_, own)| own == position).map(|(column, _)| *column)
        };
        positions
            .iter()
            .map(|position| column(position).expect("the attribute has a column"))
            .collect()
    }
}

pub struct BoundRule {
    pub atoms: Vec<BoundAtom>,
    pub binding: Binding,
    /// Ties the head's variables to the others. Its gates are TRUE.
    head: Vec<Relation>,
}

/// The ways in which an atom can be part of a wrong answer.
struct Cases {
    present: Body,
    uncovered: Option<Body>,
    /// Both in one, where they are relations over the same variables.
    possible: Option<Body>,
    is_counted: bool,
}

impl<'a> Determinacy<'a> {
    pub fn new(tables: Vec<PricedTable<'a>>) -> Self {
        Self {
            tables,
            circuit: solving::circuit(),
            has_lookalikes: false,
            clock: solving::solver(),
        }
    }

    /// Refuses unions whose atoms would take too many passes over their tables.
    pub fn check_work(&self, unions: &[Vec<Rule>]) -> Result<()> {
        let atoms = unions.iter().flatten().flat_map(|rule| &rule.atoms);
        let tables = atoms.filter_map(|atom| self.table_of(&atom.source));
        let rows: usize = tables.map(|index| self.tables[index].rows.digests.len()).sum();
        if rows as f64 <= settings::max_rerun_rows() {
            return Ok(());
        }
        Err(solving::too_much_rereading("Each case of its unions and ORs reads its tables."))
    }

    /// The gate that holds if the bought views determine the union.
    pub fn determines(&mut self, union: &[Rule]) -> Result<Gate> {
        let mut rules = union.to_vec();
        if let [rule] = &mut rules[..] {
            self.count_fixed_atoms(rule);
        }
        let width = if has_head(&rules) { rules[0].head.len() } else { 0 };
        let head: Vec<Variable> = (0..width).map(Variable).collect();
        let mut known: Vec<HeadValues> = head.iter().map(|_| HeadValues::default()).collect();
        let mut bound = Vec::new();
        for rule in &rules {
            let Some(rule) = self.bind(rule, &mut known)? else {
                // With a head that can fail, any one witness can change the outcome.
                rules
                    .iter_mut()
                    .flat_map(|rule| &mut rule.atoms)
                    .for_each(|atom| atom.is_counted = true);
                return self.determines(&rules);
            };
            bound.push(rule);
        }
        self.has_lookalikes |= known.iter().any(|values| values.has_lookalikes);
        let (mut required, mut unanswered) = (Vec::new(), None);
        if has_head(&rules) {
            let answers = self.answers(&bound, &head)?;
            required.extend(&answers.gates);
            let mut ruled_out = answers;
            ruled_out.gates.fill(Gate::TRUE);
            unanswered = Some(Test::Except(Rc::new(ruled_out), Gate::FALSE));
        }
        for rule in &bound {
            required.extend(self.rule_out_wrong_answers(rule, unanswered.as_ref())?);
        }
        Ok(self.circuit.all(required))
    }

    fn table_of(&self, source: &AtomSource) -> Option<usize> {
        let AtomSource::Table(table) = source else { return None };
        self.tables.iter().position(|own| own.member.table.oid == table.oid)
    }

    /// An atom leaves no choice of views if the head fixes its priced attributes.
    fn count_fixed_atoms(&self, rule: &mut Rule) {
        let fixed =
            rule.fixed_columns(rule.head.iter().filter_map(|head| head.expr.as_column()).collect());
        for atom in &mut rule.atoms {
            let is_fixed = |position: &usize| {
                atom.columns.iter().any(|(column, own)| own == position && fixed.contains(column))
            };
            let offers =
                self.table_of(&atom.source).map_or(&[][..], |index| &self.tables[index].offers);
            atom.is_counted |= offers.iter().flat_map(|offer| &offer.list.positions).all(is_fixed);
        }
    }

    /// `head` numbers the values of each place of the head. None if an expression there can fail.
    pub fn bind(&self, rule: &Rule, head: &mut [HeadValues]) -> Result<Option<BoundRule>> {
        solving::check_time(&self.clock)?;
        let read = rule.columns_read(!head.is_empty());
        let mut atoms = Vec::new();
        for atom in &rule.atoms {
            let mut columns: Vec<(Column, usize)> =
                atom.columns.iter().copied().filter(|(c, _)| read.contains(c)).collect();
            columns.sort_by_key(|(_, position)| *position);
            let rows = match (&atom.source, self.table_of(&atom.source)) {
                (AtomSource::Constant(plan), _) => AtomRows::Constant(constant_rows(
                    plan,
                    &columns.iter().map(|(_, position)| *position).collect::<Vec<_>>(),
                )),
                (AtomSource::Table(table), index) => {
                    let index = index.expect("every table was read");
                    let priced = self.tables[index]
                        .offers
                        .iter()
                        .flat_map(|offer| offer.list.positions.clone());
                    for position in priced.chain(self.tables[index].keys.concat()) {
                        if !columns.iter().any(|(_, own)| *own == position) {
                            columns.push((Column::new(table.attributes[position].ty), position));
                        }
                    }
                    AtomRows::Table(index)
                }
            };
            atoms.push(BoundAtom { rows, columns, is_counted: atom.is_counted });
        }
        let values = atoms.iter().flat_map(|atom| {
            atom.columns.iter().map(move |(column, position)| {
                (*column, rows_of(atom, &self.tables).column(*position).clone())
            })
        });
        let binding = Binding::new(values.collect(), &rule.conditions, head.len())?;
        let define = |(place, known)| binding.define(&rule.head[place], Variable(place), known);
        let head = head.iter_mut().enumerate().map(define).collect::<Result<Option<_>>>()?;
        Ok(head.map(|head| BoundRule { atoms, binding, head }))
    }

    /// The atom's present tuples, each with `gate` or else with the one that covers it.
    fn present(
        &mut self,
        atom: &BoundAtom,
        columns: &[(Column, usize)],
        binding: &Binding,
        gate: Option<Gate>,
    ) -> Relation {
        let (columns, positions): (Vec<Column>, Vec<usize>) = columns.iter().copied().unzip();
        let mut writer = binding.writer(&columns, None);
        match (&atom.rows, gate) {
            (AtomRows::Table(index), None) => {
                let PricedTable { rows, offers, .. } = &mut self.tables[*index];
                let priced = offers.iter().flat_map(|offer| offer.list.positions.clone());
                rows.for_each(
                    &positions.iter().copied().chain(priced).collect::<Vec<_>>(),
                    |numbers, _| {
                        let (own, mut priced) = numbers.split_at(positions.len());
                        writer.push(own, None, || {
                            let mut covers = Vec::new();
                            for offer in offers.iter_mut() {
                                let numbers = priced
                                    .split_off(..offer.list.positions.len())
                                    .unwrap_or_default();
                                covers.push(offer.cover(numbers, &mut self.circuit));
                            }
                            self.circuit.any(covers)
                        });
                    },
                );
            }
            _ => rows_of(atom, &self.tables).for_each(&positions, |numbers, _| {
                writer.push(numbers, None, || gate.unwrap_or(Gate::TRUE));
            }),
        }
        writer.relation
    }

    /// Each answer with the gate that covers one of its witnesses.
    fn answers(&mut self, rules: &[BoundRule], head: &[Variable]) -> Result<Relation> {
        // A witness that no view for sale covers is an answer all the same, so FALSE must not drop
        // it.
        let unsold = self.circuit.leaf();
        let mut answers = Relation::new(head.to_vec());
        for BoundRule { atoms, binding, head: definitions } in rules {
            solving::check_time(&self.clock)?;
            let mut body = binding.conditions(Gate::TRUE);
            body.relations.extend(definitions.iter().cloned().map(Rc::new));
            for atom in atoms {
                let mut present = self.present(
                    atom,
                    &atom.columns,
                    binding,
                    atom.is_counted.then_some(Gate::TRUE),
                );
                present
                    .gates
                    .iter_mut()
                    .filter(|gate| **gate == Gate::FALSE)
                    .for_each(|gate| *gate = unsold);
                body.relations.push(Rc::new(present));
            }
            answers.append(
                &body.solve(head, &mut Semiring { circuit: &mut self.circuit, join: Kind::All })?,
            );
        }
        Ok(answers.project(head, &mut Semiring { circuit: &mut self.circuit, join: Kind::All }))
    }

    /// Every tuple of the columns, with the gate that rules it out.
    pub fn uncovered(&mut self, atom: &BoundAtom, binding: &Binding) -> Result<Option<Body>> {
        let AtomRows::Table(index) = atom.rows else { return Ok(None) };
        let mut body = Body::default();
        for offer in &mut self.tables[index].offers {
            let columns = atom.at(&offer.list.positions);
            let mut writer = binding.writer(&columns, None);
            for_each_combination(binding, &columns, |numbers| {
                writer.push(numbers, None, || offer.cover(numbers, &mut self.circuit))
            })?;
            body.relations.push(Rc::new(writer.relation));
        }
        // Section 4.2: a covered row rules out every other with its key.
        for key in self.tables[index].keys.clone() {
            let columns: Vec<(Column, usize)> = atom.at(&key).into_iter().zip(key).collect();
            let mut keyed = self.present(atom, &columns, binding, None);
            for (column, _) in &columns {
                keyed = binding.without_nulls(&keyed, *column);
            }
            body.tests.push(Test::Except(Rc::new(keyed), Gate::FALSE));
        }
        for (column, position) in &atom.columns {
            if !self.tables[index]
                .offers
                .iter()
                .any(|offer| offer.list.positions.contains(position))
            {
                let mut writer = binding.writer(&[*column], None);
                binding
                    .live(*column)
                    .into_iter()
                    .for_each(|number| writer.push(&[number], None, || Gate::FALSE));
                body.relations.push(Rc::new(writer.relation));
            }
        }
        Ok(Some(body))
    }

    /// Sums out all of the atom's variables but the `shared` ones.
    fn cases(&mut self, atom: &BoundAtom, binding: &Binding, shared: &[Variable]) -> Result<Cases> {
        solving::check_time(&self.clock)?;
        let mut present = Body::of(self.present(atom, &atom.columns, binding, Some(Gate::FALSE)));
        let mut uncovered = self.uncovered(atom, binding)?;
        let semiring = &mut Semiring { circuit: &mut self.circuit, join: Kind::Any };
        let own: Vec<Variable> =
            present.variables().into_iter().filter(|variable| shared.contains(variable)).collect();
        present = Body::of(present.solve(&own, semiring)?);
        let mut possible = uncovered.is_none().then(|| present.clone());
        if let Some(uncovered) = &mut uncovered {
            uncovered.shrink(shared, semiring)?;
            if own.len() <= 1 {
                let mut either = uncovered.clone().solve(&own, semiring)?;
                either.append(&present.relations[0]);
                possible = Some(Body::of(either.project(&own, semiring)));
            }
        }
        Ok(Cases { present, uncovered, possible, is_counted: atom.is_counted })
    }

    /// Gates that together rule out every wrong answer of a rule. Such a one has an
    /// uncovered tuple: either in a counted atom, or with a head that is `unanswered`.
    fn rule_out_wrong_answers(
        &mut self,
        rule: &BoundRule,
        unanswered: Option<&Test>,
    ) -> Result<Vec<Gate>> {
        let BoundRule { atoms, binding, head } = rule;
        let is_true = matches!(unanswered, Some(Test::Except(answers, _)) if head.is_empty() && answers.len() > 0);
        if is_true && atoms.iter().all(|atom| !atom.is_counted) {
            return Ok(Vec::new());
        }
        let conditions = binding.conditions(Gate::FALSE);
        let mut is_new =
            Body { relations: Vec::new(), tests: unanswered.into_iter().cloned().collect() };
        for mut definition in head.iter().cloned() {
            definition.gates.fill(Gate::FALSE);
            is_new.relations.push(Rc::new(definition));
        }
        let variables_of = |atom: &BoundAtom| {
            unique(atom.columns.iter().map(|(column, _)| binding.variable(*column)))
        };
        let used: Vec<Variable> = atoms.iter().flat_map(variables_of).collect();
        let mut shared = [conditions.variables(), is_new.variables()].concat();
        shared.extend(
            used.iter()
                .filter(|variable| used.iter().filter(|other| other == variable).count() > 1),
        );
        let mut cases: Vec<Cases> =
            atoms.iter().map(|atom| self.cases(atom, binding, &shared)).collect::<Result<_>>()?;
        cases.sort_by_key(|cases| (!cases.is_counted, cases.possible.is_some()));

        // Each wrong answer is counted at its first uncovered atom. Those before it are present.
        let mut gates = Vec::new();
        for (first, atom) in cases.iter().enumerate() {
            let Some(uncovered) = &atom.uncovered else { continue };
            let start =
                if atom.is_counted { conditions.clone() } else { conditions.clone().and(&is_new) };
            let start = cases[..first]
                .iter()
                .fold(start.and(uncovered), |body, earlier| body.and(&earlier.present));
            for body in with_each_case(start, &cases[first + 1..])? {
                solving::check_time(&self.clock)?;
                gates.extend(
                    body.solve(&[], &mut Semiring { circuit: &mut self.circuit, join: Kind::Any })?
                        .gates,
                );
            }
        }
        Ok(gates)
    }
}

/// The body joined with some atoms, once for each way to take them as present or uncovered.
fn with_each_case(body: Body, atoms: &[Cases]) -> Result<Vec<Body>> {
    let mut bodies = vec![body];
    for atom in atoms {
        let ways: Vec<&Body> = match &atom.possible {
            Some(both) => vec![both],
            None => atom.uncovered.iter().chain([&atom.present]).collect(),
        };
        bodies =
            bodies.iter().flat_map(|body| ways.iter().map(|way| body.clone().and(way))).collect();
        bodies.retain(|body| !body.is_empty());
        if bodies.len() > MOST_CASES {
            let most = MOST_CASES.ilog2() + 1;
            return Err(SqlState::LimitExceeded
                .error("the query joins too many tables for view pricing")
                .detail(format!("At most {most} of them may each be joined on several columns.")));
        }
    }
    Ok(bodies)
}

fn rows_of<'a>(atom: &'a BoundAtom, tables: &'a [PricedTable]) -> &'a Rows {
    match &atom.rows {
        AtomRows::Table(index) => &tables[*index].rows,
        AtomRows::Constant(rows) => rows,
    }
}

/// Visits the product of the values that some columns can still have.
pub fn for_each_combination(
    binding: &Binding,
    columns: &[Column],
    mut visit: impl FnMut(&[u32]),
) -> Result<()> {
    let live: Vec<Vec<u32>> = columns.iter().map(|column| binding.live(*column)).collect();
    let count = live.iter().fold(1_usize, |count, numbers| count.saturating_mul(numbers.len()));
    check_size(count)?;
    let mut numbers = vec![0; live.len()];
    for mut rest in 0..count {
        for (number, live) in numbers.iter_mut().zip(&live) {
            (*number, rest) = (live[rest % live.len()], rest / live.len());
        }
        visit(&numbers);
    }
    Ok(())
}
