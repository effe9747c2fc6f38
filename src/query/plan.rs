//! The relational algebra that every SELECT is lowered to.

use std::hash::{Hash, Hasher};
use std::ops::Deref;
use std::rc::Rc;

use rustc_hash::FxHashMap;

pub use super::expr::unique;
use super::{Column, Computed, Expr, FloatSum};
use crate::pg::analyze::tree::{Direction, Frame};
use crate::pg::{Oid, Sql, Table, Type, check_depth};

/// A whole query: what to compute, and what of it the user gets to see.
#[derive(Clone)]
pub struct LoweredQuery {
    pub plan: Plan,
    pub columns: Vec<(String, Column)>,
    /// Rows that tie under it are identical in all that is returned.
    pub order: Vec<SortKey>,
    /// The query has ORDER BY, so its answer is a sequence and not a bag.
    pub is_sequence: bool,
    /// What a bag is delivered by first: the ORDER BY of the subquery that it reads, as far as the
    /// outputs show it. More of it would tell what the price does not cover.
    pub bag_order: Vec<(usize, SortBy)>,
    pub computed: Rc<Computed>,
}

impl LoweredQuery {
    pub fn outputs(&self) -> Vec<Column> {
        self.columns.iter().map(|(_, column)| *column).collect()
    }

    /// The columns that the plan must have.
    pub fn needed(&self) -> Vec<Column> {
        unique(self.outputs().into_iter().chain(self.order.iter().map(|key| key.column)))
    }
}

/// A shared, immutable operator. Two plans are equal when they are the same node.
#[derive(Clone)]
pub struct Plan(Rc<PlanNode>);

pub struct PlanNode {
    pub op: Op,
    pub columns: Vec<Column>,
    /// Columns of enclosing queries that it reads.
    pub free: Vec<Column>,
    pub tables: Vec<Oid>,
    /// The number of operators in its SQL, where shared nodes repeat.
    pub size: usize,
}

#[derive(Clone)]
pub enum Op {
    /// Each column with its position among the table's.
    Scan {
        table: Rc<Table>,
        columns: Vec<(Column, usize)>,
    },
    /// VALUES or a function in FROM. Its arguments read no table.
    Generator {
        text: Sql,
        args: Vec<Expr>,
        columns: Vec<Column>,
    },
    Select(Select),
    /// Adds columns from set-returning functions, which run in step.
    Unnest {
        input: Plan,
        outputs: Vec<(Column, Expr)>,
    },
    /// Keeps conditions from moving into its input, as OFFSET 0 does.
    Fence(Plan),
    OuterJoin {
        full: bool,
        left: Plan,
        right: Plan,
        on: Vec<Expr>,
    },
    /// UNION ALL. Every branch has all of the columns.
    Union {
        branches: Vec<Plan>,
        columns: Vec<Column>,
    },
    Aggregate(Aggregate),
    Window(Window),
    Top(Top),
    /// The step reads the work table of the same name.
    Recursion {
        name: Column,
        all: bool,
        /// A LIMIT may be all that ends it, so it is an error for it to grow large.
        is_bounded: bool,
        seed: Plan,
        step: Plan,
        columns: Vec<Column>,
    },
    WorkTable {
        name: Column,
        columns: Vec<Column>,
    },
}

/// Join, filter and project. An input may read the columns of those before it.
#[derive(Clone)]
pub struct Select {
    pub inputs: Vec<Plan>,
    pub filters: Vec<Expr>,
    pub outputs: Vec<(Column, Expr)>,
}

/// Without keys it returns one row, even for no input.
#[derive(Clone)]
pub struct Aggregate {
    pub input: Plan,
    pub keys: Vec<Column>,
    pub measures: Vec<(Column, Measure)>,
}

impl Aggregate {
    /// Whether it only removes duplicates.
    pub fn is_distinct(&self) -> bool {
        !self.keys.is_empty()
            && self.measures.iter().all(|(_, measure)| matches!(measure, Measure::Pick(_)))
    }
}

/// The calls over one window, added to the input's columns.
#[derive(Clone)]
pub struct Window {
    pub input: Plan,
    pub partition: Vec<Column>,
    pub order: Vec<SortKey>,
    /// The order of peers, when a call depends on it.
    pub ties: Vec<SortKey>,
    pub frame: Frame,
    pub offsets: Vec<Expr>,
    pub measures: Vec<(Column, Measure)>,
}

/// LIMIT and OFFSET within each partition. DISTINCT ON is a limit of 1.
#[derive(Clone)]
pub struct Top {
    pub input: Plan,
    pub partition: Vec<Column>,
    pub order: Vec<SortKey>,
    pub offset: i64,
    pub limit: Option<i64>,
}

#[derive(Clone, PartialEq)]
pub struct SortKey {
    pub column: Column,
    pub by: SortBy,
}

#[derive(Clone, PartialEq)]
pub enum SortBy {
    Value(Direction),
    /// The bytes of the value's text form.
    Text,
}

/// An aggregate or window function over columns of the operator's input.
#[derive(Clone, PartialEq)]
pub enum Measure {
    CountRows,
    Count {
        of: Column,
        distinct: bool,
    },
    /// Of integers or numerics, and so exact.
    Sum {
        of: Column,
        distinct: bool,
    },
    FloatSum(FloatSum),
    Extreme {
        of: Column,
        greatest: bool,
    },
    /// One of a few values that stand for each other: the least as text.
    Pick(Column),
    Other(Box<OtherCall>),
}

#[derive(Clone, PartialEq)]
pub struct OtherCall {
    pub function: Sql,
    pub ranking: Option<Ranking>,
    pub args: Vec<Column>,
    /// With these, the order is WITHIN GROUP. They read the group's keys alone.
    pub direct_args: Option<Vec<Expr>>,
    pub variadic: bool,
    pub distinct: bool,
    pub order: Vec<SortKey>,
    pub filter: Option<Column>,
}

#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub enum Ranking {
    RowNumber,
    Rank,
    DenseRank,
}

impl Ranking {
    pub fn function(self) -> Sql {
        match self {
            Self::RowNumber => sql!("row_number"),
            Self::Rank => sql!("rank"),
            Self::DenseRank => sql!("dense_rank"),
        }
    }
}

impl OtherCall {
    pub fn new(function: Sql, args: Vec<Column>) -> Self {
        Self {
            function,
            ranking: None,
            args,
            direct_args: None,
            variadic: false,
            distinct: false,
            order: Vec::new(),
            filter: None,
        }
    }

    /// The function's name, if it is PostgreSQL's own.
    pub fn builtin_name(&self) -> Option<&str> {
        Some(self.function.as_str().strip_prefix(r#""pg_catalog"."#)?.trim_matches('"'))
    }
}

impl Measure {
    pub fn ranking(ranking: Ranking) -> Self {
        Self::Other(Box::new(OtherCall {
            ranking: Some(ranking),
            ..OtherCall::new(ranking.function(), Vec::new())
        }))
    }

    pub fn columns(&self) -> Vec<Column> {
        match self {
            Self::CountRows => Vec::new(),
            Self::Count { of, .. }
            | Self::Sum { of, .. }
            | Self::Extreme { of, .. }
            | Self::Pick(of) => {
                vec![*of]
            }
            Self::FloatSum(sum) => vec![sum.x, sum.y],
            Self::Other(call) => call
                .args
                .iter()
                .copied()
                .chain(sort_columns(&call.order))
                .chain(call.filter)
                .collect(),
        }
    }

    pub fn is_other(&self) -> bool {
        matches!(self, Self::Other(_))
    }

    fn direct_args(&self) -> &[Expr] {
        if let Self::Other(call) = self {
            call.direct_args.as_deref().unwrap_or_default()
        } else {
            &[]
        }
    }

    pub fn map_direct_args(&self, map: &mut dyn FnMut(&Expr) -> Expr) -> Self {
        let mut measure = self.clone();
        if let Self::Other(call) = &mut measure {
            call.direct_args.iter_mut().flatten().for_each(|arg| *arg = map(arg));
        }
        measure
    }

    /// The type that PostgreSQL gives the sum of a column.
    pub fn sum_type(of: Column) -> Type {
        if of.ty.is(Type::SMALLINT) || of.ty.is(Type::INT) { Type::BIGINT } else { Type::NUMERIC }
    }
}

impl SortKey {
    pub fn ascending(column: Column) -> Self {
        Self {
            column,
            by: SortBy::Value(Direction {
                operator: column.ty.ordering(false),
                nulls_first: false,
            }),
        }
    }

    pub fn descending(column: Column) -> Self {
        Self {
            column,
            by: SortBy::Value(Direction { operator: column.ty.ordering(true), nulls_first: false }),
        }
    }

    /// The one tie-break: `order`, then the columns ascending from left to
    /// right, then the text of those whose equal values can look different.
    pub fn total(order: &[SortKey], columns: &[Column]) -> Vec<SortKey> {
        let text = |column| Self { column, by: SortBy::Text };
        let by_value =
            columns.iter().map(|&c| if c.ty.is_sortable() { Self::ascending(c) } else { text(c) });
        let mut ambiguous: Vec<Column> =
            columns.iter().copied().filter(|c| !c.ty.has_unique_form()).collect();
        // Numbers compare by value, so how they look must not move another column.
        ambiguous.sort_by_key(|c| c.ty.is(Type::NUMERIC) || c.ty.is_float());
        unique(order.iter().cloned().chain(by_value).chain(ambiguous.into_iter().map(text)))
    }
}

pub fn sort_columns(order: &[SortKey]) -> impl Iterator<Item = Column> {
    order.iter().map(|key| key.column)
}

/// Outputs that hand columns on as they are.
pub fn passed(columns: impl IntoIterator<Item = Column>) -> Vec<(Column, Expr)> {
    columns.into_iter().map(|column| (column, column.into())).collect()
}

pub fn defined<T>(definitions: &[(Column, T)]) -> impl Iterator<Item = Column> {
    definitions.iter().map(|(column, _)| *column)
}

impl Select {
    /// A join that keeps every column.
    pub fn join(inputs: Vec<Plan>, filters: Vec<Expr>) -> Self {
        let outputs = passed(inputs.iter().flat_map(|input| input.columns.clone()));
        Self { inputs, filters, outputs }
    }

    pub fn exprs(&self) -> impl Iterator<Item = &Expr> {
        self.filters.iter().chain(self.outputs.iter().map(|(_, expr)| expr))
    }

    pub fn plan(self) -> Plan {
        Op::Select(self).plan()
    }
}

impl Op {
    pub fn plan(self) -> Plan {
        check_depth();
        let local: Vec<Column> =
            self.inputs().iter().flat_map(|input| input.columns.clone()).collect();
        let read = self.exprs().into_iter().flat_map(Expr::columns);
        let read = self.inputs().into_iter().flat_map(|input| input.free.clone()).chain(read);
        // A work table counts as an outer column, since it has no meaning outside its recursion.
        let (opened, used) = match &self {
            Self::Recursion { name, .. } => (Some(*name), None),
            Self::WorkTable { name, .. } => (None, Some(*name)),
            _ => (None, None),
        };
        let children = self.children();
        let scanned = if let Self::Scan { table, .. } = &self { Some(table.oid) } else { None };
        Plan(Rc::new(PlanNode {
            free: unique(read.chain(used).filter(|c| !local.contains(c) && opened != Some(*c))),
            tables: unique(children.iter().flat_map(|child| child.tables.clone()).chain(scanned)),
            size: children.iter().fold(1, |size: usize, child| size.saturating_add(child.size)),
            columns: self.columns(local),
            op: self,
        }))
    }

    fn columns(&self, of_inputs: Vec<Column>) -> Vec<Column> {
        match self {
            Self::Scan { columns, .. } => defined(columns).collect(),
            Self::Generator { columns, .. }
            | Self::Union { columns, .. }
            | Self::Recursion { columns, .. }
            | Self::WorkTable { columns, .. } => columns.clone(),
            Self::Select(select) => defined(&select.outputs).collect(),
            Self::Unnest { outputs, .. } => of_inputs.into_iter().chain(defined(outputs)).collect(),
            Self::Aggregate(a) => a.keys.iter().copied().chain(defined(&a.measures)).collect(),
            Self::Window(window) => {
                of_inputs.into_iter().chain(defined(&window.measures)).collect()
            }
            Self::Fence(_) | Self::OuterJoin { .. } | Self::Top(_) => of_inputs,
        }
    }

    pub fn inputs(&self) -> Vec<&Plan> {
        match self {
            Self::Scan { .. } | Self::Generator { .. } | Self::WorkTable { .. } => Vec::new(),
            Self::Select(Select { inputs, .. }) | Self::Union { branches: inputs, .. } => {
                inputs.iter().collect()
            }
            Self::OuterJoin { left, right, .. }
            | Self::Recursion { seed: left, step: right, .. } => {
                vec![left, right]
            }
            Self::Unnest { input, .. }
            | Self::Fence(input)
            | Self::Aggregate(Aggregate { input, .. })
            | Self::Window(Window { input, .. })
            | Self::Top(Top { input, .. }) => vec![input],
        }
    }

    pub fn exprs(&self) -> Vec<&Expr> {
        match self {
            Self::Generator { args: exprs, .. }
            | Self::OuterJoin { on: exprs, .. }
            | Self::Window(Window { offsets: exprs, .. }) => exprs.iter().collect(),
            Self::Select(select) => select.exprs().collect(),
            Self::Unnest { outputs, .. } => outputs.iter().map(|(_, expr)| expr).collect(),
            Self::Aggregate(a) => {
                a.measures.iter().flat_map(|(_, measure)| measure.direct_args()).collect()
            }
            _ => Vec::new(),
        }
    }

    /// Whether some rows make the operator itself fail, other than by giving a
    /// scalar subquery several.
    pub fn can_fail(&self) -> bool {
        let fails = |part: &&Expr| match part {
            Expr::Call(form, args) => form.fallible || form.may_overflow && !args.is_empty(),
            _ => false,
        };
        // Such as ntile(0), or json_object_agg of a NULL key.
        let is_opaque = |(_, measure): &(Column, Measure)| matches!(measure, Measure::Other(call) if call.ranking.is_none());
        self.exprs().into_iter().any(|expr| expr.parts().iter().any(fails))
            || match self {
                Self::Generator { .. } => true,
                Self::Aggregate(aggregate) => aggregate.measures.iter().any(is_opaque),
                Self::Window(window) => {
                    !window.offsets.is_empty() || window.measures.iter().any(is_opaque)
                }
                Self::Recursion { is_bounded, .. } => *is_bounded,
                _ => false,
            }
    }

    /// The inputs, and the subqueries in its expressions.
    pub fn children(&self) -> Vec<&Plan> {
        self.inputs()
            .into_iter()
            .chain(self.exprs().into_iter().flat_map(Expr::subqueries))
            .collect()
    }

    pub fn map_inputs(mut self, map: &mut dyn FnMut(&Plan) -> Plan) -> Self {
        match &mut self {
            Self::Scan { .. } | Self::Generator { .. } | Self::WorkTable { .. } => {}
            Self::Select(Select { inputs, .. }) | Self::Union { branches: inputs, .. } => {
                inputs.iter_mut().for_each(|input| *input = map(input));
            }
            Self::OuterJoin { left, right, .. }
            | Self::Recursion { seed: left, step: right, .. } => {
                (*left, *right) = (map(left), map(right));
            }
            Self::Unnest { input, .. }
            | Self::Fence(input)
            | Self::Aggregate(Aggregate { input, .. })
            | Self::Window(Window { input, .. })
            | Self::Top(Top { input, .. }) => *input = map(input),
        }
        self
    }

    pub fn map_exprs(mut self, map: &mut dyn FnMut(&Expr) -> Expr) -> Self {
        match &mut self {
            Self::Generator { args: exprs, .. }
            | Self::OuterJoin { on: exprs, .. }
            | Self::Window(Window { offsets: exprs, .. }) => {
                exprs.iter_mut().for_each(|e| *e = map(e))
            }
            Self::Select(Select { filters, outputs, .. }) => {
                filters
                    .iter_mut()
                    .chain(outputs.iter_mut().map(|(_, e)| e))
                    .for_each(|e| *e = map(e));
            }
            Self::Unnest { outputs, .. } => outputs.iter_mut().for_each(|(_, e)| *e = map(e)),
            Self::Aggregate(a) => {
                a.measures.iter_mut().for_each(|(_, m)| *m = m.map_direct_args(map))
            }
            _ => {}
        }
        self
    }

    pub fn map_children(self, map: &mut dyn FnMut(&Plan) -> Plan) -> Self {
        self.map_inputs(map).map_exprs(&mut |expr| expr.map_subqueries(map))
    }
}

impl Plan {
    /// One row without columns.
    pub fn unit() -> Self {
        Select::join(Vec::new(), Vec::new()).plan()
    }

    /// A query that has been rendered already.
    pub fn rendered(query: &Sql, columns: Vec<Column>) -> Self {
        Op::Generator { text: sql!("({query})", query), args: Vec::new(), columns }.plan()
    }

    pub fn reads_tables(&self) -> bool {
        !self.tables.is_empty()
    }

    /// The positions of the columns that it reads of a table, ascending.
    pub fn positions_read(&self, read: &Table) -> Vec<usize> {
        let of_scan = |node: Plan| match &node.op {
            Op::Scan { table, columns } if table.oid == read.oid => {
                columns.iter().map(|(_, position)| *position).collect()
            }
            _ => Vec::new(),
        };
        let mut positions = unique(self.nodes(|_| false).into_iter().flat_map(of_scan));
        positions.sort_unstable();
        positions
    }

    pub fn as_select(&self) -> Option<&Select> {
        if let Op::Select(select) = &self.op { Some(select) } else { None }
    }

    pub fn filter(self, filters: Vec<Expr>) -> Self {
        if filters.is_empty() { self } else { Select::join(vec![self], filters).plan() }
    }

    pub fn project(self, outputs: Vec<(Column, Expr)>) -> Self {
        Select { inputs: vec![self], filters: Vec::new(), outputs }.plan()
    }

    /// Adds columns.
    pub fn extend(self, outputs: Vec<(Column, Expr)>) -> Self {
        let (sets, values): (Vec<_>, Vec<_>) =
            outputs.into_iter().partition(|(_, e)| e.has_form(|f| f.returns_set));
        let plan = match values.is_empty() {
            true => self,
            false => self.clone().project([passed(self.columns.clone()), values].concat()),
        };
        if sets.is_empty() { plan } else { Op::Unnest { input: plan, outputs: sets }.plan() }
    }

    pub fn aggregate(self, keys: Vec<Column>, measures: Vec<(Column, Measure)>) -> Self {
        Op::Aggregate(Aggregate { input: self, keys, measures }).plan()
    }

    /// Puts definitions in place of its free columns.
    pub fn substitute(&self, definitions: &[(Column, Expr)]) -> Self {
        let relevant: Vec<(Column, Expr)> = definitions
            .iter()
            .filter(|(column, expr)| {
                self.free.contains(column) && expr.as_column() != Some(*column)
            })
            .cloned()
            .collect();
        if relevant.is_empty() {
            return self.clone();
        }
        let op = self.op.clone().map_inputs(&mut |input| input.substitute(&relevant));
        op.map_exprs(&mut |expr| expr.substitute(&relevant)).plan()
    }

    /// Rewrites every operator, children first.
    /// Shared nodes stay shared, and untouched ones the same.
    pub fn rewrite(&self, rule: &mut dyn FnMut(Plan) -> Plan) -> Self {
        rewritten(self, rule, &mut FxHashMap::default())
    }

    /// Puts stand-ins in the place of some nodes, the outermost first.
    pub fn with_replacements(&self, stand_ins: &FxHashMap<Plan, Plan>) -> Self {
        rewritten(self, &mut |plan| plan, &mut stand_ins.clone())
    }

    /// Every node once, parents first, short of the children of those that `stop` accepts.
    pub fn nodes(&self, stop: impl Fn(&Plan) -> bool) -> Vec<Plan> {
        let mut nodes = vec![self.clone()];
        let mut next = 0;
        while let Some(node) = nodes.get(next).cloned() {
            for child in if stop(&node) { Vec::new() } else { node.op.children() } {
                if !nodes.contains(child) {
                    nodes.push(child.clone());
                }
            }
            next += 1;
        }
        nodes
    }
}

/// `done` has what the nodes that were rewritten before have become.
fn rewritten(
    plan: &Plan,
    rule: &mut dyn FnMut(Plan) -> Plan,
    done: &mut FxHashMap<Plan, Plan>,
) -> Plan {
    check_depth();
    if let Some(known) = done.get(plan) {
        return known.clone();
    }
    let op = plan.op.clone().map_children(&mut |child| rewritten(child, rule, done));
    let new = rule(if op.children() == plan.op.children() { plan.clone() } else { op.plan() });
    done.insert(plan.clone(), new.clone());
    new
}

impl Deref for Plan {
    type Target = PlanNode;

    fn deref(&self) -> &PlanNode {
        &self.0
    }
}

impl PartialEq for Plan {
    fn eq(&self, other: &Self) -> bool {
        Rc::ptr_eq(&self.0, &other.0)
    }
}

impl Eq for Plan {}

impl Hash for Plan {
    fn hash<H: Hasher>(&self, state: &mut H) {
        Rc::as_ptr(&self.0).hash(state);
    }
}
