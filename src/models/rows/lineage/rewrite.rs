//! Adds to each operator the column that says which rows its result rests on.
//!
//! Only DISTINCT, and what lowers to it, offers a choice. All other operators need every row that
//! feeds them.
//!
//!     SELECT DISTINCT course FROM exam JOIN student s ON s.id = student
//!
//! becomes, with the table's number, the row's price and its key as the arguments of `trace_row`,
//!
//!     SELECT course, trace_some(trace_both(e.node, s.node))
//!     FROM (SELECT student, course, trace_row(1, price, id) AS node FROM exam) e
//!     JOIN (SELECT id, trace_row(0, price, id) AS node FROM student) s ON s.id = student
//!     GROUP BY course
//!
//! A scan names a row, a join multiplies, and DISTINCT adds up. With `count(*) ... GROUP BY course`
//! the aggregate would be `trace_every`, which multiplies.

use rustc_hash::{FxHashMap, FxHashSet};

use super::calls::{call, one, one_if_null, product, product_of, sum_of};
use super::kept::{Kept, contenders_of};
use super::looks::Looks;
use super::source::SourceTable;
use crate::pg::analyze::tree::Frame;
use crate::pg::{Oid, Result, Sql, SqlState, Type, check_depth};
use crate::query::simplify::prune;
use crate::query::*;

/// The window functions that look at the whole partition, whatever the frame.
const READ_PAST_FRAME: [&str; 5] = ["lag", "lead", "ntile", "percent_rank", "cume_dist"];

#[derive(Clone)]
pub(super) struct Tracer<'a> {
    pub sources: &'a [SourceTable],
    pub done: FxHashMap<Plan, Traced>,
    /// Operators whose rows need no trace here.
    pub covered: FxHashSet<Plan>,
    /// A LIMIT is run once more, so that no row past its last one is traced.
    pub cuts_tops: bool,
    /// Present if where-provenance is tracked: for each column, the one with the cells that it
    /// copies.
    pub origins: Option<FxHashMap<Column, Column>>,
    /// Whether to trace a subquery once for all outer rows, where that can be done.
    pub(super) joins_subqueries: bool,
    pub has_joined_subquery: bool,
}

/// A plan with the rows and the columns of the one that it was made from, and a column of nodes.
#[derive(Clone)]
pub(super) struct Traced {
    pub plan: Plan,
    pub node: Column,
}

impl Traced {
    /// The query for each row's node.
    pub fn nodes(&self) -> Sql {
        select_from([self.node.sql()], [Tables.item(&prune(&self.plan, &[self.node]))], [])
    }

    /// The same with the answer's columns after it, and in the answer's order.
    pub fn with_answer(&self, lowered: &LoweredQuery) -> Sql {
        let rows = prune(&self.plan, &[&lowered.needed()[..], &[self.node]].concat());
        let outputs = [self.node].into_iter().chain(lowered.outputs()).map(Column::sql);
        sql!(
            "{rows}{order}",
            rows = select_from(outputs, [Tables.item(&rows)], []),
            order = order_by(if lowered.is_sequence { &lowered.order } else { &[] })
        )
    }
}

pub(super) struct TracedQuery {
    pub plan: Plan,
    pub node: Column,
    origins: Vec<Column>,
}

impl TracedQuery {
    /// The query for each row's node, its values as json, and its origins.
    pub fn shown(&self, lowered: &LoweredQuery) -> Sql {
        let named = lowered
            .columns
            .iter()
            .map(|(name, column)| sql!("{column} AS {name}", column, name = Sql::identifier(name)));
        let json =
            sql!("(SELECT to_json(r.*) FROM (SELECT {named}) AS r)", named = Sql::list(named));
        let outputs = [self.node.sql(), json]
            .into_iter()
            .chain(self.origins.iter().map(|origin| origin.sql()));
        let rows =
            prune(&self.plan, &[&lowered.needed()[..], &[self.node], &self.origins].concat());
        sql!(
            "{rows}{order}",
            rows = select_from(outputs, [Tables.item(&rows)], []),
            order = order_by(&lowered.order)
        )
    }
}

/// The tables that a plan reads other than through some operators.
pub(super) fn tables_traced(plan: &Plan, covered: &FxHashSet<Plan>) -> Vec<Oid> {
    if covered.is_empty() {
        return plan.tables.clone();
    }
    let nodes = plan.nodes(|node| covered.contains(node)).into_iter();
    nodes.filter(|node| matches!(node.op, Op::Scan { .. })).map(|scan| scan.tables[0]).collect()
}

fn with_node(plan: Plan, node: Expr) -> Traced {
    match node.as_column() {
        Some(node) => Traced { plan, node },
        None => {
            let column = Column::new(Type::INT);
            Traced { plan: plan.extend(vec![(column, node)]), node: column }
        }
    }
}

impl<'a> Tracer<'a> {
    pub fn new(sources: &'a [SourceTable], tracks_origins: bool) -> Self {
        let origins = tracks_origins.then(FxHashMap::default);
        Self {
            sources,
            done: FxHashMap::default(),
            covered: FxHashSet::default(),
            cuts_tops: false,
            origins,
            joins_subqueries: true,
            has_joined_subquery: false,
        }
    }

    pub fn whole_query(&mut self, lowered: &LoweredQuery) -> Result<TracedQuery> {
        let Traced { plan, node } = self.trace(&lowered.plan)?;
        Ok(TracedQuery { plan, node, origins: self.origins_of(&lowered.outputs()) })
    }

    pub fn kept(&mut self, kept: &Kept) -> Result<Traced> {
        match kept {
            Kept::Rows(plan, context) => {
                let Traced { plan, node } = self.trace(plan)?;
                Ok(Traced { plan: context.restrict(plan), node })
            }
            Kept::Behind(value, context) => {
                let mut rows = Some(context.combinations());
                let node = self.rows_behind(value, &mut rows)?.unwrap_or_else(one);
                Ok(with_node(rows.expect("subqueries only add to them"), node))
            }
        }
    }

    fn origins_of(&mut self, columns: &[Column]) -> Vec<Column> {
        let Some(origins) = &mut self.origins else { return Vec::new() };
        columns
            .iter()
            .map(|column| *origins.entry(*column).or_insert_with(|| Column::new(Type::INT)))
            .collect()
    }

    pub(super) fn trace(&mut self, plan: &Plan) -> Result<Traced> {
        check_depth();
        if let Some(done) = self.done.get(plan) {
            return Ok(done.clone());
        }
        let is_traced = !tables_traced(plan, &self.covered).is_empty();
        let (traced, mut node) =
            if is_traced { self.operator(plan)? } else { (plan.clone(), one()) };
        if is_traced && plan.as_select().is_none() {
            let fed = plan
                .op
                .exprs()
                .into_iter()
                .map(|expr| self.rows_behind(expr, &mut None))
                .collect::<Result<Vec<_>>>()?;
            node = product([node].into_iter().chain(fed.into_iter().flatten()));
        }
        let computed = self
            .origins_of(&plan.columns)
            .into_iter()
            .filter(|origin| !traced.columns.contains(origin));
        let computed = computed.map(|origin| (origin, Expr::null(Type::INT))).collect();
        let done = with_node(traced.extend(computed), node);
        self.done.insert(plan.clone(), done.clone());
        Ok(done)
    }

    /// The operator on its traced inputs, and the expression for the node of each of its rows.
    fn operator(&mut self, plan: &Plan) -> Result<(Plan, Expr)> {
        if let Op::Recursion { .. } = plan.op {
            // All that it reads is kept, so its rows need nothing of their own.
            return match self.origins {
                None => Ok((plan.clone(), one())),
                Some(_) => Err(SqlState::Unsupported
                    .error("cannot show the provenance of each row of WITH RECURSIVE")
                    .hint("pricing.explain_price lists the rows behind the whole answer.")),
            };
        }
        let inputs: Vec<Traced> =
            plan.op.inputs().into_iter().map(|input| self.trace(input)).collect::<Result<_>>()?;
        let mut traced = inputs.iter().map(|input| input.plan.clone());
        let mut op =
            plan.op.clone().map_inputs(&mut |input| traced.next().unwrap_or_else(|| input.clone()));
        let nodes: Vec<Column> = inputs.iter().map(|input| input.node).collect();
        let own = Column::new(Type::INT);
        let node = match &mut op {
            Op::Scan { table, columns } => return self.scan(table, columns),
            Op::Select(select) => {
                let with_tables = plan
                    .op
                    .inputs()
                    .into_iter()
                    .zip(nodes)
                    .filter(|(input, _)| input.reads_tables());
                return self.select(select, with_tables.map(|(_, node)| node.into()).collect());
            }
            Op::Window(window) => return Ok(traced_window(window.clone(), nodes[0])),
            Op::Union { branches, columns } => {
                *branches = inputs
                    .into_iter()
                    .map(|branch| branch.plan.extend(vec![(own, branch.node.into())]))
                    .collect();
                columns.extend(self.origins_of(columns).into_iter().chain([own]));
                own.into()
            }
            Op::Aggregate(Aggregate { keys, measures, .. })
                if keys.is_empty() && measures.is_empty() =>
            {
                one()
            }
            Op::Aggregate(aggregate) => self.aggregate(aggregate, nodes[0]),
            Op::Top(top) => {
                if self.cuts_tops {
                    top.input = contenders_of(plan).restrict(top.input.clone());
                }
                let rank = Column::new(Type::UUID);
                top.input = top.input.clone().extend(vec![(
                    rank,
                    call(Type::UUID, sql!("pricing.trace_rank"), vec![nodes[0].into()]),
                )]);
                top.order.push(SortKey::ascending(rank));
                nodes[0].into()
            }
            Op::OuterJoin { .. } => product(nodes.into_iter().map(|node| one_if_null(node.into()))),
            _ => product(nodes.into_iter().map(Expr::from)),
        };
        Ok((op.plan(), node))
    }

    fn scan(
        &mut self,
        table: &std::rc::Rc<crate::pg::Table>,
        read: &[(Column, usize)],
    ) -> Result<(Plan, Expr)> {
        let place = self
            .sources
            .iter()
            .position(|source| source.member.table.oid == table.oid)
            .expect("every table is a source");
        let whole: Vec<Column> =
            table.attributes.iter().map(|attribute| Column::new(attribute.ty)).collect();
        let arguments =
            [vec![Expr::int(place as i32)], self.sources[place].arguments(&whole)?].concat();
        let node = Column::new(Type::INT);
        let row = call(Type::INT, sql!("pricing.trace_row"), arguments);
        let cell = |(_, position): &(Column, usize)| {
            call(
                Type::INT,
                sql!("pricing.trace_cell"),
                vec![row.clone(), Expr::int(*position as i32)],
            )
        };
        let origins = self
            .origins_of(&defined(read).collect::<Vec<_>>())
            .into_iter()
            .zip(read.iter().map(cell));
        let values = read.iter().map(|(column, position)| (*column, whole[*position].into()));
        let outputs = values.chain(origins).chain([(node, row.clone())]).collect();
        let scan =
            Op::Scan { table: table.clone(), columns: whole.iter().copied().zip(0..).collect() };
        Ok((scan.plan().project(outputs), node.into()))
    }

    /// The filters stay as they are, so that the planner still sees semi-joins in them.
    fn select(&mut self, select: &Select, mut factors: Vec<Expr>) -> Result<(Plan, Expr)> {
        let mut rows = Some(Select::join(select.inputs.clone(), select.filters.clone()).plan());
        for filter in select.filters.iter().filter(|filter| filter.reads_tables()) {
            factors.push(self.witness(filter, &mut rows)?);
        }
        let mut outputs = select.outputs.clone();
        for (column, expr) in &select.outputs {
            factors.extend(self.rows_behind(expr, &mut rows)?);
            if let [to, from] = self
                .origins_of(&Vec::from_iter([*column].into_iter().chain(expr.as_relabelled())))[..]
            {
                outputs.push((to, from.into()));
            }
        }
        let node = Column::new(Type::INT);
        outputs.push((node, product(factors)));
        Ok((rows.expect("subqueries only add to them").project(outputs), node.into()))
    }

    fn aggregate(&mut self, aggregate: &mut Aggregate, input: Column) -> Expr {
        let (is_distinct, original) = (aggregate.is_distinct(), aggregate.measures.clone());
        let picked = aggregate.measures.iter().filter_map(|(to, measure)| {
            if let Measure::Pick(from) = measure { Some([*to, *from]) } else { None }
        });
        for copy in aggregate.keys.iter().map(|key| [*key; 2]).chain(picked).collect::<Vec<_>>() {
            if let [to, from] = self.origins_of(&copy)[..] {
                aggregate.measures.push((to, sum_of(from)));
            }
        }
        let mut folded = |fold: fn(Column) -> Measure| {
            Expr::from(aggregate.measures.push_mut((input.twin(), fold(input))).0)
        };
        if !is_distinct {
            return one_if_null(folded(product_of));
        }
        let some = folded(sum_of);
        let Some(looks) = Looks::of(&aggregate.input, &original) else { return some };
        let choice = [looks.differ, folded(product_of), some];
        aggregate.input = looks.input;
        aggregate.measures.extend(looks.measures);
        Expr::call(Type::INT, sql!("CASE WHEN $1 THEN $2 ELSE $3 END"), choice)
    }
}

/// A row rests on itself and on what its calls can read: its frame, or else its whole partition.
fn traced_window(mut window: Window, input: Column) -> (Plan, Expr) {
    let reads_past_frame = |(_, measure): &(Column, Measure)| match measure {
        Measure::Other(call) => {
            match (call.ranking, call.builtin_name()) {
                (Some(_), _) => window.frame != Frame::default(),
                (None, Some(name)) => READ_PAST_FRAME.contains(&name),
                // Nothing says what a seller's function reads.
                (None, None) => true,
            }
        }
        _ => false,
    };
    let read = Column::new(Type::INT);
    if window.measures.iter().any(reads_past_frame) || window.frame.counts_rows_outside() {
        let (partition, frame) = (window.partition.clone(), Frame::default());
        let (order, ties, offsets) = Default::default();
        window = Window {
            input: Op::Window(window).plan(),
            partition,
            order,
            ties,
            frame,
            offsets,
            measures: Vec::new(),
        };
    }
    window.measures.push((read, product_of(input)));
    (Op::Window(window).plan(), product([input.into(), one_if_null(read.into())]))
}
