//! States as a circuit which sets of views determine a union of rules (Theorem 4.1 of the paper).
//!
//! A tuple is *possible* if it is present or no bought view covers it. The views
//! determine the answer if every answer has a witness whose tuples are covered,
//! and no join of possible tuples gives another answer.
//!
//! The paper writes a constraint for each tuple of the product of the columns.
//! Here "uncovered" is itself a product, of one factor for each priced attribute,
//! so each choice of atoms to take as uncovered is summed up factor by factor.

use std::rc::Rc;

use super::binding::{Binding, HeadValues, constant_rows};
use super::columns::Rows;
use super::eliminate::{Body, Test};
use super::relation::{Algebra, Relation, Variable, check_size};
use super::rules::{Rule, Source};
use super::stall::{Stall, columns_read, has_head};
use crate::pg::analyze::tree::Comparison;
use crate::pg::{Result, SqlState};
use crate::query::{Column, Expr, unique};
use crate::solver::{Circuit, Gate, Kind};

const MOST_CASES: usize = 1024;

pub struct Builder<'a> {
    pub stalls: Vec<Stall<'a>>,
    pub circuit: Circuit,
    /// Equal numbers that are written differently were taken for one answer.
    pub has_lookalikes: bool,
}

enum Origin {
    Stall(usize),
    Constant(Rows),
}

/// An atom with a column for every attribute that matters.
pub struct BoundAtom {
    origin: Origin,
    columns: Vec<(Column, usize)>,
    is_counted: bool,
}

impl BoundAtom {
    pub fn at(&self, positions: &[usize]) -> Vec<Column> {
        let column = |position: &usize| {
            self.columns.iter().find(|(_, own)| own == position).map(|(column, _)| *column)
        };
        positions.iter().map(|position| column(position).expect("the attribute has a column")).collect()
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

impl Builder<'_> {
    pub fn determines(&mut self, union: &[Rule]) -> Result<Gate> {
        let mut rules = union.to_vec();
        if let [rule] = &mut rules[..] {
            self.count_pinned_atoms(rule);
        }
        let width = if has_head(&rules) { rules[0].head.len() } else { 0 };
        let head: Vec<Variable> = (0..width).map(Variable).collect();
        let mut known: Vec<HeadValues> = head.iter().map(|_| HeadValues::default()).collect();
        let mut bound = Vec::new();
        for rule in &rules {
            let Some(rule) = self.bind(rule, &mut known)? else {
                // With a head that can fail, any one witness can change the outcome.
                rules.iter_mut().flat_map(|rule| &mut rule.atoms).for_each(|atom| atom.is_counted = true);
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
            required.extend(self.blocks(rule, unanswered.as_ref())?);
        }
        Ok(self.circuit.all(required))
    }

    fn stall_of(&self, source: &Source) -> Option<usize> {
        let Source::Table(table) = source else { return None };
        self.stalls.iter().position(|stall| stall.member.table.oid == table.oid)
    }

    /// An atom leaves no choice of views if the head fixes its priced attributes.
    fn count_pinned_atoms(&self, rule: &mut Rule) {
        let mut pinned: Vec<Column> = rule.head.iter().filter_map(|(expr, _)| expr.as_column()).collect();
        pinned = pinned_by(&rule.conditions, pinned);
        for atom in &mut rule.atoms {
            let is_pinned = |position: &usize| {
                atom.columns.iter().any(|(column, own)| own == position && pinned.contains(column))
            };
            let offers = self.stall_of(&atom.source).map_or(&[][..], |stall| &self.stalls[stall].offers);
            atom.is_counted |= offers.iter().flat_map(|offer| &offer.list.positions).all(is_pinned);
        }
    }

    /// `head` numbers the values of each place of the head. None if an expression there can fail.
    pub fn bind(&self, rule: &Rule, head: &mut [HeadValues]) -> Result<Option<BoundRule>> {
        let read = columns_read(rule, !head.is_empty());
        let mut atoms = Vec::new();
        for atom in &rule.atoms {
            let mut columns: Vec<(Column, usize)> =
                atom.columns.iter().copied().filter(|(c, _)| read.contains(c)).collect();
            columns.sort_by_key(|(_, position)| *position);
            let origin = match (&atom.source, self.stall_of(&atom.source)) {
                (Source::Constant(plan), _) => Origin::Constant(constant_rows(
                    plan,
                    &columns.iter().map(|(_, position)| *position).collect::<Vec<_>>(),
                )),
                (Source::Table(table), stall) => {
                    let index = stall.expect("every table was read");
                    let priced =
                        self.stalls[index].offers.iter().flat_map(|offer| offer.list.positions.clone());
                    for position in priced.chain(self.stalls[index].keys.concat()) {
                        if !columns.iter().any(|(_, own)| *own == position) {
                            columns.push((Column::new(table.attributes[position].ty), position));
                        }
                    }
                    Origin::Stall(index)
                }
            };
            atoms.push(BoundAtom { origin, columns, is_counted: atom.is_counted });
        }
        let values = atoms.iter().flat_map(|atom| {
            atom.columns.iter().map(move |(column, position)| {
                (*column, rows_of(atom, &self.stalls).column(*position).clone())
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
        match (&atom.origin, gate) {
            (Origin::Stall(index), None) => {
                let Stall { rows, offers, .. } = &mut self.stalls[*index];
                let priced = offers.iter().flat_map(|offer| offer.list.positions.clone());
                rows.for_each(&positions.iter().copied().chain(priced).collect::<Vec<_>>(), |numbers, _| {
                    let (own, mut priced) = numbers.split_at(positions.len());
                    writer.push(own, None, || {
                        let mut covers = Vec::new();
                        for offer in offers.iter_mut() {
                            let numbers = priced.split_off(..offer.list.positions.len()).unwrap_or_default();
                            covers.push(offer.cover(numbers, &mut self.circuit));
                        }
                        self.circuit.any(covers)
                    });
                });
            }
            _ => rows_of(atom, &self.stalls).for_each(&positions, |numbers, _| {
                writer.push(numbers, None, || gate.unwrap_or(Gate::TRUE));
            }),
        }
        writer.relation
    }

    /// Each answer with the gate that covers one of its witnesses.
    fn answers(&mut self, rules: &[BoundRule], head: &[Variable]) -> Result<Relation> {
        // A witness that no view for sale covers is an answer all the same, so FALSE must not drop it.
        let unsold = self.circuit.leaf();
        let mut answers = Relation::new(head.to_vec());
        for BoundRule { atoms, binding, head: definitions } in rules {
            let mut body = binding.conditions(Gate::TRUE);
            body.relations.extend(definitions.iter().cloned().map(Rc::new));
            for atom in atoms {
                let mut present =
                    self.present(atom, &atom.columns, binding, atom.is_counted.then_some(Gate::TRUE));
                present.gates.iter_mut().filter(|gate| **gate == Gate::FALSE).for_each(|gate| *gate = unsold);
                body.relations.push(Rc::new(present));
            }
            answers.append(&body.solve(head, &mut Algebra { circuit: &mut self.circuit, join: Kind::All })?);
        }
        Ok(answers.project(head, &mut Algebra { circuit: &mut self.circuit, join: Kind::All }))
    }

    /// Every tuple of the columns, with the gate that rules it out.
    pub fn uncovered(&mut self, atom: &BoundAtom, binding: &Binding) -> Result<Option<Body>> {
        let Origin::Stall(index) = atom.origin else { return Ok(None) };
        let mut body = Body::default();
        for offer in &mut self.stalls[index].offers {
            let columns = atom.at(&offer.list.positions);
            let mut writer = binding.writer(&columns, None);
            for_each_combination(binding, &columns, |numbers| {
                writer.push(numbers, None, || offer.cover(numbers, &mut self.circuit))
            })?;
            body.relations.push(Rc::new(writer.relation));
        }
        // Section 4.2: a covered row rules out every other with its key.
        for key in self.stalls[index].keys.clone() {
            let columns: Vec<(Column, usize)> = atom.at(&key).into_iter().zip(key).collect();
            let mut keyed = self.present(atom, &columns, binding, None);
            for (column, _) in &columns {
                keyed = binding.without_nulls(&keyed, *column);
            }
            body.tests.push(Test::Except(Rc::new(keyed), Gate::FALSE));
        }
        for (column, position) in &atom.columns {
            if !self.stalls[index].offers.iter().any(|offer| offer.list.positions.contains(position)) {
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

    fn cases(&mut self, atom: &BoundAtom, binding: &Binding, shared: &[Variable]) -> Result<Cases> {
        let mut present = Body::of(self.present(atom, &atom.columns, binding, Some(Gate::FALSE)));
        let mut uncovered = self.uncovered(atom, binding)?;
        let algebra = &mut Algebra { circuit: &mut self.circuit, join: Kind::Any };
        let own: Vec<Variable> =
            present.variables().into_iter().filter(|variable| shared.contains(variable)).collect();
        present = Body::of(present.solve(&own, algebra)?);
        let mut possible = uncovered.is_none().then(|| present.clone());
        if let Some(uncovered) = &mut uncovered {
            uncovered.shrink(shared, algebra)?;
            if own.len() <= 1 {
                let mut either = uncovered.clone().solve(&own, algebra)?;
                either.append(&present.relations[0]);
                possible = Some(Body::of(either.project(&own, algebra)));
            }
        }
        Ok(Cases { present, uncovered, possible, is_counted: atom.is_counted })
    }

    /// Gates that together rule out every wrong answer of a rule. Such a one has an
    /// uncovered tuple: either in a counted atom, or with a head that is `unanswered`.
    fn blocks(&mut self, rule: &BoundRule, unanswered: Option<&Test>) -> Result<Vec<Gate>> {
        let BoundRule { atoms, binding, head } = rule;
        let is_true =
            matches!(unanswered, Some(Test::Except(answers, _)) if head.is_empty() && answers.len() > 0);
        if is_true && atoms.iter().all(|atom| !atom.is_counted) {
            return Ok(Vec::new());
        }
        let conditions = binding.conditions(Gate::FALSE);
        let mut is_new = Body { relations: Vec::new(), tests: unanswered.into_iter().cloned().collect() };
        for mut definition in head.iter().cloned() {
            definition.gates.fill(Gate::FALSE);
            is_new.relations.push(Rc::new(definition));
        }
        let variables_of =
            |atom: &BoundAtom| unique(atom.columns.iter().map(|(column, _)| binding.variable(*column)));
        let used: Vec<Variable> = atoms.iter().flat_map(variables_of).collect();
        let mut shared = [conditions.variables(), is_new.variables()].concat();
        shared
            .extend(used.iter().filter(|variable| used.iter().filter(|other| other == variable).count() > 1));
        let mut cases: Vec<Cases> =
            atoms.iter().map(|atom| self.cases(atom, binding, &shared)).collect::<Result<_>>()?;
        cases.sort_by_key(|cases| (!cases.is_counted, cases.possible.is_some()));

        let mut gates = Vec::new();
        for (first, atom) in cases.iter().enumerate() {
            let Some(uncovered) = &atom.uncovered else { continue };
            let start = if atom.is_counted { conditions.clone() } else { conditions.clone().and(&is_new) };
            let mut bodies = vec![
                cases[..first].iter().fold(start.and(uncovered), |body, earlier| body.and(&earlier.present)),
            ];
            for later in &cases[first + 1..] {
                let ways = later.possible.as_ref().map_or_else(
                    || later.uncovered.iter().chain([&later.present]).collect(),
                    |both| vec![both],
                );
                bodies =
                    bodies.iter().flat_map(|body| ways.iter().map(|way| body.clone().and(way))).collect();
                bodies.retain(|body| !body.is_empty());
                if bodies.len() > MOST_CASES {
                    return Err(SqlState::LimitExceeded
                        .error("the query joins too many tables for view pricing")
                        .detail(format!(
                            "At most {} of them may each be joined on several columns.",
                            MOST_CASES.ilog2() + 1
                        )));
                }
            }
            for body in bodies {
                gates.extend(
                    body.solve(&[], &mut Algebra { circuit: &mut self.circuit, join: Kind::Any })?.gates,
                );
            }
        }
        Ok(gates)
    }
}

fn rows_of<'a>(atom: &'a BoundAtom, stalls: &'a [Stall]) -> &'a Rows {
    match &atom.origin {
        Origin::Stall(index) => &stalls[*index].rows,
        Origin::Constant(rows) => rows,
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

/// Adds the columns that equal a constant, or one that is pinned already.
pub fn pinned_by(conditions: &[Expr], mut pinned: Vec<Column>) -> Vec<Column> {
    let equalities =
        conditions.iter().filter_map(Expr::as_comparison).filter(|(how, ..)| *how == Comparison::Equal);
    let pairs: Vec<(&Expr, &Expr)> = equalities.flat_map(|(_, a, b)| [(a, b), (b, a)]).collect();
    let is_fixed = |expr: &Expr, pinned: &[Column]| {
        expr.columns().is_empty() || expr.as_same_value().is_some_and(|column| pinned.contains(&column))
    };
    while let Some(column) = (pairs.iter().filter(|(_, other)| is_fixed(other, &pinned)))
        .find_map(|(side, _)| side.as_same_value().filter(|column| !pinned.contains(column)))
    {
        pinned.push(column);
    }
    pinned
}
