//! Moves filters towards the tables, so that changes which they reject are dropped early.

use crate::pg::analyze::tree::{Comparison, Shape};
use crate::pg::check_depth;
use crate::query::simplify::{implied_on, merge_inputs};
use crate::query::*;

/// Moves each filter to the one input that it reads.
pub fn push_filters(select: &Select) -> Plan {
    check_depth();
    let Select { mut inputs, filters, outputs } = select.clone();
    let is_plain = inputs.len() == 1 && matches!(inputs[0].op, Op::Scan { .. });
    if is_plain
        && select.exprs().all(|expr| !expr.reads_tables() && expr.reads_only(&inputs[0].columns))
    {
        return select.clone().plan();
    }
    let mut filters = with_implied_equalities(filters.iter().flat_map(factor).collect());
    for input in inputs.iter_mut().filter(|input| input.reads_tables() && input.free.is_empty()) {
        let reads_it_alone =
            |filter: &Expr| filter.reads_any(&input.columns) && filter.reads_only(&input.columns);
        let (mut own, others): (Vec<Expr>, Vec<Expr>) =
            filters.into_iter().partition(reads_it_alone);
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
            .extract_if(.., |filter| {
                filter.reads_only(&usable) && !filter.has_form(|form| form.fallible)
            })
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
        Op::Window(w) => {
            Op::Window(Window { input: filtered(&w.input, below(&w.partition)), ..w }).plan()
        }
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
    let arms: Vec<Vec<Expr>> =
        filter.split(Shape::Or).iter().map(|arm| arm.split(Shape::And)).collect();
    let Some(first) = arms.first().filter(|_| arms.len() > 1) else {
        return filter.split(Shape::And);
    };
    let mut common: Vec<Expr> =
        first.iter().filter(|c| arms.iter().all(|arm| arm.contains(c))).cloned().collect();
    let rest = arms
        .iter()
        .map(|arm| Expr::all(arm.iter().filter(|c| !common.contains(c)).cloned().collect()));
    let rest = Expr::any(rest.collect());
    common.push(rest);
    common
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
        let has =
            |x: Column, y: Column| x == y || known.contains(&[x, y]) || known.contains(&[y, x]);
        for (shared, end) in [(a, b), (b, a)] {
            let others = known.iter().filter_map(|&[x, y]| {
                if x == shared { Some(y) } else { (y == shared).then_some(x) }
            });
            let implied = unique(others.filter(|other| !has(end, *other)));
            filters.extend(
                implied
                    .into_iter()
                    .map(|other| Expr::Call(form.clone(), vec![end.into(), other.into()])),
            );
        }
    }
    filters
}
