//! The pricing problem of a bundle: its circuit, and the view behind each leaf.

use super::determinacy::Determinacy;
use super::offer::{Offer, View};
use super::rules;
use super::table::{self, PricedTable, TableTerms};
use crate::catalog::{Amount, Dataset};
use crate::models::views::catalog::ViewPrice;
use crate::models::{refusal, solving};
use crate::pg::{Lack, Result, SqlState, Table, log};
use crate::query::{LoweredQuery, unique};
use crate::solver::{Circuit, Cost, Gate, Solution, Solver, Unsolved};

pub struct Program<'a> {
    pub tables: Vec<PricedTable<'a>>,
    pub circuit: Circuit,
    pub goal: Gate,
    pub has_lookalikes: bool,
    /// A condition on a continuum was left out, so the price is an upper bound.
    pub omits_condition: bool,
    pub solver: Solver,
    /// Views are known by their places here.
    views: Vec<ViewPlace>,
    /// For each gate.
    view_of_leaf: Vec<Option<u32>>,
}

/// A view's place among its offer's, that one's among its table's, and the table's.
#[derive(Clone, Copy)]
struct ViewPlace {
    table: u32,
    offer: u32,
    view: u32,
}

pub struct Bought {
    pub views: Vec<usize>,
    pub price: Amount,
}

/// What a seller has set for each table of a bundle, and the bundle's rules.
pub fn prepare<'a>(
    datasets: &'a [Dataset],
    bundle: &[LoweredQuery],
) -> Result<(Vec<TableTerms<'a>>, Vec<Vec<rules::Rule>>)> {
    let tables = unique(bundle.iter().flat_map(|lowered| lowered.plan.tables.clone()));
    let mut terms: Vec<TableTerms> =
        tables.into_iter().map(|table| TableTerms::load(datasets, table)).collect::<Result<_>>()?;
    terms.sort_by_key(|terms| terms.member.id);
    let is_continuous = |table: &Table, position: usize| {
        terms
            .iter()
            .any(|terms| terms.member.table.oid == table.oid && terms.is_continuous(position))
    };
    let unions = rules::unions(bundle, &is_continuous, &|construct| {
        refusal(&super::ViewPricing, &datasets[0], construct)
    })?;
    Ok((terms, unions))
}

impl<'a> Program<'a> {
    pub fn of(
        datasets: &'a [Dataset],
        bundle: &[LoweredQuery],
        with_digests: bool,
    ) -> Result<Self> {
        let (terms, unions) = prepare(datasets, bundle)?;
        let tables = table::open(terms, &unions, with_digests)?;
        let mut determinacy = Determinacy::new(tables);
        let gates: Vec<Gate> =
            unions.iter().map(|union| determinacy.determines(union)).collect::<Result<_>>()?;
        let goal = determinacy.circuit.all(gates);
        Ok(Self {
            omits_condition: unions.iter().flatten().any(|rule| rule.omits_condition),
            ..Self::new(determinacy, goal)
        })
    }

    pub fn new(
        Determinacy { tables, circuit, has_lookalikes }: Determinacy<'a>,
        goal: Gate,
    ) -> Self {
        let (mut views, mut view_of_leaf) = (Vec::new(), vec![None; circuit.len()]);
        for (table, PricedTable { offers, .. }) in (0..).zip(&tables) {
            for (offer, Offer { views: own, .. }) in (0..).zip(offers) {
                for (place, view) in (0..).zip(own) {
                    view_of_leaf[view.leaf.index()] = Some(views.len() as u32);
                    views.push(ViewPlace { table, offer, view: place });
                }
            }
        }
        Self {
            tables,
            circuit,
            goal,
            has_lookalikes,
            omits_condition: false,
            solver: solving::solver(),
            views,
            view_of_leaf,
        }
    }

    pub fn view_of(&self, leaf: Gate) -> Option<usize> {
        self.view_of_leaf[leaf.index()].map(|view| view as usize)
    }

    fn table_of(&self, view: usize) -> &PricedTable<'a> {
        &self.tables[self.views[view].table as usize]
    }

    pub fn offer_of(&self, view: usize) -> &Offer {
        &self.table_of(view).offers[self.views[view].offer as usize]
    }

    pub fn view(&self, view: usize) -> &View {
        &self.offer_of(view).views[self.views[view].view as usize]
    }

    pub fn point(&self, view: usize) -> &ViewPrice {
        self.offer_of(view).point(self.view(view))
    }

    pub fn dataset_of(&self, view: usize) -> usize {
        self.table_of(view).dataset
    }

    pub fn describe(&self, view: usize) -> String {
        self.offer_of(view).describe(self.table_of(view).member, self.view(view))
    }

    /// For each view.
    pub fn list_prices(&self) -> Vec<Amount> {
        (0..self.views.len()).map(|view| self.point(view).price).collect()
    }

    /// For each view, a digest of its rows.
    pub fn contents(&self) -> Vec<u64> {
        let mut contents = Vec::new();
        for (table, offer) in self
            .tables
            .iter()
            .flat_map(|table| table.offers.iter().map(move |offer| (table, offer)))
        {
            let mut own = vec![0_u64; offer.views.len()];
            table.rows.for_each(&offer.list.positions, |numbers, digest| {
                offer.made(numbers).for_each(|place| own[place] = own[place].wrapping_add(digest));
            });
            contents.extend(own);
        }
        contents
    }

    fn solve(&mut self, goal: Gate, cost: impl Fn(usize) -> Cost) -> Result<Solution> {
        let cost = |leaf: Gate| self.view_of_leaf[leaf.index()].map(|view| cost(view as usize));
        log::note("circuit", &self.circuit);
        settled(self.solver.cheapest(&self.circuit, goal, cost))
    }

    /// The cheapest views that make a gate hold, less those that cost nothing.
    pub fn cheapest(&mut self, goal: Gate, prices: &[Amount]) -> Result<Bought> {
        let solution = self.solve(goal, |view| Cost::of(prices[view].millionths()))?;
        let views = solution.leaves.iter().filter_map(|leaf| self.view_of(*leaf));
        Ok(Bought {
            views: views.filter(|view| prices[*view] > Amount::ZERO).collect(),
            price: Amount::from_millionths(solution.cost.price),
        })
    }

    /// The least that any cheapest set of views pays to other datasets than these.
    pub fn least_for_others(&mut self, prices: &[Amount], datasets: &[usize]) -> Result<Amount> {
        let is_own: Vec<bool> =
            (0..prices.len()).map(|view| datasets.contains(&self.dataset_of(view))).collect();
        let solution = self.solve(self.goal, |view| {
            let price = prices[view].millionths();
            Cost { price, tiebreak: if is_own[view] { 0 } else { price } }
        })?;
        Ok(Amount::from_millionths(solution.cost.tiebreak))
    }

    /// The views that the answer rests on, among those that are bought or cost nothing.
    pub fn needed(&self, bought: &[usize], prices: &[Amount]) -> Vec<usize> {
        let mut is_held: Vec<bool> = prices.iter().map(|price| *price == Amount::ZERO).collect();
        bought.iter().for_each(|view| is_held[*view] = true);
        let weight = |leaf| {
            if self.view_of(leaf).is_some_and(|view| is_held[view]) { 1.0 } else { f64::INFINITY }
        };
        let leaves = self.circuit.lightest(&[self.goal], weight);
        leaves
            .into_iter()
            .filter_map(|leaf| self.view_of(leaf))
            .chain(bought.iter().copied())
            .collect()
    }
}

pub fn settled(outcome: Result<Solution, Unsolved>) -> Result<Solution> {
    outcome.map_err(|unsolved| match unsolved {
        Unsolved::Infeasible => SqlState::WrongState
            .error("the views that are for sale do not determine the query")
            .for_lack_of(Lack::Prices)
            .detail("It needs a value of a priced column that has no price.")
            .hint("The seller can give every value one with pricing.set_view_price."),
        Unsolved::Late(lower, upper) => {
            solving::late(Amount::from_millionths(lower), Amount::from_millionths(upper))
        }
    })
}
