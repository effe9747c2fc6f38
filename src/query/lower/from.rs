//! FROM and WHERE, CTEs, and set operations.

use super::grouping::distinct;
use super::{Lowerer, Relation};
use crate::pg::analyze::tree::{self, Form, FromItem, JoinKind, RangeKind, SetOperator, SetTree};
use crate::pg::{Error, Result, Sql, Type, check_depth, settings};
use crate::query::*;

impl<'q> Lowerer<'q> {
    /// The rows that the rest of the current query works on.
    pub(super) fn source(&mut self) -> Result<Plan> {
        let query = self.scope(0).query;
        if let Some(tree) = &query.set_operation {
            let relation = self.set_tree(tree)?;
            // The targets name the columns of the leftmost branch.
            self.scope(0).ranges[leftmost(tree)] = (1..).zip(relation.outputs).collect();
            return Ok(relation.plan);
        }
        let inputs = query.from.iter().map(|item| self.item(item)).collect::<Result<_>>()?;
        if !matches!(query.from[..], [FromItem::Range(_)]) {
            self.scope(0).input_order.clear();
        }
        Ok(Select::join(inputs, self.conditions(&query.filter)?).plan())
    }

    fn item(&mut self, item: &'q FromItem) -> Result<Plan> {
        check_depth();
        let (kind, sides, on) = match item {
            FromItem::Range(index) => return self.bind_range(*index),
            FromItem::Join { kind, sides, on } => (*kind, sides, on),
        };
        let (mut left, mut right) = (self.item(&sides[0])?, self.item(&sides[1])?);
        let on = self.conditions(on)?;
        match kind {
            JoinKind::Inner => return Ok(Select::join(vec![left, right], on).plan()),
            JoinKind::Right => std::mem::swap(&mut left, &mut right),
            JoinKind::Left | JoinKind::Full => {}
        }
        let full = kind == JoinKind::Full;
        self.not_null.retain(|column| {
            !(right.columns.contains(column) || full && left.columns.contains(column))
        });
        Ok(Op::OuterJoin { full, left, right, on }.plan())
    }

    /// Lowers a range and makes its columns known to the expressions that follow.
    fn bind_range(&mut self, index: usize) -> Result<Plan> {
        let range = &self.scope(0).query.ranges[index];
        let Relation { mut plan, outputs, order } = self.range(range)?;
        let mut columns: Vec<(i16, Column)> =
            range.columns.iter().map(|c| c.number).zip(outputs).collect();
        // Computed here, so that an outer join makes the whole row NULL.
        if let Some(ty) = range.whole_row {
            // An inlined function has an output without a name for each dropped column of its type.
            let live = range.columns.iter().zip(&columns).filter(|(own, _)| !own.name.is_empty());
            let form = Form::row(ty, live.clone().map(|(own, _)| own.name.as_str()));
            let row = Column::new(ty);
            let fields = live.map(|(_, (_, column))| Expr::from(*column)).collect();
            plan = plan.extend(vec![(row, Expr::Call(form.into(), fields))]);
            columns.push((0, row));
        }
        let scope = self.scope(0);
        (scope.ranges[index], scope.input_order) = (columns, order);
        Ok(plan)
    }

    fn range(&mut self, range: &'q tree::Range) -> Result<Relation> {
        let columns: Vec<Column> =
            range.columns.iter().map(|column| Column::new(column.ty)).collect();
        let outputs = columns.clone();
        let plan = match &range.kind {
            RangeKind::Subquery(query) => return self.query(query),
            RangeKind::Cte { name, level, self_reference: false } => return self.cte(name, *level),
            RangeKind::Cte { name, level, self_reference: true } => {
                let recursing = self.scope(*level).recursing.iter().rfind(|(cte, _)| cte == name);
                Op::WorkTable {
                    name: recursing.expect("a CTE is open around its own name").1,
                    columns,
                }
                .plan()
            }
            RangeKind::Table(table) => {
                let positions =
                    range.columns.iter().filter_map(|column| table.position_of(&column.name));
                let columns: Vec<(Column, usize)> = columns.into_iter().zip(positions).collect();
                let not_null =
                    columns.iter().filter(|(_, position)| table.attributes[*position].not_null);
                self.not_null.extend(not_null.map(|(column, _)| *column));
                Op::Scan { table: table.clone(), columns }.plan()
            }
            RangeKind::Generator(text, args) => {
                // Subqueries among the arguments move to a Select, where rules expect them.
                let mut hoisted = super::Inputs::default();
                let hoist =
                    |arg: Expr| if arg.reads_tables() { hoisted.column(arg).into() } else { arg };
                let args = self.exprs(args)?.into_iter().map(hoist).collect();
                let generator = Op::Generator { text: text.clone(), args, columns }.plan();
                match hoisted.0.is_empty() {
                    true => generator,
                    false => {
                        Select::join(vec![Plan::unit().project(hoisted.0), generator], Vec::new())
                            .plan()
                    }
                }
            }
            RangeKind::Join => return Err(Error::unsupported("a join that is read as a table")),
        };
        Ok(Relation { plan, outputs, order: Vec::new() })
    }

    /// Writes a CTE out afresh, in the scope that defines it.
    fn cte(&mut self, name: &str, level: usize) -> Result<Relation> {
        let inner_scopes = self.scopes.split_off(self.scopes.len() - level);
        let cte = self
            .scope(0)
            .query
            .ctes
            .iter()
            .find(|cte| cte.name == name)
            .expect("the parser found the CTE");
        // The CTE cannot see the groups of a query that reads it from a sublink.
        let groups = self.scope(0).groups.take();
        let mut relation =
            if cte.recursive { self.recursion(cte)? } else { self.query(&cte.query)? };
        self.scope(0).groups = groups;
        self.scopes.extend(inner_scopes);
        if cte.materialized && !cte.recursive {
            relation.plan = Op::Fence(relation.plan).plan();
        }
        Ok(relation)
    }

    fn recursion(&mut self, cte: &'q tree::Cte) -> Result<Relation> {
        let Some(SetTree::Operation { all, sides, types, .. }) = &cte.query.set_operation else {
            return Err(Error::unsupported("recursion that is not a UNION"));
        };
        let name = Column::new(Type::RECORD);
        self.scope(0).recursing.push((&cte.name, name));
        let relation = self.within(&cte.query, |lowerer| {
            let columns: Vec<Column> = types.iter().map(|ty| Column::new(*ty)).collect();
            let (seed, step) =
                (lowerer.branch(&sides[0], &columns)?, lowerer.branch(&sides[1], &columns)?);
            let plan = Op::Recursion {
                name,
                all: *all,
                is_bounded: false,
                seed,
                step,
                columns: columns.clone(),
            }
            .plan();
            Ok(Relation { plan, outputs: columns, order: Vec::new() })
        });
        self.scope(0).recursing.pop();
        relation
    }

    /// One side of a set operation, with its outputs as `columns`.
    fn branch(&mut self, tree: &'q SetTree, columns: &[Column]) -> Result<Plan> {
        self.set_depth += 1;
        settings::NESTING.check(self.set_depth, "the query", "levels of set operations")?;
        let Relation { plan, outputs, .. } = self.set_tree(tree)?;
        self.set_depth -= 1;
        Ok(plan.project(
            columns
                .iter()
                .zip(outputs)
                .map(|(to, from)| (*to, Expr::from(from).cast(to.ty)))
                .collect(),
        ))
    }

    fn set_tree(&mut self, tree: &'q SetTree) -> Result<Relation> {
        check_depth();
        let (operator, all, sides, types) = match tree {
            SetTree::Range(index) => {
                let range = &self.scope(0).query.ranges[*index];
                return self.range(range);
            }
            SetTree::Operation { operator, all, sides, types } => (*operator, *all, sides, types),
        };
        let columns: Vec<Column> = types.iter().map(|ty| Column::new(*ty)).collect();
        let sides = if operator == SetOperator::Union {
            united(sides, all, types)
        } else {
            sides.iter().collect()
        };
        let branches = sides
            .into_iter()
            .map(|side| self.branch(side, &columns))
            .collect::<Result<Vec<_>>>()?;
        let plan = match operator {
            SetOperator::Union if all => Op::Union { branches, columns: columns.clone() }.plan(),
            SetOperator::Union => distinct(
                Op::Union { branches, columns: columns.clone() }.plan(),
                &columns,
                Vec::new(),
            ),
            SetOperator::Intersect if !all && self.prefers_joins() => {
                by_joining(true, &branches, &columns)
            }
            SetOperator::Intersect => by_counting(true, all, branches, &columns),
            SetOperator::Except => {
                self.allow_negation(
                    "EXCEPT",
                    &branches.iter().cloned().map(Expr::Exists).collect::<Vec<_>>(),
                )?;
                match !all && self.prefers_joins() && branches.iter().any(Plan::reads_tables) {
                    true => by_joining(false, &branches, &columns),
                    false => by_counting(false, all, branches, &columns),
                }
            }
        };
        Ok(Relation { plan, outputs: columns, order: Vec::new() })
    }
}

/// The branches of a union, with those of the unions in it that cast no value and drop no row that
/// it would keep. Nested, a long chain would have each branch wrapped once for every later one.
fn united<'q>(sides: &'q [SetTree; 2], keeps_all: bool, own_types: &[Type]) -> Vec<&'q SetTree> {
    let (mut branches, mut waiting) = (Vec::new(), vec![&sides[1], &sides[0]]);
    while let Some(tree) = waiting.pop() {
        match tree {
            SetTree::Operation { operator: SetOperator::Union, all, sides, types }
                if (*all || !keeps_all) && types == own_types =>
            {
                waiting.extend(sides.iter().rev());
            }
            _ => branches.push(tree),
        }
    }
    branches
}

/// INTERSECT or EXCEPT: the distinct rows of one side that the other has too, or lacks.
fn by_joining(intersect: bool, branches: &[Plan], columns: &[Column]) -> Plan {
    let twins: Vec<Column> = columns.iter().map(|column| column.twin()).collect();
    let other = branches[1].clone().project(
        twins.iter().zip(columns).map(|(twin, column)| (*twin, (*column).into())).collect(),
    );
    let same = columns.iter().zip(twins).map(|(column, twin)| Expr::same(*column, twin)).collect();
    let is_in_other = Expr::Exists(other.filter(same));
    let test = if intersect { is_in_other } else { is_in_other.negated() };
    distinct(branches[0].clone().filter(vec![test]), columns, Vec::new())
}

/// The generator that repeats a row of INTERSECT ALL, given its two counts.
pub fn common_copies() -> Sql {
    sql!("generate_series(1, least($1, $2))")
}

/// INTERSECT or EXCEPT: counts each row on both sides, and keeps the copies due.
fn by_counting(intersect: bool, all: bool, branches: Vec<Plan>, columns: &[Column]) -> Plan {
    let marks = [Column::new(Type::INT), Column::new(Type::INT)];
    let marked = branches.into_iter().enumerate().map(|(side, branch)| {
        branch.extend(vec![(marks[side], Expr::int(1)), (marks[1 - side], Expr::null(Type::INT))])
    });
    let both = Op::Union { branches: marked.collect(), columns: [columns, &marks].concat() }.plan();
    let counts =
        marks.map(|of| (Column::new(Type::BIGINT), Measure::Count { of, distinct: false }));
    let args: Vec<Expr> = defined(&counts).map(Expr::from).collect();
    let counted = distinct(both, columns, counts.to_vec());
    if !all {
        let test = if intersect { sql!("$1 > 0 AND $2 > 0") } else { sql!("$1 > 0 AND $2 = 0") };
        return counted.filter(vec![Expr::call(Type::BOOL, test, args)]);
    }
    let text = if intersect { common_copies() } else { sql!("generate_series(1, $1 - $2)") };
    let copies = Op::Generator { text, args, columns: vec![Column::new(Type::BIGINT)] }.plan();
    Select::join(vec![counted, copies], Vec::new()).plan()
}

fn leftmost(mut tree: &SetTree) -> usize {
    loop {
        match tree {
            SetTree::Range(index) => return *index,
            SetTree::Operation { sides, .. } => tree = &sides[0],
        }
    }
}
