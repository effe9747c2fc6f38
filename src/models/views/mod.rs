//! View pricing, after Koutris et al., *Toward Practical Query Pricing with QueryMarket*.
//!
//! A seller's *price points* are selections on a table's attributes. A set of
//! these views *determines* a query if every database with the same views has
//! the same answer, and the *arbitrage-price* is that of the cheapest such set.
//!
//! A query becomes [`rules`], and each [`table`] that they read is read once. [`determinacy`] turns
//! both into a circuit whose leaves are views, and the [`program`] has the solver find the
//! cheapest.

mod binding;
pub mod catalog;
mod ceiling;
mod columns;
mod continuum;
mod determinacy;
mod eliminate;
mod fair_share;
mod history;
mod naming;
mod offer;
mod program;
mod range_sums;
mod relation;
mod rules;
pub mod seller;
mod table;
mod undercut;
mod values;

use self::history::{Increase, ViewHistory};
use self::program::{Bought, Program};
pub use self::undercut::undercuts;
use super::{
    Basis, Charge, Customer, Detail, Item, Listing, Model, Pricer, decode_history, encode_history,
};
use crate::catalog::{Amount, Dataset, Member};
use crate::models::renaming::Naming;
use crate::models::report::Section;
use crate::pg::{Lack, Result};
use crate::query::LoweredQuery;

/// The kind of history that keeps the views that a buyer has paid for.
const VIEWS: &str = "views";
/// The kind that keeps their queries, and charges what the next one adds to that bundle's price.
const BUNDLE: &str = "bundle";

pub struct ViewPricing;

impl ViewPricing {
    pub const HISTORY_KINDS: [&str; 3] = [VIEWS, BUNDLE, crate::catalog::history::NONE];
}

impl Model for ViewPricing {
    fn name(&self) -> &'static str {
        "views"
    }

    fn title(&self) -> &'static str {
        "view pricing"
    }

    fn open<'a>(&self, datasets: &'a [Dataset], _: Customer) -> Result<Box<dyn Pricer + 'a>> {
        Ok(Box::new(ViewPricer(datasets)))
    }

    /// A ceiling does not show whether all that a query needs is for sale.
    fn sells_at_ceiling(&self) -> bool {
        false
    }

    fn refresh(&self, dataset: &Dataset) -> Result<()> {
        seller::refresh(dataset);
        Ok(())
    }

    fn namings(&self, _dataset: &Dataset, member: &Member) -> Vec<Box<dyn Naming>> {
        naming::namings(member)
    }

    fn is_renamed_by_empty_columns(&self) -> bool {
        true
    }

    fn missing_terms(&self, member: &Member) -> Option<&'static str> {
        catalog::priced_positions(member)
            .is_empty()
            .then_some("pricing.set_view_price gives it prices")
    }

    fn advise(&self, _dataset: &Dataset, sections: &mut [Section]) -> Result<()> {
        for section in sections {
            // Views on every value of one column determine the table.
            let priced = catalog::priced_positions(section.member);
            let Some(&position) = priced.first().or(section.key.first()) else { continue };
            section.mend_with(
                Lack::Prices,
                sql!(
                    "SELECT pricing.set_view_price({relation}, {attributes}, 1)",
                    relation = section.relation(),
                    attributes = section.attributes(&[position])
                ),
            );
        }
        Ok(())
    }
}

struct ViewPricer<'a>(&'a [Dataset]);

impl Pricer for ViewPricer<'_> {
    fn list_prices(
        &self,
        bundle: &[LoweredQuery],
        basis: Basis,
        detail: Detail,
    ) -> Result<Vec<Listing>> {
        let mut items: Vec<Vec<Item>> = self.0.iter().map(|_| Vec::new()).collect();
        if basis != Basis::Exact {
            for ceiling::Ceiling { dataset, member, amount } in ceiling::ceilings(self.0, bundle)? {
                let description = "at most, for the views that could be needed".into();
                items[dataset].push(Item {
                    relation: Some(member.table.oid),
                    description,
                    amount,
                    method: "ceiling",
                });
            }
            return Ok(items.into_iter().map(Listing::of).collect());
        }
        let mut program = Program::of(self.0, bundle, false)?;
        let prices = program.list_prices();
        let bought = program.cheapest(program.goal, &prices)?;
        itemize(&program, &bought, detail, &mut items);
        if program.omits_condition {
            let description =
                "an upper bound: a condition on a continuous column is more than a comparison"
                    .into();
            items[0].push(Item {
                relation: None,
                description,
                amount: Amount::ZERO,
                method: program.solver.method.name(),
            });
        }
        let mut listings: Vec<Listing> = items.into_iter().map(Listing::of).collect();
        if detail == Detail::Shares || self.has_min_price() {
            let shares = program.fair_shares(self.0, &prices, &bought, bought.price)?;
            listings.iter_mut().zip(shares).for_each(|(listing, share)| listing.share = share);
        }
        Ok(listings)
    }

    fn charges(
        &self,
        bundle: &[LoweredQuery],
        basis: Basis,
        histories: &[Option<&[u8]>],
    ) -> Result<Vec<Charge>> {
        if basis != Basis::Exact {
            return Ok(Charge::without_history(
                self.list_prices(bundle, basis, Detail::Shares)?,
                histories,
            ));
        }
        let mut histories: Vec<ViewHistory> =
            histories.iter().map(|history| decode_history(*history)).collect::<Result<_>>()?;
        let keeps = |kind: &str| {
            self.0.iter().map(|dataset| dataset.history == kind).collect::<Vec<bool>>()
        };
        let (keeps_views, is_bundled) = (keeps(VIEWS), keeps(BUNDLE));
        let has_history = keeps_views.contains(&true) || is_bundled.contains(&true);
        let mut program = Program::of(self.0, bundle, has_history)?;
        let (list_prices, contents) =
            (program.list_prices(), if has_history { program.contents() } else { Vec::new() });

        let mut prices = buyers_prices(&program, &histories, &contents);
        let mut increase = None;
        if is_bundled.contains(&true) {
            let past: Vec<_> = histories.iter().map(|history| history.bundle.as_ref()).collect();
            let Increase { price, prices: lowered, other_views, bundles } =
                program.increase(&past, &is_bundled, &prices, &contents)?;
            histories.iter_mut().zip(bundles).for_each(|(history, bundle)| history.bundle = bundle);
            (prices, increase) = (lowered, Some((price, other_views)));
        }
        let bought = program.cheapest(program.goal, &prices)?;
        let (amount, owned) = match increase {
            Some((price, other_views)) => (price.min(bought.price), other_views),
            None => (
                bought.price,
                if has_history { program.needed(&bought.views, &prices) } else { Vec::new() },
            ),
        };
        for view in owned.into_iter().filter(|view| keeps_views[program.dataset_of(*view)]) {
            histories[program.dataset_of(view)]
                .views
                .insert(program.view(view).key, contents[view]);
        }

        let amounts = program.fair_shares(self.0, &prices, &bought, amount)?;
        let listed = match self.has_min_price() {
            true => self.list_shares(
                &mut program,
                &list_prices,
                (prices == list_prices).then_some(bought),
            )?,
            false => amounts.clone(),
        };
        let charge = |((amount, list_price), history)| Charge {
            list_price,
            amount,
            history: encode_history(&history),
            must_normalize_numbers: program.has_lookalikes,
            ..Charge::default()
        };
        Ok(amounts.into_iter().zip(listed).zip(histories).map(charge).collect())
    }
}

impl ViewPricer<'_> {
    /// Without one, nobody needs each dataset's share of the list price.
    fn has_min_price(&self) -> bool {
        self.0.iter().any(|dataset| dataset.min_price.is_some_and(|price| price > Amount::ZERO))
    }

    /// Each dataset's share of the list price. `cheapest` has the views for it, if they are known.
    fn list_shares(
        &self,
        program: &mut Program,
        list_prices: &[Amount],
        cheapest: Option<Bought>,
    ) -> Result<Vec<Amount>> {
        let bought = cheapest.map_or_else(|| program.cheapest(program.goal, list_prices), Ok)?;
        program.fair_shares(self.0, list_prices, &bought, bought.price)
    }
}

/// Section 5.2: a view that the buyer owns is free until its rows change, and then costs its update
/// price. `contents` has a digest of each view's rows.
fn buyers_prices(program: &Program, histories: &[ViewHistory], contents: &[u64]) -> Vec<Amount> {
    let price = |(view, list_price): (usize, Amount)| {
        let history = &histories[program.dataset_of(view)];
        match history.views.get(&program.view(view).key) {
            Some(owned) if *owned == contents[view] => Amount::ZERO,
            Some(_) => program.point(view).update_price,
            None => list_price,
        }
    };
    program.list_prices().into_iter().enumerate().map(price).collect()
}

/// Which views are needed depends on the data, so a buyer is told only how many.
fn itemize(program: &Program, bought: &Bought, detail: Detail, items: &mut [Vec<Item>]) {
    let method = program.solver.method.name();
    for table in &program.tables {
        let item = |description, amount| Item {
            relation: Some(table.member.table.oid),
            description,
            amount,
            method,
        };
        let mut own = Vec::new();
        for offer in &table.offers {
            let views = bought
                .views
                .iter()
                .copied()
                .filter(|view| std::ptr::eq(program.offer_of(*view), offer));
            if detail >= Detail::Data {
                own.extend(
                    views.map(|view| item(program.describe(view), program.point(view).price)),
                );
            } else if let count @ 1.. = views.clone().count() {
                let names: Vec<&str> = offer
                    .list
                    .positions
                    .iter()
                    .map(|p| &table.member.table.attributes[*p].name[..])
                    .collect();
                let description = format!(
                    "{count} {} on {}",
                    if count == 1 { "view" } else { "views" },
                    names.join(", ")
                );
                own.push(item(description, views.map(|view| program.point(view).price).sum()));
            }
        }
        own.sort_by(|a, b| a.description.cmp(&b.description));
        own.extend(
            own.is_empty().then(|| item("no view needs to be paid for".into(), Amount::ZERO)),
        );
        items[table.dataset].extend(own);
    }
}
