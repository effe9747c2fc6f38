//! Every test that needs a server, in one binary so that it links once.

mod acquisition;
mod acquisition_choices;
mod acquisition_search;
mod admission;
mod allowance;
mod analytics;
mod answers;
mod arbitrage;
mod arguments;
mod backups;
mod benchmarks;
mod buying;
mod ceilings;
mod changing_data;
mod concurrency;
mod coupons;
mod datasets;
mod domains;
mod edge_cases;
mod encodings;
mod erasure;
mod everyday;
mod faults;
mod fitted_prices;
mod floor;
mod foreign_code;
mod formulas;
mod fuzz;
mod generated;
mod installation;
mod large_prices;
mod limits;
mod loads;
mod logging;
mod lookups;
mod measures;
mod migrations;
mod neighbors;
mod operations;
mod operators;
mod partial_loads;
mod plain_sql;
mod plans;
mod price_points;
mod price_report;
mod provenance_oracle;
mod provenance_pricing;
mod public_data;
mod purity;
mod random_loads;
mod releases;
mod replicas;
mod rules_of_pricing;
mod seeds;
mod shares;
mod shops;
mod small_purchases;
mod storefront;
mod tables;
mod trust;
mod tuple_pricing;
mod view_determinacy;
mod view_pricing;
mod witnesses;
mod workers;

use pg_test::Database;

use crate::seeds::{assert_enough, seeds};

/// Every transfer adds up to zero, every balance is its entries' sum, and all that was
/// paid is revenue.
const BOOKS_BALANCE: &str = "NOT EXISTS (SELECT FROM pricing.ledger GROUP BY transfer HAVING sum(amount) <> 0)
    AND NOT EXISTS (SELECT FROM pricing.accounts a WHERE balance <> (
        SELECT coalesce(sum(amount), 0) FROM pricing.ledger WHERE book = 'account' AND party_name = a.buyer_name))
    AND (SELECT sum(amount - refunded) FROM pricing.purchases) = (SELECT sum(amount) FROM pricing.revenue)";

/// Staff and teams, with NULLs, ties and an empty team, on sale as dataset `d`.
fn company(neighbors: usize) -> Database {
    let mut db = Database::new(
        "CREATE TABLE team (id int PRIMARY KEY, name text NOT NULL, floor int, budget numeric);
         CREATE TABLE staff (id int PRIMARY KEY, name text NOT NULL, team int REFERENCES team, boss int REFERENCES staff,
                             salary int NOT NULL, bonus numeric(6,2), hired date NOT NULL);
         INSERT INTO team VALUES (1, 'red', 1, 10.0), (2, 'blue', 1, 10.00), (3, 'green', NULL, 2.5), (4, 'grey', 2, NULL);
         INSERT INTO staff VALUES
             (1, 'ann', 1, NULL, 50, 1.5, '2020-01-01'), (2, 'bob', 1, 1, 30, NULL, '2020-01-01'),
             (3, 'cy', 2, 1, 30, 0, '2021-06-15'), (4, 'dee', 2, 3, 20, -1.5, '2022-02-02'),
             (5, 'ann', NULL, 3, 40, 2, '2022-02-02'), (6, 'fay', 3, 2, 0, NULL, '2023-12-31'),
             (7, 'gus', 1, 2, 20, 1.5, '2019-03-03'), (8, 'bob', 2, NULL, 30, 0, '2024-05-05');
         ANALYZE; SET jit = off",
    );
    db.sell("d", "team,staff", neighbors);
    db
}
