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
mod narrowing;
mod offer;
mod program;
mod range_sums;
mod relation;
mod rules;
pub mod seller;
mod table;
mod undercut;
mod values;
mod whole;

use rustc_hash::FxHashMap;

use self::catalog::PriceList;
use self::history::{Increase, ViewHistory};
use self::offer::ViewKey;
use self::program::{Bought, Prepared, Program, prepare};
use self::table::Reading;
pub use self::undercut::undercuts;
use super::archive::Archive;
use super::{
    Basis, Charge, Customer, Detail, Item, Listing, Model, Pricer, decode_history, encode_history,
};
use crate::catalog::{Amount, Dataset, Member};
use crate::models::renaming::Naming;
use crate::models::report::Section;
use crate::pg::{Lack, Result};
use crate::query::LoweredQuery;
use crate::solver::Technique;

/// The kind of history that keeps the views that a buyer has paid for.
const VIEWS: &str = "views";
/// The kind that keeps their queries, and charges what the next one adds to that bundle's price.
const BUNDLE: &str = "bundle";

const NO_VIEW: &str = "no view needs to be paid for";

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

    fn open<'a>(
        &self,
        datasets: &'a [Dataset],
        customer: Customer,
    ) -> Result<Box<dyn Pricer + 'a>> {
        Ok(Box::new(ViewPricer(datasets, customer)))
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

struct ViewPricer<'a>(&'a [Dataset], Customer);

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
        let prepared = prepare(self.0, bundle)?;
        if detail < Detail::Data
            && let Some(listings) = self.whole_tables(&prepared)
        {
            return Ok(listings);
        }
        let (mut program, prices) = Program::of(&prepared, self.reading(false), false, |own| {
            Ok((own.list_prices(), vec![own.list_prices()]))
        })?;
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
        let archives: Vec<Archive> = (self.0.iter().zip(histories))
            .map(|(dataset, history)| Archive::of(dataset, &self.1, *history))
            .collect();
        let mut histories: Vec<ViewHistory> =
            histories.iter().map(|history| decode_history(*history)).collect::<Result<_>>()?;
        let keeps = |kind: &str| {
            self.0.iter().map(|dataset| dataset.history == kind).collect::<Vec<bool>>()
        };
        let (keeps_views, is_bundled) = (keeps(VIEWS), keeps(BUNDLE));
        let has_history = keeps_views.contains(&true) || is_bundled.contains(&true);
        let appraise = |program: &Program| {
            let contents = if has_history { program.contents()? } else { Vec::new() };
            let owned = owned_views(program, &histories, &archives)?;
            let prices = buyers_prices(program, &owned, &contents);
            let listed = self.has_min_price().then(|| program.list_prices());
            let price_lists = listed.into_iter().chain([prices.clone()]).collect();
            Ok(((contents, owned, prices), price_lists))
        };
        let reading = self.reading(is_bundled.contains(&true));
        let (mut program, (contents, held, mut prices)) =
            Program::of(&prepare(self.0, bundle)?, reading, has_history, appraise)?;
        let list_prices = program.list_prices();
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
        let is_new = |view: &usize| {
            keeps_views[program.dataset_of(*view)] && held[*view] != Some(contents[*view])
        };
        for view in owned.into_iter().filter(is_new) {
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
        let charge = |(amount, list_price, mut history, archive): (_, _, ViewHistory, Archive)| {
            let archived = match archive.takes(history.views.len()) {
                true => archive.with(std::mem::take(&mut history.views).into_iter().collect())?,
                false => Vec::new(),
            };
            Ok(Charge {
                list_price,
                amount,
                history: encode_history(&history),
                archived,
                must_normalize_numbers: program.has_lookalikes,
                ..Charge::default()
            })
        };
        itertools::izip!(amounts, listed, histories, archives).map(charge).collect()
    }
}

impl ViewPricer<'_> {
    /// A bundle keeps every choice of views, and shares rest on every cheapest one.
    fn reading(&self, is_bundled: bool) -> Reading {
        if is_bundled || self.0.len() > 1 { Reading::Exact } else { Reading::Partial }
    }

    /// None unless the bundle needs all of its tables, and they can be priced by counting.
    fn whole_tables(&self, (terms, unions): &Prepared) -> Option<Vec<Listing>> {
        let cheapest = whole::cheapest(terms, unions)?;
        let mut items: Vec<Vec<Item>> = self.0.iter().map(|_| Vec::new()).collect();
        for (terms, views) in terms.iter().zip(cheapest) {
            items[terms.dataset].push(Item {
                relation: Some(terms.member.table.oid),
                description: match views.price > Amount::ZERO {
                    true => counted(terms.member, views.list, views.count),
                    false => NO_VIEW.into(),
                },
                amount: views.price,
                method: Technique::Forced.name(),
            });
        }
        Some(items.into_iter().map(Listing::of).collect())
    }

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

/// For each view that the buyer owns, the digest of its rows when they last paid for it.
fn owned_views(
    program: &Program,
    histories: &[ViewHistory],
    archives: &[Archive],
) -> Result<Vec<Option<u64>>> {
    let views = || (0..program.view_count()).map(|v| (program.dataset_of(v), program.view(v).key));
    let near = |(dataset, archive): (usize, &Archive)| {
        archive.near(views().filter(|(own, _)| *own == dataset).map(|(_, key)| key))
    };
    let archived: Vec<FxHashMap<ViewKey, u64>> =
        archives.iter().enumerate().map(near).collect::<Result<_>>()?;
    let owned = |(dataset, key): (usize, ViewKey)| {
        histories[dataset].views.get(&key).or_else(|| archived[dataset].get(&key)).copied()
    };
    Ok(views().map(owned).collect())
}

/// Section 5.2: a view that the buyer owns is free until its rows change, and then costs its update
/// price. `contents` has a digest of each view's rows.
fn buyers_prices(program: &Program, owned: &[Option<u64>], contents: &[u64]) -> Vec<Amount> {
    let price = |(view, list_price): (usize, Amount)| match owned[view] {
        // The price of a view whose rows were not read serves only as a lower bound.
        Some(owned) if owned == contents[view] || !program.is_known(view) => Amount::ZERO,
        Some(_) => program.point(view).update_price,
        None => list_price,
    };
    program.list_prices().into_iter().enumerate().map(price).collect()
}

fn counted(member: &Member, list: &PriceList, count: usize) -> String {
    let names: Vec<&str> =
        list.positions.iter().map(|p| &member.table.attributes[*p].name[..]).collect();
    format!("{count} {} on {}", if count == 1 { "view" } else { "views" }, names.join(", "))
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
                let description = counted(table.member, &offer.list, count);
                own.push(item(description, views.map(|view| program.point(view).price).sum()));
            }
        }
        own.sort_by(|a, b| a.description.cmp(&b.description));
        own.extend(own.is_empty().then(|| item(NO_VIEW.into(), Amount::ZERO)));
        items[table.dataset].extend(own);
    }
}
