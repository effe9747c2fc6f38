//! A neighbor that changes the total of a count or a sum which the answer shows disagrees. That
//! needs no old state, so the query itself does not run.
//!
//!     SELECT city, sum(rent) FROM shop GROUP BY city
//!     neighbor 7 adds 5 to Oslo's sum, whatever it was

use super::simpler::Simpler;
use crate::models::support::catalog::neighbor::NeighborId;
use crate::models::support::delta::batch::Outcome;
use crate::models::support::delta::numbers::is_finite;
use crate::models::support::delta::rules::{Rules, aggregate};
use crate::models::support::delta::verdict::Verdict;
use crate::models::support::fingerprint::{Conflicts, Hashing, add_copies};
use crate::pg::analyze::tree::Shape;
use crate::pg::{Likeness, Sql};
use crate::query::*;

/// Drops such neighbors, and says whether the simpler answer is an aggregate that may have some.
/// `is_all` if the whole answer follows from its core.
pub fn screen(
    rules: &mut Rules,
    verdict: &mut Verdict,
    simpler: &Simpler,
    is_all: bool,
) -> Outcome<bool> {
    let Simpler { core, shown } = simpler;
    let Op::Aggregate(aggregate) = &core.op else { return Ok(false) };
    if aggregate.measures.iter().any(|(_, measure)| measure.is_other()) {
        return Ok(false);
    }
    let as_column = |(_, expr): &(Column, Expr)| match expr {
        Expr::Call(form, args) if form.shape == Shape::SameTotal => args[0].as_column(),
        _ => expr.as_column(),
    };
    let shown: Vec<Column> = shown.iter().filter_map(as_column).collect();
    let hashing = verdict.hashing;
    let found = changed_totals(rules, hashing, core, aggregate, &shown)?;
    let has_extremes =
        aggregate.measures.iter().any(|(_, own)| matches!(own, Measure::Extreme { .. }));
    let effects = (hashing.goal.blocks && is_all && !has_extremes).then(|| effects(rules, core));
    verdict.prove(rules, found, effects)?;
    Ok(true)
}

/// A hash of what each neighbor does to the aggregate's moments.
fn effects(rules: &Rules, aggregate: &Plan) -> Conflicts {
    let mut effects = Conflicts::default();
    if let Some(changes) = rules.moments.get(aggregate) {
        changes.delta.rows.rows().statement().for_each(|row| {
            let hash = rules.hasher.hash(row.cells(1..), Likeness::Identical);
            add_copies(effects.entry(NeighborId::in_row(row, 0)).or_default(), 1, hash);
        });
    }
    effects
}

/// The totals are over the groups that share the keys which the answer shows.
fn changed_totals(
    rules: &mut Rules,
    hashing: Hashing,
    plan: &Plan,
    aggregate: &Aggregate,
    shown: &[Column],
) -> Outcome<Conflicts> {
    let measures: Vec<&Measure> =
        aggregate.measures.iter().filter(|(c, _)| shown.contains(c)).map(|(_, m)| m).collect();
    let is_linear = |measure: &Measure| match measure {
        Measure::CountRows | Measure::Count { .. } => true,
        // A NaN or an infinity among the other rows would absorb the change.
        Measure::Sum { of, .. } => is_finite(&rules.base, &aggregate.input, *of),
        _ => false,
    };
    let linear: Vec<&Measure> =
        measures.iter().copied().filter(|measure| is_linear(measure)).collect();
    if linear.is_empty() {
        return Ok(Conflicts::default());
    }
    rules.base.may_need_none = true;
    let changes = aggregate::moment_changes(rules, plan, aggregate);
    rules.base.may_need_none = false;
    let changes = changes?;
    let (moments, copies) = (&changes.moments, rules.tags.copies);
    let total = |measure: &&Measure| match **measure {
        Measure::Sum { of, .. } => sql!("sum({sum})", sum = moments.sum_of(of)),
        Measure::Count { of, .. } => moments.count_of(of, copies, &|own| sql!("sum({own})", own)),
        _ => sql!("sum({copies})", copies),
    };
    let totals: Vec<Sql> = linear.iter().map(total).collect();
    let is_shown = |key: &Column| shown.contains(key) || measures.contains(&&Measure::Pick(*key));
    let keys: Vec<Column> = aggregate.keys.iter().copied().filter(is_shown).collect();
    // One group could show under several forms of any other key.
    let hashed = (keys.iter().filter(|key| key.ty.has_unique_form()).map(|key| key.sql()))
        .chain(totals.iter().map(|total| sql!("coalesce({total}, 0)", total)))
        .filter(|_| hashing.goal.blocks);
    let query = sql!(
        "SELECT {list} FROM {changes} GROUP BY {keys} HAVING {differs}",
        list = Sql::list([rules.tags.neighbor.sql()].into_iter().chain(hashed)),
        changes = changes.delta.rows.item(),
        keys = Sql::list([rules.tags.neighbor].iter().chain(&keys)),
        differs = Sql::any(totals.iter().map(|total| sql!("{total} <> 0", total))),
    );
    let mut changed = Conflicts::default();
    query.statement().for_each(|row| {
        add_copies(
            changed.entry(NeighborId::in_row(row, 0)).or_default(),
            1,
            hashing.hasher.hash(row.cells(1..), Likeness::ByValue),
        );
    });
    Ok(changed)
}
