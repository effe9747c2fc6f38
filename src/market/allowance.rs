//! The allowance of exact quotes: in how many calls a day a buyer may see a dataset's exact prices
//! without paying.
//!
//! A call is counted before it reads any data, so that no error, cancel or killed session gets a
//! look for nothing. A purchase gets its count back when it has committed.

use std::cell::RefCell;
use std::collections::BTreeMap;

use crate::catalog::Dataset;
use crate::pg::counter::{self, Counted};
use crate::pg::{Result, Role, after_commit, notice};

/// A dataset whose exact prices the caller may see only so often.
pub(super) struct Limit {
    pub dataset: i32,
    pub name: String,
    pub quotes_per_day: u32,
}

/// What one call has counted, by dataset: None where the allowance was used up. A call counts
/// once, however many prices it works out.
#[derive(Default)]
pub struct Meter(RefCell<BTreeMap<i32, Option<Counted>>>);

impl Meter {
    /// Whether the caller gets an exact price. That counts at all of the datasets, or at none.
    pub(super) fn allows(&self, limits: &[Limit], caller: Role) -> Result<bool> {
        let mut known = self.0.borrow_mut();
        if limits.iter().any(|limit| matches!(known.get(&limit.dataset), Some(None))) {
            return Ok(false);
        }
        let (holder, mut added) = (holder(caller), Vec::new());
        for limit in limits.iter().filter(|limit| !known.contains_key(&limit.dataset)) {
            let name = format!("{}_{}", limit.dataset, holder.0);
            match counter::add(&name, limit.quotes_per_day)? {
                Some(counted) => added.push((limit.dataset, Some(counted))),
                None => {
                    added.into_iter().filter_map(|(_, counted)| counted).for_each(Counted::undo);
                    notice(format!(
                        "{holder} has used up the exact quotes of dataset \"{}\" ({} a day): \
                         prices are ceilings until midnight UTC",
                        limit.name, limit.quotes_per_day
                    ));
                    known.insert(limit.dataset, None);
                    return Ok(false);
                }
            }
        }
        known.extend(added);
        Ok(true)
    }

    /// The call has made a purchase from these datasets.
    pub fn give_back_on_commit<'a>(&self, datasets: impl IntoIterator<Item = &'a Dataset>) {
        for dataset in datasets {
            if let Some(Some(counted)) = self.0.borrow_mut().remove(&dataset.id) {
                after_commit(|| counted.undo());
            }
        }
    }
}

/// Whose allowance a call uses. A member of a group uses their own also after SET ROLE, so they
/// neither gain a second one nor use up their fellows'. A login that only stands in for its roles,
/// as a superuser or a gateway that inherits nothing does, uses theirs.
fn holder(caller: Role) -> Role {
    let login = Role::of_session();
    if login.acts_for(caller) && !login.is_superuser() { login } else { caller }
}

/// What one role has used of one dataset's allowance today.
pub struct Usage {
    pub dataset: i32,
    pub buyer: Role,
    pub used: u32,
}

/// The caller's own, and everyone's at the datasets that the caller sells.
pub fn usage() -> Result<Vec<Usage>> {
    let parse = |(name, used): (String, u32)| {
        let (dataset, buyer) = name.split_once('_')?;
        Some(Usage { dataset: dataset.parse().ok()?, buyer: Role(buyer.parse().ok()?), used })
    };
    let (own, sold) = (holder(Role::current()), Dataset::ids_sold_by(Role::current()));
    let is_shown = |usage: &Usage| {
        usage.used > 0
            && (usage.buyer == own || sold.contains(&usage.dataset))
            && usage.buyer.name().is_some()
    };
    Ok(counter::list()?.into_iter().filter_map(parse).filter(is_shown).collect())
}
