//! Decides, before a statement is planned, whether it is a purchase and which part of it is bought.

use std::ffi::{CStr, c_char};
use std::ptr::null_mut;

use pgrx::is_a;
use pgrx::pg_sys::{self, NodeTag, Oid, Query, RangeTblEntry};

use super::{Offer, information_schema, scan};
use crate::pg::analyze::parsed_type_of;
use crate::pg::function::Language;
use crate::pg::memory::{cells, items};
use crate::pg::syscache::Entry;
use crate::pg::user_query::Read;
use crate::pg::{Function, Result, Role, SqlState, Table, check_depth, nodes, text};

/// What a cached plan must be made anew for, beyond what the planner knows.
#[derive(Clone, Copy)]
pub(super) struct Dependencies {
    on_role: bool,
    /// On what is offered, which no invalidation reports.
    on_offer: bool,
    /// The plan has a purchase, which a parallel one could not make.
    pub buys: bool,
    relations: *mut pg_sys::List,
    others: *mut pg_sys::List,
}

impl Dependencies {
    /// # Safety
    /// The plan must be in the memory context that [`apply`] ran in.
    pub unsafe fn add_to(self, plan: &mut pg_sys::PlannedStmt) {
        plan.dependsOnRole |= self.on_role || self.on_offer;
        // It is then made again once any transaction has ended.
        plan.transientPlan |= self.on_offer;
        if self.on_offer {
            // SAFETY: each pair of lists is of one kind.
            unsafe {
                plan.relationOids = pg_sys::list_concat(plan.relationOids, self.relations);
                plan.invalItems = pg_sys::list_concat(plan.invalItems, self.others);
            }
        }
    }
}

/// Whether a statement only names tables that are not on sale and that the current role can read.
/// Most do, and should lose no time here.
///
/// # Safety
/// `query` must be a rewritten query.
pub(super) unsafe fn is_bystander(query: *mut Query) -> bool {
    // SAFETY: passed on from the caller.
    unsafe {
        let is_plain = |cell: &pg_sys::ListCell| {
            let range = &*cell.ptr_value.cast::<RangeTblEntry>();
            range.rtekind == pg_sys::RTEKind::RTE_JOIN
                || range.rtekind == pg_sys::RTEKind::RTE_RELATION
                    && range.relkind as u8 == pg_sys::RELKIND_RELATION
                    && !has_our_trigger(range.relid)
                    && Role::current().can_select(range.relid)
        };
        !(*query).hasSubLinks
            && (*query).cteList.is_null()
            && cells((*query).rtable).iter().all(is_plain)
    }
}

/// Changes a statement if all that keeps it from running is tables that the current role may buy.
///
/// # Safety
/// `query` must be a rewritten query that may be changed, and `source` its text or NULL.
pub(super) unsafe fn apply(query: *mut Query, source: *const c_char) -> Result<Dependencies> {
    let offer = Offer::default();
    // SAFETY: passed on from the caller.
    unsafe {
        let mut others = inline_functions(query, &offer, &mut Vec::new());
        let reads = Read::within(query);
        let mut dependencies = Dependencies {
            on_role: reads.iter().any(may_be_on_sale),
            on_offer: !others.is_null(),
            buys: false,
            relations: null_mut(),
            others,
        };
        for read in reads.iter().filter(|read| information_schema::is_view_of_it(read)) {
            read.view().inspect(|view| information_schema::show_offer(*view, &offer));
            dependencies.on_offer = true;
        }
        let denied: Vec<Read> = reads.into_iter().filter(is_denied).collect();
        // Left to the executor, the plan would stay cached when the seller allows the role.
        if let Some(read) =
            denied.iter().find(|read| has_our_trigger(read.relation) && !offer.has(read.relation))
        {
            let name = text::from_server(pg_sys::get_rel_name(read.relation));
            return Err(SqlState::NotAllowed
                .error(format!("permission denied for table {name}"))
                .hint("If it is on sale, its seller can let you buy with pricing.allow."));
        }
        dependencies.on_offer |= denied.iter().any(may_be_on_sale);
        if denied.is_empty() || !denied.iter().all(|read| offer.has(read.relation)) {
            return Ok(dependencies);
        }
        let (relations, mut has_policies) = (&mut dependencies.relations, false);
        pg_sys::extract_query_dependencies(query.cast(), relations, &mut others, &mut has_policies);
        dependencies.others = pg_sys::list_concat(dependencies.others, others);
        dependencies.on_offer = true;
        if Read::needed_by(query).iter().any(is_denied)
            || denied.iter().any(|r| r.has_system_column())
        {
            buy_parts(query, &text_of(query, source));
            dependencies.buys = true;
        } else {
            for read in denied {
                read.replace_by(&Table::existing(read.relation)?, &[]);
            }
        }
        if Read::within(query).iter().any(is_denied) {
            return Err(SqlState::Unsupported
                .error("a statement that writes can buy only a subquery in FROM or WITH")
                .detail("The subquery is bought whole, and must not refer to the rest of the statement.")
                .hint("Write FROM (SELECT ... WHERE ...), with all conditions and joins inside it."));
        }
        Ok(dependencies)
    }
}

/// Refuses what would be a purchase. Left to the executor, its plan would be cached as denied.
///
/// # Safety
/// `query` must be a rewritten query.
pub(super) unsafe fn refuse_in_parallel(query: *mut Query) -> Result<()> {
    // SAFETY: passed on from the caller.
    match unsafe { Read::within(query) }
        .iter()
        .any(|read| has_our_trigger(read.relation) && is_denied(read))
    {
        false => Ok(()),
        true => Err(SqlState::NotAllowed
            .error("cannot buy within a parallel query")
            .hint("Declare the function that reads the table PARALLEL UNSAFE.")),
    }
}

fn is_denied(read: &Read) -> bool {
    !read.is_open_to(read.reader)
}

fn may_be_on_sale(read: &Read) -> bool {
    // SAFETY: the range lives as long as `read`.
    unsafe {
        (*read.range).relkind as u8 == pg_sys::RELKIND_MATVIEW || has_our_trigger(read.relation)
    }
}

/// A table on sale has our triggers. A materialized view can have none.
fn has_our_trigger(table: Oid) -> bool {
    // SAFETY: the relation is locked, and open while its triggers are read.
    unsafe {
        let relation = pg_sys::relation_open(table, pg_sys::NoLock as i32);
        let is_ours =
            |trigger: &pg_sys::Trigger| CStr::from_ptr(trigger.tgname) == c"pricing_watch";
        let has_ours = (*relation).trigdesc.as_ref().is_some_and(|all| {
            std::slice::from_raw_parts(all.triggers, all.numtriggers as usize).iter().any(is_ours)
        });
        pg_sys::relation_close(relation, pg_sys::NoLock as i32);
        has_ours
    }
}

/// Replaces each SQL function in FROM that reads a table on offer by its query, as the planner would
/// when it is too late for us. Returns what the plan then depends on. It evaluates nothing, since
/// the call may be in a branch that the planner drops. `open` has the functions around the query.
///
/// # Safety
/// `query` must be a rewritten query that may be changed.
unsafe fn inline_functions(
    query: *mut Query,
    offer: &Offer,
    open: &mut Vec<Oid>,
) -> *mut pg_sys::List {
    let mut dependencies = null_mut();
    check_depth();
    // SAFETY: passed on from the caller. The planner's function needs no more of a planner than this.
    unsafe {
        for range in items::<RangeTblEntry>((*query).rtable) {
            let function = sql_call_of(range).map(|call| (*call).funcid);
            let Some(function) =
                function.filter(|f| !open.contains(f) && !offer.tables().is_empty())
            else {
                continue;
            };
            let mut global =
                pg_sys::PlannerGlobal { type_: NodeTag::T_PlannerGlobal, ..Default::default() };
            let mut planner = pg_sys::PlannerInfo {
                type_: NodeTag::T_PlannerInfo,
                parse: query,
                glob: &raw mut global,
                ..Default::default()
            };
            let call = nodes::copy(range);
            if let Some(own) = sql_call_of(call).and_then(|own| own.as_mut())
                && let Some(row) = Entry::find(pg_sys::SysCacheIdentifier::PROCOID, function)
            {
                own.args = pg_sys::expand_function_arguments(
                    own.args,
                    false,
                    own.funcresulttype,
                    row.tuple,
                );
            }
            let body = pg_sys::inline_set_returning_function(&mut planner, call);
            if body.is_null() {
                continue;
            }
            open.push(function);
            let inner = inline_functions(body, offer, open);
            open.pop();
            if Read::within(body).iter().any(is_denied) {
                ((*range).rtekind, (*range).subquery) = (pg_sys::RTEKind::RTE_SUBQUERY, body);
                (*range).functions = null_mut();
                dependencies = pg_sys::list_concat(dependencies, global.invalItems);
                dependencies = pg_sys::list_concat(dependencies, inner);
            }
        }
        for subquery in nodes::subqueries(query) {
            let inner = inline_functions(subquery, offer, open);
            if !inner.is_null() {
                dependencies = pg_sys::list_concat(dependencies, inner);
            }
        }
    }
    dependencies
}

/// The call of a user's SQL function, if that is all that the range has.
///
/// # Safety
/// `range` must be one of an analyzed query.
unsafe fn sql_call_of(range: *mut RangeTblEntry) -> Option<*mut pg_sys::FuncExpr> {
    // SAFETY: passed on from the caller, and the cast follows the tag.
    unsafe {
        let [only] = items::<pg_sys::RangeTblFunction>((*range).functions)[..] else { return None };
        let call = is_a((*only).funcexpr, NodeTag::T_FuncExpr)
            .then(|| (*only).funcexpr.cast::<pg_sys::FuncExpr>())?;
        let oid = Some((*call).funcid).filter(|oid| oid.to_u32() >= pg_sys::FirstNormalObjectId)?;
        (Function::lookup(oid)?.language == Language::Sql).then_some(call)
    }
}

/// Replaces a SELECT by its purchase or, in a statement that writes, each that stands by itself.
///
/// # Safety
/// As above.
unsafe fn buy_parts(query: *mut Query, text: &CStr) {
    check_depth();
    // SAFETY: passed on from the caller.
    unsafe {
        if !Read::within(query).iter().any(is_denied) {
            return;
        }
        if (*query).commandType == pg_sys::CmdType::CMD_SELECT && !(*query).hasModifyingCTE {
            if nodes::stays_within(query, 0) {
                scan::stand_in_for(query, text);
            }
            return;
        }
        move_ctes_into_source(query);
        nodes::subqueries_in_from(query).into_iter().for_each(|part| buy_parts(part, text));
    }
}

/// Turns `WITH ... INSERT SELECT` into `INSERT WITH ... SELECT`, so that what is bought is the rows
/// that are inserted, and not all those of the WITH queries.
///
/// # Safety
/// As above.
unsafe fn move_ctes_into_source(query: *mut Query) {
    // SAFETY: passed on from the caller. The new query is as far from the source as the INSERT was.
    unsafe {
        let insert = &mut *query;
        let (pg_sys::CmdType::CMD_INSERT, false, false, false, &[from]) = (
            insert.commandType,
            insert.cteList.is_null(),
            insert.hasModifyingCTE,
            insert.hasSubLinks,
            &items::<pg_sys::RangeTblRef>((*insert.jointree).fromlist)[..],
        ) else {
            return;
        };
        let range = items::<RangeTblEntry>(insert.rtable)[(*from).rtindex as usize - 1];
        if (*range).subquery.is_null() {
            return;
        }
        let passed_on = |(index, output): (usize, *mut pg_sys::TargetEntry)| {
            let column = nodes::column(1, index + 1, parsed_type_of((*output).expr.cast()));
            nodes::target(index, nodes::name_of(output), column)
        };
        let outputs = nodes::outputs((*range).subquery).into_iter().enumerate().map(passed_on);
        let source = nodes::select(outputs, Some(nodes::allocate(*range)));
        (*source).cteList = std::mem::replace(&mut insert.cteList, null_mut());
        (*source).hasRecursive = insert.hasRecursive;
        (*range).subquery = source;
    }
}

/// The statement's own part of a text that may have several.
///
/// # Safety
/// As for [`apply`].
unsafe fn text_of(query: *mut Query, source: *const c_char) -> std::ffi::CString {
    if source.is_null() {
        return Default::default();
    }
    // SAFETY: the query's place is in its text. A function's body may come with the wrong one.
    unsafe {
        let (mut start, mut length) = ((*query).stmt_location, (*query).stmt_len);
        if (start + length.max(0)) as usize > CStr::from_ptr(source).count_bytes() {
            (start, length) = (-1, 0);
        }
        let text = pg_sys::CleanQuerytext(source, &mut start, &mut length);
        CStr::from_ptr(pg_sys::pnstrdup(text, length as usize)).to_owned()
    }
}
