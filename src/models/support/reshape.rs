//! Keeps a table's neighbors through DDL, which must succeed whatever becomes of them.

use super::SupportSet;
use super::catalog::settings::{Sampling, Settings};
use super::catalog::{dormant, support_rows};
use super::draw::dormancy;
use super::source::Source;
use crate::catalog::{Dataset, Member};
use crate::pg::ddl::{Change, warning};
use crate::pg::{attempt_for_now, try_for_now, with_new_snapshot};

pub fn set_aside(dataset: &Dataset, member: &Member, change: Change) {
    let Some(settings) = Settings::load(dataset) else { return };
    if settings.sampling == Sampling::Uniform {
        // They follow no change, and serve again only if the same rows come back.
        if member.table.attributes.iter().any(|attribute| !attribute.ty.is_builtin()) {
            support_rows::drop(member);
        }
        return;
    }
    let source = Source::as_stored(dataset, member).ok().filter(|own| own.neighbor_count() > 0);
    if let Some(source) = &source {
        // If the table cannot be read, its neighbors are as good as they were.
        drop(attempt_for_now(|| dormancy::store_updates(dataset, source, &settings)));
    }
    // A typed table takes its columns from the type.
    if change == Change::EmptyColumns || change == Change::Respelling && !member.table.is_typed {
        return;
    }
    if source.is_some()
        && let Err(error) = attempt_for_now(|| dormancy::suspend(member))
    {
        warning(
            format!("buyers have to pay again for the rows of {}", member.table),
            format!("Its neighbors could not be kept: {}.", error.message),
        );
    }
    support_rows::drop(member);
}

pub fn put_back(dataset: &Dataset, member: &Member, change: Change) {
    let Some(settings) = Settings::load(dataset) else { return };
    let restore = || {
        if settings.sampling == Sampling::Neighbors {
            support_rows::add_columns(member);
        }
        if dormant::layout(member).is_some() {
            let settings = Settings { epoch: Settings::next_epoch(dataset), ..settings.clone() };
            dormancy::resume(dataset, member, &settings)?;
        } else if change == Change::Respelling && settings.sampling == Sampling::Neighbors {
            dormancy::renew_priorities(dataset, member, &settings)?;
        }
        with_new_snapshot(|| {
            if settings.sampling == Sampling::Neighbors && support_rows::fit(member) {
                SupportSet { dataset, settings }.appraise();
            }
        });
        Ok(())
    };
    if let Err(error) = try_for_now(restore) {
        warning(
            format!("{} is not for sale until pricing.refresh_dataset", member.table),
            format!("Its neighbors could not follow: {}.", error.message),
        );
    }
}
