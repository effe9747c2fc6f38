//! Lowers an analyzed SELECT to the algebra, one clause after another, and
//! closes each choice that SQL leaves open.

mod from;
mod grouping;
mod limit;
mod measures;
mod sublinks;
mod windows;

use rustc_hash::FxHashMap;

pub use self::from::common_copies;
use self::grouping::Groups;
use self::windows::WindowCalls;
use super::simplify::{merge, prune};
use super::*;
use crate::pg::analyze::tree::{self, Comparison, Direction, Distinct, Shape, TargetRef};
use crate::pg::{Error, Result, SqlState, check_depth, settings};

/// Bounds the SQL that a query grows to, with its views and CTEs written out at each use.
const MOST_OPERATORS: usize = 20_000;

/// How to lower what a plan can say in several ways.
#[derive(Clone, Copy, Default)]
pub enum Style<'a> {
    /// With counts and extremes, which take one pass.
    #[default]
    Aggregates,
    /// With joins wherever they can say the same, since those show which rows meet.
    Joins,
    /// The same, and the query must not negate. The function words the error for a construct.
    Positive(&'a dyn Fn(&str) -> Error),
}

pub fn lower(query: &tree::Query, style: Style) -> Result<LoweredQuery> {
    let mut lowerer = Lowerer { style, ..Lowerer::default() };
    let relation = lowerer.query(query)?;
    let is_sequence = !query.order.is_empty();
    let names =
        query.targets.iter().filter(|target| !target.hidden).map(|target| target.name.clone());
    let mut lowered = LoweredQuery {
        bag_order: lowerer.shown_order(&relation),
        order: SortKey::total(if is_sequence { &relation.order } else { &[] }, &relation.outputs),
        columns: unique_names(names.collect()).into_iter().zip(relation.outputs).collect(),
        plan: relation.plan,
        is_sequence,
        computed: Default::default(),
    };
    let needed = lowered.needed();
    lowered.plan = prune(&merge(&prune(&lowered.plan, &needed)), &needed);
    let widest = lowered.plan.nodes(|_| false).iter().map(joined_tables).max().unwrap_or(0);
    settings::JOINED_TABLES.check(
        widest,
        "a join",
        "tables, with those of its subqueries and views",
    )?;
    Ok(lowered)
}

fn joined_tables(plan: &Plan) -> usize {
    check_depth();
    match plan.op {
        Op::Select(_) | Op::OuterJoin { .. } => {
            plan.op.inputs().into_iter().map(joined_tables).sum()
        }
        _ => 1,
    }
}

/// A lowered query.
struct Relation {
    plan: Plan,
    outputs: Vec<Column>,
    /// Its ORDER BY, or else that of the one subquery it reads. A query above
    /// follows it where SQL leaves the order open, as users expect.
    order: Vec<SortKey>,
}

#[derive(Default)]
struct Lowerer<'q> {
    /// The query being lowered, last, and those around it.
    scopes: Vec<Scope<'q>>,
    /// Columns known to hold no NULL.
    not_null: Vec<Column>,
    /// For an output that only hands a column on, that column.
    handed_on: FxHashMap<Column, Column>,
    queries_lowered: usize,
    /// How many set operations are around what is being lowered.
    set_depth: usize,
    style: Style<'q>,
}

struct Scope<'q> {
    query: &'q tree::Query,
    /// For each range, its columns by their numbers.
    ranges: Vec<Vec<(i16, Column)>>,
    input_order: Vec<SortKey>,
    /// Present while expressions are read from above the grouping.
    groups: Option<Groups>,
    windows: WindowCalls,
    /// The outputs of the sublink whose test is being lowered.
    tested: Vec<Column>,
    /// The recursive CTEs being lowered, with the columns that name their work tables.
    recursing: Vec<(&'q str, Column)>,
}

/// Expressions that an operator wants as columns of its input.
#[derive(Default)]
struct Inputs(Vec<(Column, Expr)>);

impl Inputs {
    fn column(&mut self, expr: Expr) -> Column {
        if let Some((column, _)) = self.0.iter().find(|(_, known)| *known == expr) {
            return *column;
        }
        let column = Column::new(expr.ty());
        self.0.push((column, expr));
        column
    }
}

impl<'q> Lowerer<'q> {
    fn scope(&mut self, levels_up: usize) -> &mut Scope<'q> {
        let index = self.scopes.len() - 1 - levels_up;
        &mut self.scopes[index]
    }

    fn query(&mut self, query: &'q tree::Query) -> Result<Relation> {
        self.within(query, Self::clauses)
    }

    fn within(
        &mut self,
        query: &'q tree::Query,
        lower: impl FnOnce(&mut Self) -> Result<Relation>,
    ) -> Result<Relation> {
        check_depth();
        self.queries_lowered += 1;
        check_size(self.queries_lowered)?;
        self.scopes.push(Scope {
            query,
            ranges: vec![Vec::new(); query.ranges.len()],
            input_order: Vec::new(),
            groups: None,
            windows: WindowCalls::default(),
            tested: Vec::new(),
            recursing: Vec::new(),
        });
        let relation = lower(self)?;
        self.scopes.pop();
        check_size(relation.plan.size)?;
        Ok(relation)
    }

    fn clauses(&mut self) -> Result<Relation> {
        let query = self.scope(0).query;
        let mut plan = self.source()?;
        let having = self.open_groups()?;
        let targets: Vec<Expr> =
            query.targets.iter().map(|target| self.expr(&target.expr)).collect::<Result<_>>()?;
        if let Some(groups) = self.scope(0).groups.take() {
            plan = groups.build(plan).filter(having);
            self.scope(0).input_order.clear();
        }
        plan = self.add_windows(plan, &targets)?;

        let columns: Vec<Column> = targets.iter().map(|target| Column::new(target.ty())).collect();
        for (column, target) in columns.iter().zip(&targets) {
            if self.is_not_null(target) {
                self.not_null.push(*column);
            }
            self.handed_on.extend(target.as_column().map(|source| (*column, source)));
        }
        let returns_set = targets.iter().any(|target| target.has_form(|form| form.returns_set));
        plan = plan.extend(columns.iter().copied().zip(targets).collect());

        let visible = columns.iter().zip(&query.targets).filter(|(_, target)| !target.hidden);
        let outputs: Vec<Column> = visible.map(|(column, _)| *column).collect();
        let mut order =
            sort_keys(&query.order, |reference| columns[target_index(query, reference)]);
        if order.is_empty() && !matches!(query.distinct, Distinct::Rows) {
            order = std::mem::take(&mut self.scope(0).input_order);
        }
        plan = match &query.distinct {
            Distinct::No => plan,
            Distinct::Rows => grouping::distinct(plan, &outputs, Vec::new()),
            // Whether the function runs before or after depends on the sort keys.
            Distinct::On(_) if returns_set => {
                return Err(Error::unsupported("DISTINCT ON beside a set-returning function")
                    .hint("Call the function in FROM."));
            }
            Distinct::On(keys) => {
                let partition = keys.iter().map(|key| columns[target_index(query, *key)]).collect();
                let order = SortKey::total(&order, &outputs);
                Op::Top(Top { input: plan, partition, order, offset: 0, limit: Some(1) }).plan()
            }
        };
        self.limit(Relation { plan, outputs, order })
    }

    /// The leading sort keys that are outputs, by their positions.
    fn shown_order(&self, relation: &Relation) -> Vec<(usize, SortBy)> {
        let shows = |output: &Column, key: &SortKey| {
            std::iter::successors(Some(output), |column| self.handed_on.get(column))
                .any(|column| *column == key.column)
        };
        let shown = |key: &SortKey| {
            Some((relation.outputs.iter().position(|output| shows(output, key))?, key.by.clone()))
        };
        relation.order.iter().map_while(shown).collect()
    }

    fn expr(&mut self, expr: &'q tree::Expr) -> Result<Expr> {
        check_depth();
        Ok(match expr {
            tree::Expr::Var { level, range, number } => {
                let scope = self.scope(*level);
                let found = scope.ranges[*range].iter().find(|(n, _)| n == number);
                let (_, column) =
                    *found.ok_or_else(|| Error::unsupported("a reference to a dropped column"))?;
                scope.groups.as_mut().map_or(column, |groups| groups.show(column)).into()
            }
            tree::Expr::Call(form, args) => {
                let args = self.exprs(args)?;
                if negates(form.shape, &args) {
                    self.allow_negation("a negated EXISTS or IN", &args)?;
                }
                Expr::Call(form.clone(), args)
            }
            tree::Expr::GroupKey(reference) => self.groups(0)?.key(*reference).into(),
            tree::Expr::Grouping { level, keys } => self.groups(*level)?.grouping_mask(keys).into(),
            tree::Expr::Aggregate { level, call } => self.aggregate(*level, call)?,
            tree::Expr::Window { window, call } => self.window_call(*window, call)?,
            tree::Expr::Sublink(sublink) => self.sublink(sublink)?,
            tree::Expr::SublinkColumn(index) => self.scope(0).tested[*index].into(),
        })
    }

    fn exprs(&mut self, exprs: &'q [tree::Expr]) -> Result<Vec<Expr>> {
        exprs.iter().map(|expr| self.expr(expr)).collect()
    }

    fn optional(&mut self, expr: &'q Option<tree::Expr>) -> Result<Option<Expr>> {
        expr.as_ref().map(|expr| self.expr(expr)).transpose()
    }

    /// Only a test for a table's rows can be refused.
    fn allow_negation(&self, construct: &str, negated: &[Expr]) -> Result<()> {
        let has_test = |expr: &Expr| {
            expr.parts()
                .iter()
                .any(|part| matches!(part, Expr::Exists(plan) if plan.reads_tables()))
        };
        match self.style {
            Style::Positive(refuse) if negated.iter().any(has_test) => Err(refuse(construct)),
            _ => Ok(()),
        }
    }

    fn prefers_joins(&self) -> bool {
        !matches!(self.style, Style::Aggregates)
    }

    fn is_not_null(&self, expr: &Expr) -> bool {
        expr.as_column().is_some_and(|column| self.not_null.contains(&column))
    }
}

fn negates(shape: Shape, args: &[Expr]) -> bool {
    let has = |constant: &str| {
        args.iter().any(|arg| matches!(arg, Expr::Call(form, _) if form.text.as_str() == constant))
    };
    match shape {
        Shape::Compare(Comparison::Equal) => has("false"),
        Shape::Differs => has("true"),
        _ => shape == Shape::Not || shape == Shape::Denied,
    }
}

fn target_index(query: &tree::Query, reference: TargetRef) -> usize {
    query
        .targets
        .iter()
        .position(|target| target.reference == reference)
        .expect("a clause names a target")
}

fn sort_keys(
    order: &[(TargetRef, Direction)],
    mut column: impl FnMut(TargetRef) -> Column,
) -> Vec<SortKey> {
    let key = |(reference, direction): &(TargetRef, Direction)| SortKey {
        column: column(*reference),
        by: SortBy::Value(direction.clone()),
    };
    order.iter().map(key).collect()
}

fn check_size(operators: usize) -> Result<()> {
    if operators <= MOST_OPERATORS {
        return Ok(());
    }
    Err(SqlState::LimitExceeded.error("the query is too large to price").detail(format!(
        "With its views, CTEs and grouping sets written out, it has over {MOST_OPERATORS} operators."
    )))
}
