//! Percentiles and the mode, with the counts, sums and extremes beside them: look each up in the
//! [sorted](super::super::sorted) group.
//!
//!     SELECT percentile_disc(0.5) WITHIN GROUP (ORDER BY rent) FROM shop    of 5, 10, 20, 30, 40
//!     neighbor 7 raises 10 to 35     the third of [5] [20, 30] 35 [40] is 30
//!     so its delta is                -1 (20), +1 (30)
//!     neighbor 8 raises 30 to 35     the third of [5, 10, 20] 35 [40] is 20, as before

use std::cmp::Reverse;
use std::collections::BTreeMap;
use std::ops::Range;

use super::Rules;
use crate::models::support::delta::batch::Outcome;
use crate::models::support::delta::rows::Change;
use crate::models::support::delta::shapes::is_constant;
use crate::models::support::delta::sorted::{
    Fold, Folder, Numbered, Reading, Rows, Sorted, State, Version, View,
};
use crate::pg::{Cell, Sql, Type, Value, check_interrupts};
use crate::query::*;

/// Measures, each with its result and the order that it needs.
pub struct Calls(pub Vec<(Column, Call, Vec<SortKey>)>);

pub enum Call {
    Fold(Fold),
    Percentiles { of: Column, fractions: Vec<f64>, is_continuous: bool, is_array: bool },
    Mode(Column),
}

impl Call {
    pub fn of(measure: &Measure) -> Option<(Self, Vec<SortKey>)> {
        let Measure::Other(call) = measure else {
            return Some((Self::Fold(Fold::of(measure)?), Vec::new()));
        };
        let [SortKey { column: of, .. }] = call.order[..] else { return None };
        let own = match (call.builtin_name()?, call.direct_args.as_deref()?) {
            ("mode", []) => Self::Mode(of),
            (name @ ("percentile_cont" | "percentile_disc"), [fractions]) => Self::Percentiles {
                of,
                fractions: fractions_in(fractions).filter(|_| of.ty.element().is_none())?,
                is_continuous: name == "percentile_cont",
                is_array: fractions.ty().element().is_some(),
            },
            _ => return None,
        };
        Some((own, call.order.clone()))
    }

    fn columns(&self) -> Vec<Column> {
        match self {
            Self::Fold(fold) => fold.columns(),
            Self::Percentiles { of, .. } | Self::Mode(of) => vec![*of],
        }
    }

    /// The columns that are looked up, and what makes the result of them. The arithmetic is
    /// PostgreSQL's, so that it rounds as the aggregate does.
    fn parts(&self, result: Column) -> (Vec<Column>, Expr) {
        let Self::Percentiles { of, fractions, is_continuous, is_array } = self else {
            let part = result.twin();
            return (
                vec![part],
                match self {
                    Self::Fold(Fold::Extreme { .. }) if result.ty.is_float() => {
                        let text = sql!("$1 + {zero}", zero = result.ty.cast(&sql!("0")));
                        Expr::call(result.ty, text, [part.into()])
                    }
                    _ => part.into(),
                },
            );
        };
        let mut parts = Vec::new();
        let mut percentile = || {
            let types = [of.ty.base(), of.ty.base(), Type::DOUBLE];
            let own = Vec::from_iter(
                types[..if *is_continuous { 3 } else { 1 }].iter().copied().map(Column::new),
            );
            parts.extend(&own);
            let text = match is_continuous {
                true => sql!("CASE WHEN $3 = 0 THEN $1 ELSE $1 + ($2 - $1) * $3 END"),
                false => sql!("$1"),
            };
            Expr::call(of.ty.base(), text, own.into_iter().map(Expr::from))
        };
        let values: Vec<Expr> = fractions.iter().map(|_| percentile()).collect();
        let holes = Sql::list((1..=values.len()).map(|hole| sql!("${hole}", hole)));
        let text = match is_array {
            true => sql!("CASE WHEN $1 IS DISTINCT FROM NULL THEN ARRAY[{holes}] END", holes),
            false => holes,
        };
        (parts, Expr::call(result.ty, result.ty.cast(&text), values))
    }
}

/// None unless it is a valid constant: one fraction, or a plain list of them.
fn fractions_in(expr: &Expr) -> Option<Vec<f64>> {
    let value = is_constant(expr).then(|| Tables.expr(expr))?;
    let list = if expr.ty().element().is_some() { value } else { sql!("ARRAY[{value}]", value) };
    let query = sql!(
        "SELECT list FROM (SELECT {list}::float8[]) AS given (list)
         WHERE array_ndims(list) = 1 AND array_lower(list, 1) = 1 AND 0 <= ALL (list) AND 1 >= ALL (list)",
        list
    );
    query.statement().first(|row| row.doubles(0))
}

impl Calls {
    /// None unless all of the aggregate's measures are look-ups.
    pub fn of(aggregate: &Aggregate) -> Option<Self> {
        let call = |(result, measure): &(Column, Measure)| {
            Call::of(measure).map(|(call, order)| (*result, call, order))
        };
        aggregate.measures.iter().map(call).collect::<Option<_>>().map(Self)
    }

    /// They take the place of the aggregate's own measures.
    pub fn changes(&self, rules: &mut Rules, aggregate: &Aggregate) -> Outcome<Vec<Change>> {
        let Aggregate { input, keys, .. } = aggregate;
        let delta = rules.delta(input)?;
        if delta.is_empty() {
            return Ok(Vec::new());
        }
        // A call without an order goes with the first.
        let orders =
            unique(self.0.iter().map(|(.., order)| order).filter(|order| !order.is_empty()));
        let sort_of =
            |order: &Vec<SortKey>| orders.iter().position(|own| *own == order).unwrap_or(0);
        let mut sorts = Vec::new();
        for sort in 0..orders.len().max(1) {
            let calls =
                self.0.iter().filter(|(.., order)| sort_of(order) == sort).map(|(_, call, _)| call);
            let reading = Reading {
                order: orders.get(sort).map_or(&[], |order| order),
                needs_peers: calls.clone().any(|call| matches!(call, Call::Mode(_))),
                values: unique(calls.flat_map(Call::columns)),
                ..Reading::new(input, keys)
            };
            sorts.push(reading.sort(rules, &delta)?);
        }
        let (mut parts, mut outputs) = (Vec::new(), passed([&input.free[..], keys].concat()));
        let mut lookups = Vec::new();
        for (result, call, order) in &self.0 {
            let (own, value) = call.parts(*result);
            let (fold, ty) = match call {
                Call::Fold(fold) => (*fold, result.ty),
                Call::Percentiles { of, .. } | Call::Mode(of) => (Fold::Count(*of), Type::BIGINT),
            };
            let sorted = &sorts[sort_of(order)];
            lookups.push(Lookup {
                call,
                sorted,
                versions: sorted.versions(&delta.neighbors).collect(),
                folder: Folder::new(fold, ty, sorted, rules.hasher),
                nulls: own.iter().map(|part| Value::null(part.ty)).collect(),
                commonest: Vec::new(),
            });
            parts.extend(own);
            outputs.push((*result, value));
        }

        let (mut rows, mut old) = (Numbered::new(rules.tags, &parts), (0, None));
        for (place, version) in sorts[0].versions(&delta.neighbors).enumerate() {
            check_interrupts();
            let mut row = |side: usize| {
                let exists = keys.is_empty() || version.views(&sorts[0])[side].len() > 0;
                let values = lookups.iter_mut().flat_map(|lookup| lookup.values(place, side));
                Some(Vec::from_iter(values)).filter(|_| exists)
            };
            if old.0 != version.group {
                old = (version.group, row(0));
            }
            let new = row(1);
            let are_same = |(old, new): (&Vec<Value>, &Vec<Value>)| {
                old.iter().zip(new).all(|(a, b)| a.is_identical(b))
            };
            if !old.1.as_ref().zip(new.as_ref()).is_some_and(are_same) {
                for (copies, values) in [(-1, &old.1), (1, &new)] {
                    values.iter().for_each(|values| {
                        rows.push(version.neighbor, copies, version.group, values)
                    });
                }
            }
        }
        Ok(vec![Change::new(rows.with_groups(rules, &sorts[0], &outputs))])
    }
}

/// One call, on the groups in its order.
struct Lookup<'a> {
    call: &'a Call,
    sorted: &'a Sorted,
    /// Every order has the same ones.
    versions: Vec<&'a Version>,
    /// The call's own fold, or else one that counts its values.
    folder: Folder<'a>,
    /// Its parts for no values.
    nulls: Vec<Value>,
    /// For a mode, the values of the group on the base as [`Self::candidate`]s, the best first.
    commonest: Vec<(Reverse<usize>, usize, usize)>,
}

impl Lookup<'_> {
    /// Its parts on one side of a version. The old side of a group comes before any new one.
    fn values(&mut self, version: usize, side: usize) -> Vec<Value> {
        let version = self.versions[version];
        let view = &version.views(self.sorted)[side];
        let state = self.folder.on(view).over(0..view.len());
        match (self.call, &state) {
            (Call::Fold(_), _) => vec![self.folder.value(&state)],
            (Call::Percentiles { of, fractions, is_continuous, .. }, State::Count(count)) => {
                let value =
                    |position: usize| self.sorted.values(*of)[view.number_at(position)].clone();
                let count = *count as usize;
                let nulls_before = if value(0).cell().is_null() { view.len() - count } else { 0 };
                let nth = |place: f64| value(nulls_before + place as usize);
                let percentile = |fraction: &f64| match is_continuous {
                    true => {
                        let place = fraction * (count - 1) as f64;
                        vec![
                            nth(place.floor()),
                            nth(place.ceil()),
                            Cell::double(place.fract()).to_value(),
                        ]
                    }
                    false => vec![nth((fraction * count as f64).ceil().max(1.0) - 1.0)],
                };
                fractions.iter().flat_map(percentile).collect()
            }
            (Call::Mode(of), _) => match self.mode(version, view, side, *of) {
                Some(number) => vec![self.sorted.values(*of)[number].clone()],
                None => self.nulls.clone(),
            },
            _ => self.nulls.clone(),
        }
    }

    /// Of the peers at some positions: their count, what numbers them all, and the first one's
    /// number. The least is the mode, since a tie goes to the value that sorts first.
    fn candidate(
        &self,
        view: &View,
        positions: Range<usize>,
        of: Column,
    ) -> Option<(Reverse<usize>, usize, usize)> {
        let number = view.number_at(positions.clone().next()?);
        let is_present = !self.sorted.values(of)[number].cell().is_null();
        is_present.then(|| (Reverse(positions.len()), self.sorted.peers(number).start, number))
    }

    /// The number of a row that has it.
    fn mode(&mut self, version: &Version, view: &View, side: usize, of: Column) -> Option<usize> {
        let sorted = self.sorted;
        if side == 0 {
            let peers_from =
                |position: usize| (position < view.len()).then(|| view.peers_at(position));
            let all = std::iter::successors(peers_from(0), |last| peers_from(last.end));
            self.commonest = all.filter_map(|peers| self.candidate(view, peers, of)).collect();
            self.commonest.sort_unstable();
            return self.commonest.first().map(|(.., number)| *number);
        }
        let added = version.pieces.iter().filter_map(|piece| match piece.rows {
            Rows::Added(number) => Some(number),
            Rows::Base(_) => None,
        });
        let numbers = added.chain(version.removed.iter().map(|index| sorted.number(*index)));
        let changed: BTreeMap<usize, usize> = numbers
            .map(|number| sorted.peers(number))
            .map(|peers| (peers.start, peers.end))
            .collect();
        let counted = changed.iter().filter_map(|(start, end)| {
            self.candidate(view, view.count_before(*start)..view.count_before(*end), of)
        });
        let unchanged = self.commonest.iter().find(|(_, peers, _)| !changed.contains_key(peers));
        counted.chain(unchanged.copied()).min().map(|(.., number)| number)
    }
}
