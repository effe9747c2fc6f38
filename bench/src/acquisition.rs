//! Recommendations: their time, and how much of the best score they lose against exhaustive search
//! on the full data.

use pg_test::database::TextRow;
use pg_test::{Database, Session};

use crate::memory::with_peak_memory;
use crate::timing::{milliseconds, target};
use crate::{Options, markets};

const SEEDS: usize = 3;
/// An option that is not among so many of the best counts as a total loss.
const KNOWN: usize = 4;
/// Of each market.
const WHOLE_PRICE: f64 = 100.0;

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

pub fn run(options: &Options) {
    for (_, market) in (1..).zip(&MARKETS).filter(|(number, _)| options.wants(*number)) {
        let mut db = Database::new("");
        (market.load)(&mut db, options.scale);
        println!("\n{} at scale {}", market.name, options.scale);
        times(&mut db, market);
        losses(&mut db, market);
    }
}

fn times(db: &mut Database, market: &Market) {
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

/// An option's join, score and price.
struct Found {
    join: String,
    score: f64,
    price: f64,
}

/// Empty if nothing qualifies. Any other error ends the run, or a search that is past a limit would
/// leave its request out unseen.
fn found(db: &mut Session, request: (&str, &str, usize), rest: &str) -> Vec<Found> {
    let query = format!(
        "SELECT (queries, join_query)::text, score, price FROM {}",
        recommend(request, rest)
    );
    let text = |row: &TextRow, column: usize| row[column].clone().expect("a value");
    let number = |row: &TextRow, column: usize| text(row, column).parse().expect("a number");
    let rows = db.try_rows(&query).unwrap_or_else(|error| {
        assert!(error.message().starts_with("no option qualifies"), "{query}: {error:?}");
        println!("  {request:?}, {rest}: {}", error.message());
        Vec::new()
    });
    rows.iter()
        .map(|row| Found { join: text(row, 0), score: number(row, 1), price: number(row, 2) })
        .collect()
}

/// A request with a budget, and its best options on the full data.
struct Case {
    request: (&'static str, &'static str, usize),
    budget: f64,
    truth: Vec<Found>,
}

/// Two for each request. The second budget rules out the best option under the first.
fn cases(db: &mut Session, market: &Market) -> Vec<Case> {
    let mut cases = Vec::new();
    for request in market.requests {
        let mut budget = WHOLE_PRICE;
        for _ in 0..2 {
            let (rest, mut truth) =
                (format!("budget => {budget}, search => 'full', top => {KNOWN}"), Vec::new());
            let seconds = milliseconds(|| truth = found(db, request, &rest)) / 1000.0;
            let Some(&Found { score, price, .. }) = truth.first() else {
                assert!(budget < WHOLE_PRICE, "{request:?} has no option at any price");
                break;
            };
            println!(
                "  {request:?}, budget {budget:.2}: the full data gives {score:.3e} in {seconds:.1} s"
            );
            cases.push(Case { request, budget, truth });
            budget = price - 0.01;
        }
    }
    cases
}

fn losses(db: &mut Session, market: &Market) {
    let cases = cases(db, market);
    let runs: Vec<_> = cases.iter().flat_map(|case| [(case, "auto"), (case, "mcmc")]).collect();
    let mut figures = vec![(Vec::new(), Vec::new()); runs.len()];
    for seed in 0..SEEDS {
        db.run(&format!("SELECT pricing.build_join_graph('market', seed => {seed})"));
        for ((Case { request, budget, truth }, search), (losses, errors)) in
            runs.iter().zip(&mut figures)
        {
            let rest =
                format!("budget => {budget}, search => '{search}', seed => {seed}, top => 1");
            let first = found(db, *request, &rest).pop();
            let known = truth
                .iter()
                .find(|known| first.as_ref().is_some_and(|first| first.join == known.join));
            let [best, real, estimate] = [truth.first(), known, first.as_ref()]
                .map(|option| option.map_or(0.0, |option| option.score));
            // Where all options score nothing, none is a loss.
            let share = |gap: f64| if gap == 0.0 { 0.0 } else { gap / best };
            losses.push(share(best - real));
            errors.push(share((estimate - real).abs()));
        }
    }
    println!("  the mean and the greatest of {SEEDS} seeds:");
    let mean = |figures: &[f64]| figures.iter().sum::<f64>() / SEEDS as f64;
    for ((Case { request, budget, .. }, search), (losses, errors)) in runs.iter().zip(figures) {
        let name = format!(
            "{request:?}, budget {budget:.2}, {search}: estimate off by {:.2}, loss {:.2}",
            mean(&errors),
            mean(&losses)
        );
        target(&name, losses.into_iter().fold(0.0, f64::max), 0.1);
    }
}
