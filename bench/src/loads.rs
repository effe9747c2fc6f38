//! What it takes to keep a table on sale when a load replaces it.

use pg_test::{Database, MODELS};

use crate::Options;
use crate::timing::{median, milliseconds, target};

const ROWS_AT_SCALE_1: f64 = 1_000_000.0;
const NIGHTS: usize = 3;

/// Each night, another hundredth of the rows has new values.
fn load(table: &str, rows: usize, night: usize) -> String {
    format!(
        "CREATE TABLE {table} (id int PRIMARY KEY, a int, b int, c text, d int);
         INSERT INTO {table} SELECT n, n % 1000, n % 77, md5(n::text), n % 7 + (n % 100 < {night})::int
         FROM generate_series(1, {rows}) n"
    )
}

pub fn run(options: &Options) {
    let rows = (ROWS_AT_SCALE_1 * options.scale) as usize;
    println!(
        "\nA replaced table of {rows} rows, time to drop the old and take up the new over time to load it"
    );
    for model in MODELS {
        let mut db = Database::new(&load("t", rows, 0));
        db.run("SELECT pricing.create_dataset('d', '{t}')");
        db.run(match model {
            "support" => "SELECT pricing.use_support_pricing('d', 100, seed => 1)",
            "view" => "SELECT pricing.set_view_price('t', '{a}', 1), pricing.use_view_pricing('d')",
            "provenance" => "SELECT pricing.use_provenance_pricing('d')",
            _ => "SELECT pricing.use_tuple_pricing('d')",
        });
        let owned = "SELECT * FROM t WHERE a = 99";
        let mut buyer = db.buyer("d", 1e9);
        buyer.buy(owned);
        let mut one_night = |night| {
            let loading = milliseconds(|| db.run(&load("fresh", rows, night)));
            let dropping = milliseconds(|| db.run("DROP TABLE t; ALTER TABLE fresh RENAME TO t"));
            let taking_up = milliseconds(|| db.run("SELECT pricing.refresh_dataset('d')"));
            println!(
                "    {loading:.0} ms to load, {dropping:.0} ms to drop, {taking_up:.0} ms to refresh"
            );
            assert_eq!(buyer.quote(owned), 0.0, "those rows are as they were");
            (dropping + taking_up) / loading
        };
        target(
            &format!("{model} pricing"),
            median((1..=NIGHTS).map(&mut one_night).collect()),
            3.0,
        );
    }
}
