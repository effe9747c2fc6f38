//! Pays back repeated rows against coupons, and looks after the keys that sign those.

use super::claim::claims;
use crate::catalog::plan::{Plan, Standing};
use crate::catalog::{Account, Amount, Dataset, Party, history, ledger};
use crate::models::rows::COUPONS;
use crate::models::tuples::catalog::Key;
use crate::pg::{Result, Role, SqlState, is_restricted, with_fixed_settings, with_new_snapshot};

/// All or nothing. Returns what was credited.
pub fn refund(pairs: &[[Vec<u8>; 2]]) -> Result<Amount> {
    if is_restricted() {
        // Within a purchase, that one would then write back the history that it read before.
        return Err(
            SqlState::NotAllowed.error("cannot refund within a security-restricted operation")
        );
    }
    with_fixed_settings(|| {
        let buyer = with_new_snapshot(|| Party::paying_for(Role::current()));
        let claims = with_new_snapshot(|| claims(pairs, buyer))?;
        let Some(buyer) = buyer.filter(|_| !claims.is_empty()) else { return Ok(Amount::ZERO) };
        let account = Account::lock(buyer);
        let mut credited = Amount::ZERO;
        for claim in claims {
            let void =
                || SqlState::InvalidArgument.error("the refund is refused: its coupons are void");
            let dataset = with_new_snapshot(|| Dataset::with_id(claim.dataset))
                .ok_or_else(void)?
                .unless_bare()?;
            dataset.hold();
            // Taken after the locks, it shows the buyer's other refunds, and a reset that voided the coupons meanwhile.
            with_new_snapshot(|| {
                Key::find(claim.key).ok_or_else(void)?;
                // Under a plan, the refund would show what that purchase has cost.
                if Standing::of(dataset.id, Plan::of(dataset.id), Some(buyer), account.locked_at)
                    .bound
                    .is_some()
                {
                    return Err(SqlState::WrongState
                        .error("cannot refund after a purchase at a ceiling that has not committed")
                        .hint("Commit first."));
                }
                let history = history::load(&dataset, buyer).ok_or_else(void)?;
                history::save(&dataset, buyer, &claim.settle(&history.owned)?, history.is_secret);
                credited = credited
                    + ledger::record_refund(&account, claim.purchase, &dataset, claim.amount);
                Ok(())
            })?;
        }
        Ok(credited)
    })
}

/// Has a new key sign from now on.
pub fn rotate_key(dataset: &Dataset, void_coupons: bool) -> Result<()> {
    if dataset.history != COUPONS {
        return Err(SqlState::WrongState
            .error(format!("dataset \"{}\" hands out no coupons", dataset.name)));
    }
    if void_coupons {
        dataset.stop_sales();
        Key::void_all(dataset);
    }
    Key::add(dataset)
}
