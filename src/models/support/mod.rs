//! Support pricing, after Deep and Koutris, *QIRANA: a Framework for Scalable
//! Query Pricing*.
//!
//! A *support set* is a sample of databases that the seller's could have been.
//! A query's *conflict set* is those of them on which it has another answer,
//! and they fall into *blocks* by which answer that is. Its price is a formula
//! over these: by default the *weighted coverage*, the conflict set's weight.

mod advice;
pub mod catalog;
mod charge;
mod conflicts;
mod constraints;
mod delta;
mod draw;
mod explain;
mod fingerprint;
mod floor;
mod formula;
mod general;
mod history;
mod listing;
mod lookup;
mod model;
mod naming;
mod pace;
pub mod points;
mod rebase;
mod reshape;
mod revision;
pub mod seller;
mod shares;
mod source;
mod updated;

use rustc_hash::FxHashMap;

use self::conflicts::Path;
use self::fingerprint::{Conflicts, Goal};
pub use self::model::SupportPricing;
use self::source::Source;
use super::Basis;
use crate::catalog::{Amount, Dataset};
use crate::models::support::catalog::neighbor::{self, NeighborId};
use crate::models::support::catalog::settings::{Sampling, Settings};
use crate::pg::{Hasher, Result, SqlState};
use crate::query::LoweredQuery;

pub struct SupportSet<'a> {
    dataset: &'a Dataset,
    settings: Settings,
}

/// What a bundle makes of one table's neighbors.
#[derive(Default)]
struct Findings {
    conflicts: Conflicts,
    /// The conflicts that the general path found.
    rerun: Vec<NeighborId>,
    paths: Vec<Path>,
    has_lookalike: bool,
}

impl<'a> SupportSet<'a> {
    pub fn open(dataset: &'a Dataset) -> Result<Self> {
        let settings = Settings::load(dataset).ok_or_else(|| {
            SqlState::WrongState
                .error(format!("dataset \"{}\" is not under support pricing", dataset.name))
                .hint("Its seller can choose that with pricing.use_support_pricing.")
        })?;
        Ok(Self { dataset, settings })
    }

    fn neighbor_price(&self) -> Amount {
        let Settings { price, size, .. } = self.settings;
        price.share(size - 1, size).round_up()
    }

    fn min_price(&self) -> Amount {
        self.dataset.min_price.unwrap_or_else(|| self.neighbor_price())
    }

    /// The tables that a bundle's price depends on, or without one all.
    fn sources(&self, bundle: Option<&[LoweredQuery]>, basis: Basis) -> Result<Vec<Source<'a>>> {
        // Even a bundle's ceiling needs the neighbors as they are now, since some may have inherited
        // the weight of others. Under uniform sampling none does.
        let as_stored = basis == Basis::Ceiling
            && (bundle.is_none() || self.settings.sampling == Sampling::Uniform);
        let bundle = bundle.filter(|_| self.settings.is_additive());
        let is_wanted = |table| {
            bundle.is_none_or(|bundle| {
                bundle.iter().any(|lowered| lowered.plan.tables.contains(&table))
            })
        };
        let open = |member| match as_stored {
            true => Source::as_stored(self.dataset, member),
            false => rebase::open(self.dataset, member, &self.settings),
        };
        let sources: Vec<Source> = self
            .dataset
            .members
            .iter()
            .filter(|member| is_wanted(member.table.oid))
            .map(open)
            .collect::<Result<_>>()?;
        if self.settings.sampling == Sampling::Uniform && sources[0].neighbor_count() == 0 {
            return Err(source::out_of_date(self.dataset, "One of its tables was dropped.".into()));
        }
        Ok(sources)
    }

    /// The findings on a bundle, for each source.
    fn examine(
        &self,
        bundle: &[LoweredQuery],
        sources: &[Source],
        basis: Basis,
        lookalikes: bool,
    ) -> Result<Vec<Findings>> {
        let goal = Goal { blocks: formula::needs_blocks(self.settings.formula), lookalikes };
        let mut findings: Vec<Findings> = sources.iter().map(|_| Findings::default()).collect();
        for lowered in bundle {
            let verdicts = match (basis, self.settings.sampling) {
                (Basis::Columns | Basis::Ceiling, sampling) => {
                    conflicts::at_most(lowered, sources, sampling)
                }
                (_, Sampling::Uniform) => {
                    conflicts::among_databases(lowered, sources, basis, goal)?
                }
                (_, Sampling::Neighbors) => conflicts::find(lowered, sources, basis, goal)?,
            };
            // Two neighbors share a block of the bundle if they share one of each query.
            let mixer = Hasher::random()?;
            for verdicts in verdicts {
                let index = sources.iter().position(|source| source.table().oid == verdicts.table);
                let found = &mut findings[index.expect("a verdict is on a source")];
                found.paths.push(verdicts.path);
                found.has_lookalike |= verdicts.found.has_lookalike;
                for (id, block) in verdicts.found.conflicts {
                    if verdicts.path == Path::General && !found.conflicts.contains_key(&id) {
                        found.rerun.push(id);
                    }
                    let blocks = found.conflicts.entry(id).or_default();
                    *blocks = blocks.wrapping_add(if goal.blocks {
                        mixer.salted(block).finish()
                    } else {
                        0
                    });
                }
            }
        }
        Ok(findings)
    }

    /// The conflict set, by ascending id.
    pub fn conflicts(&self, bundle: &[LoweredQuery]) -> Result<Vec<i32>> {
        let findings =
            self.examine(bundle, &self.sources(Some(bundle), Basis::Exact)?, Basis::Exact, false)?;
        let mut ids: Vec<i32> = findings
            .into_iter()
            .flat_map(|found| found.conflicts.into_keys())
            .map(NeighborId::get)
            .collect();
        ids.sort_unstable();
        Ok(ids)
    }

    /// Gives every neighbor its even weight.
    fn weigh_evenly(&self) {
        let entries: Vec<_> = self.dataset.members.iter().map(neighbor::entries).collect();
        let mut ids: Vec<NeighborId> = entries.iter().flatten().map(|entry| entry.id).collect();
        ids.sort_unstable();
        let weights = self.even_weights(&entries).divide(self.settings.price, &ids);
        self.store_weights(entries, &weights.into_iter().collect());
    }

    /// Writes the weights that differ from each member's `entries`.
    /// A neighbor without one weighs nothing.
    fn store_weights(
        &self,
        entries: Vec<Vec<neighbor::Entry>>,
        weights: &FxHashMap<NeighborId, Amount>,
    ) {
        for (member, entries) in self.dataset.members.iter().zip(entries) {
            let changed = entries.iter().filter_map(|entry| {
                let weight = weights.get(&entry.id).copied().unwrap_or_default();
                (weight != entry.weight).then_some(neighbor::Entry { weight, ..*entry })
            });
            neighbor::reweigh(member, &changed.collect::<Vec<_>>());
        }
    }
}

fn merged(findings: &[Findings]) -> Conflicts {
    findings.iter().flat_map(|found| &found.conflicts).map(|(id, block)| (*id, *block)).collect()
}
