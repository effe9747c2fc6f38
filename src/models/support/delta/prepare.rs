//! Puts a plan into the shape that the rules expect, with the same result.

use crate::pg::analyze::tree::{Comparison, Shape};
use crate::pg::{Oid, Type, check_depth};
use crate::query::simplify::{merge, merge_inputs, prune};
use crate::query::*;

/// A join of `n` inputs that one neighbor can change has 2ⁿ − 1 terms, so larger ones are nested.
const MOST_INPUTS_OF_ONE_TABLE: usize = 4;

pub fn prepare(answer: &Answer) -> Answer {
    let needed = answer.needed();
    let plan = merge(&answer.plan.rewrite(&mut without_distinct_measures));
    let plan = plan.rewrite(&mut |plan| plan.as_select().map_or(plan.clone(), push_filters));
    let plan = prune(&plan, &needed).rewrite(&mut |plan| match &plan.op {
        Op::Select(select) => isolate(select.clone()),
        Op::Unnest { input, outputs } => {
            let (input, outputs) = hoist_subqueries(input.clone(), outputs.clone(), 0);
            Op::Unnest { input, outputs }.plan()
        }
        _ => plan,
    });
    Answer { plan: prune(&plan, &needed), ..answer.clone() }
}

/// What keeps a table's neighbors from the batched path, if anything does.
pub fn construct_without_rule(plan: &Plan, table: Oid) -> Option<&'static str> {
    plan.nodes(|_| false).iter().filter(|node| node.tables.contains(&table)).find_map(|node| {
        let local: Vec<Column> = node.op.inputs().iter().flat_map(|input| input.columns.clone()).collect();
        let varies = node.op.exprs().iter().any(|expr| expr.reads_tables() || !expr.reads_only(&local));
        match node.op {
            Op::Recursion { .. } => Some("WITH RECURSIVE"),
            Op::Window(_) if varies => Some("a window frame that depends on a subquery or an outer row"),
            Op::Aggregate(_) if varies => {
                Some("a direct argument that depends on a subquery or an outer row")
            }
            _ => None,
        }
    })
}

/// `count(DISTINCT x)` counts the groups by `x`. Each distinct argument becomes
/// a branch of a union, with NULL for the arguments of the other branches.
fn without_distinct_measures(plan: Plan) -> Plan {
    let distinct_of = |measure: &Measure| match measure {
        Measure::Count { of, distinct: true } | Measure::Sum { of, distinct: true } => Some(*of),
        _ => None,
    };
    let Op::Aggregate(Aggregate { input, keys, measures }) = &plan.op else { return plan };
    if measures.iter().any(|(_, m)| m.is_other()) || !measures.iter().any(|(_, m)| distinct_of(m).is_some()) {
        return plan;
    }
    // Each measure's new argument: its branch, its column, and its value in that branch.
    let mut arguments: Vec<(Option<Column>, Column, Expr)> = Vec::new();
    let mut restated = Vec::new();
    for (column, measure) in measures {
        let value = measure.columns().first().map_or(Expr::int(1), |of| Expr::from(*of));
        let of = Column::new(value.ty());
        arguments.push((distinct_of(measure), of, value));
        restated.push((
            *column,
            match measure {
                Measure::Sum { .. } => Measure::Sum { of, distinct: false },
                Measure::Extreme { greatest, .. } => Measure::Extreme { of, greatest: *greatest },
                Measure::Pick(_) => Measure::Pick(of),
                _ => Measure::Count { of, distinct: false },
            },
        ));
    }
    let branch = |distinct: Option<Column>| {
        let (rows, shown) = match distinct {
            None => (input.clone(), Vec::new()),
            Some(of) => {
                let grouped = unique(keys.iter().copied().chain([of]));
                let picks =
                    if of.ty.has_unique_form() { Vec::new() } else { vec![(of.twin(), Measure::Pick(of))] };
                let shown = defined(&picks).map(|picked| (of, Expr::from(picked))).collect();
                (input.clone().aggregate(grouped, picks), shown)
            }
        };
        let values = arguments.iter().map(|(owner, column, value)| {
            (*column, if *owner == distinct { value.substitute(&shown) } else { Expr::null(column.ty) })
        });
        rows.project(passed(keys.clone()).into_iter().chain(values).collect())
    };
    let mut branches: Vec<Plan> =
        unique(arguments.iter().map(|(owner, ..)| *owner)).into_iter().map(branch).collect();
    let input = match branches.len() {
        1 => branches.remove(0),
        _ => Op::Union { columns: branches[0].columns.clone(), branches }.plan(),
    };
    input.aggregate(keys.clone(), restated)
}

/// Moves each filter to the one input that it reads, so that changes are dropped early.
fn push_filters(select: &Select) -> Plan {
    check_depth();
    let Select { mut inputs, filters, outputs } = select.clone();
    let is_plain = inputs.len() == 1 && matches!(inputs[0].op, Op::Scan { .. });
    if is_plain && select.exprs().all(|expr| !expr.reads_tables() && expr.reads_only(&inputs[0].columns)) {
        return select.clone().plan();
    }
    let mut filters = with_implied_equalities(filters.iter().flat_map(factor).collect());
    for input in inputs.iter_mut().filter(|input| input.reads_tables() && input.free.is_empty()) {
        let reads_it_alone =
            |filter: &Expr| filter.reads_any(&input.columns) && filter.reads_only(&input.columns);
        let (mut own, others): (Vec<Expr>, Vec<Expr>) = filters.into_iter().partition(reads_it_alone);
        own.extend(others.iter().filter_map(|filter| implied_on(filter, &input.columns)));
        filters = others;
        *input = filtered(input, own);
    }
    Select { inputs, filters, outputs }.plan()
}

/// The plan with filters on its columns, as deep in it as they can go.
fn filtered(plan: &Plan, filters: Vec<Expr>) -> Plan {
    check_depth();
    let (mut simple, mut above): (Vec<Expr>, Vec<Expr>) =
        filters.into_iter().partition(|filter| !filter.reads_tables());
    let has_simple = !simple.is_empty();
    let mut below = |columns: &[Column]| {
        let usable: Vec<Column> =
            columns.iter().copied().filter(|column| column.ty.has_unique_form()).collect();
        simple
            .extract_if(.., |filter| filter.reads_only(&usable) && !filter.has_form(|form| form.fallible))
            .collect::<Vec<_>>()
    };
    let inner = match plan.op.clone() {
        // Always a Select of its own, which pruning then narrows to the columns used above it.
        Op::Scan { .. } => return Select::join(vec![plan.clone()], simple).plan().filter(above),
        Op::Select(_) if has_simple => {
            let merged = merge_inputs(&Select::join(vec![plan.clone()], simple.clone()));
            if merged.inputs.contains(plan) {
                plan.clone()
            } else {
                return push_filters(&merged).filter(above);
            }
        }
        Op::Union { branches, columns } if has_simple => {
            let branches = branches.iter().map(|branch| filtered(branch, simple.clone())).collect();
            return Op::Union { branches, columns }.plan().filter(above);
        }
        Op::Aggregate(a) => {
            Op::Aggregate(Aggregate { input: filtered(&a.input, below(&a.keys)), ..a }).plan()
        }
        Op::Window(w) => Op::Window(Window { input: filtered(&w.input, below(&w.partition)), ..w }).plan(),
        Op::Top(t) => Op::Top(Top { input: filtered(&t.input, below(&t.partition)), ..t }).plan(),
        Op::OuterJoin { full: false, left, right, on } => {
            let (own, on) = on
                .into_iter()
                .partition(|c: &Expr| c.reads_any(&right.columns) && c.reads_only(&right.columns));
            Op::OuterJoin {
                full: false,
                left: filtered(&left, below(&left.columns)),
                right: filtered(&right, own),
                on,
            }
            .plan()
        }
        _ => plan.clone(),
    };
    simple.append(&mut above);
    inner.filter(simple)
}

/// `(a AND b) OR (a AND c)` as the conjuncts `a` and `b OR c`.
fn factor(filter: &Expr) -> Vec<Expr> {
    let arms: Vec<Vec<Expr>> = filter.split(Shape::Or).iter().map(|arm| arm.split(Shape::And)).collect();
    let Some(first) = arms.first().filter(|_| arms.len() > 1) else { return filter.split(Shape::And) };
    let mut common: Vec<Expr> =
        first.iter().filter(|c| arms.iter().all(|arm| arm.contains(c))).cloned().collect();
    let rest =
        arms.iter().map(|arm| Expr::all(arm.iter().filter(|c| !common.contains(c)).cloned().collect()));
    let rest = Expr::any(rest.collect());
    common.push(rest);
    common
}

/// What an OR over several inputs says of one of them.
fn implied_on(filter: &Expr, columns: &[Column]) -> Option<Expr> {
    let arms = filter.split(Shape::Or);
    let own_part = |arm: &Expr| {
        let is_own = |c: &Expr| {
            c.reads_any(columns)
                && c.reads_only(columns)
                && c.subqueries().is_empty()
                && !c.has_form(|f| f.fallible)
        };
        let own: Vec<Expr> = arm.split(Shape::And).into_iter().filter(is_own).collect();
        (!own.is_empty()).then(|| Expr::all(own))
    };
    (arms.len() > 1).then(|| arms.iter().map(own_part).collect::<Option<_>>().map(Expr::any))?
}

/// Adds `a = c` to `a = b AND b = c`. A term that takes `b` from a delta would lose it.
fn with_implied_equalities(mut filters: Vec<Expr>) -> Vec<Expr> {
    let columns_of = |filter: &Expr| match filter.as_comparison()? {
        (Comparison::Equal, Expr::Column(a), Expr::Column(b)) if a.ty == b.ty => Some([*a, *b]),
        _ => None,
    };
    let mut next = 0;
    while let Some(filter) = filters.get(next).cloned() {
        next += 1;
        let (Some([a, b]), Expr::Call(form, _)) = (columns_of(&filter), &filter) else { continue };
        let known: Vec<[Column; 2]> = filters.iter().filter_map(columns_of).collect();
        let has = |x: Column, y: Column| x == y || known.contains(&[x, y]) || known.contains(&[y, x]);
        for (shared, end) in [(a, b), (b, a)] {
            let others = known
                .iter()
                .filter_map(|&[x, y]| if x == shared { Some(y) } else { (y == shared).then_some(x) });
            let implied = unique(others.filter(|other| !has(end, *other)));
            filters.extend(
                implied.into_iter().map(|other| Expr::Call(form.clone(), vec![end.into(), other.into()])),
            );
        }
    }
    filters
}

/// Splits a Select until each is a join without subqueries that read tables,
/// or has one input and one such subquery. A lateral input that reads tables
/// is the second of two.
pub fn isolate(select: Select) -> Plan {
    check_depth();
    let (dependent, filters): (Vec<Expr>, Vec<Expr>) =
        select.filters.into_iter().partition(Expr::reads_tables);
    if dependent.is_empty() && !select.outputs.iter().any(|(_, expr)| expr.reads_tables()) {
        return nest_inputs(Select { filters, ..select });
    }
    let mut plan = match (&select.inputs[..], filters.is_empty()) {
        ([input], true) => input.clone(),
        _ => nest_inputs(Select::join(select.inputs, filters)),
    };
    for filter in dependent {
        let (input, mut filter) = hoist_subqueries(plan, vec![(Column::new(Type::BOOL), filter)], 1);
        plan = input.filter(vec![filter.remove(0).1]);
    }
    let (input, outputs) = hoist_subqueries(plan, select.outputs, 1);
    input.project(outputs)
}

/// Makes columns of the subqueries that read tables, all but the last `keep`.
fn hoist_subqueries(
    mut input: Plan,
    mut exprs: Vec<(Column, Expr)>,
    keep: usize,
) -> (Plan, Vec<(Column, Expr)>) {
    let subqueries = table_subqueries(exprs.iter().map(|(_, expr)| expr));
    for subquery in &subqueries[..subqueries.len().saturating_sub(keep)] {
        let value = Column::new(subquery.ty());
        input = input.extend(vec![(value, subquery.clone())]);
        for (_, expr) in &mut exprs {
            *expr = expr.replace(&mut |part| (part == subquery).then(|| value.into()));
        }
    }
    (input, exprs)
}

pub fn table_subqueries<'a>(exprs: impl Iterator<Item = &'a Expr>) -> Vec<Expr> {
    unique(
        exprs
            .flat_map(Expr::parts)
            .filter(|part| part.as_subquery().is_some_and(Plan::reads_tables))
            .cloned(),
    )
}

fn nest_inputs(select: Select) -> Plan {
    let inputs = &select.inputs;
    let is_lateral = |i: usize| {
        inputs[i].reads_tables()
            && inputs[..i].iter().any(|l| inputs[i].free.iter().any(|c| l.columns.contains(c)))
    };
    let is_excess = |i: usize| {
        inputs[i].tables.iter().any(|table| {
            inputs[..i].iter().filter(|l| l.tables.contains(table)).count() >= MOST_INPUTS_OF_ONE_TABLE
        })
    };
    let nested = match (1..inputs.len()).find(|i| is_lateral(*i) || is_excess(*i)) {
        Some(1) if inputs.len() > 2 => 2,
        Some(1) | None => return select.plan(),
        Some(i) => i,
    };
    let (first, rest) = inputs.split_at(nested);
    let later: Vec<Column> = rest.iter().flat_map(|input| input.columns.clone()).collect();
    let (filters, own) = select.filters.into_iter().partition(|filter: &Expr| filter.reads_any(&later));
    let inputs =
        [nest_inputs(Select::join(first.to_vec(), own))].into_iter().chain(rest.iter().cloned()).collect();
    nest_inputs(Select { inputs, filters, outputs: select.outputs })
}

/// An outer join as the rows that match and the rows that find no match.
pub fn matched_and_unmatched(full: bool, left: &Plan, right: &Plan, on: &[Expr]) -> Plan {
    let unmatched = |kept: &Plan, other: &Plan| {
        let matches =
            isolate(Select { inputs: vec![other.clone()], filters: on.to_vec(), outputs: Vec::new() });
        let nulls = other.columns.iter().map(|column| (*column, Expr::null(column.ty)));
        let outputs = passed(kept.columns.clone()).into_iter().chain(nulls).collect();
        Select { inputs: vec![kept.clone()], filters: vec![Expr::Exists(matches).negated()], outputs }.plan()
    };
    let mut branches =
        vec![isolate(Select::join(vec![left.clone(), right.clone()], on.to_vec())), unmatched(left, right)];
    branches.extend(full.then(|| unmatched(right, left)));
    Op::Union { branches, columns: [&left.columns[..], &right.columns[..]].concat() }.plan()
}
