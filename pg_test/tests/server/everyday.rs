//! The everyday queries on a tiny shop, against the oracle.

use pg_test::oracle::{self, Case};
use pg_test::{Database, everyday};

/// Calls whose value PostgreSQL leaves to the order of the stored rows, and calls that settle it.
const SETTLED: [(&str, &str); 7] = [
    ("array_agg(amount)", "array_agg(amount ORDER BY amount)"),
    ("json_agg(c)", "json_agg(c ORDER BY c)"),
    ("corr(quantity, amount)", "round(corr(quantity, amount)::numeric, 11)"),
    ("regr_slope(amount, quantity)", "round(regr_slope(amount, quantity)::numeric, 9)"),
    ("regr_intercept(amount, quantity)", "round(regr_intercept(amount, quantity)::numeric, 9)"),
    ("avg(delivery_km)", "avg(delivery_km::numeric)"),
    ("stddev(delivery_km)", "stddev(delivery_km::numeric)"),
];

#[test]
fn everyday_queries_match_the_oracle() {
    let settle = |query: String, (open, settled): &(&str, &str)| query.replace(open, settled);
    let case = |(_, query): (&str, &str)| match SETTLED.iter().fold(query.into(), settle) {
        reference if reference == query => Case::new(query),
        reference => Case::meaning(query, &reference),
    };
    let cases: Vec<Case> = everyday::queries().into_iter().map(case).collect();
    // One changed row moves a mode only among very few, and a ranking needs more to have ties.
    let [few, more] = [(9, 150), (120, 300)].map(|(sales, neighbors)| {
        let mut db = Database::new("SET jit = off");
        everyday::load(&mut db, sales);
        db.sell("d", everyday::TABLES, neighbors);
        oracle::check(&mut db, "d", &cases)
    });
    assert_eq!(few.failing + more.failing, 0, "a query fails on the data");
    let idle: Vec<&String> = more
        .without_conflicts
        .iter()
        .filter(|query| few.without_conflicts.contains(query))
        .collect();
    assert!(idle.is_empty(), "no conflicts: {idle:#?}");
}
