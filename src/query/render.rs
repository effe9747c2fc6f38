//! Prints a plan as SQL. Every operator becomes a SELECT that returns the
//! plan's columns in order; the planner flattens the nesting.

use super::compare::{extreme, pick, printed};
use super::*;
use crate::pg::{Sql, Type, check_depth};

/// A printer that may read some nodes from somewhere else.
pub trait Render {
    /// A query to stand for the plan, with the same columns.
    fn substitute(&mut self, plan: &Plan) -> Option<Sql>;

    /// A text that is only stored, to know a query again, must stay as releases have written it.
    fn is_to_be_run(&self) -> bool {
        true
    }

    fn rows(&mut self, plan: &Plan) -> Sql {
        self.substitute(plan).unwrap_or_else(|| self.operator(plan))
    }

    /// The answer's columns, in its order if `sorted`.
    fn whole_query(&mut self, lowered: &LoweredQuery, sorted: bool) -> Sql {
        sql!(
            "SELECT {columns} FROM {rows}{order}",
            columns = Sql::list(lowered.outputs()),
            rows = self.item(&lowered.plan),
            order = order_by(if sorted { &lowered.order } else { &[] }),
        )
    }

    /// The plan as an item of a FROM clause.
    fn item(&mut self, plan: &Plan) -> Sql {
        let lateral = Sql::when(!plan.free.is_empty(), "LATERAL ");
        sql!("{lateral}{item}", lateral, item = subquery(&self.rows(plan)))
    }

    fn expr(&mut self, expr: &Expr) -> Sql {
        check_depth();
        match expr {
            Expr::Column(column) => column.sql(),
            Expr::Call(form, args) => form.text.fill(&self.exprs(args)),
            Expr::Exists(plan) => sql!("EXISTS ({rows})", rows = self.rows(plan)),
            Expr::Scalar(plan, column) => {
                let value = sql!("(SELECT {column} FROM {rows})", column, rows = self.item(plan));
                // Bare, `x = ANY (value)` would read it as a set of arrays.
                if column.ty.element().is_some() { sql!("COALESCE({value})", value) } else { value }
            }
        }
    }

    fn exprs(&mut self, exprs: &[Expr]) -> Vec<Sql> {
        exprs.iter().map(|expr| self.expr(expr)).collect()
    }

    fn outputs(&mut self, outputs: &[(Column, Expr)]) -> Vec<Sql> {
        outputs
            .iter()
            .map(|(column, expr)| sql!("{value} AS {column}", value = self.expr(expr), column))
            .collect()
    }

    /// The plan's own operator, whatever could stand for it.
    fn operator(&mut self, plan: &Plan) -> Sql {
        check_depth();
        let columns = Sql::list(&plan.columns);
        match &plan.op {
            Op::Scan { table, columns } => {
                let named = |(column, position): &(Column, usize)| {
                    sql!("{name} AS {column}", name = table.attributes[*position].sql(), column)
                };
                sql!(
                    "SELECT {list} FROM {table}",
                    list = Sql::list(columns.iter().map(named)),
                    table = table.rows()
                )
            }
            Op::Generator { text, args, columns } => {
                let item = text.fill(&self.exprs(args));
                sql!(
                    "SELECT * FROM {item} AS {alias}",
                    item,
                    alias = Sql::alias(sql!("g"), columns)
                )
            }
            Op::Select(select) => {
                let item = |input: &Plan| match input.op {
                    // PostgreSQL would compute a CTE again for each outer row.
                    Op::Fence(_)
                        if input.free.is_empty()
                            && !plan.free.is_empty()
                            && self.is_to_be_run() =>
                    {
                        let (name, rows) = (Column::new(Type::RECORD), self.rows(input));
                        subquery(&sql!(
                            "WITH {name} AS MATERIALIZED ({rows}) TABLE {name}",
                            name,
                            rows
                        ))
                    }
                    _ => self.item(input),
                };
                let inputs: Vec<Sql> = select.inputs.iter().map(item).collect();
                select_from(self.outputs(&select.outputs), inputs, self.exprs(&select.filters))
            }
            Op::Unnest { input, outputs } => {
                let outputs = [passed(input.columns.clone()), outputs.clone()].concat();
                select_from(self.outputs(&outputs), [self.item(input)], [])
            }
            Op::Fence(input) => {
                sql!("SELECT {columns} FROM {input} OFFSET 0", columns, input = self.item(input))
            }
            Op::OuterJoin { full, left, right, on } => sql!(
                "SELECT {columns} FROM {left} {kind} JOIN {right} ON {on}",
                columns,
                left = self.item(left),
                kind = if *full { sql!("FULL") } else { sql!("LEFT") },
                right = self.item(right),
                on = Sql::all(self.exprs(on)),
            ),
            Op::Union { branches, .. } => Sql::union_all(
                branches
                    .iter()
                    .map(|b| sql!("SELECT {columns} FROM {rows}", columns, rows = self.item(b))),
            ),
            Op::Aggregate(aggregate) => {
                let mut outputs: Vec<Sql> = aggregate.keys.iter().map(|key| key.sql()).collect();
                for (column, measure) in &aggregate.measures {
                    outputs.push(sql!("{call} AS {column}", call = self.measure(measure), column));
                }
                sql!(
                    "{select} GROUP BY {keys}",
                    select = select_from(outputs, [self.item(&aggregate.input)], []),
                    keys = Sql::list(&aggregate.keys).or(sql!("()")),
                )
            }
            Op::Window(window) => self.window(window),
            Op::Top(top) => self.top(top),
            // Under a WITH of its own, the step may read the work table anywhere, and often.
            Op::Recursion { name, all, is_bounded, seed, step, .. } => sql!(
                "WITH RECURSIVE {name} AS (SELECT {columns} FROM {seed} UNION{all} (WITH {name} AS (TABLE {name}) SELECT {columns} FROM {step})) {rows}",
                name,
                columns,
                seed = self.item(seed),
                all = Sql::when(*all, " ALL"),
                step = self.item(step),
                rows = if *is_bounded {
                    bounded_rows(*name, &columns)
                } else {
                    sql!("SELECT * FROM {name}", name)
                },
            ),
            Op::WorkTable { name, columns } => {
                sql!(
                    "SELECT * FROM {name} AS {alias}",
                    name,
                    alias = Sql::alias(sql!("w"), columns)
                )
            }
        }
    }

    fn measure(&mut self, measure: &Measure) -> Sql {
        let distinct = |distinct: &bool| Sql::when(*distinct, "DISTINCT ");
        match measure {
            Measure::CountRows => sql!("count(*)"),
            Measure::Count { of, distinct: d } => sql!("count({d}{of})", d = distinct(d), of),
            Measure::Sum { of, distinct: d } => sql!("sum({d}{of})", d = distinct(d), of),
            Measure::FloatSum(sum) => sum.aggregate(&sql!("1")),
            Measure::Extreme { of, greatest } => extreme(*of, *greatest, &sql!("true")),
            Measure::Pick(of) => pick(*of, &sql!("true")),
            Measure::Other(call) => {
                let mut args = match &call.direct_args {
                    Some(args) => self.exprs(args),
                    None => call.args.iter().map(|arg| arg.sql()).collect(),
                };
                if let Some(last) = args.last_mut().filter(|_| call.variadic) {
                    *last = sql!("VARIADIC {last}", last = *last);
                }
                let (args, order) = (Sql::list(args), order_by(&call.order));
                let arguments = match call.direct_args {
                    Some(_) => sql!("({args}) WITHIN GROUP ({order})", args, order),
                    None => sql!(
                        "({d}{args}{order})",
                        d = distinct(&call.distinct),
                        args = args.or(sql!("*")),
                        order
                    ),
                };
                let filter = call
                    .filter
                    .map(|filter| sql!(" FILTER (WHERE {filter})", filter))
                    .unwrap_or_default();
                sql!("{function}{arguments}{filter}", function = call.function, arguments, filter)
            }
        }
    }

    /// Ties cannot join the window's own ORDER BY, which would change who is a
    /// peer. The input arrives sorted by them instead, and is not sorted again.
    fn window(&mut self, window: &Window) -> Sql {
        let mut input = self.item(&window.input);
        if !window.ties.is_empty() {
            let partition = window.partition.iter().map(|column| SortKey::ascending(*column));
            let order = order_by(
                &[partition.collect(), window.order.clone(), window.ties.clone()].concat(),
            );
            input = subquery(&sql!("SELECT * FROM {input}{order}", input, order));
        }
        let mut outputs: Vec<Sql> =
            window.input.columns.iter().map(|column| column.sql()).collect();
        for (column, measure) in &window.measures {
            outputs.push(sql!("{call} OVER w AS {column}", call = self.measure(measure), column));
        }
        sql!(
            "{select} WINDOW w AS ({partition}{order} {frame})",
            select = select_from(outputs, [input], []),
            partition = Sql::clause("PARTITION BY", &window.partition),
            order = order_by(&window.order),
            frame = window.frame.sql().fill(&self.exprs(&window.offsets)),
        )
    }

    fn top(&mut self, top: &Top) -> Sql {
        let (input, columns) = (self.item(&top.input), Sql::list(&top.input.columns));
        let limit = top.limit.map_or(sql!("NULL"), |limit| sql!("{limit}", limit));
        let (partition, offset) = (Sql::list(&top.partition), top.offset);
        if top.partition.is_empty() {
            let order = order_by(&top.order);
            return sql!(
                "SELECT {columns} FROM {input}{order} LIMIT {limit} OFFSET {offset}",
                columns,
                input,
                order,
                limit,
                offset
            );
        }
        let place = Column::new(Type::BIGINT);
        let end = top
            .limit
            .map(|limit| sql!("{place} <= {end}", place, end = offset.saturating_add(limit)));
        let numbered = sql!(
            "SELECT *, row_number() OVER (PARTITION BY {partition}{order}) AS {place} FROM {input}",
            partition,
            order = order_by(&top.order),
            place,
            input,
        );
        select_from(
            [columns],
            [subquery(&numbered)],
            [sql!("{place} > {offset}", place, offset)].into_iter().chain(end),
        )
    }
}

/// PostgreSQL recurses only as far as rows are read, so a running total can stop it.
fn bounded_rows(recursion: Column, columns: &Sql) -> Sql {
    let size = Column::new(Type::BIGINT);
    let measured = sql!(
        "SELECT *, sum(pg_column_size(ROW({columns}))) OVER (ROWS UNBOUNDED PRECEDING) AS {size} FROM {recursion}",
        columns,
        size,
        recursion
    );
    sql!(
        "SELECT {columns} FROM {measured} WHERE pricing.check_recursion({size}) OFFSET 0",
        columns,
        measured = subquery(&measured),
        size
    )
}

/// Reads every table as it is.
pub struct Tables;

impl Render for Tables {
    fn substitute(&mut self, _: &Plan) -> Option<Sql> {
        None
    }
}

/// A query as an item of a FROM clause, under an alias of its own.
pub fn subquery(query: &Sql) -> Sql {
    sql!("({query}) AS t{alias}", query, alias = Column::new(Type::RECORD))
}

pub fn select_from(
    outputs: impl IntoIterator<Item = Sql>,
    from: impl IntoIterator<Item = Sql>,
    conditions: impl IntoIterator<Item = Sql>,
) -> Sql {
    let conditions: Vec<Sql> = conditions.into_iter().collect();
    sql!(
        "SELECT {outputs}{from}{filter}",
        outputs = Sql::list(outputs),
        from = Sql::clause("FROM", from),
        filter = Sql::clause("WHERE", (!conditions.is_empty()).then(|| Sql::all(conditions))),
    )
}

pub fn order_by(order: &[SortKey]) -> Sql {
    Sql::clause(
        "ORDER BY",
        order.iter().map(|key| match &key.by {
            SortBy::Value(direction) => key.column.sorted_by(direction),
            SortBy::Text => printed(key.column),
        }),
    )
}
