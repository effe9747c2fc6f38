//! Tables that enter and leave a dataset, and the triggers that follow DDL and writes.

use pgrx::{AnyNumeric, pg_extern};

use super::arguments::{Text, optional_money, required, text};
use crate::acquire::build;
use crate::catalog::{place, updates, watch};
use crate::market::{datasets, tables};
use crate::models::support;
use crate::pg::call::{AnyValue, per_row};
use crate::pg::ddl::event_trigger;
use crate::pg::transition::update_trigger;
use crate::pg::{Call, Oid, entry, with_fixed_settings, with_snapshot_moved_up};

#[pg_extern(sql = false)]
fn add_table(dataset: Option<Text>, relation: Option<Oid>, price: Option<AnyNumeric>) {
    entry(|| {
        let price = optional_money(price, "price")?;
        let name = text(dataset, "dataset")?;
        tables::add(&name, required(relation, "relation")?, |dataset| {
            price.map_or(Ok(()), |price| support::seller::raise_price(dataset, price))
        })?;
        datasets::change(&name, |dataset| {
            support::seller::note_disproportion(dataset);
            Ok(())
        })?;
        build::renew(&name)
    });
}

#[pg_extern(sql = false)]
fn remove_table(dataset: Option<Text>, relation: Option<Oid>) {
    entry(|| {
        let name = text(dataset, "dataset")?;
        tables::remove(&name, required(relation, "relation")?).and_then(|()| build::renew(&name))
    });
}

#[pg_extern(sql = false)]
fn before_ddl(call: Call) {
    event_trigger(call, tables::before_ddl);
}

#[pg_extern(sql = false)]
fn after_ddl(call: Call) {
    event_trigger(call, tables::after_ddl);
}

#[pg_extern(sql = false)]
fn follow_drops_as_of_now() {
    entry(|| {
        with_fixed_settings(|| with_snapshot_moved_up(place::follow_drops));
        Ok(())
    });
}

#[pg_extern(sql = false)]
fn is_marked(member: i32, generation: i64, is_insert: bool, is_listed: bool) -> bool {
    per_row(|| Ok(watch::is_marked(member, generation, is_insert, is_listed)))
}

#[pg_extern(sql = false)]
fn note_update(call: Call) -> AnyValue {
    update_trigger(call, updates::note)
}
