//! Recommendations: their time, and how much correlation they lose against exhaustive search on the full data.

use std::collections::HashMap;

use pg_test::{Database, Session};

use crate::limits::with_peak_memory;
use crate::timing::{milliseconds, target};
use crate::{Options, markets};

/// The scale at which exhaustive search on the full data ends.
const SMALL: f64 = 0.1;
const SEEDS: usize = 3;

struct Market {
    name: &'static str,
    load: fn(&mut Session, f64),
    /// The source, the target, and the most tables.
    requests: [(&'static str, &'static str, usize); 3],
}

const MARKETS: [Market; 2] = [
    Market {
        name: "TPC-H",
        load: markets::dirty_tpch,
        requests: [
            ("o_totalprice", "c_mktsegment", 2),
            ("c_mktsegment", "n_name", 3),
            ("o_totalprice", "r_name", 5),
        ],
    },
    Market {
        name: "29 tables",
        load: markets::generated,
        requests: [("v28", "v22", 3), ("v27", "v14", 5), ("v28", "v2", 8)],
    },
];

/// The options of a request, with more arguments in `rest`.
fn recommend((source, target, tables): (&str, &str, usize), rest: &str) -> String {
    format!(
        "pricing.recommend('{{{target}}}', source => '{{{source}}}', kind => '{}', max_tables => {tables}, {rest})",
        if source == "o_totalprice" { "numeric" } else { "categorical" }
    )
}

pub fn run(options: &Options) {
    for (_, market) in (1..).zip(&MARKETS).filter(|(number, _)| options.wants(*number)) {
        times(market, options.scale);
        losses(market, options.scale * SMALL);
    }
}

fn open(market: &Market, scale: f64) -> Database {
    let mut db = Database::new("");
    (market.load)(&mut db, scale);
    db
}

fn times(market: &Market, scale: f64) {
    let mut db = open(market, scale);
    println!("\n{} at scale {scale}", market.name);
    let (build, peak) = with_peak_memory(&mut db.connect("postgres"), |session| {
        milliseconds(|| session.run("SELECT pricing.build_join_graph('market')"))
    });
    target("building the graph, s", build / 1000.0, 120.0);
    target("its peak memory, MB", peak, 1024.0);
    let mut buyer = db.buyer("market", 0.0);
    for request in market.requests {
        for constraints in ["budget => 100", "budget => 100, min_quality => 0.5, max_informativeness => 2"] {
            let mut best = String::new();
            let query = format!(
                "SELECT search, cardinality(tables), round(correlation::numeric, 4) FROM {} WHERE rank = 1",
                recommend(request, constraints)
            );
            let time = milliseconds(|| best = buyer.value(&query));
            target(&format!("{request:?}, {constraints} ({best}), s"), time / 1000.0, 5.0);
        }
    }
}

/// The samples keep a tenth of the default `min_rows`, so that they are the share of the tables that they are at full scale.
fn losses(market: &Market, scale: f64) {
    let mut db = open(market, scale);
    println!("\n{} at scale {scale}: the mean and the greatest of {SEEDS} seeds", market.name);
    db.run("SELECT pricing.build_join_graph('market')");
    let same_join = "(queries, join_query)::text";
    for request in market.requests {
        let all = format!(
            "SELECT {same_join}, correlation, price FROM {}",
            recommend(request, "budget => 100, search => 'full', top => 1000")
        );
        let mut rows = Vec::new();
        let time = milliseconds(|| rows = db.rows(&all));
        let number = |row: &[Option<String>], column: usize| {
            row[column].as_ref().and_then(|text| text.parse::<f64>().ok()).expect("a number")
        };
        let truth: HashMap<String, f64> =
            rows.iter().map(|row| (row[0].clone().unwrap_or_default(), number(row, 1))).collect();
        println!(
            "  {request:?}: {} options on the full data in {:.1} s, the best with {:.4}",
            rows.len(),
            time / 1000.0,
            number(&rows[0], 1)
        );
        // Half of the options are out of reach of the tight budget.
        let tight = crate::timing::median(rows.iter().map(|row| number(row, 2)).collect());
        for (search, budget) in [("auto", 100.0), ("mcmc", 100.0), ("mcmc", tight + 1e-6)] {
            let best = rows.iter().find(|row| number(row, 2) <= budget).map_or(0.0, |row| number(row, 1));
            let (mut losses, mut errors) = (Vec::new(), Vec::new());
            for seed in 0..SEEDS {
                db.run(&format!(
                    "SELECT pricing.build_join_graph('market', seed => {seed}, min_rows => {})",
                    50_000.0 * SMALL
                ));
                let ask = recommend(
                    request,
                    &format!("budget => {budget}, search => '{search}', seed => {seed}, top => 1"),
                );
                let found = db.rows(&format!("SELECT {same_join}, correlation FROM {ask}")).remove(0);
                // One that is not among the best thousand counts as all lost.
                let real = found[0].as_ref().and_then(|join| truth.get(join)).copied().unwrap_or(0.0);
                losses.push((best - real) / best);
                errors.push((number(&found, 1) - real).abs() / best);
            }
            let mean = |figures: &[f64]| figures.iter().sum::<f64>() / SEEDS as f64;
            let name = format!(
                "  {search}, budget {budget:.2}: estimate off by {:.2}, loss {:.2}",
                mean(&errors),
                mean(&losses)
            );
            target(&name, losses.into_iter().fold(0.0, f64::max), 0.1);
        }
    }
}
