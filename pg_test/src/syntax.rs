//! Reads a query so that its clauses can be changed, and prints it again.

use sqlparser::ast::{Query, Statement};
use sqlparser::dialect::PostgreSqlDialect;
use sqlparser::parser::{Parser, ParserError};

// The parser lacks SEARCH and CYCLE. They pass through it as the name of one more CTE.
const BEFORE_CLAUSES: &str = ", \"clauses:";
const AFTER_CLAUSES: &str = "\" AS (SELECT 'clauses')";

pub fn parse(text: &str) -> Result<Query, ParserError> {
    let mut text = text.to_owned();
    while let Some(start) = [") SEARCH ", ") CYCLE "].iter().find_map(|opening| text.find(opening))
    {
        let end = text[start..].find(" SELECT ").map_or(text.len(), |length| start + length);
        text.insert_str(end, AFTER_CLAUSES);
        text.insert_str(start + 1, BEFORE_CLAUSES);
    }
    match &Parser::parse_sql(&PostgreSqlDialect {}, &text)?[..] {
        [Statement::Query(query)] => Ok(*query.clone()),
        _ => Err(ParserError::ParserError("not one query".into())),
    }
}

pub fn print(query: &Query) -> String {
    query.to_string().replace(BEFORE_CLAUSES, "").replace(AFTER_CLAUSES, "")
}
