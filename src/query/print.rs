//! Prints a plan for people: one operator on each line, with its inputs indented below it.
//!
//! ```text
//! SELECT city, count(*) FROM shop WHERE rent > 10 GROUP BY city
//!
//! Select #1 = #2, #3 = #4
//!   Aggregate by #2: #4 = count(*)
//!     Select #2 = #5 where #6 > (10)
//!       Scan public.shop: #5 = city, #6 = rent
//! ```
//!
//! Columns are numbered in the order that they appear, so a query always prints alike.

use std::fmt;

use rustc_hash::FxHashMap;

use super::{Column, Expr, Measure, Op, OtherCall, Plan, SortBy, SortKey, Top, Window};
use crate::pg::analyze::tree::Frame;
use crate::pg::{Sql, check_depth};

impl fmt::Display for Plan {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        let mut printer = Printer::default();
        printer.tree(self, 0, "");
        f.write_str(&printer.lines.join("\n"))
    }
}

#[derive(Default)]
struct Printer {
    lines: Vec<String>,
    numbers: FxHashMap<Column, usize>,
    /// A shared operator is printed once. In full, a plan could be exponentially long.
    line_of: FxHashMap<Plan, usize>,
    /// Those that expressions have named so far.
    subqueries: Vec<Plan>,
}

impl Printer {
    fn tree(&mut self, plan: &Plan, depth: usize, heading: &str) {
        check_depth();
        let indent = "  ".repeat(depth);
        if let Some(line) = self.line_of.get(plan) {
            return self.lines.push(format!("{indent}{heading}Same as line {line}"));
        }
        let known = self.subqueries.len();
        let operator = tidied(&self.operator(&plan.op));
        let named = known..self.subqueries.len();
        self.lines.push(format!("{indent}{heading}{operator}"));
        self.line_of.insert(plan.clone(), self.lines.len());
        for input in plan.op.inputs() {
            self.tree(input, depth + 1, "");
        }
        for index in named {
            self.tree(
                &self.subqueries[index].clone(),
                depth + 1,
                &format!("subquery {}: ", index + 1),
            );
        }
    }

    fn operator(&mut self, op: &Op) -> Sql {
        let parts = match op {
            Op::Scan { table, columns } => {
                let name = |_: &mut Self, position: &usize| {
                    Sql::plain_identifier(&table.attributes[*position].name)
                };
                vec![sql!("Scan {table}", table = table.name()), self.definitions(columns, name)]
            }
            Op::Generator { text, args, columns } => {
                vec![
                    sql!("Generate"),
                    self.columns("", columns),
                    sql!(" from "),
                    self.filled(text, args),
                ]
            }
            Op::Select(select) => {
                let outputs: Vec<Sql> =
                    select.outputs.iter().map(|output| self.output(output)).collect();
                vec![
                    sql!("Select"),
                    labelled("", outputs),
                    self.conditions("where", &select.filters),
                ]
            }
            Op::Unnest { outputs, .. } => {
                vec![sql!("Unnest"), self.definitions(outputs, Self::expr)]
            }
            Op::Fence(_) => vec![sql!("Fence")],
            Op::OuterJoin { full: true, on, .. } => {
                vec![sql!("Full join"), self.conditions("on", on)]
            }
            Op::OuterJoin { on, .. } => vec![sql!("Left join"), self.conditions("on", on)],
            Op::Union { columns, .. } => vec![sql!("Union all"), self.columns("", columns)],
            Op::Aggregate(aggregate) => vec![
                sql!("Aggregate"),
                self.columns("by", &aggregate.keys),
                self.definitions(&aggregate.measures, Self::measure),
            ],
            Op::Window(window) => self.window(window),
            Op::Top(top) => self.top(top),
            Op::Recursion { name, all, columns, .. } => vec![
                sql!("Recursion {name}", name = self.column(*name)),
                Sql::when(!all, " distinct"),
                self.columns("of", columns),
            ],
            Op::WorkTable { name, columns } => {
                vec![
                    sql!("Work table {name}", name = self.column(*name)),
                    self.columns("of", columns),
                ]
            }
        };
        Sql::join(parts, "")
    }

    fn window(&mut self, window: &Window) -> Vec<Sql> {
        let mut parts = vec![
            sql!("Window"),
            self.columns("by", &window.partition),
            self.order("order", &window.order),
            self.order("ties", &window.ties),
        ];
        if window.frame != Frame::default() {
            parts.push(labelled("", vec![self.filled(&window.frame.sql(), &window.offsets)]));
        }
        parts.push(self.definitions(&window.measures, Self::measure));
        parts
    }

    fn top(&mut self, top: &Top) -> Vec<Sql> {
        vec![
            top.limit.map_or(sql!("Top all"), |limit| sql!("Top {limit}", limit)),
            Sql::clause("after", (top.offset > 0).then_some(top.offset)),
            self.columns("by", &top.partition),
            self.order("order", &top.order),
        ]
    }

    fn column(&mut self, column: Column) -> Sql {
        let next = self.numbers.len() + 1;
        sql!("#{number}", number = *self.numbers.entry(column).or_insert(next))
    }

    fn columns(&mut self, label: &'static str, columns: &[Column]) -> Sql {
        labelled(label, columns.iter().map(|column| self.column(*column)).collect())
    }

    /// `: #1 = ..., #2 = ...`
    fn definitions<T>(
        &mut self,
        definitions: &[(Column, T)],
        print: impl Fn(&mut Self, &T) -> Sql,
    ) -> Sql {
        let define = |(column, value): &(Column, T)| {
            sql!("{column} = {value}", column = self.column(*column), value = print(self, value))
        };
        let list = labelled("", definitions.iter().map(define).collect());
        sql!("{colon}{list}", colon = Sql::when(!definitions.is_empty(), ":"), list)
    }

    fn output(&mut self, (column, expr): &(Column, Expr)) -> Sql {
        match expr.as_column() == Some(*column) {
            true => self.column(*column),
            false => {
                sql!("{column} = {value}", column = self.column(*column), value = self.expr(expr))
            }
        }
    }

    fn conditions(&mut self, label: &'static str, conditions: &[Expr]) -> Sql {
        labelled(label, conditions.iter().map(|condition| self.expr(condition)).collect())
    }

    fn order(&mut self, label: &'static str, order: &[SortKey]) -> Sql {
        let key = |SortKey { column, by }: &SortKey| {
            let name = self.column(*column);
            let SortBy::Value(direction) = by else { return sql!("{name} as text", name) };
            let way = match &direction.operator {
                operator if *operator == column.ty.ordering(false) => Sql::default(),
                operator if *operator == column.ty.ordering(true) => sql!(" desc"),
                operator => sql!(" using {operator}", operator),
            };
            sql!(
                "{name}{way}{nulls}",
                name,
                way,
                nulls = Sql::when(direction.nulls_first, " nulls first")
            )
        };
        labelled(label, order.iter().map(key).collect())
    }

    fn expr(&mut self, expr: &Expr) -> Sql {
        check_depth();
        match expr {
            Expr::Column(column) => self.column(*column),
            Expr::Call(form, args) => self.filled(&form.text, args),
            Expr::Exists(plan) => sql!("exists {subquery}", subquery = self.subquery(plan)),
            Expr::Scalar(plan, column) => {
                sql!(
                    "{column} of {subquery}",
                    column = self.column(*column),
                    subquery = self.subquery(plan)
                )
            }
        }
    }

    fn filled(&mut self, text: &Sql, args: &[Expr]) -> Sql {
        text.fill(&args.iter().map(|arg| self.expr(arg)).collect::<Vec<_>>())
    }

    fn subquery(&mut self, plan: &Plan) -> Sql {
        self.subqueries.push(plan.clone());
        sql!("subquery {number}", number = self.subqueries.len())
    }

    fn measure(&mut self, measure: &Measure) -> Sql {
        let (function, of, distinct) = match *measure {
            Measure::CountRows => return sql!("count(*)"),
            Measure::Other(ref call) => return self.other_call(call),
            Measure::FloatSum(sum) => return sql!("sum({term})", term = self.expr(&sum.term())),
            Measure::Count { of, distinct } => (sql!("count"), of, distinct),
            Measure::Sum { of, distinct } => (sql!("sum"), of, distinct),
            Measure::Extreme { of, greatest: true } => (sql!("max"), of, false),
            Measure::Extreme { of, greatest: false } => (sql!("min"), of, false),
            Measure::Pick(of) => (sql!("pick"), of, false),
        };
        let distinct = Sql::when(distinct, "distinct ");
        sql!("{function}({distinct}{of})", function, distinct, of = self.column(of))
    }

    fn other_call(&mut self, call: &OtherCall) -> Sql {
        let args: Vec<Sql> = match &call.direct_args {
            Some(args) => args.iter().map(|arg| self.expr(arg)).collect(),
            None => call.args.iter().map(|arg| self.column(*arg)).collect(),
        };
        sql!(
            "{function}({distinct}{args}{order}{filter})",
            function = call.function,
            distinct = Sql::when(call.distinct, "distinct "),
            args = Sql::list(args),
            order = self.order("order", &call.order),
            filter = self.columns("where", call.filter.as_slice()),
        )
    }
}

/// A space, the label if there is one, and the list. Nothing for an empty list.
fn labelled(label: &'static str, items: Vec<Sql>) -> Sql {
    match label {
        "" if !items.is_empty() => sql!(" {list}", list = Sql::list(items)),
        _ => Sql::clause(label, items),
    }
}

/// Drops what only the parser needs. Every other piece between quotes is a literal, and stays.
fn tidied(line: &Sql) -> String {
    let tidy = |(index, piece): (usize, &str)| match index % 2 {
        0 => with_bare_columns(&with_bare_operators(piece)).replace(r#""pg_catalog"."#, ""),
        _ => piece.to_owned(),
    };
    line.as_str().split('\'').enumerate().map(tidy).collect::<Vec<_>>().join("'")
}

/// `>` for `OPERATOR("pg_catalog".>)`.
fn with_bare_operators(text: &str) -> String {
    let mut pieces = text.split(r#"OPERATOR("pg_catalog"."#);
    let first = pieces.next().unwrap_or_default().to_owned();
    pieces.fold(first, |text, piece| text + &piece.replacen(')', "", 1))
}

/// `#1` for `(#1)`, since [`Sql::fill`] puts every operand in parentheses.
fn with_bare_columns(text: &str) -> String {
    let mut pieces = text.split("(#");
    let mut text = pieces.next().unwrap_or_default().to_owned();
    for piece in pieces {
        let is_call = text.ends_with(|c: char| c.is_alphanumeric() || c == '_' || c == '"');
        match piece.split_once(')') {
            Some((number, rest)) if number.parse::<usize>().is_ok() && !is_call => {
                text.extend(["#", number, rest]);
            }
            _ => text.extend(["(#", piece]),
        }
    }
    text
}
