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
use crate::models::support::delta::rows::Change;
use crate::models::support::delta::rules::Rules;
use crate::models::support::delta::verdict::{Verdict, shows};
use crate::pg::log::as_rule;
use crate::pg::{Sql, Type, settings};
use crate::query::*;

/// A larger share of the answer saves too little over all of it.
pub(super) const LARGEST_SHARE: f64 = 0.25;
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

impl Shown<'_> {
    /// Those of the columns that a slice can go by.
    pub(super) fn routes(&self, verdict: &Verdict) -> Vec<Route> {
        let can_tell = self.limit.is_none_or(|top| {
            let first_key = top.order.get(..1).unwrap_or(&[]);
            top.offset == 0
                && top.limit.is_some_and(|rows| rows > 0)
                && shows(self.columns, first_key)
        });
        let columns = self.columns.iter().filter(|_| can_tell && verdict.takes_proofs());
        columns.map(|column| Route::of(self.rows, *column)).collect()
    }

    /// A LIMIT may hide a change, unless it is to rows that sort before the last one shown. This is
    /// the condition for those. None if there is no way to tell them.
    pub(super) fn visibility(
        &self,
        rules: &mut Rules,
        verdict: &mut Verdict,
    ) -> Option<Visibility> {
        let head = self
            .limit
            .map(|top| (verdict.head(&mut rules.base, top), top, top.limit.unwrap_or(i64::MAX)));
        Some(match head.filter(|(head, _, length)| head.len() >= *length) {
            Some((head, top, length)) => Visibility {
                condition: Tables.expr(&head.is_before(top, length, true)?),
                head: Some(head.rows.item()),
            },
            None => Visibility { condition: sql!("true"), head: None },
        })
    }

    /// Drops the neighbors that change a slice of its rows, and says whether there were any.
    pub(super) fn try_slice(
        &self,
        rules: &mut Rules,
        verdict: &mut Verdict,
        slice: &Plan,
        visibility: &Visibility,
    ) -> Outcome<bool> {
        let visible = |change: &Change| Change::new(change.filter(&visibility.condition).query);
        let changes = Vec::from_iter(rules.changes(slice)?.iter().map(visible));
        let found = verdict.changed_bags(rules.tags, &changes, self.columns)?;
        let is_fruitful = !found.is_empty();
        verdict.prove(rules, found, None)?;
        Ok(is_fruitful)
    }
}

pub(super) struct Visibility {
    condition: Sql,
    /// The rows that the LIMIT leaves and some more, as a FROM item.
    head: Option<Sql>,
}

/// Runs `decide`, with slices in between whenever it meets a wide delta.
pub fn narrowing<T>(
    rules: &mut Rules,
    verdict: &mut Verdict,
    shown: &Shown,
    mut decide: impl FnMut(&mut Rules, &mut Verdict) -> Outcome<T>,
) -> Outcome<T> {
    let mut routes = shown.routes(verdict);
    routes.retain(|route| route.column.ty.is_hashable());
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
        let Some(visibility) = shown.visibility(rules, verdict) else { return Ok(false) };
        let hash = self.hash(routes);
        let test = match &visibility.head {
            Some(head) => {
                let hashes = sql!(
                    "SELECT {hash} FROM {head} WHERE {is_shown} ORDER BY 1 LIMIT {count}",
                    hash = Tables.expr(&hash),
                    head,
                    is_shown = visibility.condition,
                    count = (thickness * ROWS_OF_A_HEAD) as i32
                );
                sql!(
                    "$1 = ANY ({hashes})",
                    hashes = Sql::ints(hashes.statement().map(|row| row.int(0)))
                )
            }
            None => sql!(
                "$1 <= ({bound})",
                bound = (f64::from(i32::MIN) + share * 2_f64.powi(32)) as i32
            ),
        };
        let condition = Expr::call(Type::BOOL, test, [hash]);
        let slice = restricted(shown.rows, &condition, Some((&mut rules.base, &self.wide)));
        shown.try_slice(rules, verdict, &slice, &visibility).map(|_| true)
    }

    /// Values that an answer does not tell apart have the same one.
    fn hash(&self, routes: &[&Route]) -> Expr {
        let holes = Sql::list((1..=routes.len()).map(|hole| sql!("${hole}", hole)));
        let text = sql!("hashint4(hash_record(ROW({holes})) # {salt})", holes, salt = self.number);
        Expr::call(Type::INT, text, routes.iter().map(|route| route.column.into()))
    }
}
