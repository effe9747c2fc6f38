//! Columns and scalar expressions.

use std::cell::Cell;
use std::fmt;
use std::rc::Rc;

use super::Plan;
use crate::pg::analyze::tree::{Comparison, Direction, Form, Shape};
use crate::pg::{Fragment, Sql, Type, check_depth};

/// A column is known by a number that is unique in the backend, and prints as
/// `c` and that number. SQL's own scoping then resolves correlated references.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Column {
    id: u64,
    pub ty: Type,
}

impl Column {
    pub fn new(ty: Type) -> Self {
        thread_local!(static NEXT_ID: Cell<u64> = const { Cell::new(1) });
        Self { id: NEXT_ID.replace(NEXT_ID.get() + 1), ty }
    }

    /// Another column of the same type.
    pub fn twin(self) -> Self {
        Self::new(self.ty)
    }

    /// The column as its base type, which operators on enums and arrays insist on.
    pub fn as_base_type(self) -> Sql {
        if self.ty.base() == self.ty { self.sql() } else { self.ty.cast(&self.sql()) }
    }

    /// An item of ORDER BY.
    pub fn sorted_by(self, direction: &Direction) -> Sql {
        let order = match &direction.operator {
            operator if *operator == self.ty.ordering(false) => sql!("ASC"),
            operator if *operator == self.ty.ordering(true) => sql!("DESC"),
            operator => sql!("USING {operator}", operator),
        };
        let nulls = if direction.nulls_first { sql!("FIRST") } else { sql!("LAST") };
        sql!("{column} {order} NULLS {nulls}", column = self, order, nulls)
    }

    pub fn sql(self) -> Sql {
        sql!("{column}", column = self)
    }
}

impl fmt::Display for Column {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        write!(f, "c{}", self.id)
    }
}

impl Fragment for Column {}

#[derive(Clone, PartialEq)]
pub enum Expr {
    Column(Column),
    Call(Rc<Form>, Vec<Expr>),
    Exists(Plan),
    /// A column of the plan's one row: NULL if it has none, an error if it has more.
    Scalar(Plan, Column),
}

impl From<Column> for Expr {
    fn from(column: Column) -> Self {
        Self::Column(column)
    }
}

impl Expr {
    pub fn call(ty: Type, text: Sql, args: impl IntoIterator<Item = Expr>) -> Self {
        Self::Call(Rc::new(Form::new(ty, text)), args.into_iter().collect())
    }

    /// A call that some operands make fail.
    pub fn fallible_call(ty: Type, text: Sql, args: impl IntoIterator<Item = Expr>) -> Self {
        Self::Call(
            Rc::new(Form { fallible: true, ..Form::new(ty, text) }),
            args.into_iter().collect(),
        )
    }

    /// A call that brings in no NaN or infinity of its own.
    pub fn finite_call(ty: Type, text: Sql, args: impl IntoIterator<Item = Expr>) -> Self {
        Self::Call(
            Rc::new(Form { keeps_finite: true, ..Form::new(ty, text) }),
            args.into_iter().collect(),
        )
    }

    pub fn null(ty: Type) -> Self {
        Self::finite_call(ty, ty.null(), [])
    }

    pub fn int(value: i32) -> Self {
        Self::finite_call(Type::INT, sql!("{value}", value), [])
    }

    pub fn cast(self, ty: Type) -> Self {
        let cast = match self.ty() {
            own if own == ty => return self,
            own if ty.drops_collation_of(own) => {
                Type::with_default_collation(&ty.cast(&sql!("$1")))
            }
            _ => ty.cast(&sql!("$1")),
        };
        Self::call(ty, cast, [self])
    }

    /// The value where `condition` holds. Elsewhere it is NULL, and not evaluated.
    pub fn only_if(self, condition: Option<&Expr>) -> Self {
        let Some(condition) = condition else { return self };
        // The second branch keeps the type's length and any domain.
        let text = sql!("CASE WHEN $1 THEN $2 ELSE {null} END", null = self.ty().null());
        Self::finite_call(self.ty().base(), text, [condition.clone(), self])
    }

    /// Unlike IS NULL, this does not look into a row's fields.
    pub fn null_test(self) -> Self {
        let form = Form {
            shape: Shape::IsNull,
            keeps_finite: true,
            ..Form::new(Type::BOOL, sql!("$1 IS NOT DISTINCT FROM NULL"))
        };
        Self::Call(Rc::new(form), vec![self])
    }

    /// `a <= b`, of integers.
    pub fn at_most(a: Expr, b: Expr) -> Self {
        let form = Form {
            shape: Shape::Compare(Comparison::LessOrEqual),
            ..Form::new(Type::BOOL, sql!("$1 <= $2"))
        };
        Self::Call(Rc::new(form), vec![a, b])
    }

    /// The two are equal, as GROUP BY sees it.
    pub fn same(a: Column, b: Column) -> Self {
        let text = super::compare::equal_as(a.ty, [sql!("$1"), sql!("$2")], true);
        Self::Call(
            Rc::new(Form { shape: Shape::Same, ..Form::new(Type::BOOL, text) }),
            vec![a.into(), b.into()],
        )
    }

    pub fn negated(self) -> Self {
        Self::boolean(Shape::Not, vec![self])
    }

    pub fn all(conditions: Vec<Expr>) -> Self {
        Self::boolean(Shape::And, conditions)
    }

    pub fn any(conditions: Vec<Expr>) -> Self {
        Self::boolean(Shape::Or, conditions)
    }

    fn boolean(shape: Shape, mut args: Vec<Expr>) -> Self {
        match args.len() {
            1 if shape != Shape::Not => args.remove(0),
            count => Self::Call(Rc::new(Form::boolean(shape, count)), args),
        }
    }

    pub fn ty(&self) -> Type {
        match self {
            Self::Column(column) | Self::Scalar(_, column) => column.ty,
            Self::Call(form, _) => form.ty,
            Self::Exists(_) => Type::BOOL,
        }
    }

    pub fn as_column(&self) -> Option<Column> {
        if let Self::Column(column) = self { Some(*column) } else { None }
    }

    /// The column whose very value this is, perhaps as another type.
    pub fn as_relabelled(&self) -> Option<Column> {
        match self {
            Self::Call(form, args) if form.shape == Shape::Relabelled => args.first()?.as_column(),
            _ => self.as_column(),
        }
    }

    /// The same, if that type tells all of the column's values apart.
    /// `char` takes `'a '` for `'a'`.
    pub fn as_same_value(&self) -> Option<Column> {
        self.as_relabelled().filter(|column| self.ty().is(column.ty) || self.ty().is(Type::TEXT))
    }

    /// The column that a comparison with this sorts as it does itself.
    pub fn as_compared(&self) -> Option<Column> {
        match self {
            Self::Call(form, args) if form.shape == Shape::Widened => args.first()?.as_column(),
            _ => self.as_column(),
        }
    }

    pub fn as_comparison(&self) -> Option<(Comparison, &Expr, &Expr)> {
        match self {
            Self::Call(form, args) => match form.shape {
                Shape::Compare(comparison) => Some((comparison, &args[0], &args[1])),
                _ => None,
            },
            _ => None,
        }
    }

    /// The operands of nested ANDs or ORs, or else the expression itself.
    pub fn split(&self, connective: Shape) -> Vec<Expr> {
        match self {
            Self::Call(form, args) if form.shape == connective => {
                args.iter().flat_map(|arg| arg.split(connective)).collect()
            }
            _ => vec![self.clone()],
        }
    }

    /// The expression and all within it, short of the insides of subqueries.
    pub fn parts(&self) -> Vec<&Expr> {
        let mut parts = vec![self];
        let mut next = 0;
        while let Some(&part) = parts.get(next) {
            if let Self::Call(_, args) = part {
                parts.extend(args);
            }
            next += 1;
        }
        parts
    }

    pub fn has_form(&self, test: impl Fn(&Form) -> bool) -> bool {
        self.parts().iter().any(|part| matches!(part, Self::Call(form, _) if test(form)))
    }

    pub fn as_subquery(&self) -> Option<&Plan> {
        if let Self::Exists(plan) | Self::Scalar(plan, _) = self { Some(plan) } else { None }
    }

    pub fn subqueries(&self) -> Vec<&Plan> {
        self.parts().into_iter().filter_map(Self::as_subquery).collect()
    }

    pub fn reads_tables(&self) -> bool {
        self.subqueries().iter().any(|plan| plan.reads_tables())
    }

    /// The columns that it reads from its surroundings, also from within subqueries.
    pub fn columns(&self) -> Vec<Column> {
        let read = |part: &Expr| match part {
            Self::Column(column) => vec![*column],
            _ => part.as_subquery().map(|plan| plan.free.clone()).unwrap_or_default(),
        };
        unique(self.parts().into_iter().flat_map(read))
    }

    pub fn reads_only(&self, available: &[Column]) -> bool {
        self.columns().iter().all(|column| available.contains(column))
    }

    pub fn reads_any(&self, columns: &[Column]) -> bool {
        self.columns().iter().any(|column| columns.contains(column))
    }

    /// Replaces the outermost parts for which `replacement` has an answer.
    pub fn replace(&self, replacement: &mut dyn FnMut(&Expr) -> Option<Expr>) -> Expr {
        check_depth();
        replacement(self).unwrap_or_else(|| match self {
            Self::Call(form, args) => {
                Self::Call(form.clone(), args.iter().map(|a| a.replace(replacement)).collect())
            }
            _ => self.clone(),
        })
    }

    pub fn map_subqueries(&self, map: &mut dyn FnMut(&Plan) -> Plan) -> Expr {
        self.replace(&mut |part| match part {
            Self::Exists(plan) => Some(Self::Exists(map(plan))),
            Self::Scalar(plan, column) => Some(Self::Scalar(map(plan), *column)),
            _ => None,
        })
    }

    /// Puts definitions in place of the columns that it reads.
    pub fn substitute(&self, definitions: &[(Column, Expr)]) -> Expr {
        self.replace(&mut |part| match part {
            Self::Column(column) => {
                definitions.iter().find(|(c, _)| c == column).map(|(_, e)| e.clone())
            }
            Self::Call(..) => None,
            _ => Some(part.map_subqueries(&mut |plan| plan.substitute(definitions))),
        })
    }
}

/// The items in their first order, without repeats.
pub fn unique<T: PartialEq>(items: impl IntoIterator<Item = T>) -> Vec<T> {
    let mut seen = Vec::new();
    for item in items {
        if !seen.contains(&item) {
            seen.push(item);
        }
    }
    seen
}
