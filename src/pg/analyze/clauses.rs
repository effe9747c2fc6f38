//! Copies the clauses of a SELECT.

use std::ffi::c_int;

use pgrx::pg_sys::ffi::pg_guard_ffi_boundary;
use pgrx::{is_a, pg_sys};

use super::ranges::is_alias;
use super::tree::*;
use super::{Reader, require_collation, strings};
use crate::pg::memory::{cells, items};
use crate::pg::types::operator_name;
use crate::pg::{Error, Result, Type, check_depth, settings, text, version};

// pgrx has no bindings for parse_agg.h and rewriteSearchCycle.h.
unsafe extern "C-unwind" {
    fn expand_grouping_sets(
        sets: *mut pg_sys::List,
        distinct: bool,
        limit: c_int,
    ) -> *mut pg_sys::List;
    fn rewriteSearchAndCycle(cte: *mut pg_sys::CommonTableExpr) -> *mut pg_sys::CommonTableExpr;
}

impl Reader {
    pub(super) unsafe fn query(&mut self, query: *mut pg_sys::Query) -> Result<Query> {
        check_depth();
        settings::NESTING.check(
            self.levels.len(),
            "the query",
            "levels of subqueries and views",
        )?;
        // SAFETY: see `Reader`.
        unsafe {
            if (*query).setOperations.is_null() {
                let ranges = items::<pg_sys::RangeTblEntry>((*query).rtable).into_iter();
                settings::JOINED_TABLES.check(
                    ranges.filter(|range| !is_alias(*range)).count(),
                    "a join",
                    "tables",
                )?;
            }
            version::ungroup(query);
            if (*query).hasModifyingCTE {
                return Err(Error::unsupported("a WITH clause that writes"));
            }
            if !(*query).rowMarks.is_null() {
                return Err(Error::unsupported("FOR UPDATE or FOR SHARE"));
            }
            self.within(query, |reader| reader.clauses(&*query))
        }
    }

    unsafe fn clauses(&mut self, source: &pg_sys::Query) -> Result<Query> {
        // SAFETY: see `Reader`.
        unsafe {
            let mut query = Query {
                ctes: self.each(source.cteList, Self::cte)?,
                ranges: self.ranges(source.rtable)?,
                from: self.each((*source.jointree).fromlist, Self::join_tree)?,
                filter: self.optional((*source.jointree).quals)?,
                set_operation: (!source.setOperations.is_null())
                    .then(|| set_tree(source.setOperations)),
                windows: self.each(source.windowClause, Self::window)?,
                order: sort_keys(source.sortClause),
                distinct: match references(source.distinctClause) {
                    keys if keys.is_empty() => Distinct::No,
                    keys if source.hasDistinctOn => Distinct::On(keys),
                    _ => Distinct::Rows,
                },
                offset: self.optional(source.limitOffset)?,
                limit: self.optional(source.limitCount)?,
                with_ties: source.limitOption == pg_sys::LimitOption::LIMIT_OPTION_WITH_TIES,
                ..Query::default()
            };
            for clauses in [source.sortClause, source.groupClause, source.distinctClause] {
                for reference in references(clauses) {
                    require_collation(
                        (*pg_sys::get_sortgroupref_tle(reference, source.targetList)).expr.cast(),
                    )?;
                }
            }
            query.grouping = self.grouping(source)?;
            query.targets = self.each(source.targetList, Self::target)?;
            for (range, ty) in self.level(0).whole_rows.drain() {
                query.ranges[range].whole_row = Some(ty);
            }
            Ok(query)
        }
    }

    /// Reads every node of a list.
    pub(super) unsafe fn each<N, T>(
        &mut self,
        list: *const pg_sys::List,
        read: unsafe fn(&mut Self, *mut N) -> Result<T>,
    ) -> Result<Vec<T>> {
        // SAFETY: see `Reader`.
        unsafe { items(list).into_iter().map(|node| read(self, node)).collect() }
    }

    unsafe fn cte(&mut self, mut cte: *mut pg_sys::CommonTableExpr) -> Result<Cte> {
        // SAFETY: see `Reader`. The rewrite is the one that the rewriter would apply.
        unsafe {
            if !(*cte).search_clause.is_null() || !(*cte).cycle_clause.is_null() {
                let search = (*cte).search_clause.as_ref();
                let added = text::from_server(search.map_or_else(
                    || (*(*cte).cycle_clause).cycle_mark_column,
                    |search| search.search_seq_column,
                ));
                let names = strings((*cte).ctecolnames);
                // It has that column if the rewriter has been here already.
                let position = names.iter().position(|name| *name == added).unwrap_or_else(|| {
                    cte = pg_guard_ffi_boundary(|| rewriteSearchAndCycle(cte));
                    names.len()
                });
                if search.is_some_and(|search| search.search_breadth_first) {
                    self.depths.push(depth_in(cte, position));
                }
            }
            Ok(Cte {
                name: text::from_server((*cte).ctename),
                query: self.query((*cte).ctequery.cast())?,
                recursive: (*cte).cterecursive,
                materialized: match (*cte).ctematerialized {
                    pg_sys::CTEMaterialize::CTEMaterializeDefault => (*cte).cterefcount > 1,
                    choice => choice == pg_sys::CTEMaterialize::CTEMaterializeAlways,
                },
            })
        }
    }

    unsafe fn join_tree(&mut self, node: *mut pg_sys::Node) -> Result<FromItem> {
        check_depth();
        // SAFETY: see `Reader`. Before planning, a FROM item is a reference or a join.
        unsafe {
            if is_a(node, pg_sys::NodeTag::T_RangeTblRef) {
                return Ok(FromItem::Range(range_index(node)));
            }
            let join = &*node.cast::<pg_sys::JoinExpr>();
            Ok(FromItem::Join {
                kind: match join.jointype {
                    pg_sys::JoinType::JOIN_LEFT => JoinKind::Left,
                    pg_sys::JoinType::JOIN_RIGHT => JoinKind::Right,
                    pg_sys::JoinType::JOIN_FULL => JoinKind::Full,
                    _ => JoinKind::Inner,
                },
                sides: Box::new([self.join_tree(join.larg)?, self.join_tree(join.rarg)?]),
                on: self.optional(join.quals)?,
            })
        }
    }

    /// Also makes the expressions read from here on see the groups.
    unsafe fn grouping(&mut self, source: &pg_sys::Query) -> Result<Option<Grouping>> {
        let plain = source.groupingSets.is_null();
        if !source.hasAggs && source.groupClause.is_null() && plain && source.havingQual.is_null() {
            return Ok(None);
        }
        // SAFETY: see `Reader`. The expansion returns lists of integers.
        unsafe {
            let references = references(source.groupClause);
            let (mut keys, mut nodes) = (Vec::new(), Vec::new());
            for &reference in &references {
                let target = pg_sys::get_sortgroupref_tle(reference, source.targetList);
                let node = self.without_join_aliases((*target).expr.cast());
                keys.push((reference, self.expr(node)?));
                nodes.push((reference, node));
            }
            self.level(0).group_keys = nodes;
            let sets = if plain {
                vec![references]
            } else {
                let sets = pg_guard_ffi_boundary(|| {
                    expand_grouping_sets(source.groupingSets, source.groupDistinct, -1)
                });
                items(sets).into_iter().map(|set| integers(set)).collect()
            };
            Ok(Some(Grouping { keys, sets, having: self.optional(source.havingQual)? }))
        }
    }

    unsafe fn target(&mut self, target: *mut pg_sys::TargetEntry) -> Result<Target> {
        // SAFETY: see `Reader`.
        unsafe {
            let target = &*target;
            let reference = target.ressortgroupref;
            let is_group_key = self.level(0).group_keys.iter().any(|(key, _)| *key == reference);
            Ok(Target {
                expr: if is_group_key {
                    Expr::GroupKey(reference)
                } else {
                    self.root(target.expr.cast())?
                },
                name: if target.resname.is_null() {
                    String::new()
                } else {
                    text::from_server(target.resname)
                },
                hidden: target.resjunk,
                reference,
            })
        }
    }

    unsafe fn window(&mut self, window: *mut pg_sys::WindowClause) -> Result<Window> {
        // SAFETY: see `Reader`.
        unsafe {
            let window = &*window;
            let offsets: Vec<Expr> =
                [self.optional(window.startOffset)?, self.optional(window.endOffset)?]
                    .into_iter()
                    .flatten()
                    .collect();
            Ok(Window {
                number: window.winref,
                partition: references(window.partitionClause),
                order: sort_keys(window.orderClause),
                frame: Frame::of(window.frameOptions as u32),
                offsets,
            })
        }
    }
}

/// The step's sequence column is `ROW(int8inc(depth), ...)`. This is that depth.
///
/// # Safety
/// `cte` must have been rewritten for SEARCH BREADTH FIRST, with its sequence column at `position`.
unsafe fn depth_in(cte: *mut pg_sys::CommonTableExpr, position: usize) -> *mut pg_sys::Node {
    // SAFETY: passed on from the caller. The rewriter insists that the step is the second range.
    unsafe {
        let step =
            (*items::<pg_sys::RangeTblEntry>((*(*cte).ctequery.cast::<pg_sys::Query>()).rtable)[1])
                .subquery;
        let row = (*items::<pg_sys::TargetEntry>((*step).targetList)[position])
            .expr
            .cast::<pg_sys::RowExpr>();
        items((*items::<pg_sys::FuncExpr>((*row).args)[0]).args)[0]
    }
}

/// # Safety
/// `node` must be a RangeTblRef.
unsafe fn range_index(node: *mut pg_sys::Node) -> usize {
    // SAFETY: passed on from the caller.
    unsafe { (*node.cast::<pg_sys::RangeTblRef>()).rtindex as usize - 1 }
}

/// # Safety
/// `node` must be a SetOperationStmt or a RangeTblRef.
unsafe fn set_tree(node: *mut pg_sys::Node) -> SetTree {
    check_depth();
    // SAFETY: passed on from the caller. The three lists are parallel.
    unsafe {
        if is_a(node, pg_sys::NodeTag::T_RangeTblRef) {
            return SetTree::Range(range_index(node));
        }
        let node = &*node.cast::<pg_sys::SetOperationStmt>();
        let columns =
            cells(node.colTypes).iter().zip(cells(node.colTypmods)).zip(cells(node.colCollations));
        SetTree::Operation {
            operator: match node.op {
                pg_sys::SetOperation::SETOP_INTERSECT => SetOperator::Intersect,
                pg_sys::SetOperation::SETOP_EXCEPT => SetOperator::Except,
                _ => SetOperator::Union,
            },
            all: node.all,
            sides: Box::new([set_tree(node.larg), set_tree(node.rarg)]),
            types: columns
                .map(|((ty, typmod), collation)| {
                    Type::new(ty.oid_value, typmod.int_value, collation.oid_value).collated()
                })
                .collect(),
        }
    }
}

/// # Safety
/// `list` must be a list of integers.
pub(super) unsafe fn integers(list: *mut pg_sys::List) -> Vec<TargetRef> {
    // SAFETY: passed on from the caller.
    unsafe { cells(list).iter().map(|cell| cell.int_value as TargetRef).collect() }
}

/// # Safety
/// `clauses` must be a list of SortGroupClause.
unsafe fn references(clauses: *mut pg_sys::List) -> Vec<TargetRef> {
    // SAFETY: passed on from the caller.
    unsafe {
        items::<pg_sys::SortGroupClause>(clauses)
            .into_iter()
            .map(|c| (*c).tleSortGroupRef)
            .collect()
    }
}

/// # Safety
/// `clauses` must be a list of SortGroupClause.
pub(super) unsafe fn sort_keys(clauses: *mut pg_sys::List) -> Vec<(TargetRef, Direction)> {
    // SAFETY: passed on from the caller.
    let clauses =
        unsafe { items::<pg_sys::SortGroupClause>(clauses).into_iter().map(|clause| *clause) };
    let direction = |c: pg_sys::SortGroupClause| Direction {
        operator: operator_name(c.sortop),
        nulls_first: c.nulls_first,
    };
    clauses.map(|clause| (clause.tleSortGroupRef, direction(clause))).collect()
}
