//! The views that are for sale on a table, and which of them *cover* a tuple.
//!
//! A view is a leaf of the circuit, made when a tuple first needs it.

use std::rc::Rc;

use rustc_hash::FxHashMap;

use super::columns::{Rows, parse};
use super::naming::{row_digest, value_class};
use super::narrowing::matching;
use super::values;
use crate::catalog::Member;
use crate::models::views::catalog::{PriceList, Selection, ViewPrice};
use crate::pg::{Hasher, Result, Sql, Value};
use crate::query::Column;
use crate::query::compare::equal;
use crate::solver::{Circuit, Gate};

/// Names a view in a buyer's history. It rests on the attributes' ids and the values alone.
pub type ViewKey = u128;

pub struct View {
    pub leaf: Gate,
    pub key: ViewKey,
    /// Its place in the price list.
    point: u32,
    /// Where its value numbers start, if it selects one value of each attribute.
    numbers: u32,
}

/// The views on one set of attributes.
pub struct Offer {
    pub list: Rc<PriceList>,
    columns: Vec<Rc<[Value]>>,
    /// For each attribute and value number, a hash that equal values share.
    classes: Vec<Vec<u128>>,
    uniform: Option<u32>,
    priced_values: FxHashMap<ViewKey, u32>,
    /// For each value number of the one attribute, the ranges and groups that it is in.
    containing: Vec<Vec<u32>>,
    places: FxHashMap<ViewKey, u32>,
    pub views: Vec<View>,
    numbers: Vec<u32>,
}

impl Offer {
    pub fn new(member: &Member, rows: &Rows, list: Rc<PriceList>) -> Result<Self> {
        let mut offer = Self {
            columns: list.positions.iter().map(|position| rows.column(*position).clone()).collect(),
            uniform: list
                .points
                .iter()
                .position(|point| point.selection == Selection::Each)
                .map(|place| place as u32),
            classes: Vec::new(),
            priced_values: FxHashMap::default(),
            containing: Vec::new(),
            places: FxHashMap::default(),
            views: Vec::new(),
            numbers: Vec::new(),
            list,
        };
        let singles: Vec<u32> = offer.points(Selection::Value).map(|(place, _)| place).collect();
        let mut keys: Vec<Option<Hasher>> = vec![Some(offer.hasher()); singles.len()];
        for (index, &position) in offer.list.positions.iter().enumerate() {
            let texts =
                offer.points(Selection::Value).map(|(_, point)| point.values[index].as_deref());
            let written = parse(&member.table, position, texts)?;
            let (ty, column) = (member.table.attributes[position].ty, &offer.columns[index]);
            let ranks = values::rank(
                &[(ty, column.iter().collect()), (ty, written.iter().collect())],
                false,
            );
            let mut by_rank: Vec<Option<u128>> = vec![None; column.len() + written.len() + 1];
            for (value, rank) in column.iter().zip(&ranks[0]) {
                let (least, own) = (
                    &mut by_rank[*rank as usize],
                    value_class(member, offer.list.attributes[index], value.cell()),
                );
                *least = Some(least.map_or(own, |least| least.min(own)));
            }
            for (key, rank) in keys.iter_mut().zip(&ranks[1]) {
                *key = key.zip(by_rank[*rank as usize]).map(|(key, class)| key.salted(class));
            }
            offer
                .classes
                .push(ranks[0].iter().filter_map(|rank| by_rank[*rank as usize]).collect());
        }
        offer.priced_values = keys
            .into_iter()
            .zip(singles)
            .filter_map(|(key, place)| Some((key?.finish(), place)))
            .collect();
        offer.containing = offer.sort_into_sets(member)?;
        Ok(offer)
    }

    fn points(&self, selection: Selection) -> impl Iterator<Item = (u32, &ViewPrice)> {
        (0..).zip(&self.list.points).filter(move |(_, point)| point.selection == selection)
    }

    fn hasher(&self) -> Hasher {
        self.list.attributes.iter().fold(Hasher::seeded(0), |hasher, id| hasher.salted(*id as u128))
    }

    fn sort_into_sets(&self, member: &Member) -> Result<Vec<Vec<u32>>> {
        let sets: Vec<(u32, &ViewPrice)> =
            self.points(Selection::Range).chain(self.points(Selection::Group)).collect();
        if sets.is_empty() {
            return Ok(Vec::new());
        }
        let (position, column) = (self.list.positions[0], &self.columns[0]);
        let written = parse(
            &member.table,
            position,
            sets.iter().flat_map(|(_, set)| &set.values).map(Option::as_deref),
        )?;
        let (ty, has_ranges) =
            (member.table.attributes[position].ty, sets[0].1.selection == Selection::Range);
        let ranks = values::rank(
            &[(ty, column.iter().collect()), (ty, written.iter().collect())],
            has_ranges,
        );
        let mut sorted: Vec<(u32, usize)> = ranks[0].iter().copied().zip(0..).collect();
        sorted.sort_unstable();
        let from = |rank: u32| sorted.partition_point(|(own, _)| *own < rank);
        let (mut containing, mut written_ranks) =
            (vec![Vec::new(); column.len()], ranks[1].iter().copied());
        for (place, set) in sets {
            let ranks: Vec<u32> = written_ranks.by_ref().take(set.values.len()).collect();
            let runs = match set.selection {
                // NULL is an open end. It sorts last, so the range stops short of it.
                Selection::Range => {
                    vec![(if set.values[0].is_some() { from(ranks[0]) } else { 0 }, from(ranks[1]))]
                }
                _ => ranks.iter().map(|rank| (from(*rank), from(rank + 1))).collect(),
            };
            for (_, number) in
                runs.into_iter().flat_map(|(start, end)| &sorted[start..end.max(start)])
            {
                containing[*number].push(place);
            }
        }
        Ok(containing)
    }

    /// The keys and price points of the views that hold the tuples with these values.
    fn holding(&self, numbers: &[u32]) -> impl Iterator<Item = (ViewKey, u32)> {
        let classes =
            self.classes.iter().zip(numbers).map(|(classes, number)| classes[*number as usize]);
        let key = classes.fold(self.hasher(), Hasher::salted).finish();
        let own = self.priced_values.get(&key).copied().or(self.uniform).map(|point| (key, point));
        let sets = self.containing.get(numbers[0] as usize).into_iter().flatten();
        own.into_iter().chain(sets.map(|point| {
            (self.hasher().salted(self.list.points[*point as usize].digest).finish(), *point)
        }))
    }

    /// The places among [`Self::views`] of those that have been made, and hold these values.
    pub fn made(&self, numbers: &[u32]) -> impl Iterator<Item = usize> {
        self.holding(numbers)
            .filter_map(|(key, _)| self.places.get(&key).map(|place| *place as usize))
    }

    /// Holds if a view with these values is bought.
    pub fn cover(&mut self, numbers: &[u32], circuit: &mut Circuit) -> Gate {
        let holding: Vec<(ViewKey, u32)> = self.holding(numbers).collect();
        let mut leaf = |(key, point)| {
            let place = *self.places.entry(key).or_insert_with(|| {
                self.views.push(View {
                    leaf: circuit.leaf(),
                    key,
                    point,
                    numbers: self.numbers.len() as u32,
                });
                self.numbers.extend(numbers);
                self.views.len() as u32 - 1
            });
            self.views[place as usize].leaf
        };
        let leaves: Vec<Gate> = holding.into_iter().map(&mut leaf).collect();
        circuit.any(leaves)
    }

    /// Holds if every value of the one attribute is covered.
    pub fn cover_all(&mut self, circuit: &mut Circuit) -> Gate {
        let numbers = 0..self.columns[0].len() as u32;
        let covers: Vec<Gate> = numbers.map(|number| self.cover(&[number], circuit)).collect();
        circuit.all(covers)
    }

    /// Whether the view is a range or a group.
    pub fn is_set(&self, view: &View) -> bool {
        matches!(self.point(view).selection, Selection::Range | Selection::Group)
    }

    /// Reads the rows of a range or a group, and gives their digest.
    pub fn read_set(&self, member: &Member, view: &View) -> Result<u64> {
        let (table, position, set) = (&member.table, self.list.positions[0], self.point(view));
        let written = parse(table, position, set.values.iter().map(Option::as_deref))?;
        let own = Column::new(table.attributes[position].ty);
        let (ty, given) = (own.ty.base(), Column::new(own.ty.base()));
        let stage = values::stage(ty, (0..).zip(&written));
        let listed = sql!("{stage} AS listed (place, {given})", stage = stage.name(), given);
        let (value, below) = (own.as_base_type(), ty.ordering(false));
        let end = |place: usize| {
            let end =
                sql!("(SELECT {given} FROM {listed} WHERE place = {place})", given, listed, place);
            set.values[place].as_ref().map(|_| match place {
                // An index serves this form, and not the next.
                0 if ty.is_builtin() => sql!("{value} >= {end}", value, end),
                0 => sql!("NOT {value} {below} {end}", value, below, end),
                _ => sql!("{value} {below} {end}", value, below, end),
            })
        };
        let condition = match set.selection {
            Selection::Range => {
                let is_present = sql!("{own} IS DISTINCT FROM NULL", own);
                Sql::all([is_present].into_iter().chain(end(0)).chain(end(1)))
            }
            _ => {
                let same = equal(own, given, stage.has_null(1));
                sql!("EXISTS (SELECT FROM {listed} WHERE {same})", listed, same)
            }
        };
        let mut digest = 0_u64;
        sql!(
            "SELECT * FROM {rows}",
            rows = matching(&table.rows(), table, position, own, condition)
        )
        .statement()
        .for_each(|row| digest = digest.wrapping_add(row_digest(member, row.cells(0..))));
        Ok(digest)
    }

    pub fn point(&self, view: &View) -> &ViewPrice {
        &self.list.points[view.point as usize]
    }

    /// The view's condition, as a seller would write it.
    pub fn describe(&self, member: &Member, view: &View) -> String {
        let name = |index: usize| &member.table.attributes[self.list.positions[index]].name;
        let shown =
            |text: Option<&str>| text.map_or("NULL".into(), |text| Sql::literal(text).to_string());
        let point = self.point(view);
        let conditions: Vec<String> = match point.selection {
            Selection::Each | Selection::Value => (0..self.columns.len())
                .map(|index| {
                    match self.columns[index][self.numbers[view.numbers as usize + index] as usize]
                        .cell()
                        .text()
                    {
                        None => format!("{} IS NULL", name(index)),
                        text => format!("{} = {}", name(index), shown(text.as_deref())),
                    }
                })
                .collect(),
            Selection::Range => (point.values.iter().zip([">=", "<"]))
                .filter(|(end, _)| end.is_some())
                .map(|(end, operator)| format!("{} {operator} {}", name(0), shown(end.as_deref())))
                .collect(),
            Selection::Group => {
                let values: Vec<String> =
                    point.values.iter().map(|value| shown(value.as_deref())).collect();
                vec![format!("{} IN ({})", name(0), values.join(", "))]
            }
        };
        if conditions.is_empty() {
            format!("{} IS NOT NULL", name(0))
        } else {
            conditions.join(" AND ")
        }
    }
}
