//! `array_agg`, `string_agg` and `json_agg` that the answer only shows: compare a hash of each
//! group's sequence, and not the sequence. That of a version is put together from its pieces'.

use crate::models::support::delta::batch::Outcome;
use crate::models::support::delta::rules::Rules;
use crate::models::support::delta::rules::order_statistics::{Call, Calls};
use crate::models::support::delta::sorted::Fold;
use crate::models::support::delta::verdict::{Verdict, compares_bags};
use crate::models::support::fingerprint::Conflicts;
use crate::pg::{Likeness, Type};
use crate::query::*;

/// Decides on all neighbors, and says so, if the answer is such an aggregate.
pub fn decide(rules: &mut Rules, verdict: &mut Verdict, lowered: &LoweredQuery) -> Outcome<bool> {
    let Some(by_value) = Hashed::of(lowered, Likeness::ByValue).filter(|_| verdict.takes_proofs())
    else {
        return Ok(false);
    };
    let found = by_value.changed(rules, verdict)?;
    verdict.settle(rules, found)?;
    if verdict.hashing.goal.lookalikes
        && by_value.has_numbers
        && let Some(as_written) = Hashed::of(lowered, Likeness::Identical)
    {
        let found = as_written.changed(rules, verdict)?;
        verdict.note_lookalikes(found.into_keys());
    }
    Ok(true)
}

/// The answer with a hash in place of each collection.
struct Hashed {
    aggregate: Aggregate,
    calls: Calls,
    select: Select,
    /// Some element may be equal to another that looks different.
    has_numbers: bool,
}

impl Hashed {
    fn of(lowered: &LoweredQuery, likeness: Likeness) -> Option<Self> {
        let select = lowered.plan.as_select().filter(|_| compares_bags(lowered))?;
        let [input] = &select.inputs[..] else { return None };
        let Op::Aggregate(aggregate) = &input.op else { return None };
        let (mut calls, mut hashes, mut elements) = (Vec::new(), Vec::new(), Vec::new());
        for (result, measure) in &aggregate.measures {
            calls.push(match measure {
                Measure::Other(call) if let Some(fold) = fold_of(call, likeness, &mut elements) => {
                    let hash = Column::new(Type::BIGINT);
                    hashes.push((*result, hash));
                    (hash, Call::Fold(fold), call.order.clone())
                }
                _ => Call::of(measure).map(|(call, order)| (*result, call, order))?,
            });
        }
        let hashed = |(column, expr): &(Column, Expr)| match hashes
            .iter()
            .find(|(result, _)| *expr == Expr::from(*result))
        {
            Some((_, hash)) => (hash.twin(), Expr::from(*hash)),
            None => (*column, expr.clone()),
        };
        let select =
            Select { outputs: select.outputs.iter().map(hashed).collect(), ..select.clone() };
        let collections = Vec::from_iter(defined(&hashes));
        let is_only_shown =
            select.exprs().all(|expr| !expr.reads_any(&collections) && !expr.reads_tables());
        let has_numbers = calls.iter().any(|(_, call, _)| matches!(call, Call::Fold(Fold::Sequence { of, .. }) if !of.ty.has_unique_form()));
        let aggregate =
            Aggregate { input: aggregate.input.clone().extend(elements), ..aggregate.clone() };
        (is_only_shown && !hashes.is_empty()).then_some(Self {
            aggregate,
            calls: Calls(calls),
            select,
            has_numbers,
        })
    }

    fn changed(&self, rules: &mut Rules, verdict: &mut Verdict) -> Outcome<Conflicts> {
        let outputs = [passed(rules.tags.before(&[])), self.select.outputs.clone()].concat();
        let (outputs, filters) = (Tables.outputs(&outputs), Tables.exprs(&self.select.filters));
        let changes = self.calls.changes(rules, &self.aggregate)?;
        let changes = Vec::from_iter(
            changes.iter().map(|change| change.select(outputs.clone(), filters.clone())),
        );
        verdict.changed_bags(rules.tags, &changes, &Vec::from_iter(defined(&self.select.outputs)))
    }
}

/// Two groups get the same result from the call just when they get the same from the fold.
/// It adds the columns that the fold needs to `elements`.
fn fold_of(
    call: &OtherCall,
    likeness: Likeness,
    elements: &mut Vec<(Column, Expr)>,
) -> Option<Fold> {
    let sequence = |of: Column| Fold::Sequence { of, filter: call.filter, likeness };
    let mut printed = |text, of: Column| {
        let column = Column::new(Type::BYTEWISE_TEXT);
        let text = sql!(r#"coalesce({text}::text, 'null') COLLATE "C""#, text);
        elements.push((column, Expr::call(column.ty, text, [of.into()])));
        column
    };
    Some(match (call.builtin_name().filter(|_| !call.distinct)?, &call.args[..]) {
        // Arrays make an array of more dimensions, or an error.
        ("array_agg", [of]) if of.ty.element().is_none() => sequence(*of),
        ("json_agg", [of]) => sequence(printed(sql!("to_json($1)"), *of)),
        ("jsonb_agg", [of]) => sequence(printed(sql!("to_jsonb($1)"), *of)),
        ("string_agg", [of, separator]) => Fold::Text { of: *of, separator: *separator },
        _ => return None,
    })
}
