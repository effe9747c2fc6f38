//! Most rows come out the same for every value that neighbors give an aggregate, if it only goes
//! into a comparison or a rounding. Those rows are *steady*, and need not be joined to its delta.
//!
//!     SELECT name FROM shop, totals WHERE (rent - mean) / deviation > 3
//!     on the neighbors, the mean is 20 to 21 and the deviation 9 to 10
//!     a rent of 30 gives 0.9 to 1.1, and one of 60 gives 3.9 to 4.4: both are steady
//!     a rent of 50 gives 2.9 to 3.3, and is joined
//!
//! Arithmetic is monotone in each operand. So if a comparison has one result at all corners of the
//! box that the values span, it has that result throughout.

use super::Rules;
use crate::models::support::delta::rows::{Delta, Staged, delta_columns};
use crate::pg::analyze::tree::{Comparison, Form, Formula, Kind, Monotony, Shape};
use crate::pg::{Sql, Stage, Type, attempt_on_data, check_depth};
use crate::query::compare::{Key, printed_as};
use crate::query::*;

/// Each value that a test reads doubles its corners, and so does each quotient of numerics.
const MOST_CORNERS: usize = 16;
/// A box of numerics is widened in this digit, so that its bounds can be cut short.
const MARGIN_DIGITS: i32 = 12;

/// An expression, one operation at a time.
struct Term {
    expr: Expr,
    /// With the text of the operation. Without it, the operands only determine the term.
    monotony: Option<(Monotony, Sql)>,
    /// None if nothing is known of it.
    operands: Option<Vec<Term>>,
}

impl Term {
    fn of(expr: &Expr) -> Self {
        check_depth();
        let (monotony, operands) = match expr {
            Expr::Call(form, args) => match (form.shape, &form.formula) {
                (_, Some(formula)) => return Self::of_formula(formula, args),
                (Shape::Compare(comparison), _) if comparison != Comparison::Equal => {
                    (Some((Monotony::Comparison, form.text.clone())), Some(args))
                }
                _ => (None, Some(args)),
            },
            _ => (None, None),
        };
        Self {
            expr: expr.clone(),
            monotony,
            operands: operands.map(|args| args.iter().map(Self::of).collect()),
        }
    }

    fn of_formula(formula: &Formula, args: &[Expr]) -> Self {
        let own = |hole: usize| {
            if formula.holes.contains(&hole) { args[hole].clone() } else { Expr::int(0) }
        };
        let expr = Expr::Call(
            Form::new(formula.ty, formula.text.clone()).into(),
            (0..args.len()).map(own).collect(),
        );
        let operands =
            Some(formula.operands.iter().map(|own| Self::of_formula(own, args)).collect());
        match &formula.kind {
            Kind::Hole => Self::of(&args[formula.holes[0]]),
            Kind::Arithmetic(monotony, text) => {
                Self { expr, monotony: Some((*monotony, text.clone())), operands }
            }
            Kind::Function => Self { expr, monotony: None, operands },
            Kind::Opaque => Self {
                expr,
                monotony: None,
                operands: Some(formula.holes.iter().map(|hole| Self::of(&args[*hole])).collect()),
            },
        }
    }
}

/// A small input of the join, whose values move.
struct Moving<'a> {
    input: &'a Plan,
    delta: &'a Delta,
    /// Its columns but for those that find its partners.
    columns: Vec<Column>,
    /// What is computed from its columns alone, with the columns for the least and the greatest.
    values: Vec<(Expr, [Column; 2])>,
}

/// Finds the conditions under which expressions vary within the boxes.
struct Analysis<'a> {
    inputs: Vec<Moving<'a>>,
    /// In an order in which none fails unless an earlier one holds.
    varies: Vec<Sql>,
}

impl Analysis<'_> {
    fn moves(&self, term: &Term) -> bool {
        self.inputs.iter().any(|input| term.expr.reads_any(&input.columns))
    }

    /// None if the term may vary and no test would tell.
    fn require_constant(&mut self, term: &Term) -> Option<()> {
        if !self.moves(term) {
            return Some(());
        }
        let known = self.varies.len();
        let is_step = matches!(term.monotony, Some((Monotony::Comparison | Monotony::Rounding, _)));
        if let Some(corners) = is_step.then(|| self.applied(term)).flatten() {
            self.require_same(corners.iter().map(|corner| match term.expr.ty() {
                // Rounding can give 0 and -0.
                ty if ty.is_float() => printed_as(ty, corner),
                _ => corner.clone(),
            }));
            return Some(());
        }
        self.varies.truncate(known);
        term.operands.as_ref()?.iter().try_for_each(|operand| self.require_constant(operand))
    }

    fn require_same(&mut self, mut values: impl Iterator<Item = Sql>) {
        let first = values.next().expect("there is a corner");
        // The corners are all NULL, or none is.
        let others = Sql::list(values);
        self.varies.extend(
            (!others.as_str().is_empty())
                .then(|| sql!("({first}) <> ANY (ARRAY[{others}])", first, others)),
        );
    }

    /// Its values at the corners of the box, between which it stays.
    fn corners(&mut self, term: &Term) -> Option<Vec<Sql>> {
        if !self.moves(term) {
            return term.expr.subqueries().is_empty().then(|| vec![Tables.expr(&term.expr)]);
        }
        let ty = term.expr.ty();
        let own = self.inputs.iter_mut().find(|own| term.expr.reads_only(&own.input.columns));
        let Some(Moving { values, .. }) = own else { return self.applied(term) };
        let is_plain = ty.is_number()
            || [Type::DATE, Type::TIMESTAMP, Type::TIMESTAMPTZ].iter().any(|own| ty.is(*own));
        if !is_plain || !term.expr.subqueries().is_empty() {
            return None;
        }
        if values.iter().all(|(known, _)| *known != term.expr) {
            values.push((term.expr.clone(), [ty.base(); 2].map(Column::new)));
        }
        Some(values.iter().find(|(known, _)| *known == term.expr)?.1.map(Column::sql).to_vec())
    }

    /// The term's operation, at the corners of its operands.
    fn applied(&mut self, term: &Term) -> Option<Vec<Sql>> {
        let ((monotony, text), operands) = (term.monotony.as_ref()?, term.operands.as_ref()?);
        if *monotony == Monotony::Rounding && operands[1..].iter().any(|own| self.moves(own)) {
            return None;
        }
        let each: Vec<Vec<Sql>> =
            operands.iter().map(|own| self.corners(own)).collect::<Option<_>>()?;
        if each.iter().map(Vec::len).product::<usize>() > MOST_CORNERS {
            return None;
        }
        if matches!(monotony, Monotony::WithinSign | Monotony::Quotient) {
            for corners in &each {
                self.require_same(corners.iter().map(|corner| sql!("sign({corner})", corner)));
            }
        }
        let is_quotient = *monotony == Monotony::Quotient;
        if is_quotient {
            self.varies.push(sql!("({divisor}) = 0", divisor = each.last()?[0]));
        }
        let combinations = itertools::Itertools::multi_cartesian_product(each.into_iter());
        let results = combinations.map(|corner| text.fill(&corner));
        if !(is_quotient && term.expr.ty().is(Type::NUMERIC)) {
            return Some(results.collect());
        }
        // It is rounded after 16 digits or more, as its operands' own digits decide.
        let either_way = |result: Sql| {
            [sql!("0.99999999999999"), sql!("1.00000000000001")]
                .map(|factor| sql!("(({result}) * {factor})", result, factor))
        };
        Some(results.flat_map(either_way).collect())
    }

    /// The condition that some expression varies, or None if that cannot be tested.
    fn any_varies<'e>(&mut self, mut exprs: impl Iterator<Item = &'e Expr>) -> Option<Vec<Sql>> {
        let is_tested = exprs.try_for_each(|expr| self.require_constant(&Term::of(expr)));
        let varies = std::mem::take(&mut self.varies);
        is_tested.map(|()| varies)
    }
}

/// How to tell the steady rows of a join's largest input.
pub struct Test<'a> {
    select: &'a Select,
    inputs: Vec<Moving<'a>>,
    filters_vary: Vec<Sql>,
    /// None if they may whenever the row is in the result.
    outputs_vary: Option<Vec<Sql>>,
}

impl<'a> Test<'a> {
    /// `moving` has the other inputs that change. None if no row could be shown to be steady.
    pub fn of(select: &'a Select, moving: &[(&'a Plan, &'a Delta)]) -> Option<Self> {
        let analysis = |keys: &[Column]| {
            let without_keys = |&(input, delta): &(&'a Plan, &'a Delta)| {
                let columns = input.columns.iter().copied().filter(|own| !keys.contains(own));
                Moving { input, delta, columns: columns.collect(), values: Vec::new() }
            };
            Analysis { inputs: moving.iter().map(without_keys).collect(), varies: Vec::new() }
        };
        let is_link = |filter: &&Expr| analysis(&[]).any_varies([*filter].into_iter()).is_none();
        let lateral = select.inputs.iter().flat_map(|input| input.free.clone());
        let keys = Vec::from_iter(
            select.filters.iter().filter(is_link).flat_map(Expr::columns).chain(lateral),
        );
        let mut analysis = analysis(&keys);
        let filters_vary = analysis.any_varies(select.filters.iter())?;
        let outputs_vary = analysis.any_varies(select.outputs.iter().map(|(_, expr)| expr));
        let has_tests =
            !filters_vary.is_empty() || outputs_vary.as_ref().is_some_and(|own| !own.is_empty());
        let is_plain = moving.len() == 1 || moving.iter().all(|(input, _)| input.free.is_empty());
        (has_tests && is_plain).then_some(Self {
            select,
            inputs: analysis.inputs,
            filters_vary,
            outputs_vary,
        })
    }

    /// Those of the `rows` that may not be steady. None if the test fails on some.
    pub fn unsteady(&self, rules: &mut Rules, largest: &Plan, rows: &Plan) -> Option<Staged> {
        let [is_finite, is_balanced] =
            [(); 2].map(|()| Vec::from_iter(self.inputs.iter().map(|_| Column::new(Type::BOOL))));
        let (mut from, mut links) = (Vec::new(), Vec::new());
        for (place, moving) in self.inputs.iter().enumerate() {
            let boxes = moving.boxes(
                rules,
                self.inputs.len() > 1,
                [is_finite[place], is_balanced[place]],
            )?;
            let boxes = boxes.joined_on(&Key::default().identical(moving.input.free.clone()));
            from.push(boxes.item);
            links.push(boxes.condition);
        }
        let is_fixed =
            |input: &&Plan| *input != largest && self.inputs.iter().all(|own| own.input != *input);
        from.extend(self.select.inputs.iter().filter(is_fixed).map(|input| rules.base.item(input)));
        let (tests, others): (Vec<Expr>, Vec<Expr>) = (self.select.filters.iter().cloned())
            .partition(|filter| self.inputs.iter().any(|own| filter.reads_any(&own.columns)));
        links.extend(rules.base.exprs(&others));

        let fails = |flags: &[Column]| {
            sql!("({all}) IS NOT TRUE", all = Sql::all(flags.iter().map(|flag| flag.sql())))
        };
        let in_turn = |varies: &[Sql]| {
            Sql::join(varies.iter().map(|test| sql!("WHEN {test} THEN true", test)), " ")
        };
        links.push(sql!(
            "CASE WHEN {is_unbounded} THEN true {filters} WHEN ({passes}) IS NOT TRUE THEN false
                  WHEN {is_unbalanced} THEN true {outputs} ELSE {is_untested} END",
            is_unbounded = fails(&is_finite),
            filters = in_turn(&self.filters_vary),
            passes = Sql::all(rules.base.exprs(&tests)),
            is_unbalanced = fails(&is_balanced),
            outputs = in_turn(self.outputs_vary.as_deref().unwrap_or_default()),
            is_untested = self.outputs_vary.is_none(),
        ));
        let has_links =
            self.inputs.iter().any(|own| own.columns.len() < delta_columns(own.input).len());
        let partners = select_from([], from, links);
        let (from, test) = match has_links {
            true => (None, Some(sql!("EXISTS ({partners})", partners))),
            // In this form, the executor can remember the result for values that repeat.
            false => (Some(sql!("LATERAL ({partners} LIMIT 1) AS partner", partners)), None),
        };
        let query = select_from([sql!("*")], [rules.base.item(rows)].into_iter().chain(from), test);
        staged(rules, &query, largest.columns.clone())
    }
}

impl Moving<'_> {
    /// One of its rows for each key, with the box of all that have the key, whether that is finite,
    /// and whether each neighbor puts in as many of them as it takes out.
    fn boxes(&self, rules: &mut Rules, with_base: bool, flags: [Column; 2]) -> Option<Staged> {
        let columns = delta_columns(self.input);
        let key = Key::default()
            .identical(columns.iter().copied().filter(|own| !self.columns.contains(own)));
        let (neighbor, copies) = (rules.tags.neighbor, rules.tags.copies);
        let base = with_base
            .then(|| select_from([sql!("0, 0::bigint, *")], [rules.base.item(self.input)], []));
        let rows = subquery(&Sql::union_all([self.delta.rows.rows()].into_iter().chain(base)));
        let names: Vec<Column> = self.values.iter().map(|(_, [least, _])| least.twin()).collect();
        let values =
            self.values.iter().zip(&names).map(|((expr, _), name)| {
                sql!("{value} AS {name}", value = Tables.expr(expr), name)
            });
        let balance = sql!(
            "sum({copies}) OVER (PARTITION BY {keys}) AS balance",
            copies,
            keys = Sql::list([neighbor.sql()].into_iter().chain(key.grouping()))
        );
        let valued = select_from([sql!("*"), balance].into_iter().chain(values), [rows], []);

        let is_finite = names.iter().map(|value| match value.ty.is_number() {
            true => sql!("coalesce({value} - {value} = 0, false)", value),
            false => sql!("{value} IS NOT NULL", value),
        });
        let bounds = names.iter().flat_map(|value| {
            [(sql!("min"), sql!("-")), (sql!("max"), sql!("+"))].map(|(extreme, outward)| {
                let bound = sql!("{extreme}({value}) OVER w", extreme, value);
                // The casts leave 15 digits, which are quicker to divide by.
                let widened = sql!(
                    "({bound} {outward} abs({bound}) * 1e-{digits})::float8::numeric",
                    bound,
                    outward,
                    digits = MARGIN_DIGITS
                );
                if value.ty.is(Type::NUMERIC) { widened } else { bound }
            })
        });
        let own = [
            sql!("bool_and({all}) OVER w", all = Sql::all(is_finite)),
            sql!("bool_and(balance = 0) OVER w"),
        ];
        let boxed = sql!(
            "SELECT row_number() OVER w, {list} FROM {valued} WINDOW w AS ({partition})",
            list = Sql::list(columns.iter().map(|column| column.sql()).chain(own).chain(bounds)),
            valued = subquery(&valued),
            partition = Sql::clause("PARTITION BY", key.grouping()),
        );
        let bounds = self.values.iter().flat_map(|(_, bounds)| *bounds);
        let all: Vec<Column> = [Column::new(Type::BIGINT)]
            .into_iter()
            .chain(columns)
            .chain(flags)
            .chain(bounds)
            .collect();
        let first = sql!("SELECT * FROM ({boxed}) AS boxed WHERE row_number = 1", boxed);
        staged(rules, &first, all)
    }
}

/// None if it fails. Here expressions run without the CASE or the filter that guards them.
fn staged(rules: &mut Rules, query: &Sql, columns: Vec<Column>) -> Option<Staged> {
    let mut stage = Stage::new(columns.iter().map(|column| column.ty));
    attempt_on_data(|| query.statement().append_to(&mut stage)).ok()?;
    let rows = Staged { stage: stage.into(), columns };
    rules.keep_alive([&rows]);
    Some(rows)
}
