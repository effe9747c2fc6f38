//! Writes a query as unions of conjunctive queries with interpreted predicates.
//!
//!     SELECT DISTINCT genre FROM usage WHERE frequency > 8 OR word = 'pop'
//!     is one union of two rules, whose head is the genre:
//!     Q(genre) :- usage(word, genre, frequency), frequency > 8
//!     Q(genre) :- usage(word, genre, frequency), word = 'pop'
//!
//! SQL counts duplicates, so a table's atom is *counted*, as in a full query,
//! until DISTINCT, UNION or EXISTS closes over it and leaves a choice of witnesses.
//!
//! What is no such union (an aggregate, a window, LIMIT) is priced *apart*, as the
//! query beneath it. The rule around it is then *loose*: it lacks the conditions
//! on those results, so it has more answers than the query and all its atoms count.

use std::collections::BTreeMap;
use std::rc::Rc;

use crate::pg::analyze::tree::{Comparison, Shape};
use crate::pg::{Error, Likeness, Result, SqlState, Table, check_depth};
use crate::query::{Column, Expr, LoweredQuery, Measure, Op, Plan, Select, unique};

/// Joins of unions multiply their rules, and each rule takes statements of its own to bind.
const MOST_RULES: usize = 4096;

/// How many parts an expression may gain. Substituting outputs into each other can double it at
/// every level.
const MOST_GROWTH: usize = 20_000;

/// An OR over several columns becomes one rule for each, up to this many. Past it, it is one
/// predicate.
const MOST_SPLIT_CASES: usize = 64;

#[derive(Clone)]
pub enum AtomSource {
    Table(Rc<Table>),
    /// Rows that the query itself spells out.
    Constant(Plan),
}

#[derive(Clone)]
pub struct Atom {
    pub source: AtomSource,
    /// Each with its position in the source.
    pub columns: Vec<(Column, usize)>,
    pub is_counted: bool,
}

/// One place of a rule's head.
#[derive(Clone)]
pub struct HeadExpr {
    pub expr: Expr,
    /// When two of its values are one answer.
    pub likeness: Likeness,
}

/// A conjunctive query.
#[derive(Clone, Default)]
pub struct Rule {
    pub atoms: Vec<Atom>,
    /// Over the atoms' columns, as is the head.
    pub conditions: Vec<Expr>,
    /// What tells one answer from another.
    pub head: Vec<HeadExpr>,
    /// The same for the rules of one union.
    union: Vec<usize>,
    /// The plan's columns in terms of the atoms'. None is the result of something priced apart.
    definitions: Vec<(Column, Option<Expr>)>,
    /// The columns that range over a continuum.
    continuous: Vec<Column>,
    is_loose: bool,
    /// It lacks a condition on a continuum.
    pub omits_condition: bool,
}

impl Rule {
    pub fn of(atom: Atom) -> Self {
        Self { atoms: vec![atom], ..Self::default() }
    }

    pub fn atoms_of(&self, table: &Table) -> impl Iterator<Item = &Atom> {
        self.atoms
            .iter()
            .filter(|atom| matches!(&atom.source, AtomSource::Table(own) if own.oid == table.oid))
    }

    /// The columns that the conditions read and, with `has_head`, the head.
    pub fn columns_read(&self, has_head: bool) -> Vec<Column> {
        let head = self.head.iter().map(|head| &head.expr).filter(|_| has_head);
        unique(self.conditions.iter().chain(head).flat_map(Expr::columns))
    }

    /// Adds to `fixed` the columns that equal a constant, or one that is fixed already.
    pub fn fixed_columns(&self, mut fixed: Vec<Column>) -> Vec<Column> {
        let comparisons = self.conditions.iter().filter_map(Expr::as_comparison);
        let equalities = comparisons.filter(|(how, ..)| *how == Comparison::Equal);
        let pairs: Vec<(&Expr, &Expr)> =
            equalities.flat_map(|(_, a, b)| [(a, b), (b, a)]).collect();
        let is_fixed = |expr: &Expr, fixed: &[Column]| {
            expr.columns().is_empty()
                || expr.as_same_value().is_some_and(|column| fixed.contains(&column))
        };
        while let Some(column) = (pairs.iter().filter(|(_, other)| is_fixed(other, &fixed)))
            .find_map(|(side, _)| side.as_same_value().filter(|column| !fixed.contains(column)))
        {
            fixed.push(column);
        }
        fixed
    }

    /// An expression over the plan's columns in terms of the atoms', if it has no subquery and
    /// reads nothing that is priced apart.
    fn resolve(&self, expr: &Expr) -> Option<Expr> {
        let definition = |column: Column| {
            let (_, definition) =
                self.definitions.iter().rfind(|(defined, _)| *defined == column)?;
            Some((column, definition.clone()?))
        };
        let definitions: Vec<(Column, Expr)> =
            expr.columns().into_iter().map(definition).collect::<Option<_>>()?;
        let growth = |(column, definition): &(Column, Expr)| match definition.parts().len() - 1 {
            0 => 0,
            added => {
                added * expr.parts().iter().filter(|part| part.as_column() == Some(*column)).count()
            }
        };
        if definitions.iter().map(growth).sum::<usize>() > MOST_GROWTH {
            too_large(format!(
                "With its subqueries' outputs written out, an \
                 expression has over {MOST_GROWTH} parts."
            ))
            .raise();
        }
        (!expr.reads_tables()).then(|| expr.substitute(&definitions))
    }

    /// A few points stand for a continuum, which is exact only for comparisons.
    fn can_decide(&self, condition: &Expr) -> bool {
        match condition {
            _ if !condition.reads_any(&self.continuous) => true,
            Expr::Call(form, args) => match (form.shape, &args[..]) {
                (Shape::IsNull, [Expr::Column(_)]) => true,
                (Shape::And | Shape::Or | Shape::Not, _) => {
                    args.iter().all(|arg| self.can_decide(arg))
                }
                (Shape::Among | Shape::CompareEach, [a, list]) => {
                    a.as_compared().is_some() && list.columns().is_empty()
                }
                (shape, [Expr::Column(a), Expr::Column(b)]) if shape.compares() => {
                    a.ty.base() == b.ty.base()
                }
                (shape, [a, b]) if shape.compares() => [(a, b), (b, a)]
                    .iter()
                    .any(|(own, other)| own.as_compared().is_some() && other.columns().is_empty()),
                _ => false,
            },
            _ => false,
        }
    }
}

/// A full query's answers are its rows, so nothing need be known of its head.
pub fn has_head(union: &[Rule]) -> bool {
    let offers_choice = |rule: &Rule| {
        rule.atoms
            .iter()
            .any(|atom| !atom.is_counted && matches!(atom.source, AtomSource::Table(_)))
    };
    union.iter().any(offers_choice)
}

/// The unions that together determine the bundle. `refuse` words the error for a construct.
pub fn unions(
    bundle: &[LoweredQuery],
    is_continuous: &dyn Fn(&Table, usize) -> bool,
    refuse: &dyn Fn(&str) -> Error,
) -> Result<Vec<Vec<Rule>>> {
    let mut writer =
        RuleWriter { unions: Vec::new(), done: Vec::new(), loosened: 0, is_continuous, refuse };
    for answer in bundle {
        writer.price_apart(&Rule::default(), &answer.plan)?;
    }
    Ok(writer.unions)
}

struct RuleWriter<'a> {
    unions: Vec<Vec<Rule>>,
    /// The uncorrelated plans that are priced apart already.
    done: Vec<Plan>,
    loosened: usize,
    is_continuous: &'a dyn Fn(&Table, usize) -> bool,
    refuse: &'a dyn Fn(&str) -> Error,
}

impl RuleWriter<'_> {
    fn emit(&mut self, rules: Vec<Rule>) -> Result<()> {
        let mut unions: BTreeMap<Vec<usize>, Vec<Rule>> = BTreeMap::new();
        rules.into_iter().for_each(|rule| unions.entry(rule.union.clone()).or_default().push(rule));
        let reads_table =
            |rule: &Rule| rule.atoms.iter().any(|atom| matches!(atom.source, AtomSource::Table(_)));
        self.unions.extend(unions.into_values().filter(|rules| rules.iter().any(reads_table)));
        check_count(self.unions.iter().map(Vec::len).sum())
    }

    /// Prices a plan on its own or, if it is correlated, joined to the rule around it.
    fn price_apart(&mut self, around: &Rule, plan: &Plan) -> Result<()> {
        if !plan.reads_tables() || self.done.contains(plan) {
            return Ok(());
        }
        self.done.extend(plan.free.is_empty().then(|| plan.clone()));
        let rules =
            self.extend(if plan.free.is_empty() { Rule::default() } else { around.clone() }, plan)?;
        self.emit(rules)
    }

    /// Prices the subqueries of a value.
    fn price_subqueries(&mut self, around: &Rule, value: &Expr) -> Result<()> {
        check_depth();
        match value {
            _ if !value.reads_tables() => Ok(()),
            Expr::Scalar(plan, _) => self.price_apart(around, plan),
            Expr::Call(form, args)
                if !matches!(form.shape, Shape::And | Shape::Or) || !is_positive(value) =>
            {
                args.iter().try_for_each(|arg| self.price_subqueries(around, arg))
            }
            _ => {
                let around =
                    if value.columns().is_empty() { Rule::default() } else { around.clone() };
                let rules = self.require(around, value, true)?;
                self.emit(rules)
            }
        }
    }

    fn loosen(&mut self, mut rule: Rule) -> Rule {
        // Its extra answers must not stand in for those of another rule.
        self.loosened += 1;
        rule.union.push(usize::MAX - self.loosened);
        Rule { is_loose: true, ..rule }
    }

    fn each(
        &mut self,
        rules: Vec<Rule>,
        mut step: impl FnMut(&mut Self, Rule) -> Result<Vec<Rule>>,
    ) -> Result<Vec<Rule>> {
        let mut stepped = Vec::new();
        for rule in rules {
            stepped.extend(step(self, rule)?);
            check_count(stepped.len())?;
        }
        Ok(stepped)
    }

    /// The rule joined with a plan.
    fn extend(&mut self, mut rule: Rule, plan: &Plan) -> Result<Vec<Rule>> {
        check_depth();
        let is_constant = !plan.reads_tables() && plan.free.is_empty();
        match &plan.op {
            Op::Select(select) if !is_constant || select.inputs.is_empty() => {
                return self.select(rule, select);
            }
            _ if is_constant => {
                let columns: Vec<(Column, usize)> = plan.columns.iter().copied().zip(0..).collect();
                self.add_atom(&mut rule, AtomSource::Constant(plan.clone()), &columns);
            }
            Op::Scan { table, columns } => {
                self.add_atom(&mut rule, AtomSource::Table(table.clone()), columns)
            }
            Op::Fence(input) => return self.extend(rule, input),
            Op::Union { branches, .. } => {
                let mut rules = Vec::new();
                for (index, branch) in branches.iter().enumerate() {
                    let union = [&rule.union[..], &[index]].concat();
                    rules.extend(self.extend(Rule { union, ..rule.clone() }, branch)?);
                }
                return Ok(rules);
            }
            Op::Aggregate(aggregate) if aggregate.is_distinct() => {
                let picks =
                    aggregate.measures.iter().filter_map(|(column, measure)| match measure {
                        Measure::Pick(of) => Some((*column, *of)),
                        _ => None,
                    });
                let keys =
                    unique(aggregate.keys.iter().copied().chain(picks.clone().map(|(_, of)| of)));
                let mut rules = self.extend_distinct(rule, &aggregate.input, &keys)?;
                for rule in &mut rules {
                    let picked: Vec<_> = picks
                        .clone()
                        .map(|(column, of)| (column, rule.resolve(&of.into())))
                        .collect();
                    rule.definitions.extend(picked);
                }
                return Ok(rules);
            }
            Op::OuterJoin { .. } => return Err((self.refuse)("an outer join")),
            Op::Recursion { .. } if plan.reads_tables() => {
                return Err((self.refuse)("WITH RECURSIVE"));
            }
            op => {
                op.inputs().into_iter().try_for_each(|input| self.price_apart(&rule, input))?;
                rule.definitions.extend(plan.columns.iter().map(|column| (*column, None)));
                op.exprs().into_iter().try_for_each(|value| self.price_subqueries(&rule, value))?;
                rule = self.loosen(rule);
            }
        }
        Ok(vec![rule])
    }

    fn add_atom(&self, rule: &mut Rule, source: AtomSource, columns: &[(Column, usize)]) {
        // One scan can be read twice, as a subquery's is.
        let own: Vec<(Column, usize)> =
            columns.iter().map(|(column, position)| (column.twin(), *position)).collect();
        for ((column, _), (twin, position)) in columns.iter().zip(&own) {
            rule.definitions.push((*column, Some((*twin).into())));
            rule.head.push(HeadExpr { expr: (*twin).into(), likeness: Likeness::Identical });
            if matches!(&source, AtomSource::Table(table) if (self.is_continuous)(table, *position))
            {
                rule.continuous.push(*twin);
            }
        }
        rule.atoms.push(Atom { source, columns: own, is_counted: true });
    }

    fn select(&mut self, rule: Rule, select: &Select) -> Result<Vec<Rule>> {
        let mut rules = vec![rule];
        for input in &select.inputs {
            rules = self.each(rules, |writer, rule| writer.extend(rule, input))?;
        }
        // Subqueries last, so that those priced apart have the other conditions around them.
        let (with_subqueries, plain): (Vec<&Expr>, Vec<&Expr>) =
            select.filters.iter().partition(|f| f.reads_tables());
        for filter in plain.into_iter().chain(with_subqueries) {
            let may_split = rules.len() < MOST_SPLIT_CASES;
            rules = self.each(rules, |writer, rule| writer.require(rule, filter, may_split))?;
        }
        for rule in &mut rules {
            select.outputs.iter().try_for_each(|(_, value)| self.price_subqueries(rule, value))?;
            let defined: Vec<_> = select
                .outputs
                .iter()
                .map(|(column, value)| (*column, rule.resolve(value)))
                .collect();
            rule.definitions.extend(defined);
        }
        Ok(rules)
    }

    /// The rule with one more condition.
    fn require(&mut self, mut rule: Rule, condition: &Expr, may_split: bool) -> Result<Vec<Rule>> {
        check_depth();
        let resolved = rule.resolve(condition).filter(|resolved| rule.can_decide(resolved));
        let is_simple = resolved.as_ref().is_some_and(|resolved| resolved.columns().len() <= 1);
        match condition {
            Expr::Exists(plan) if plan.reads_tables() => {
                return self.extend_distinct(rule, plan, &[]);
            }
            Expr::Call(form, args) if form.shape == Shape::And => {
                return args.iter().try_fold(vec![rule], |rules, arg| {
                    let may_split = may_split && rules.len() < MOST_SPLIT_CASES;
                    self.each(rules, |writer, rule| writer.require(rule, arg, may_split))
                });
            }
            Expr::Call(form, _) if form.shape == Shape::Or && !is_simple => {
                let cases = cases(condition);
                if cases.len() > 1
                    && (condition.reads_tables() || may_split && cases.len() <= MOST_SPLIT_CASES)
                {
                    let mut cases = cases.iter();
                    return self.each(vec![rule; cases.len()], |writer, rule| {
                        writer.require(rule, cases.next().expect("each rule has a case"), may_split)
                    });
                }
            }
            _ => {}
        }
        let Some(resolved) = resolved else {
            rule.omits_condition |= rule.resolve(condition).is_some();
            if let Expr::Call(_, args) = condition {
                args.iter().try_for_each(|arg| self.price_subqueries(&rule, arg))?;
            } else {
                self.price_subqueries(&rule, condition)?;
            }
            return Ok(vec![self.loosen(rule)]);
        };
        rule.conditions.push(resolved);
        Ok(vec![rule])
    }

    /// The rule joined with the distinct values that a plan has for `keys`.
    fn extend_distinct(&mut self, rule: Rule, plan: &Plan, keys: &[Column]) -> Result<Vec<Rule>> {
        let (atoms, head, union, was_loose) =
            (rule.atoms.len(), rule.head.len(), rule.union.len(), rule.is_loose);
        let rules = self.extend(Rule { is_loose: false, ..rule }, plan)?;
        let resolved_keys = |rule: &Rule| {
            let is_exact =
                |key: &Expr| key.as_column().is_some() || !key.reads_any(&rule.continuous);
            let resolve = |key: &Column| {
                let expr = rule.resolve(&(*key).into()).filter(is_exact)?;
                Some(HeadExpr { expr, likeness: Likeness::ByValue })
            };
            keys.iter().map(resolve).collect::<Option<Vec<_>>>().filter(|_| !rule.is_loose)
        };
        let Some(heads) = rules.iter().map(resolved_keys).collect::<Option<Vec<_>>>() else {
            return Ok(rules.into_iter().map(|rule| self.loosen(rule)).collect());
        };
        let closed = rules.into_iter().zip(heads).map(|(mut rule, keys)| {
            rule.atoms[atoms..].iter_mut().for_each(|atom| atom.is_counted = false);
            rule.head.splice(head.., keys);
            rule.union.truncate(union);
            Rule { is_loose: was_loose, ..rule }
        });
        Ok(closed.collect())
    }
}

/// The operands of an OR, with those on one and the same column together.
fn cases(disjunction: &Expr) -> Vec<Expr> {
    let mut cases: Vec<(Option<Column>, Vec<Expr>)> = Vec::new();
    for part in disjunction.split(Shape::Or) {
        let column = if let [column] = part.columns()[..] {
            Some(column).filter(|_| !part.reads_tables())
        } else {
            None
        };
        match cases.iter_mut().find(|(known, _)| column.is_some() && *known == column) {
            Some((_, parts)) => parts.push(part),
            None => cases.push((column, vec![part])),
        }
    }
    cases.into_iter().map(|(_, parts)| Expr::any(parts)).collect()
}

/// Whether the value is EXISTS or IS NULL, or an AND or OR of those, and so never NULL.
fn is_positive(value: &Expr) -> bool {
    match value {
        Expr::Call(form, _) if form.shape == Shape::IsNull => !value.reads_tables(),
        Expr::Call(form, args) => {
            matches!(form.shape, Shape::And | Shape::Or) && args.iter().all(is_positive)
        }
        _ => matches!(value, Expr::Exists(_)),
    }
}

fn check_count(rules: usize) -> Result<()> {
    if rules <= MOST_RULES {
        return Ok(());
    }
    Err(too_large(format!(
        "With its unions and ORs multiplied out, it has over {MOST_RULES} joins."
    )))
}

fn too_large(detail: String) -> Error {
    SqlState::LimitExceeded.error("the query is too large to price").detail(detail)
}
