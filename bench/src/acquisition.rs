//! Recommendations: their time, and how much correlation they lose against exhaustive search on
//! the full data.

use pg_test::database::{TextRow, literal};
use pg_test::{Database, Session};

use crate::memory::with_peak_memory;
use crate::timing::{milliseconds, target};
use crate::{Options, markets};

/// The scale at which exhaustive search on the full data ends.
const SMALL: f64 = 0.1;
const SEEDS: usize = 3;
/// An option that is not among so many of the best is joined and measured.
const KNOWN: usize = 20;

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
        requests: [("v28", "v23", 3), ("v28", "v17", 5), ("v28", "v6", 8)],
    },
];

/// The options of a request, with more arguments in `rest`.
fn recommend((source, target, tables): (&str, &str, usize), rest: &str) -> String {
    format!(
        "pricing.recommend('{{{target}}}', source => '{{{source}}}', kind => '{}', max_tables => {tables}, {rest})",
        kind(source)
    )
}

fn kind(source: &str) -> &'static str {
    if source == "o_totalprice" { "numeric" } else { "categorical" }
}

/// Runs an option's join on its queries, in place of their answers.
fn correlation_of(
    db: &mut Session,
    (source, target, _): (&str, &str, usize),
    option: &TextRow,
) -> f64 {
    const ANSWER: &str = r"pricing\.answer\S+ AS (t\d+) \((?:[^()]|\([^()]*\))*\)";
    let [queries, join] = [3, 4].map(|column| option[column].clone().unwrap_or_default());
    let join = db.lines(&format!("SELECT unnest({}::text[])", literal(&queries))).iter().fold(
        join,
        |join, query| {
            db.value(&format!(
                r"SELECT regexp_replace({}, '{ANSWER}', '({query}) AS \1')",
                literal(&join)
            ))
        },
    );
    db.number(&format!(
        "SELECT pricing.correlation({source}, {target}, '{}') FROM ({join}) AS joined",
        kind(source)
    ))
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
        for constraints in
            ["budget => 100", "budget => 100, min_quality => 0.5, max_informativeness => 2"]
        {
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

/// The samples keep a tenth of the default `min_rows`, so that they are the share of the tables
/// that they are at full scale.
fn losses(market: &Market, scale: f64) {
    let mut db = open(market, scale);
    println!("\n{} at scale {scale}: the mean and the greatest of {SEEDS} seeds", market.name);
    db.run("SELECT pricing.build_join_graph('market')");
    let number = |row: &TextRow, column: usize| {
        row[column].as_ref().and_then(|text| text.parse::<f64>().ok()).expect("a number")
    };
    for request in market.requests {
        let options = |rest: &str| {
            format!(
                "SELECT (queries, join_query)::text, correlation, price, queries, join_query FROM {}",
                recommend(request, rest)
            )
        };
        let mut budget = 100.0;
        // The second budget rules out the best of the first.
        for _ in 0..2 {
            let mut truth = Ok(Vec::new());
            let time = milliseconds(|| {
                truth = db.try_rows(&options(&format!(
                    "budget => {budget}, search => 'full', top => {KNOWN}"
                )))
            });
            let Ok(truth) = truth.inspect_err(|error| {
                println!("  {request:?}, budget {budget:.2}: {}", error.message())
            }) else {
                break;
            };
            let best = number(&truth[0], 1);
            println!(
                "  {request:?}, budget {budget:.2}: the full data gives {best:.4} in {:.1} s",
                time / 1000.0
            );
            for search in ["auto", "mcmc"] {
                let (mut losses, mut errors) = (Vec::new(), Vec::new());
                for seed in 0..SEEDS {
                    db.run(&format!(
                        "SELECT pricing.build_join_graph('market', seed => {seed}, min_rows => {})",
                        50_000.0 * SMALL
                    ));
                    let found = db
                        .rows(&options(&format!(
                            "budget => {budget}, search => '{search}', seed => {seed}, top => 1"
                        )))
                        .remove(0);
                    let real = truth.iter().find(|row| row[0] == found[0]).map_or_else(
                        || correlation_of(&mut db, request, &found),
                        |row| number(row, 1),
                    );
                    losses.push((best - real) / best);
                    errors.push((number(&found, 1) - real).abs() / best);
                }
                let mean = |figures: &[f64]| figures.iter().sum::<f64>() / SEEDS as f64;
                let name = format!(
                    "  {search}: estimate off by {:.2}, loss {:.2}",
                    mean(&errors),
                    mean(&losses)
                );
                target(&name, losses.into_iter().fold(0.0, f64::max), 0.1);
            }
            budget = number(&truth[0], 2) - 0.01;
        }
    }
}
