//! Lists the first rows that are updated after a refresh, so that a price need check no others.
//!
//! An UPDATE's marker says that it is *listed*. Past the limit, or on a table without a primary key,
//! the trigger adds a marker that is not, as a DELETE does. Writers only insert, and read outside
//! their snapshots, so none waits for another or conflicts with it.

use super::{Member, watch, write, write_returning};
use crate::pg::transition::{Update, UpdatedRow};
use crate::pg::{Param, Sql, Stage, Table, Type, Value};

/// A price looks each of them up.
const MOST_ROWS: usize = 1000;

/// The body of the trigger.
pub fn note(update: Update) {
    let Some(member) = update.argument().and_then(|text| text.parse().ok()) else { return };
    if update.count() == 0 {
        return;
    }
    let latest = sql!("SELECT coalesce(pg_sequence_last_value('pricing.generation'), 0)");
    let generation = write_returning(&latest, &[], |row| row.bigint(0))[0];
    if watch::is_marked(member, generation, false, false) {
        return;
    }
    let params = [Param::Int(member), Param::BigInt(generation)];
    let Some(rows) = has_room(member, generation, update.count()).then(|| update.rows()).flatten()
    else {
        return write(&sql!("INSERT INTO pricing.write VALUES ($1, $2, false, false)"), &params);
    };
    let mut stage = Stage::new([Type::TEXT; 2]);
    for UpdatedRow { key, changed } in rows {
        let changed: Vec<_> = changed.iter().map(|position| Some(position.to_string())).collect();
        let texts = [key, changed].map(|list| Value::text(&Sql::array_literal(&list)));
        stage.push(texts.iter().map(Value::cell));
    }
    let insert = sql!(
        "INSERT INTO pricing.updated_row SELECT $1, $2, f1::text[], f2::int[] FROM {stage}",
        stage = stage.name()
    );
    write(&insert, &params);
}

fn has_room(member: i32, generation: i64, mut count: usize) -> bool {
    let table = Table::in_catalog("updated_row").expect("the extension is installed");
    count <= MOST_ROWS
        && !table.has_row_outside_snapshot(|row| {
            count += usize::from((row.int(0), row.bigint(1)) == (member, generation));
            count > MOST_ROWS
        })
}

/// All rows that were updated since the last refresh. None if some were not listed, or if any was
/// deleted. It holds only while the table's signature does.
pub fn since_refresh(member: &Member) -> Option<Vec<UpdatedRow>> {
    let is_complete = sql!(
        "SELECT FROM pg_trigger u WHERE u.tgrelid = $1 AND u.tgenabled = 'A' AND {is_listing}
         AND NOT EXISTS (SELECT FROM pricing.write WHERE member = $2 AND NOT is_insert AND NOT is_listed)",
        is_listing = watch::is_listing()
    );
    let rows = sql!("SELECT key, changed FROM pricing.updated_row WHERE member = $1");
    is_complete.with(&[Param::Oid(member.table.oid), Param::Int(member.id)]).has_rows().then(|| {
        rows.with(&[Param::Int(member.id)])
            .map(|row| UpdatedRow { key: row.texts(0), changed: row.ints(1) })
    })
}

/// Those of some members that were written to, each with whether it had only updates.
pub fn marked(members: &[Member]) -> Vec<(&Member, bool)> {
    let ids: Vec<i32> = members.iter().map(|member| member.id).collect();
    let query = sql!(
        "SELECT member, bool_and(is_listed) FROM pricing.write WHERE member = ANY ($1) GROUP BY 1"
    );
    let found = query.with(&[Param::Ints(&ids)]).map(|row| (row.int(0), row.bool(1)));
    let own = |(id, only_updates)| Some((members.iter().find(|m| m.id == id)?, only_updates));
    found.into_iter().filter_map(own).collect()
}
