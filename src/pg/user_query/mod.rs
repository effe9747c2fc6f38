//! A user's SELECT as PostgreSQL has analyzed it, with values in the place of its parameters.
//!
//! Its names are resolved, so it means the same in another session.

mod emptiness;
mod own_tables;
mod reads;

use std::ffi::{CStr, CString};
use std::ptr::null_mut;

use pgrx::is_a;
use pgrx::pg_sys::{self, Node, Oid, Query};
use serde::{Deserialize, Serialize};

pub(super) use self::emptiness::folded;
pub(super) use self::reads::Read;
use super::error::locating_errors_in;
use super::memory::{Arena, items};
use super::{
    Cell, Error, Parser, Result, Sql, SqlState, Type, nodes, portable, settings, text,
    with_fixed_settings,
};

/// What the user wrote, for the record.
#[derive(Clone, Serialize, Deserialize)]
pub struct Wording {
    pub text: String,
    /// The values of `$1`, `$2` and so on.
    pub params: Vec<Option<String>>,
}

impl Wording {
    /// As a `text[]`, if there are any.
    pub fn params_literal(&self) -> Option<String> {
        (!self.params.is_empty()).then(|| Sql::array_literal(&self.params))
    }
}

pub struct UserQuery {
    pub wording: Wording,
    pub(super) tree: *mut Query,
    /// Its views have been expanded.
    is_rewritten: bool,
    /// That of its statement, if it is part of one. A cursor may first run long after it was declared.
    snapshot: Option<pg_sys::Snapshot>,
    arena: Arena,
}

/// A [`UserQuery`] on its way to another process of this server.
#[derive(Serialize, Deserialize)]
pub struct SentQuery {
    wording: Wording,
    tree: CString,
}

impl UserQuery {
    /// Analyzes one SELECT as the caller, under the caller's settings. Each parameter gets the type
    /// that its place calls for.
    pub fn parse(query: &str, params: Vec<Option<String>>) -> Result<Self> {
        let arena = Arena::new();
        // A blank in place of the byte-order mark keeps error positions right.
        let source = query.strip_prefix('\u{feff}').map_or(query.into(), |rest| format!(" {rest}"));
        let tree = arena.run(|| {
            let (tree, types) = locating_errors_in(&source, || parse(&source, !params.is_empty()))?;
            if params.len() != types.len() {
                return Err(SqlState::InvalidArgument.error(format!(
                    "the query takes {} parameters, but params has {}",
                    types.len(),
                    params.len()
                )));
            }
            let read = |(ty, value): (Oid, &Option<String>)| {
                let ty = if ty == Oid::INVALID { Type::TEXT } else { Type::plain(ty) };
                Parser::of(ty).parse(value.as_deref())
            };
            let values: Vec<Cell> = types.into_iter().zip(&params).map(read).collect();
            // SAFETY: the tree comes from the parser, which gave the values their types.
            Ok(if values.is_empty() { tree } else { unsafe { bind(tree, |id| values[id - 1]) } })
        })?;
        Ok(Self {
            wording: Wording { text: query.into(), params },
            tree,
            is_rewritten: false,
            snapshot: None,
            arena,
        })
    }

    /// A query that the planner was given, with the values of its [`parameters`].
    ///
    /// # Safety
    /// `tree` must be a rewritten SELECT, and `values` have each parameter's number and type.
    /// `snapshot` must outlive the result.
    pub(super) unsafe fn bound(
        tree: *mut Query,
        text: String,
        values: &[(usize, Cell)],
        snapshot: pg_sys::Snapshot,
    ) -> Self {
        let arena = Arena::new();
        let find = |id: usize| values.iter().find(|(known, _)| *known == id).map(|(_, cell)| *cell);
        let count = values.iter().map(|(id, _)| *id).max().unwrap_or(0);
        let print = || (1..=count).map(|id| find(id)?.text()).collect();
        let params = if count == 0 { Vec::new() } else { with_fixed_settings(|| portable(print)) };
        // SAFETY: passed on from the caller.
        let tree = arena.run(|| unsafe {
            bind(nodes::copy(tree), |id| find(id).expect("each parameter has a value"))
        });
        Self {
            wording: Wording { text, params },
            tree,
            is_rewritten: true,
            snapshot: Some(snapshot),
            arena,
        }
    }

    pub fn send(&self) -> Result<SentQuery> {
        // SAFETY: the tree lives in the arena.
        if self.arena.run(|| unsafe { has_anonymous_row(self.tree) }) {
            return Err(Error::unsupported("a parameter or a variable of type record")
                .hint("Name its fields one by one, or cast it to a composite type first."));
        }
        // SAFETY: the tree lives in an arena, and prints as a C string.
        let print =
            || unsafe { CStr::from_ptr(pg_sys::nodeToString(self.rewritten().cast())).to_owned() };
        let tree = Arena::new().run(print);
        Ok(SentQuery { wording: self.wording.clone(), tree })
    }

    /// With its views expanded, which another process may not see. It may be in the current memory context.
    fn rewritten(&self) -> *mut Query {
        match self.is_rewritten {
            true => self.tree,
            // SAFETY: the tree lives in the arena, and the rewriter gets a copy of it.
            false => unsafe { items(pg_sys::QueryRewrite(nodes::copy(self.tree)))[0] },
        }
    }
}

impl SentQuery {
    pub fn receive(self) -> UserQuery {
        let arena = Arena::new();
        // SAFETY: only `send` makes this text.
        let tree = arena.run(|| unsafe { pg_sys::stringToNode(self.tree.as_ptr()).cast() });
        UserQuery { wording: self.wording, tree, is_rewritten: true, snapshot: None, arena }
    }
}

/// One SELECT, in the current memory context, and the types of its parameters if it may have any.
pub(super) fn parse(query: &str, has_params: bool) -> Result<(*mut Query, Vec<Oid>)> {
    settings::QUERY_LENGTH.check(query.len(), "the query", "bytes")?;
    let source = text::to_server(query);
    // SAFETY: the parser returns a list of RawStmt, the cast follows the tag, and the array of types
    // has the length that comes with it.
    unsafe {
        let raw = match items::<pg_sys::RawStmt>(pg_sys::pg_parse_query(source))[..] {
            [] => return Err(SqlState::InvalidArgument.error("the query is empty")),
            [raw] => raw,
            _ => {
                return Err(Error::unsupported("several statements")
                    .hint("Pass one SELECT, or an array of them to pricing.price_bundle."));
            }
        };
        let not_select = |statement| {
            let tag =
                text::from_server(pg_sys::GetCommandTagName(pg_sys::CreateCommandTag(statement)));
            Error::unsupported(&tag).detail("Only a read-only SELECT has a price.")
        };
        if !is_a((*raw).stmt, pg_sys::NodeTag::T_SelectStmt) {
            return Err(not_select((*raw).stmt));
        }
        let (mut types, mut count) = (null_mut(), 0);
        let query = match has_params {
            true => {
                pg_sys::parse_analyze_varparams(raw, source, &mut types, &mut count, null_mut())
            }
            false => pg_sys::parse_analyze_fixedparams(raw, source, types, count, null_mut()),
        };
        match (*query).commandType {
            pg_sys::CmdType::CMD_SELECT => {
                Ok((query, (0..count as usize).map(|i| *types.add(i)).collect()))
            }
            _ => Err(not_select(query.cast())),
        }
    }
}

/// # Safety
/// `node` must be a node.
unsafe fn as_parameter<'a>(node: *mut Node) -> Option<&'a pg_sys::Param> {
    // SAFETY: the cast follows the tag.
    let param = unsafe { is_a(node, pg_sys::NodeTag::T_Param).then(|| &*node.cast()) };
    param.filter(|param: &&pg_sys::Param| param.paramkind == pg_sys::ParamKind::PARAM_EXTERN)
}

/// Such a constant names its fields by a number, which means other fields in another process.
///
/// # Safety
/// `query` must be an analyzed query.
unsafe fn has_anonymous_row(query: *mut Query) -> bool {
    let mut has = false;
    // SAFETY: passed on from the caller, and the cast follows the tag.
    unsafe {
        for query in nodes::all_queries(query) {
            nodes::for_each_node(query.cast(), |node| {
                let value =
                    is_a(node, pg_sys::NodeTag::T_Const).then(|| &*node.cast::<pg_sys::Const>());
                has |= value
                    .is_some_and(|c| !c.constisnull && Type::plain(c.consttype).is_anonymous());
            });
        }
    }
    has
}

/// One node for each of the query's parameters.
///
/// # Safety
/// `query` must be an analyzed query.
pub(super) unsafe fn parameters(query: *mut Query) -> Vec<*mut Node> {
    let mut found = std::collections::BTreeMap::new();
    // SAFETY: passed on from the caller.
    unsafe {
        for query in nodes::all_queries(query) {
            nodes::for_each_node(query.cast(), |node| {
                found.extend(as_parameter(node).map(|param| (param.paramid, node)));
            });
        }
    }
    found.into_values().collect()
}

/// # Safety
/// `query` must be an analyzed query, and each value have the type of its parameter.
unsafe fn bind<'a>(query: *mut Query, value: impl Fn(usize) -> Cell<'a>) -> *mut Query {
    // SAFETY: passed on from the caller.
    unsafe {
        nodes::replacing(query, |node| {
            let param = as_parameter(node)?;
            let ty = Type::new(param.paramtype, param.paramtypmod, param.paramcollid);
            Some(nodes::constant(ty, Some(value(param.paramid as usize))))
        })
    }
}
