//! A small shop, and the queries that analysts put to it every day.

use crate::Session;

pub const TABLES: &str = "categories,products,employees,customers,sales";

/// The other tables grow with the number of sales.
pub fn load(session: &mut Session, sales: usize) {
    session.run(&format!("SET everyday.sales = {sales}"));
    session.run(include_str!("../everyday/schema.sql"));
}

/// Each with its name.
pub fn queries() -> Vec<(&'static str, &'static str)> {
    let named = |text: &'static str| {
        let (name, query) = text.strip_prefix("-- ")?.split_once('\n')?;
        Some((name, query.trim_end().strip_suffix(';')?))
    };
    include_str!("../everyday/queries.sql")
        .split("\n\n")
        .map(|text| named(text).unwrap_or_else(|| panic!("not a name and a query: {text}")))
        .collect()
}
