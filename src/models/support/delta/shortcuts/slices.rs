//! One difference is enough: where a delta would be wide, derive it for a *slice* of the answer.
//!
//!     SELECT id, rent / (SELECT sum(rent) FROM shop) FROM shop     has a million rows
//!     5,000 neighbors move the total                               so the delta has ten billion
//!     the slice `hash(id) < ...` has four rows                     and its delta 40,000
//!
//! A slice is the rows that meet a condition on columns which the answer shows. So a neighbor that
//! changes the slice changes the answer, and is dropped. Those that remain try the whole answer
//! again, and then a thicker slice. In the end they are mostly the ones that agree, whose deltas
//! are small.

use super::route::{Route, restricted};
use crate::models::support::delta::batch::{Outcome, Stop, Wide};
use crate::models::support::delta::rules::Rules;
use crate::models::support::delta::shapes::as_leaf;
use crate::models::support::delta::verdict::{Verdict, shows};
use crate::pg::log::as_rule;
use crate::pg::{Sql, Type, settings};
use crate::query::*;

/// A larger share of the answer saves too little over all of it.
const LARGEST_SHARE: f64 = 0.25;
/// A slice is fruitful if it leaves no more than this share of the delta's rows.
const LEFT_BY_A_FRUITFUL_SLICE: f64 = 0.7;
/// After one that is not, the next is so many times as thick. Only so many may follow.
const GROWTH: f64 = 3.0;
const MOST_FRUITLESS: i32 = 2;
/// Under a LIMIT, a slice has so many of the rows that are shown.
const ROWS_OF_A_HEAD: f64 = 5.0;

/// Some columns of an answer, on the rows that its LIMIT chooses from.
pub struct Shown<'a> {
    pub rows: &'a Plan,
    pub columns: &'a [Column],
    pub limit: Option<&'a Top>,
}

/// Runs `decide`, with slices in between whenever it meets a wide delta.
pub fn narrowing<T>(
    rules: &mut Rules,
    verdict: &mut Verdict,
    shown: &Shown,
    mut decide: impl FnMut(&mut Rules, &mut Verdict) -> Outcome<T>,
) -> Outcome<T> {
    // A LIMIT may hide a change, unless it is to rows that sort before the last one shown.
    let can_tell = shown.limit.is_none_or(|top| {
        top.offset == 0
            && top.limit.is_some_and(|rows| rows > 0)
            && shows(shown.columns, top.order.get(..1).unwrap_or(&[]))
    });
    let columns = shown.columns.iter().filter(|column| column.ty.is_hashable());
    let columns = columns.filter(|_| can_tell && verdict.takes_proofs());
    let routes: Vec<Route> = columns.map(|column| Route::of(shown.rows, *column)).collect();
    let mut sliceable = unique(routes.iter().flat_map(Route::operators));
    let mut last: Option<Attempt> = None;
    loop {
        rules.sliceable = sliceable.clone();
        let outcome = decide(rules, verdict);
        rules.sliceable.clear();
        let Err(Stop::TooWide(wide)) = outcome else {
            rules.forget_sorts();
            return outcome;
        };
        let attempt = Attempt::after(last.take(), wide);
        let routes: Vec<&Route> =
            routes.iter().filter(|route| route.passes(&attempt.wide)).collect();
        let is_tried = attempt.fruitless <= MOST_FRUITLESS
            && !routes.is_empty()
            && as_rule("slices", || attempt.screen(rules, verdict, shown, &routes))?;
        if !is_tried {
            sliceable.retain(|plan| *plan != attempt.wide.plan);
        }
        last = Some(attempt);
    }
}

struct Attempt {
    wide: Wide,
    /// Gives each slice other rows.
    number: i32,
    /// How many of those before it at this operator were not fruitful.
    fruitless: i32,
}

impl Attempt {
    fn after(last: Option<Self>, wide: Wide) -> Self {
        let number = last.as_ref().map_or(0, |last| last.number + 1);
        let fruitless = last.filter(|last| last.wide.plan == wide.plan).map_or(0, |last| {
            last.fruitless + i32::from(wide.rows > LEFT_BY_A_FRUITFUL_SLICE * last.wide.rows)
        });
        Self { wide, number, fruitless }
    }

    /// Drops the neighbors that change a slice, and says whether there was one to try.
    fn screen(
        &self,
        rules: &mut Rules,
        verdict: &mut Verdict,
        shown: &Shown,
        routes: &[&Route],
    ) -> Outcome<bool> {
        let thickness = GROWTH.powi(self.fruitless);
        let share = thickness * rules.narrow_rows() / self.wide.rows;
        if share > LARGEST_SHARE && !settings::force_shortcuts() {
            return Ok(false);
        }
        let share = share.min(LARGEST_SHARE);
        let mut is_shown = sql!("true");
        let mut in_head = None;
        if let Some(top) = shown.limit {
            let (head, length) =
                (verdict.head(&mut rules.base, top), top.limit.unwrap_or(i64::MAX));
            if head.len() >= length {
                let Some(is_before) = head.is_before(top, length, true) else { return Ok(false) };
                is_shown = Tables.expr(&is_before);
                in_head = Some(sql!("{rows} WHERE {is_shown}", rows = head.rows.item(), is_shown));
            }
        }
        let hash = self.hash(routes);
        let slice = match (routes.iter().find_map(|route| self.range(rules, route, share)), in_head)
        {
            (Some(condition), _) => restricted(shown.rows, &condition, None),
            (None, Some(rows)) => {
                let count = (thickness * ROWS_OF_A_HEAD) as i32;
                let hashes = sql!(
                    "SELECT {hash} FROM {rows} ORDER BY 1 LIMIT {count}",
                    hash = Tables.expr(&hash),
                    rows,
                    count
                );
                let hashes = Sql::ints(hashes.statement().map(|row| row.int(0)));
                let condition = Expr::call(Type::BOOL, sql!("$1 = ANY ({hashes})", hashes), [hash]);
                restricted(shown.rows, &condition, Some((&mut rules.base, &self.wide)))
            }
            (None, None) => {
                let bound = (f64::from(i32::MIN) + share * 2_f64.powi(32)) as i32;
                let condition = Expr::call(Type::BOOL, sql!("$1 <= ({bound})", bound), [hash]);
                restricted(shown.rows, &condition, Some((&mut rules.base, &self.wide)))
            }
        };
        let mut changes = rules.changes(&slice)?;
        for change in &mut changes {
            *change = change.filter(&is_shown);
            change.rule = "slices";
        }
        let found = verdict.changed_bags(rules.tags, &changes, shown.columns)?;
        verdict.prove(rules, found, None)?;
        Ok(true)
    }

    /// Values that an answer does not tell apart have the same one.
    fn hash(&self, routes: &[&Route]) -> Expr {
        let holes = Sql::list((1..=routes.len()).map(|hole| sql!("${hole}", hole)));
        let text = sql!("hashint4(hash_record(ROW({holes})) # {salt})", holes, salt = self.number);
        Expr::call(Type::INT, text, routes.iter().map(|route| route.column.into()))
    }

    /// For a column of a table that does not change: about this share of its rows, with the least
    /// values. An index can find those, and no more than a scan is needed without one.
    fn range(&self, rules: &Rules, route: &Route, share: f64) -> Option<Expr> {
        let (leaf, column) =
            route.origin().filter(|_| !matches!(self.wide.plan.op, Op::Window(_)))?;
        let leaf = as_leaf(&leaf).filter(|_| !rules.can_change(&leaf))?;
        let scanned = Expr::from(column).substitute(&leaf.select.outputs).as_column()?;
        let (_, position) = leaf.columns.iter().find(|(own, _)| *own == scanned)?;
        let ty = route.column.ty;
        let test = sql!(
            "{value} {below} {bound} OR {value} {equal} {bound}",
            value = ty.cast(&sql!("$1")),
            below = ty.ordering(false),
            equal = ty.equality().filter(|_| ty.is_sortable())?,
            bound = ty.cast(&rules.base.source(leaf.table.oid)?.quantile(*position, share)?)
        );
        Some(Expr::call(Type::BOOL, test, [route.column.into()]))
    }
}
