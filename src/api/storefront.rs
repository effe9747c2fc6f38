//! Who may see and buy a dataset, plans, budgets and teams.

use pgrx::{AnyNumeric, pg_extern};

use super::arguments::{Text, invalid, optional_money, role, text};
use crate::catalog::calendar;
use crate::catalog::offer::Access;
use crate::catalog::plan::Plan;
use crate::market::{accounts, storefront};
use crate::pg::{
    Call, Oid, Param, Result, ResultSet, Role, SqlState, decode, entry, with_fixed_settings,
};

/// None for PUBLIC. Any other text is read as a `regrole` is.
fn audience(name: Option<Text>) -> Result<Option<Role>> {
    let name = text(name, "audience")?;
    if name.trim().eq_ignore_ascii_case("public") {
        return Ok(None);
    }
    let read =
        || sql!("SELECT $1::regrole::oid").with(&[Param::Text(&name)]).only(|row| row.oid(0));
    role(Some(with_fixed_settings(read)), "audience").map(Some)
}

fn set_access(
    dataset: Option<Text>,
    audience: Option<Role>,
    access: Access,
    has: bool,
) -> Result<()> {
    storefront::set_access(&text(dataset, "dataset")?, audience, access, has)
}

#[pg_extern(sql = false)]
fn allow(dataset: Option<Text>, buyer: Option<Oid>) {
    entry(|| set_access(dataset, Some(role(buyer, "buyer")?), Access::Buy, true));
}

#[pg_extern(sql = false)]
fn disallow(dataset: Option<Text>, buyer: Option<Oid>) {
    entry(|| set_access(dataset, Some(role(buyer, "buyer")?), Access::Buy, false));
}

/// A literal now finds the function that takes a text. Whom a DBA has kept from the older one must
/// not get in by that.
fn require_right_to(name: &str) -> Result<()> {
    let query = sql!("SELECT has_function_privilege($1, $2, 'EXECUTE')");
    let signature = format!("pricing.{name}(text, regrole)");
    let params = [Param::Oid(Role::current().oid()), Param::Text(&signature)];
    match with_fixed_settings(|| query.with(&params).only(|row| row.bool(0))) {
        true => Ok(()),
        false => Err(SqlState::NotAllowed.error(format!("permission denied for function {name}"))),
    }
}

#[pg_extern(sql = false)]
fn allow_audience(dataset: Option<Text>, name: Option<Text>) {
    entry(|| {
        require_right_to("allow")?;
        set_access(dataset, audience(name)?, Access::Buy, true)
    });
}

#[pg_extern(sql = false)]
fn disallow_audience(dataset: Option<Text>, name: Option<Text>) {
    entry(|| {
        require_right_to("disallow")?;
        set_access(dataset, audience(name)?, Access::Buy, false)
    });
}

#[pg_extern(sql = false)]
fn show_dataset(dataset: Option<Text>, name: Option<Text>) {
    entry(|| set_access(dataset, audience(name)?, Access::See, true));
}

#[pg_extern(sql = false)]
fn hide_dataset(dataset: Option<Text>, name: Option<Text>) {
    entry(|| set_access(dataset, audience(name)?, Access::See, false));
}

fn zone(name: Option<Text>) -> Result<Option<String>> {
    let find = |name: Text| {
        let name = decode(&name);
        with_fixed_settings(|| calendar::time_zone_named(&name)).ok_or_else(|| {
            let rule = "It is a name in pg_timezone_names, such as Europe/Oslo.";
            invalid("time_zone", format!("\"{name:.200}\""), rule)
        })
    };
    name.map(find).transpose()
}

#[pg_extern(sql = false)]
fn set_plan(
    dataset: Option<Text>,
    monthly_cap: Option<AnyNumeric>,
    monthly_credit: Option<AnyNumeric>,
    trial_credit: Option<AnyNumeric>,
    time_zone: Option<Text>,
) {
    entry(|| {
        let plan = Plan {
            monthly_cap: optional_money(monthly_cap, "monthly_cap")?,
            monthly_credit: optional_money(monthly_credit, "monthly_credit")?,
            trial_credit: optional_money(trial_credit, "trial_credit")?,
        };
        storefront::set_plan(&text(dataset, "dataset")?, &plan, zone(time_zone)?.as_deref())
    });
}

#[pg_extern(sql = false)]
fn set_budget(monthly: Option<AnyNumeric>, time_zone: Option<Text>) {
    entry(|| {
        accounts::set_budget(optional_money(monthly, "monthly")?, zone(time_zone)?.as_deref());
        Ok(())
    });
}

#[pg_extern(sql = false)]
fn set_team(team: Option<Oid>, member: Option<Oid>) {
    entry(|| {
        let team = team.map(|team| role(Some(team), "team")).transpose()?;
        accounts::set_team(role(member.or(Some(Role::current().oid())), "member")?, team)
    });
}

#[pg_extern(sql = false)]
fn plan_rests(call: Call) {
    ResultSet::entry(call, |rows| {
        for (dataset, rest) in storefront::own_rests() {
            let amounts = [rest.under_cap, Some(rest.monthly_credit), Some(rest.trial_credit)];
            let [cap, monthly, trial] = amounts.map(|amount| Some(amount?.to_string()));
            rows.push_texts([Some(dataset.to_string()), cap, monthly, trial]);
        }
        Ok(())
    });
}
