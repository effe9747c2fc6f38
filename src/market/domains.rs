//! Checks the values that a seller declares for a column.

use super::datasets;
use crate::catalog::domain::{self, Domain};
use crate::catalog::keys::related_tables;
use crate::models;
use crate::pg::{
    Attribute, Cell, Error, Oid, Param, Parser, Result, Rights, Sql, SqlState, Stage, Table, Type,
    attempt, portable,
};

/// Declares a column's domain or, without one, goes back to the values present.
pub fn set(relation: Oid, name: &str, domain: Option<Domain>) -> Result<()> {
    datasets::change_table(relation, |dataset, member| {
        let (table, position) = (&member.table, member.table.require_column(name)?);
        let attribute = &table.attributes[position];
        if !attribute.assignable {
            return Err(SqlState::InvalidArgument
                .error(format!("column \"{name}\" of {table} is generated")));
        }
        let as_seller = Rights::of_seller(table.owner, related_tables(table));
        let domain = domain
            .map(|domain| as_seller.run(|| checked(table, attribute, &domain)))
            .transpose()?;
        domain::save(member, position, domain.as_ref());
        models::chosen_for(dataset).map_or(Ok(()), |model| model.apply_domains(dataset))
    })
}

/// The domain with its values as they print, once the column is known to take them.
fn checked(table: &Table, attribute: &Attribute, domain: &Domain) -> Result<Domain> {
    let texts = domain.values();
    let rejected = |text: Option<&str>, reason: String| -> Error {
        let value = text.map_or("NULL".into(), |text| format!("\"{text}\""));
        SqlState::InvalidArgument
            .error(format!(
                "column \"{}\" of {table} cannot have the value {value}",
                attribute.name
            ))
            .detail(reason)
    };
    let mut parser = Parser::of(attribute.ty);
    let mut stage = Stage::new([Type::INT, attribute.ty]);
    let mut printed = Vec::new();
    for (index, text) in (0..).zip(&texts) {
        if text.is_none() && attribute.not_null {
            return Err(rejected(None, "It is declared NOT NULL.".into()));
        }
        let value = attempt(|| parser.parse(*text).to_value())
            .map_err(|error| rejected(*text, error.message))?;
        stage.push([Cell::int(index), value.cell()]);
        printed.push(portable(|| value.cell().text()));
    }
    let is_range = matches!(domain, Domain::Range(..));
    for (constraint, is_broken) in own_constraints(table, attribute, !is_range) {
        let query = sql!(
            "SELECT f1 FROM {stage} AS staged WHERE f1 BETWEEN $1 AND $2 AND {is_broken}",
            stage = stage.name(),
            is_broken
        );
        let first_broken = |from: i32, to: i32| {
            attempt(|| query.with(&[Param::Int(from), Param::Int(to)]).first(|row| row.int(0)))
        };
        // A constraint that raises an error on a value rejects it too.
        let broken = first_broken(0, i32::MAX).unwrap_or_else(|_| {
            (0..texts.len() as i32).find(|index| !matches!(first_broken(*index, *index), Ok(None)))
        });
        if let Some(index) = broken {
            return Err(rejected(
                texts[index as usize],
                format!("It violates constraint \"{constraint}\"."),
            ));
        }
    }
    if let [Some(low), Some(high)] = texts[..]
        && is_range
    {
        let invalid = |message: String| Err(SqlState::InvalidArgument.error(message));
        if !attribute.ty.is_sortable() {
            return invalid(format!("type {} has no order, and so no ranges", attribute.ty.name()));
        }
        let [first, last] = [sql!("a.f2"), sql!("b.f2")].map(|value| attribute.ty.cast(&value));
        let below = attribute.ty.ordering(false);
        if sql!(
            "SELECT FROM {stage} a, {stage} b WHERE a.f1 < b.f1 AND {last} {below} {first}",
            stage = stage.name(),
            first,
            last,
            below
        )
        .statement()
        .has_rows()
        {
            return invalid(format!("the range's low \"{low}\" is above its high \"{high}\""));
        }
    }
    Ok(domain.with_values(printed))
}

/// The constraints on this column alone, each with the condition that `staged.f2` breaks it.
fn own_constraints(
    table: &Table,
    attribute: &Attribute,
    with_foreign_keys: bool,
) -> Vec<(String, Sql)> {
    let query = sql!(
        "SELECT conname, CASE contype
             WHEN 'c' THEN format('(SELECT NOT (%s) FROM (SELECT staged.f2 AS %I) AS checked)', pg_get_expr(conbin, conrelid), $3)
             ELSE format('staged.f2 IS NOT NULL AND NOT EXISTS (SELECT FROM %s AS parent WHERE parent.%I OPERATOR(%s.%s) staged.f2)',
                         confrelid::regclass, attname, oprnamespace::regnamespace, oprname) END
         FROM pg_constraint
         LEFT JOIN pg_attribute ON (attrelid, attnum) = (confrelid, confkey[1]) LEFT JOIN pg_operator o ON o.oid = conpfeqop[1]
         WHERE conrelid = $1 AND conkey::int[] = ARRAY[$2] AND (contype = 'c' OR contype = 'f' AND conparentid = 0 AND $4)"
    );
    let params = [
        Param::Oid(table.oid),
        Param::Int(attribute.number.into()),
        Param::Text(&attribute.name),
        Param::Bool(with_foreign_keys),
    ];
    query.with(&params).map(|row| (row.text(0), row.deparsed(1)))
}
