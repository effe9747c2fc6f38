//! A table's place in a dataset. All that is stored about a table refers to its place, so another
//! table can take it over.

use super::{Dataset, Member, Party, define, former_column, keys, write, write_returning};
use crate::pg::ddl::{Change, Command};
use crate::pg::{
    Oid, Param, Result, Role, SqlState, Table, snapshot_is_fixed, with_latest_snapshot,
    with_new_snapshot,
};

/// A place without a table.
pub struct Vacancy {
    pub id: i32,
    /// The table's names since it was last refreshed, the latest last.
    pub names: Vec<String>,
    columns: Vec<String>,
    /// None if that role is gone too.
    pub owner: Option<Role>,
    /// The seller took the table off sale, so a refresh leaves it there.
    pub is_removed: bool,
}

pub fn vacancies(dataset: &Dataset) -> Vec<Vacancy> {
    let query = sql!(
        "SELECT id, names, columns, state = 'removed',
                (SELECT oid FROM pricing.identity JOIN pg_roles ON oid = role::oid WHERE party = owner)
         FROM pricing.member WHERE dataset = $1 AND NOT EXISTS (SELECT FROM pg_class WHERE oid = relation)
         ORDER BY id"
    );
    query.with(&[Param::Int(dataset.id)]).map(|row| {
        let [names, columns] =
            [1, 2].map(|column| row.texts(column).into_iter().flatten().collect());
        let owner = (!row.cell(4).is_null()).then(|| Role::of(row.oid(4)));
        Vacancy { id: row.int(0), names, columns, owner, is_removed: row.bool(3) }
    })
}

impl Vacancy {
    /// The relations that have one of its names now, the latest name first.
    pub fn namesakes(&self) -> Vec<Oid> {
        let query = sql!(
            "SELECT to_regclass(name)::oid FROM unnest($1) WITH ORDINALITY AS listed (name, place)
             WHERE to_regclass(name) IS NOT NULL ORDER BY place DESC"
        );
        write_returning(&query, &[Param::Texts(&self.names)], |row| row.oid(0))
    }

    pub fn columns_missing_from(&self, table: &Table) -> Vec<&str> {
        let names = self.columns.iter().map(String::as_str);
        names.filter(|name| table.position_of(name).is_none()).collect()
    }

    /// Gives the place to a table. Its columns succeed those that had their names.
    pub fn fill(&self, table: &Table) -> Result<()> {
        require_unsold(table)?;
        let source = |name: &String| self.columns.iter().position(|former| former == name);
        let sources: Vec<i32> =
            table.attributes.iter().map(|a| source(&a.name).map_or(-1, |p| p as i32)).collect();
        write(
            &sql!(
                "UPDATE pricing.member SET relation = $2, state = 'sold', names = '{{}}' WHERE id = $1;
                 SELECT pricing.move_columns($1, array_replace($3, -1, NULL), $4)"
            ),
            &[
                Param::Int(self.id),
                Param::Oid(table.oid),
                Param::Ints(&sources),
                Param::Int(self.columns.len() as i32),
            ],
        );
        former_column::follow_successor(self.id, table);
        remember(table);
        Ok(())
    }
}

fn already_sold(table: &Table) -> crate::pg::Error {
    SqlState::InvalidArgument.error(format!("table {table} is already in a dataset"))
}

pub fn require_unsold(table: &Table) -> Result<()> {
    let query = sql!("SELECT FROM pricing.member WHERE relation = $1::regclass");
    if query.with(&[Param::Oid(table.oid)]).has_rows() { Err(already_sold(table)) } else { Ok(()) }
}

/// Makes a new place for a table.
pub fn add(dataset: i32, table: &Table) -> Result<()> {
    let insert = sql!(
        "INSERT INTO pricing.member (dataset, relation) VALUES ($1, $2) ON CONFLICT DO NOTHING RETURNING id"
    );
    if write_returning(&insert, &[Param::Int(dataset), Param::Oid(table.oid)], |_| ()).is_empty() {
        return Err(already_sold(table));
    }
    remember(table);
    Ok(())
}

/// Notes the table's name, columns and owner, for when it is gone.
pub fn remember(table: &Table) {
    // Also so that the first buyers need not wait for each other to do it.
    let owner = Party::enroll(table.owner);
    write(
        &sql!(
            "UPDATE pricing.member m SET (names, columns, owner) = (p.names, p.columns, $2)
             FROM pricing.present_member() p WHERE p.id = m.id AND m.relation = $1::regclass
                 AND (m.names, m.columns, m.owner) IS DISTINCT FROM (p.names, p.columns, $2)"
        ),
        &[Param::Oid(table.oid), owner.param()],
    );
}

/// Notes a key for whichever table in this place has none of its own.
pub fn set_key(member: &Member, positions: &[usize]) {
    let slots: Vec<i32> = positions.iter().map(|position| member.slot(*position)).collect();
    let update = sql!("UPDATE pricing.member SET key = $2 WHERE id = $1 AND key <> $2");
    write(&update, &[Param::Int(member.id), Param::Ints(&slots)]);
}

/// The positions of the table's primary key. Without one, those of a materialized view's unique
/// index, or of the key that its predecessor had or the seller declared. Nothing enforces those.
pub fn key(member: &Member) -> Vec<usize> {
    let own = Some(keys::primary_key(&member.table)).filter(|key| !key.is_empty());
    let inherited = || {
        let slots = sql!("SELECT key FROM pricing.member WHERE id = $1")
            .with(&[Param::Int(member.id)])
            .first(|row| row.ints(0))?;
        slots.into_iter().map(|slot| member.position_of(slot)).collect()
    };
    own.or_else(|| keys::index_key(&member.table)).or_else(inherited).unwrap_or_default()
}

/// Notes its name alone. A restore may not have loaded the parties yet.
pub fn remember_name(member: &Member) {
    write(
        &sql!(
            "UPDATE pricing.member m SET names = p.names FROM pricing.present_member() p
             WHERE p.id = m.id AND m.id = $1 AND m.names <> p.names"
        ),
        &[Param::Int(member.id)],
    );
}

/// Forgets the table's former names but for those that another relation has taken, and returns
/// those.
pub fn forget_free_names(member: &Member) -> Vec<String> {
    let update = sql!(
        "UPDATE pricing.member
         SET names = ARRAY(SELECT name FROM unnest(names) AS name WHERE to_regclass(name) IS NOT NULL)
         WHERE id = $1 AND cardinality(names) > 1 RETURNING names[:cardinality(names) - 1]"
    );
    let taken = write_returning(&update, &[Param::Int(member.id)], |row| row.texts(0));
    taken.into_iter().flatten().flatten().collect()
}

#[derive(Clone, Copy)]
pub enum State {
    Sold,
    /// A DDL command is at work on the table.
    Changing,
}

pub fn set_state(member: &Member, state: State) {
    let state = match state {
        State::Sold => "sold",
        State::Changing => "changing",
    };
    let update = sql!("UPDATE pricing.member SET state = $2 WHERE id = $1");
    write(&update, &[Param::Int(member.id), Param::Text(state)]);
}

/// Takes a table off sale.
pub fn vacate(member: &Member) {
    let update = sql!(
        "UPDATE pricing.member SET relation = NULL, state = 'removed' WHERE id = $1; SELECT pricing.forget_values($1)"
    );
    write(&update, &[Param::Int(member.id)]);
}

/// What the trigger on `sql_drop` does at READ COMMITTED.
pub fn follow_drops() {
    write(&sql!("SELECT pricing.follow_drops()"), &[]);
}

/// Whether a dataset or one of its places has changed since the transaction took a snapshot that it
/// keeps to.
pub fn has_moved_on(dataset: &Dataset) -> bool {
    let query = sql!(
        "SELECT concat(m.xmin, ' ', d.xmin) FROM pricing.member m JOIN pricing.dataset d ON d.id = dataset
         WHERE dataset = $1 ORDER BY m.id"
    );
    let versions = || query.with(&[Param::Int(dataset.id)]).map(|row| row.text(0));
    snapshot_is_fixed() && with_new_snapshot(versions) != with_latest_snapshot(versions)
}

/// The tables on sale that a command may change, by ascending id.
pub fn reached_by(command: &Command) -> Vec<Oid> {
    let (catalogs, ids): (Vec<i64>, Vec<i64>) =
        command.objects.iter().map(|object| object.address()).unzip();
    let owners: Vec<i64> = command.owners.iter().map(|role| role.0.into()).collect();
    // An internal dependency runs the other way: a view goes with its rule.
    let query = sql!(
        "WITH RECURSIVE reached (catalog, id) AS (
             SELECT catalog::oid, id::oid FROM unnest($1, $2) AS named (catalog, id)
             UNION
             SELECT classid, objid FROM pg_shdepend
             WHERE deptype = 'o' AND refobjid = ANY ($3::oid[]) AND cardinality($3) > 0
               AND dbid = (SELECT oid FROM pg_database WHERE datname = current_database())
             UNION
             SELECT next.* FROM reached, LATERAL (
                 SELECT classid, objid FROM pg_depend WHERE $4 AND refclassid = catalog AND refobjid = id
                 UNION ALL
                 SELECT refclassid, refobjid FROM pg_depend WHERE $4 AND classid = catalog AND objid = id AND deptype = 'i'
                 UNION ALL
                 SELECT catalog, inhrelid FROM pg_inherits WHERE $5 AND catalog = 'pg_class'::regclass AND inhparent = id
             ) AS next)
         SELECT relation::oid FROM pricing.member
         WHERE relation IN (SELECT id FROM reached WHERE catalog = 'pg_class'::regclass) ORDER BY id"
    );
    let params = [
        Param::BigInts(&catalogs),
        Param::BigInts(&ids),
        Param::BigInts(&owners),
        Param::Bool(command.cascades),
        Param::Bool(command.change != Change::Drop),
    ];
    query.with(&params).map(|row| row.oid(0))
}

/// A restore with `--disable-triggers` must still look up each table and role by its name.
pub fn keep_lookups_enabled() {
    let commands = sql!(
        "SELECT format('ALTER TABLE %s ENABLE ALWAYS TRIGGER %I', tgrelid::regclass, tgname) FROM pg_trigger
         WHERE tgrelid IN ('pricing.member'::regclass, 'pricing.identity'::regclass) AND tgenabled <> 'A'"
    );
    commands.statement().map(|row| row.deparsed(0)).iter().for_each(define);
}

/// A table on sale that the command which has just ended was at work on.
pub struct Touched {
    pub table: Oid,
    pub is_changing: bool,
}

/// `with_subscribed` adds the targets of all subscriptions.
pub fn touched(with_subscribed: bool) -> Vec<Touched> {
    let query = sql!(
        "SELECT relation::oid, state = 'changing' FROM pricing.member
         WHERE relation IS NOT NULL AND (state = 'changing' OR relation IN (
             SELECT coalesce(pg_partition_root(id), id) FROM (
                 SELECT objid FROM pg_event_trigger_ddl_commands() WHERE classid = 'pg_class'::regclass
                 UNION SELECT srrelid FROM pg_subscription_rel WHERE $1) AS changed (id)))
         ORDER BY id"
    );
    query
        .with(&[Param::Bool(with_subscribed)])
        .map(|row| Touched { table: row.oid(0), is_changing: row.bool(1) })
}
