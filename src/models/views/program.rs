//! The pricing problem of a bundle: its circuit, and the view behind each leaf.

use super::determinacy::Determinacy;
use super::offer::{Offer, View};
use super::rules;
use super::table::{self, PricedTable, Reading, TableTerms};
use crate::catalog::{Amount, Dataset};
use crate::models::views::catalog::ViewPrice;
use crate::models::{refusal, solving};
use crate::pg::{Lack, Result, SqlState, Table, attempt, log};
use crate::query::{LoweredQuery, unique};
use crate::solver::{Circuit, Cost, Gate, Solution, Solver, Unsolved};

/// Each takes a statement, which may be a scan. Past this many, one reading of the table is better.
const MOST_SETS_READ: usize = 16;

pub struct Program<'a> {
    pub tables: Vec<PricedTable<'a>>,
    pub circuit: Circuit,
    pub goal: Gate,
    /// If some column lacks values: the goal together with all the views that were looked up.
    sure_goal: Option<Gate>,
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
pub type Prepared<'a> = (Vec<TableTerms<'a>>, Vec<Vec<rules::Rule>>);

pub fn prepare<'a>(datasets: &'a [Dataset], bundle: &[LoweredQuery]) -> Result<Prepared<'a>> {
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
    /// Reads as few rows as will do. `appraise` gives what the caller wants to know of a program,
    /// and the lists of prices at which it will solve it.
    pub fn of<T>(
        (terms, unions): &Prepared<'a>,
        reading: Reading,
        with_digests: bool,
        appraise: impl Fn(&Self) -> Result<(T, Vec<Vec<Amount>>)>,
    ) -> Result<(Self, T)> {
        let open = |reading| table::open(terms, unions, reading, with_digests);
        // A constant can fail in the condition of a narrowed table.
        let tables = match attempt(|| open(reading)) {
            Err(error) if error.state == SqlState::LimitExceeded => return Err(error),
            Err(_) => open(Reading::Whole)?,
            Ok(opened) => opened?,
        };
        let mut program = Self::build(tables, unions)?;
        if !with_digests || program.unread_sets().count() <= MOST_SETS_READ {
            let (found, price_lists) = appraise(&program)?;
            if program.confine(&price_lists)? {
                return Ok((program, found));
            }
        }
        drop(program);
        let program = Self::build(open(Reading::Whole)?, unions)?;
        appraise(&program).map(|(found, _)| (program, found))
    }

    fn build(tables: Vec<PricedTable<'a>>, unions: &[Vec<rules::Rule>]) -> Result<Self> {
        let mut determinacy = Determinacy::new(tables);
        determinacy.check_work(unions)?;
        let gates: Vec<Gate> =
            unions.iter().map(|union| determinacy.determines(union)).collect::<Result<_>>()?;
        let goal = determinacy.circuit.all(gates);
        let Determinacy { tables, circuit, .. } = &mut determinacy;
        let mut covers = Vec::new();
        for PricedTable { narrowing, offers, .. } in tables {
            let partial = narrowing.as_ref().filter(|narrowing| narrowing.is_partial);
            covers.extend(partial.map(|narrowing| offers[narrowing.list].cover_all(circuit)));
        }
        Ok(Self {
            sure_goal: (!covers.is_empty()).then(|| circuit.all(covers.into_iter().chain([goal]))),
            omits_condition: unions.iter().flatten().any(|rule| rule.omits_condition),
            ..Self::new(determinacy, goal)
        })
    }

    /// Keeps to the views that were looked up, if no others could be cheaper. Says whether it could.
    pub fn confine(&mut self, price_lists: &[Vec<Amount>]) -> Result<bool> {
        let Some(sure_goal) = self.sure_goal else { return Ok(true) };
        let known: Vec<Option<u32>> = (self.view_of_leaf.iter())
            .map(|view| view.filter(|view| self.is_known(*view as usize)))
            .collect();
        // Its method is not that of the price.
        let mut solver = solving::solver();
        for prices in price_lists {
            let mut least = |goal, views: &[Option<u32>]| {
                let cost = |view: u32| Cost::of(prices[view as usize].millionths());
                match solver.cheapest(&self.circuit, goal, |leaf| views[leaf.index()].map(cost)) {
                    Err(Unsolved::Infeasible) => Ok(None),
                    outcome => settled(outcome).map(|solution| Some(solution.cost.price)),
                }
            };
            let upper = least(sure_goal, &known)?;
            if upper.is_none() || upper != least(self.goal, &self.view_of_leaf)? {
                return Ok(false);
            }
        }
        (self.goal, self.view_of_leaf) = (sure_goal, known);
        Ok(true)
    }

    /// Whether [`Self::contents`] has all rows of the view.
    pub fn is_known(&self, view: usize) -> bool {
        let narrowing = self.table_of(view).narrowing.as_ref();
        narrowing.is_none_or(|narrowing| narrowing.list == self.views[view].offer as usize)
    }

    /// The ranges and groups that were looked up, and may have more rows than were read.
    fn unread_sets(&self) -> impl Iterator<Item = usize> {
        (0..self.views.len()).filter(|view| {
            self.table_of(*view).narrowing.is_some()
                && self.is_known(*view)
                && self.offer_of(*view).is_set(self.view(*view))
        })
    }

    pub fn new(
        Determinacy { tables, circuit, has_lookalikes, .. }: Determinacy<'a>,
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
            sure_goal: None,
            has_lookalikes,
            omits_condition: false,
            solver: solving::solver(),
            views,
            view_of_leaf,
        }
    }

    pub fn view_count(&self) -> usize {
        self.views.len()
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
    pub fn contents(&self) -> Result<Vec<u64>> {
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
        for view in self.unread_sets() {
            contents[view] =
                self.offer_of(view).read_set(self.table_of(view).member, self.view(view))?;
        }
        Ok(contents)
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
