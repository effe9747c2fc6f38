//! TABLESAMPLE, by a rule that does not depend on where rows are stored.
//!
//!     flight TABLESAMPLE SYSTEM (1) REPEATABLE (7)
//!     (SELECT * FROM flight WHERE hash of the primary key under seed 7 is in the lowest 1%)
//!
//! So a larger sample holds every smaller one of the same seed.

use pgrx::pg_sys::{self, Node, NodeTag};
use pgrx::{FromDatum, PgSqlErrorCode, is_a};

use super::Reader;
use super::tree::RangeKind;
use crate::pg::memory::items;
use crate::pg::user_query::{folded, parse};
use crate::pg::{
    Attribute, Error, Function, Param, Result, Sql, SqlState, Table, Type, nodes, version,
};

const HASHES: i64 = 1 << 32;

impl Reader {
    pub(super) unsafe fn sample(&mut self, entry: &pg_sys::RangeTblEntry) -> Result<RangeKind> {
        // SAFETY: see `Reader`. Both methods take one real, and a seed is a double.
        let (percent, seed) = unsafe {
            let clause = &*entry.tablesample;
            if ![pg_sys::F_BERNOULLI, pg_sys::F_SYSTEM].contains(&clause.tsmhandler.to_u32()) {
                return Err(Error::unsupported("a TABLESAMPLE other than SYSTEM or BERNOULLI"));
            }
            let seed = match clause.repeatable.is_null() {
                true => Some(0.0),
                false => constant::<f64>(clause.repeatable.cast())?,
            };
            (constant::<f32>(items(clause.args)[0])?, seed)
        };
        let invalid = |code: PgSqlErrorCode, message| SqlState::Server(code as i32).error(message);
        let percent =
            percent.filter(|percent| (0.0..=100.0).contains(percent)).ok_or_else(|| {
                let code = PgSqlErrorCode::ERRCODE_INVALID_TABLESAMPLE_ARGUMENT;
                invalid(code, "sample percentage must be between 0 and 100")
            })?;
        let seed = seed.ok_or_else(|| {
            let code = PgSqlErrorCode::ERRCODE_INVALID_TABLESAMPLE_REPEAT;
            invalid(code, "TABLESAMPLE REPEATABLE parameter cannot be null")
        })?;
        let table = Table::existing(entry.relid)?;
        let filtered = sql!(
            r#"SELECT * FROM {only}{table}
               WHERE (hashtextextended(ROW({key})::text COLLATE "C", '{seed}') & {mask}) < {bound}"#,
            only = Sql::when(!entry.inh, "ONLY "),
            table = table.name(),
            key = Sql::list(key_of(&table).into_iter().map(in_any_time_zone)),
            seed = seed.to_bits() as i64,
            mask = HASHES - 1,
            bound = (f64::from(percent) / 100.0 * HASHES as f64) as i64,
        );
        // SAFETY: the query comes from the parser.
        Ok(RangeKind::Subquery(Box::new(unsafe {
            self.query(parse(filtered.as_str(), false)?.0)?
        })))
    }
}

/// The columns of the primary key or, without one, all of them.
fn key_of(table: &Table) -> Vec<&Attribute> {
    let query =
        sql!("SELECT conkey::int[] FROM pg_constraint WHERE conrelid = $1 AND contype = 'p'");
    let key = query.with(&[Param::Oid(table.oid)]).first(|row| row.ints(0));
    let is_in_key = |column: &&Attribute| {
        key.as_ref().is_none_or(|numbers| numbers.contains(&column.number.into()))
    };
    table.attributes.iter().filter(is_in_key).collect()
}

fn in_any_time_zone(column: &Attribute) -> Sql {
    let zone = Sql::when(column.ty.is(Type::TIMESTAMPTZ), " AT TIME ZONE 'UTC'");
    sql!("{name}{zone}", name = column.sql(), zone)
}

/// The value of an argument. Nothing has been admitted yet, so it may call only what is built in.
///
/// # Safety
/// `node` must be an expression of type `T`.
unsafe fn constant<T: FromDatum>(node: *mut Node) -> Result<Option<T>> {
    let is_built_in =
        |oid| Function::lookup(oid).is_some_and(|f| f.is_pure() && f.builtin_name().is_some());
    let mut is_safe = true;
    // SAFETY: passed on from the caller.
    unsafe {
        nodes::for_each_node(node, |node| {
            is_safe &= is_a(node, NodeTag::T_List)
                || version::json_syntax(node).is_none()
                    && crate::pg::object::named_by(node).is_empty()
                    && Function::called_by(node).into_iter().all(is_built_in);
        });
        let value = is_safe.then(|| folded(node)).flatten();
        let value = value.ok_or_else(|| Error::unsupported("a TABLESAMPLE of no constant size"))?;
        Ok(T::from_datum(value.constvalue, value.constisnull))
    }
}
