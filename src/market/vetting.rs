//! Checks whose code and definitions some queries would use, and runs work on them with no others.

use crate::catalog::{Dataset, keys};
use crate::pg::analyze::Analysis;
use crate::pg::{
    Admitted, Function, Object, Result, Rights, Role, SqlState, Table, Trust, changed_function,
    has_temporary_objects, with_latest_snapshot,
};
use crate::query::{admit, unique};

/// Queries that may run.
pub struct Vetted {
    rights: Rights,
    /// What their meaning rests on, and its version when they were checked.
    definitions: Vec<Object>,
    version: String,
}

impl Vetted {
    pub fn check(
        queries: &[Analysis],
        datasets: &[Dataset],
        sellers: &[Role],
        caller: Role,
    ) -> Result<Self> {
        let definitions = unique(queries.iter().flat_map(Analysis::changeable));
        let version = Object::version(&definitions);
        let tables: Vec<&Table> =
            queries.iter().flat_map(|query| &query.tables).map(|table| &**table).collect();
        // A query that reads no table is the caller's own affair.
        let owners = if sellers.is_empty() { vec![caller] } else { sellers.to_vec() };
        let (runner, resolver) = match owners[..] {
            [owner] => (owner, owner),
            _ => (Role::NOBODY, caller),
        };
        let trust = Trust::new(owners, caller, tables.iter().map(|table| table.oid).collect());
        // With PostgreSQL's own types and functions alone, a query reaches nothing that
        // needs vouching for.
        let signatures =
            if definitions.is_empty() { Vec::new() } else { vouched_for(datasets, sellers) };
        queries.iter().try_for_each(|query| admit::check(query, &trust, &signatures))?;
        if sellers.len() > 1 {
            tables.iter().try_for_each(|table| check_across_sellers(table))?;
        }
        let functions = || queries.iter().flat_map(|query| &query.functions);
        if trust.buyer.is_some() && has_temporary_objects() {
            let calls_own = functions()
                .any(|function| !function.is_pure() && sellers.contains(&function.owner));
            if calls_own || tables.iter().any(|table| !code_of(table).is_empty()) {
                return Err(SqlState::NotAllowed
                    .error("cannot run a seller's functions in a session with temporary objects")
                    .detail("Those could take the place of what the functions name.")
                    .hint("Run DISCARD TEMP first."));
            }
        }
        let admitted =
            Admitted { named: functions().map(|function| function.oid).collect(), signatures };
        Ok(Self {
            rights: Rights { runner, resolver, trust, admitted: Some(admitted) },
            definitions,
            version,
        })
    }

    /// Runs `work` as the seller or, if there are several, as nobody. No lock keeps a function or a
    /// type from changing meanwhile, so a price and an answer stand only if none has.
    pub fn run<T>(&self, work: impl FnOnce() -> Result<T>) -> Result<T> {
        self.rights.clone().run(|| {
            let result = work()?;
            if Object::version(&self.definitions) != self.version || changed_function().is_some() {
                return Err(SqlState::Conflict
                    .error("a definition that the query uses was changed while it ran")
                    .hint("Try again."));
            }
            Ok(result)
        })
    }
}

/// The signatures of the functions that every seller has admitted, for one of their datasets.
fn vouched_for(datasets: &[Dataset], sellers: &[Role]) -> Vec<String> {
    let admitted_by = |seller: &Role| -> Vec<String> {
        let own =
            datasets.iter().filter(|dataset| dataset.seller().is_ok_and(|own| own == *seller));
        // An old snapshot must not keep alive what the seller has since withdrawn.
        with_latest_snapshot(|| own.flat_map(Dataset::admitted).collect())
    };
    let in_both = |mut common: Vec<String>, own: Vec<String>| {
        common.retain(|signature| own.contains(signature));
        common
    };
    sellers.iter().map(admitted_by).reduce(in_both).unwrap_or_default()
}

/// The functions, other than compiled ones, that reading or checking the table's rows could call.
fn code_of(table: &Table) -> Vec<Function> {
    let parts = with_latest_snapshot(|| Object::with_parts([Object::table(table.oid)]));
    let functions = parts.into_iter().filter_map(Object::as_function);
    functions.filter(|function| !function.is_installed_by_superuser()).collect()
}

fn check_across_sellers(table: &Table) -> Result<()> {
    let reason = if code_of(table).iter().any(|function| !function.owner.is_superuser()) {
        "Its constraints or indexes call a function, which would run amid the others' data."
    } else if keys::has_foreign_partitions(table) {
        "It has foreign partitions, and a join could send the others' values to their servers."
    } else {
        return Ok(());
    };
    Err(SqlState::NotAllowed
        .error(format!("{table} cannot be part of a query over several sellers' datasets"))
        .detail(reason))
}
