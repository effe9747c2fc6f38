//! Copies expressions: operands become holes, and PostgreSQL prints the rest.

use std::ffi::c_void;
use std::ptr::null_mut;
use std::rc::Rc;

use pgrx::pg_sys::{Node, NodeTag};
use pgrx::{is_a, pg_guard, pg_sys};

use super::clauses::{integers, sort_keys};
use super::traits::Traits;
use super::tree::*;
use super::{Reader, parsed_type_of, strings, type_of};
use crate::pg::memory::items;
use crate::pg::types::operator_name;
use crate::pg::version::{self, attributes_of};
use crate::pg::{Error, Object, Result, Sql, Type, check_depth, text};

impl Reader {
    pub(super) unsafe fn optional(&mut self, node: *mut Node) -> Result<Option<Expr>> {
        // SAFETY: see `Reader`.
        (!node.is_null()).then(|| unsafe { self.root(node) }).transpose()
    }

    /// Reads an expression that stands directly in a clause.
    pub(super) unsafe fn root(&mut self, node: *mut Node) -> Result<Expr> {
        // SAFETY: see `Reader`.
        unsafe {
            // Only with aliases resolved on both sides can it be matched to a group key.
            let node = if self.level(0).group_keys.is_empty() {
                node
            } else {
                self.without_join_aliases(node)
            };
            self.expr(node)
        }
    }

    pub(super) unsafe fn without_join_aliases(&mut self, node: *mut Node) -> *mut Node {
        // SAFETY: see `Reader`.
        unsafe { version::without_join_aliases(self.level(0).query, node) }
    }

    /// Text gets a collation if it has none, since answers are sorted and deltas grouped by all
    /// of their columns.
    pub(super) unsafe fn expr(&mut self, node: *mut Node) -> Result<Expr> {
        // SAFETY: see `Reader`.
        let (expr, ty) = unsafe { (self.expr_as_parsed(node)?, parsed_type_of(node)) };
        if !ty.lacks_collation() {
            return Ok(expr);
        }
        // SAFETY: see `Reader`.
        let text = match unsafe { pg_sys::expression_returns_set(node) } {
            true => sql!(r#"$1 COLLATE "default""#),
            false => Type::with_default_collation(&sql!("$1")),
        };
        Ok(Expr::Call(Rc::new(Form::new(ty.collated(), text)), vec![expr]))
    }

    unsafe fn expr_as_parsed(&mut self, node: *mut Node) -> Result<Expr> {
        check_depth();
        // SAFETY: see `Reader`. Each cast follows the node's tag.
        unsafe {
            if let Some(operand) = self.operand(node)? {
                return Ok(operand);
            }
            if is_a(node, NodeTag::T_BoolExpr) {
                return self.boolean(&*node.cast());
            }
            if let Some(comparison) = self.comparison(node)? {
                return Ok(comparison);
            }
            let mut args = Vec::new();
            let (copy, traits) = self.with_holes(node, &mut args)?;
            let mut text = printed(copy);
            let mut ty = type_of(node);
            if ty.oid == pg_sys::UNKNOWNOID {
                (text, ty) = (Type::TEXT.cast(&text), Type::TEXT);
            }
            // Years and months are common keys, and cheaper to group by when known to look alike.
            ty.has_fixed_scale =
                is_a(node, NodeTag::T_FuncExpr) && self.is_extract_of_one_field(&*node.cast())?;
            let form = Form {
                shape: shape_of(node),
                returns_set: pg_sys::expression_returns_set(node),
                fallible: traits.fallible,
                may_overflow: traits.may_overflow,
                keeps_finite: !traits.makes_special_numbers,
                strict: is_strict(node),
                formula: Formula::of(copy).map(Rc::new),
                ..Form::new(ty, text)
            };
            Ok(Expr::Call(Rc::new(form), args))
        }
    }

    unsafe fn is_extract_of_one_field(&mut self, call: &pg_sys::FuncExpr) -> Result<bool> {
        let is_extract = self.note_function(call.funcid)?.builtin_name() == Some("extract");
        // SAFETY: see `Reader`. The field is the first of its arguments.
        Ok(is_extract && unsafe { is_a(items::<Node>(call.args)[0], NodeTag::T_Const) })
    }

    /// Reads a node that a form cannot contain, and so has a hole for.
    // Inlined, it would add its large frame to each level of a nested expression.
    #[inline(never)]
    unsafe fn operand(&mut self, node: *mut Node) -> Result<Option<Expr>> {
        // SAFETY: see `Reader`. Each cast follows the node's tag.
        unsafe {
            let matches =
                |(_, key): &&(TargetRef, *mut Node)| pg_sys::equal(key.cast(), node.cast());
            if !is_a(node, NodeTag::T_Const)
                && let Some((reference, _)) = self.level(0).group_keys.iter().find(matches)
            {
                return Ok(Some(Expr::GroupKey(*reference)));
            }
            Ok(Some(match (*node).type_ {
                NodeTag::T_Var => self.var(&*node.cast())?,
                NodeTag::T_Aggref => self.aggregate(&*node.cast())?,
                NodeTag::T_WindowFunc => self.window_call(&*node.cast())?,
                NodeTag::T_SubLink => self.sublink(node.cast())?,
                NodeTag::T_Param => {
                    Expr::SublinkColumn((*node.cast::<pg_sys::Param>()).paramid as usize - 1)
                }
                NodeTag::T_GroupingFunc => {
                    let grouping = &*node.cast::<pg_sys::GroupingFunc>();
                    Expr::Grouping {
                        level: grouping.agglevelsup as usize,
                        keys: integers(grouping.refs),
                    }
                }
                NodeTag::T_FieldSelect => return self.anonymous_field(node.cast()),
                NodeTag::T_RowExpr => return self.row_with_names(node.cast()),
                _ => return Ok(None),
            }))
        }
    }

    unsafe fn var(&mut self, var: &pg_sys::Var) -> Result<Expr> {
        let (level, range) = (var.varlevelsup as usize, var.varno as usize - 1);
        if var.varattno < 0 {
            return Err(Error::unsupported("a system column")
                .detail("It depends on where and when a row was stored."));
        }
        // SAFETY: see `Reader`. A Var's range is in the query that its level names.
        unsafe {
            let query = self.level(level).query;
            let kind = (*items::<pg_sys::RangeTblEntry>((*query).rtable)[range]).rtekind;
            self.object_names.allow(var.vartype)?;
            if kind == pg_sys::RTEKind::RTE_RELATION && var.varattno > 0 {
                self.note_column(var);
            }
            if kind == pg_sys::RTEKind::RTE_JOIN {
                let mut local = version::local(var);
                let resolved = version::without_join_aliases(query, (&raw mut local).cast());
                pg_sys::IncrementVarSublevelsUp(resolved, level as i32, 0);
                return self.expr(resolved);
            }
        }
        if var.varattno == 0 {
            self.note_definition(Object::of_type(var.vartype))?;
            self.level(level)
                .whole_rows
                .insert(range, Type::new(var.vartype, -1, pg_sys::Oid::INVALID));
        }
        Ok(Expr::Var { level, range, number: var.varattno })
    }

    /// The deparser can name a field of an anonymous record only from a whole
    /// query, so the name is looked up here.
    unsafe fn anonymous_field(&mut self, select: *mut pg_sys::FieldSelect) -> Result<Option<Expr>> {
        // SAFETY: see `Reader`. The parse states list the range tables around the Var.
        unsafe {
            let record = (*select).arg.cast::<Node>();
            if !is_a(record, NodeTag::T_Var) || pg_sys::exprType(record) != pg_sys::RECORDOID {
                return Ok(None);
            }
            if self.depths.contains(&select.cast()) {
                // A recursion's own rows give their fields no names. A row prints as `(depth,...)`.
                let form = Form::new(
                    Type::BIGINT,
                    sql!("split_part(substr($1::text, 2), ',', 1)::bigint"),
                );
                return Ok(Some(Expr::Call(Rc::new(form), vec![self.expr(record)?])));
            }
            let mut state: *mut pg_sys::ParseState = null_mut();
            for level in &self.levels {
                state = pg_sys::make_parsestate(state);
                (*state).p_rtable = (*level.query).rtable;
                (*state).p_ctenamespace = (*level.query).cteList;
            }
            let field = &attributes_of(expand_record(state, record.cast()))
                [(*select).fieldnum as usize - 1];
            let name = Sql::identifier(&text::from_server(field.attname.data.as_ptr()));
            let form = Form::new(type_of(select.cast()), sql!("$1.{name}", name));
            Ok(Some(Expr::Call(Rc::new(form), vec![self.expr(record)?])))
        }
    }

    /// The whole row of a join has field names, which `ROW(...)` would lose.
    unsafe fn row_with_names(&mut self, row: *mut pg_sys::RowExpr) -> Result<Option<Expr>> {
        // SAFETY: see `Reader`.
        unsafe {
            let names = strings((*row).colnames);
            let unnamed =
                names.iter().zip(1..).all(|(name, i): (&String, usize)| *name == format!("f{i}"));
            if (*row).row_typeid != pg_sys::RECORDOID || unnamed {
                return Ok(None);
            }
            let form = Form::row(Type::RECORD, names.iter().map(String::as_str));
            Ok(Some(Expr::Call(Rc::new(form), self.each((*row).args, Self::expr)?)))
        }
    }

    unsafe fn aggregate(&mut self, node: &pg_sys::Aggref) -> Result<Expr> {
        // SAFETY: see `Reader`. An aggregate's arguments are target entries.
        unsafe {
            let ordered_set = node.aggkind as u8 != b'n';
            let mut args = self.each(node.aggdirectargs, Self::expr)?;
            // The rest is evaluated below the grouping.
            let group_keys = std::mem::take(&mut self.level(0).group_keys);
            for target in items::<pg_sys::TargetEntry>(node.args) {
                if !ordered_set && !(*target).resjunk {
                    args.push(self.expr((*target).expr.cast())?);
                }
            }
            let mut order = Vec::new();
            for (reference, direction) in sort_keys(node.aggorder) {
                order.push((
                    self.expr((*pg_sys::get_sortgroupref_tle(reference, node.args)).expr.cast())?,
                    direction,
                ));
            }
            let filter = self.optional(node.aggfilter.cast())?;
            self.level(0).group_keys = group_keys;
            let call = Call {
                function: self.note_function(node.aggfnoid)?,
                ty: Type::new(node.aggtype, -1, node.aggcollid).collated(),
                args,
                variadic: node.aggvariadic,
                distinct: !node.aggdistinct.is_null(),
                order,
                ordered_set,
                filter,
            };
            Ok(Expr::Aggregate { level: node.agglevelsup as usize, call: Box::new(call) })
        }
    }

    unsafe fn window_call(&mut self, node: &pg_sys::WindowFunc) -> Result<Expr> {
        // SAFETY: see `Reader`.
        let (args, filter) = unsafe {
            (
                self.each(positional_arguments(node), Self::expr)?,
                self.optional(node.aggfilter.cast())?,
            )
        };
        let function = self.note_function(node.winfnoid)?;
        let call = Call {
            variadic: function.has_variadic_array,
            function,
            ty: Type::new(node.wintype, -1, node.wincollid).collated(),
            args,
            distinct: false,
            order: Vec::new(),
            ordered_set: false,
            filter,
        };
        Ok(Expr::Window { window: node.winref, call: Box::new(call) })
    }

    unsafe fn sublink(&mut self, node: *mut pg_sys::SubLink) -> Result<Expr> {
        // SAFETY: see `Reader`. The kinds that have a test are read with it.
        unsafe {
            let kind = match (*node).subLinkType {
                pg_sys::SubLinkType::EXISTS_SUBLINK => SublinkKind::Exists,
                pg_sys::SubLinkType::ARRAY_SUBLINK => SublinkKind::Array,
                pg_sys::SubLinkType::ANY_SUBLINK => SublinkKind::Any(self.expr((*node).testexpr)?),
                pg_sys::SubLinkType::ALL_SUBLINK => {
                    SublinkKind::NotAny(self.expr(pg_sys::negate_clause((*node).testexpr))?)
                }
                pg_sys::SubLinkType::ROWCOMPARE_SUBLINK => {
                    SublinkKind::RowComparison(self.expr((*node).testexpr)?)
                }
                _ => SublinkKind::Scalar,
            };
            let query = self.query((*node).subselect.cast())?;
            Ok(Expr::Sublink(Box::new(Sublink { kind, query, ty: type_of(node.cast()) })))
        }
    }

    unsafe fn boolean(&mut self, node: &pg_sys::BoolExpr) -> Result<Expr> {
        // SAFETY: see `Reader`.
        let args = unsafe { self.each(node.args, Self::expr)? };
        let shape = match node.boolop {
            pg_sys::BoolExprType::AND_EXPR => Shape::And,
            pg_sys::BoolExprType::OR_EXPR => Shape::Or,
            _ => Shape::Not,
        };
        Ok(Expr::Call(Rc::new(Form::boolean(shape, args.len())), args))
    }

    unsafe fn comparison(&mut self, node: *mut Node) -> Result<Option<Expr>> {
        // SAFETY: see `Reader`. The cast follows the node's tag.
        unsafe {
            let (operator, collation, args, quantifier) = match (*node).type_ {
                NodeTag::T_OpExpr => {
                    let operation = &*node.cast::<pg_sys::OpExpr>();
                    (operation.opno, operation.inputcollid, operation.args, None)
                }
                NodeTag::T_ScalarArrayOpExpr => {
                    let operation = &*node.cast::<pg_sys::ScalarArrayOpExpr>();
                    (operation.opno, operation.inputcollid, operation.args, Some(operation.useOr))
                }
                _ => return Ok(None),
            };
            let [left, right] = items::<Node>(args)[..] else { return Ok(None) };
            let is_listed = [NodeTag::T_Const, NodeTag::T_ArrayExpr, NodeTag::T_ArrayCoerceExpr]
                .contains(&(*right).type_);
            let Some(compared) = quantifier
                .map_or(Some(type_of(right)), |_| type_of(right).element().filter(|_| is_listed))
            else {
                return Ok(None);
            };
            let strategy_for = |operator, ty: Type| {
                let family = ty.cache(pg_sys::TYPECACHE_BTREE_OPFAMILY).btree_opf;
                let same_collation = ty.collation == collation && !ty.is_anonymous();
                if same_collation {
                    pg_sys::get_op_opfamily_strategy(operator, family) as u32
                } else {
                    0
                }
            };
            let strategies = |operator| {
                (strategy_for(operator, type_of(left)), strategy_for(operator, compared))
            };
            let equality = (pg_sys::BTEqualStrategyNumber, pg_sys::BTEqualStrategyNumber);
            let shape = match strategies(operator) {
                (a, b) if a != b || pg_sys::expression_returns_set(node) => return Ok(None),
                (pg_sys::BTLessStrategyNumber, _) => Shape::Compare(Comparison::Less),
                (pg_sys::BTLessEqualStrategyNumber, _) => Shape::Compare(Comparison::LessOrEqual),
                (pg_sys::BTEqualStrategyNumber, _) => Shape::Compare(Comparison::Equal),
                (pg_sys::BTGreaterEqualStrategyNumber, _) => {
                    Shape::Compare(Comparison::GreaterOrEqual)
                }
                (pg_sys::BTGreaterStrategyNumber, _) => Shape::Compare(Comparison::Greater),
                _ if strategies(pg_sys::get_negator(operator)) == equality => Shape::Differs,
                _ => return Ok(None),
            };
            self.note_node(node)?;
            let (shape, operand) = match quantifier {
                None => (shape, sql!("$2")),
                Some(true) if shape == Shape::Compare(Comparison::Equal) => {
                    (Shape::Among, sql!("ANY ($2)"))
                }
                Some(is_any) => {
                    (Shape::CompareEach, if is_any { sql!("ANY ($2)") } else { sql!("ALL ($2)") })
                }
            };
            let text = sql!("$1 {operator} {operand}", operator = operator_name(operator), operand);
            let form = Form { shape, keeps_finite: true, ..Form::new(Type::BOOL, text) };
            Ok(Some(Expr::Call(Rc::new(form), vec![self.expr(left)?, self.expr(right)?])))
        }
    }

    /// Prints a node with holes for its operands, which are added to `args`.
    pub(super) unsafe fn template(&mut self, node: *mut Node, args: &mut Vec<Expr>) -> Result<Sql> {
        // SAFETY: see `Reader`.
        Ok(unsafe { printed(self.with_holes(node, args)?.0) })
    }

    unsafe fn with_holes(
        &mut self,
        node: *mut Node,
        args: &mut Vec<Expr>,
    ) -> Result<(*mut Node, Traits)> {
        let mut maker = HoleMaker { reader: self, args, traits: Traits::default(), error: None };
        // SAFETY: see `Reader`.
        let copy = unsafe { make_hole(node, (&raw mut maker).cast()) };
        maker.error.map_or(Ok((copy, maker.traits)), Err)
    }
}

/// # Safety
/// `node` must be an expression without Vars, for which the deparser needs no context.
pub(super) unsafe fn printed(node: *mut Node) -> Sql {
    // SAFETY: passed on from the caller.
    Sql::from_deparser(unsafe {
        text::from_server(pg_sys::deparse_expression(node, null_mut(), false, true))
    })
}

/// The parser leaves it to the planner to put named arguments in their places, and to
/// fill in defaults.
///
/// # Safety
/// `call` must be a node of an analyzed query.
unsafe fn positional_arguments(call: &pg_sys::WindowFunc) -> *mut pg_sys::List {
    // SAFETY: the row is the called function's, and is released once the list has been made.
    unsafe {
        let row = pg_sys::SearchSysCache1(
            pg_sys::SysCacheIdentifier::PROCOID as i32,
            call.winfnoid.into(),
        );
        if row.is_null() {
            return call.args;
        }
        let arguments = pg_sys::expand_function_arguments(call.args, false, call.wintype, row);
        pg_sys::ReleaseSysCache(row);
        arguments
    }
}

/// The shape of a form that is no comparison.
///
/// # Safety
/// `node` must be an expression.
#[inline(never)]
unsafe fn shape_of(node: *mut Node) -> Shape {
    use pg_sys::BoolTestType::{IS_FALSE, IS_NOT_TRUE};
    // SAFETY: each cast follows the node's tag.
    unsafe {
        let is_widening = |call: &pg_sys::FuncExpr| {
            call.funcformat != pg_sys::CoercionForm::COERCE_EXPLICIT_CALL
                && call.funcresulttype == pg_sys::NUMERICOID
                && matches!(items::<Node>(call.args)[..], [only] if is_a(only, NodeTag::T_Var) && type_of(only).is_integer())
        };
        match (*node).type_ {
            NodeTag::T_RelabelType
                if is_a((*node.cast::<pg_sys::RelabelType>()).arg.cast(), NodeTag::T_Var) =>
            {
                Shape::Relabelled
            }
            NodeTag::T_FuncExpr if is_widening(&*node.cast()) => Shape::Widened,
            NodeTag::T_BooleanTest
                if [IS_FALSE, IS_NOT_TRUE]
                    .contains(&(*node.cast::<pg_sys::BooleanTest>()).booltesttype) =>
            {
                Shape::Denied
            }
            NodeTag::T_NullTest
                if let test = &*node.cast::<pg_sys::NullTest>()
                    && test.nulltesttype == pg_sys::NullTestType::IS_NOT_NULL
                    && is_strict(test.arg.cast()) =>
            {
                Shape::Present
            }
            _ => Shape::Other,
        }
    }
}

/// Whether it is made of calls that each give NULL for a NULL argument.
///
/// # Safety
/// `node` must be an expression.
// Inlined, its frame would be added to each level of a nested expression.
#[inline(never)]
unsafe fn is_strict(node: *mut Node) -> bool {
    check_depth();
    // SAFETY: passed on from the caller. Each cast follows the node's tag.
    unsafe {
        let is_strict_call = |function, args| {
            pg_sys::func_strict(function) && items::<Node>(args).into_iter().all(|a| is_strict(a))
        };
        match (*node).type_ {
            NodeTag::T_Var | NodeTag::T_Const | NodeTag::T_SubLink | NodeTag::T_Aggref => true,
            NodeTag::T_RelabelType => is_strict((*node.cast::<pg_sys::RelabelType>()).arg.cast()),
            NodeTag::T_FuncExpr => {
                let call = &*node.cast::<pg_sys::FuncExpr>();
                is_strict_call(call.funcid, call.args)
            }
            NodeTag::T_OpExpr => {
                let call = &*node.cast::<pg_sys::OpExpr>();
                is_strict_call(pg_sys::get_opcode(call.opno), call.args)
            }
            _ => false,
        }
    }
}

/// # Safety
/// `var` must be a Var of type record in the scope of `state`.
unsafe fn expand_record(
    state: *mut pg_sys::ParseState,
    var: *mut pg_sys::Var,
) -> pg_sys::TupleDesc {
    // pgrx has no bindings for parse_target.h.
    unsafe extern "C-unwind" {
        fn expandRecordVariable(
            state: *mut pg_sys::ParseState,
            var: *mut pg_sys::Var,
            levels_up: i32,
        ) -> pg_sys::TupleDesc;
    }
    // SAFETY: passed on from the caller.
    unsafe { pg_sys::ffi::pg_guard_ffi_boundary(|| expandRecordVariable(state, var, 0)) }
}

struct HoleMaker<'a> {
    reader: &'a mut Reader,
    args: &'a mut Vec<Expr>,
    traits: Traits,
    error: Option<Error>,
}

impl HoleMaker<'_> {
    /// The parameter that stands for `node`, if it is an operand.
    unsafe fn hole_for(&mut self, node: *mut Node) -> Result<Option<*mut Node>> {
        // SAFETY: see `Reader`.
        unsafe {
            let Some(operand) = self.reader.operand(node)? else {
                self.traits.include(self.reader.note_node(node)?);
                return Ok(None);
            };
            self.args.push(operand);
            let ty = type_of(node);
            let hole = pg_sys::palloc0(size_of::<pg_sys::Param>()).cast::<pg_sys::Param>();
            *hole = pg_sys::Param {
                xpr: pg_sys::Expr { type_: NodeTag::T_Param },
                paramkind: pg_sys::ParamKind::PARAM_EXTERN,
                paramid: self.args.len() as i32,
                paramtype: ty.oid,
                paramtypmod: ty.typmod,
                paramcollid: ty.collation,
                location: -1,
            };
            Ok(Some(hole.cast()))
        }
    }
}

#[pg_guard]
unsafe extern "C-unwind" fn make_hole(node: *mut Node, maker: *mut c_void) -> *mut Node {
    if node.is_null() {
        return node;
    }
    // SAFETY: the context is the `HoleMaker`.
    unsafe {
        match (*maker.cast::<HoleMaker>()).hole_for(node) {
            Ok(Some(hole)) => hole,
            Ok(None) => version::map_arguments(node, make_hole, maker),
            Err(error) => {
                (*maker.cast::<HoleMaker>()).error.get_or_insert(error);
                node
            }
        }
    }
}
