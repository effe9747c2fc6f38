//! Hands out the answers of purchases that have committed.

use super::packing::unpack;
use crate::catalog::Party;
use crate::catalog::ledger::PurchaseId;
use crate::catalog::stored_answer::{self, Header};
use crate::pg::{
    Cell, Error, Parser, Result, ResultSet, Role, Sql, SqlState, Stage, Type, check_interrupts,
    portable, with_fixed_settings,
};

/// Whether the caller's purchase was made by this transaction.
fn is_pending(purchase: PurchaseId) -> Result<bool> {
    let (caller, id) = (Role::current(), purchase.0);
    let is_own =
        |buyer| Party::of(caller) == Some(buyer) || Party::paying_for(caller) == Some(buyer);
    match purchase.find() {
        Some((buyer, is_pending)) if caller.is_superuser() || is_own(buyer) => Ok(is_pending),
        Some(_) => {
            Err(SqlState::NotAllowed.error(format!("purchase {id} belongs to another role")))
        }
        None if purchase.is_taken() => Err(uncommitted(purchase).detail(
            "It is in progress, was rolled back, or is newer than this transaction's snapshot.",
        )),
        None => Err(SqlState::InvalidArgument.error(format!("purchase {id} does not exist"))),
    }
}

fn uncommitted(purchase: PurchaseId) -> Error {
    SqlState::WrongState.error(format!("purchase {} has not committed", purchase.0)).hint(
        "Commit the transaction that buys, then ask for the answer. \
         A plain SELECT and pricing.fetch_json need no commit.",
    )
}

pub(super) fn deliverable(purchase: PurchaseId) -> Result<Header> {
    let id = purchase.0;
    if is_pending(purchase)? {
        return Err(uncommitted(purchase));
    }
    match Header::load(purchase) {
        None => Err(SqlState::WrongState
            .error(format!("the answer of purchase {id} was discarded or has expired"))
            .hint("Buy the query again: you pay only for what has changed.")),
        Some(header) if header.is_failure => Err(SqlState::FailedQuery
            .error(format!(
                "the query of purchase {id} fails on the data, or needs what is not for sale"
            ))
            .detail("That it fails is the answer that was bought.")),
        Some(header) => Ok(header),
    }
}

/// The rows of a stored answer, as text.
pub(super) fn for_each_row(purchase: PurchaseId, mut visit: impl FnMut(&[Option<&str>])) {
    stored_answer::for_each_chunk(purchase, |chunk| {
        for row in unpack(chunk) {
            check_interrupts();
            visit(&row);
        }
    });
}

/// Reads each value as the type that the caller declares for its column.
pub fn rows(purchase: PurchaseId, result: &mut ResultSet) -> Result<()> {
    with_fixed_settings(|| {
        let header = deliverable(purchase)?;
        if result.types().len() != header.names.len() {
            let columns = header
                .names
                .iter()
                .zip(&header.types)
                .map(|(name, ty)| format!("{} {ty}", Sql::identifier(name)));
            return Err(SqlState::WrongColumns
                .error(format!(
                    "the answer has {} columns, and the column definition list {}",
                    header.names.len(),
                    result.types().len()
                ))
                .hint(format!("Write AS t ({}).", columns.collect::<Vec<_>>().join(", "))));
        }
        let mut parsers: Vec<Parser> = result.types().iter().map(|ty| Parser::of(*ty)).collect();
        portable(|| {
            for_each_row(purchase, |row| {
                let cells = parsers.iter_mut().zip(row).map(|(parser, text)| parser.parse(*text));
                result.push(&cells.collect::<Vec<Cell>>());
            });
        });
        Ok(())
    })
}

pub fn json(purchase: PurchaseId, result: &mut ResultSet) -> Result<()> {
    with_fixed_settings(|| {
        let Header { names, types, as_json, .. } = deliverable(purchase)?;
        // Where in a packed row each column is to be read, and as what.
        let source = |(position, ty): (usize, &String)| match as_json
            .iter()
            .position(|p| *p as usize == position)
        {
            Some(index) => (names.len() + index, Type::JSON),
            None => (position, Type::named(ty)),
        };
        let sources: Vec<(usize, Type)> = types.iter().enumerate().map(source).collect();
        let mut parsers: Vec<Parser> = sources.iter().map(|(_, ty)| Parser::of(*ty)).collect();
        let named =
            Sql::list((1..).zip(&names).map(|(i, name): (i32, _)| {
                sql!("f{i} AS {name}", i, name = Sql::identifier(name))
            }));
        stored_answer::for_each_chunk(purchase, |chunk| {
            let mut stage = Stage::new(sources.iter().map(|(_, ty)| *ty));
            portable(|| {
                for row in unpack(chunk) {
                    stage.push(
                        parsers
                            .iter_mut()
                            .zip(&sources)
                            .map(|(parser, (place, _))| parser.parse(row[*place])),
                    );
                }
            });
            sql!(
                "SELECT to_json(r.*) FROM (SELECT {named} FROM {stage}) r",
                named,
                stage = stage.name()
            )
            .statement()
            .for_each(|row| result.push(row.cells(0..)));
        });
        Ok(())
    })
}

/// The buyer of a purchase that could be delivered, for what a model hands out with an answer.
pub fn buyer_of(purchase: PurchaseId) -> Result<Option<Party>> {
    deliverable(purchase)?;
    Ok(purchase.find().map(|(buyer, _)| buyer))
}

pub fn discard(purchase: PurchaseId) -> Result<()> {
    with_fixed_settings(|| is_pending(purchase).map(|_| stored_answer::discard(purchase)))
}
