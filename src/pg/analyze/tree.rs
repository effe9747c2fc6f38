//! An analyzed SELECT, copied out of PostgreSQL's nodes into plain Rust.
//!
//! Only the relational structure is modelled. Every scalar expression is a
//! [`Form`]: text from PostgreSQL's deparser, with holes for its operands.

use std::rc::Rc;

pub use super::formula::{Formula, Kind, Monotony};
pub use super::frame::{Bound, Frame, Unit};
use crate::pg::{Function, Sql, Table, Type};

/// PostgreSQL's number for a target that some clause sorts or groups by.
pub type TargetRef = u32;

#[derive(Default)]
pub struct Query {
    pub ctes: Vec<Cte>,
    pub ranges: Vec<Range>,
    pub from: Vec<FromItem>,
    pub filter: Option<Expr>,
    pub set_operation: Option<SetTree>,
    pub grouping: Option<Grouping>,
    pub windows: Vec<Window>,
    pub targets: Vec<Target>,
    pub distinct: Distinct,
    pub order: Vec<(TargetRef, Direction)>,
    pub offset: Option<Expr>,
    pub limit: Option<Expr>,
    pub with_ties: bool,
}

pub struct Target {
    pub expr: Expr,
    pub name: String,
    /// Sorted or grouped by, but not returned.
    pub hidden: bool,
    pub reference: TargetRef,
}

pub struct Cte {
    pub name: String,
    pub query: Query,
    pub recursive: bool,
    /// PostgreSQL computes it apart from the query that reads it.
    pub materialized: bool,
}

pub struct Range {
    pub kind: RangeKind,
    pub columns: Vec<RangeColumn>,
    /// The type of the range's row as one value, if the query uses it so.
    pub whole_row: Option<Type>,
}

pub struct RangeColumn {
    pub number: i16,
    pub name: String,
    pub ty: Type,
}

pub enum RangeKind {
    /// The range's columns are the table's of the same names.
    Table(Rc<Table>),
    Subquery(Box<Query>),
    Cte {
        name: String,
        level: usize,
        self_reference: bool,
    },
    /// VALUES or a function: a FROM item with holes for the arguments.
    Generator(Sql, Vec<Expr>),
    /// A join, whose columns have been resolved to those of its inputs.
    Join,
}

#[derive(Clone, Copy, PartialEq)]
pub enum JoinKind {
    Inner,
    Left,
    Right,
    Full,
}

pub enum FromItem {
    Range(usize),
    Join { kind: JoinKind, sides: Box<[FromItem; 2]>, on: Option<Expr> },
}

#[derive(Clone, Copy, PartialEq)]
pub enum SetOperator {
    Union,
    Intersect,
    Except,
}

pub enum SetTree {
    Range(usize),
    Operation { operator: SetOperator, all: bool, sides: Box<[SetTree; 2]>, types: Vec<Type> },
}

pub struct Grouping {
    pub keys: Vec<(TargetRef, Expr)>,
    /// One set for a plain GROUP BY.
    pub sets: Vec<Vec<TargetRef>>,
    pub having: Option<Expr>,
}

#[derive(Default)]
pub enum Distinct {
    #[default]
    No,
    Rows,
    On(Vec<TargetRef>),
}

#[derive(Clone, PartialEq)]
pub struct Direction {
    /// Holds between a value and those that come after it.
    pub operator: Sql,
    pub nulls_first: bool,
}

pub struct Window {
    pub number: u32,
    pub partition: Vec<TargetRef>,
    pub order: Vec<(TargetRef, Direction)>,
    pub frame: Frame,
    pub offsets: Vec<Expr>,
}

pub enum Expr {
    /// A column of a range `level` queries out. Number 0 is the whole row.
    Var {
        level: usize,
        range: usize,
        number: i16,
    },
    Call(Rc<Form>, Vec<Expr>),
    /// An expression that the query groups by, seen from above the grouping.
    GroupKey(TargetRef),
    /// `GROUPING(keys)` of the query `level` queries out.
    Grouping {
        level: usize,
        keys: Vec<TargetRef>,
    },
    /// An aggregate of the query `level` queries out.
    Aggregate {
        level: usize,
        call: Box<Call>,
    },
    Window {
        window: u32,
        call: Box<Call>,
    },
    Sublink(Box<Sublink>),
    /// In a sublink's test, an output of its query.
    SublinkColumn(usize),
}

/// A call of an aggregate or window function.
pub struct Call {
    pub function: Function,
    pub ty: Type,
    pub args: Vec<Expr>,
    pub variadic: bool,
    pub distinct: bool,
    pub order: Vec<(Expr, Direction)>,
    /// The arguments are direct ones, and the order is WITHIN GROUP.
    pub ordered_set: bool,
    pub filter: Option<Expr>,
}

pub struct Sublink {
    pub kind: SublinkKind,
    pub query: Query,
    pub ty: Type,
}

pub enum SublinkKind {
    Exists,
    Scalar,
    Array,
    Any(Expr),
    /// ALL, with its test negated.
    NotAny(Expr),
    RowComparison(Expr),
}

/// A scalar expression with holes `$1`, `$2` and so on.
#[derive(Clone, PartialEq)]
pub struct Form {
    pub text: Sql,
    pub ty: Type,
    pub shape: Shape,
    pub returns_set: bool,
    /// Some operands make it fail, by more than an overflow.
    pub fallible: bool,
    /// Some make it overflow.
    pub may_overflow: bool,
    /// It gives no NaN and no infinity unless an operand is one.
    pub keeps_finite: bool,
    /// It is known to be NULL if any operand is.
    pub strict: bool,
    /// Its parts, if it is a user's.
    pub formula: Option<Rc<Formula>>,
}

impl Form {
    pub fn new(ty: Type, text: Sql) -> Self {
        Self {
            text,
            ty,
            shape: Shape::Other,
            returns_set: false,
            fallible: false,
            may_overflow: false,
            keeps_finite: false,
            strict: false,
            formula: None,
        }
    }

    /// AND or OR of `count` operands, or NOT of one.
    pub fn boolean(shape: Shape, count: usize) -> Self {
        let holes = (1..=count).map(|i: usize| sql!("${i}", i));
        let text = match shape {
            Shape::And => Sql::all(holes),
            Shape::Or => Sql::any(holes),
            _ => sql!("NOT $1"),
        };
        Self { shape, keeps_finite: true, ..Self::new(Type::BOOL, text) }
    }

    /// A row of the operands. An anonymous one gets the field names given.
    pub fn row<'a>(ty: Type, names: impl Iterator<Item = &'a str>) -> Self {
        let names: Vec<Sql> = names.map(Sql::identifier).collect();
        let holes = Sql::list((1..=names.len()).map(|i: usize| sql!("${i}", i)));
        Self::new(
            ty,
            match ty.is_anonymous() {
                true => sql!(
                    "(SELECT r.*::record FROM (SELECT {holes}) AS {r})",
                    holes,
                    r = Sql::alias(sql!("r"), names)
                ),
                false => sql!("CAST(ROW({holes}) AS {ty})", holes, ty = ty.name()),
            },
        )
    }
}

/// What the rewrites need to know of a form.
#[derive(Clone, Copy, PartialEq)]
pub enum Shape {
    And,
    Or,
    Not,
    /// `$1 op $2`, where `op` agrees with how both operands sort by default.
    Compare(Comparison),
    /// `$1 <> $2`, the opposite of such an equality.
    Differs,
    /// `$1` equals an element of the array `$2`.
    Among,
    /// `$1` is compared in any other of these ways with some or all elements of `$2`.
    CompareEach,
    /// The integer column `$1` as a `numeric`.
    Widened,
    /// IS FALSE or IS NOT TRUE, of an expression over the holes.
    Denied,
    /// `$1` and `$2` are equal or both NULL.
    Same,
    /// `$1` is NULL.
    IsNull,
    /// IS NOT NULL, of a strict expression over the holes.
    Present,
    /// The column `$1` as a type that stores it alike.
    Relabelled,
    /// The number `$1` as another type, or 0 in place of NULL.
    SameTotal,
    Other,
}

impl Shape {
    /// Whether only the order of its two operands matters.
    pub fn compares(self) -> bool {
        matches!(self, Self::Compare(_) | Self::Differs | Self::Same)
    }
}

#[derive(Clone, Copy, PartialEq)]
pub enum Comparison {
    Less,
    LessOrEqual,
    Equal,
    GreaterOrEqual,
    Greater,
}

impl Comparison {
    /// The comparison that holds with the operands exchanged.
    pub fn mirrored(self) -> Self {
        match self {
            Self::Less => Self::Greater,
            Self::LessOrEqual => Self::GreaterOrEqual,
            Self::Equal => Self::Equal,
            Self::GreaterOrEqual => Self::LessOrEqual,
            Self::Greater => Self::Less,
        }
    }

    pub fn is_less(self) -> bool {
        matches!(self, Self::Less | Self::LessOrEqual)
    }
}
