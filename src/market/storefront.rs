//! Whom a seller offers a dataset to, and on what plan.

use super::datasets::change_even_if_bare;
use crate::catalog::offer::{self, Access};
use crate::catalog::plan::{Plan, Rest, Standing};
use crate::catalog::{Moment, Party};
use crate::pg::{Result, Role, notice, with_fixed_settings};

/// `audience` is None for PUBLIC.
pub fn set_access(name: &str, audience: Option<Role>, access: Access, has: bool) -> Result<()> {
    change_even_if_bare(name, |dataset| {
        offer::set_access(dataset, audience.map_or(Party::PUBLIC, Party::enroll), access, has);
        let role = audience.unwrap_or(Role::NOBODY);
        let mut tables = dataset.members.iter().map(|member| &member.table);
        if let Some(hidden) = tables.find(|table| !role.can_use_schema_of(table.oid))
            && has
            && access == Access::Buy
        {
            let who = audience.map_or("PUBLIC".into(), |role| role.to_string());
            notice(format!("{who} cannot name {hidden} without USAGE on its schema"));
        }
        Ok(())
    })
}

/// It takes the place of the whole plan.
pub fn set_plan(name: &str, plan: &Plan, time_zone: Option<&str>) -> Result<()> {
    change_even_if_bare(name, |dataset| {
        let former = Plan::of(dataset.id).into_iter().flat_map(|former| former.terms());
        for ((term, old), (_, new)) in former.zip(plan.terms()) {
            if old.is_some() && new.is_none() {
                notice(format!("dataset \"{name}\" no longer has a {term}"));
            }
        }
        plan.save(dataset, time_zone);
        Ok(())
    })
}

/// What the caller has left at each dataset that has a plan and that they may buy from.
pub fn own_rests() -> Vec<(i32, Rest)> {
    with_fixed_settings(|| {
        let (buyer, now) = (Party::paying_for(Role::current()), Moment::now());
        let planned = offer::datasets_open_to(Role::current()).into_iter();
        let planned = planned.filter_map(|id| Some((id, Plan::of(id)?)));
        planned.map(|(id, plan)| (id, Standing::of(id, Some(plan), buyer, now).shown())).collect()
    })
}
