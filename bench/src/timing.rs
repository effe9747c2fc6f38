//! Times queries and their prices, and prints the comparison.

use std::time::Instant;

use pg_test::Session;
use pg_test::database::price_of;

use crate::Options;

const REPEATS: usize = 3;

pub struct Timing {
    pub number: usize,
    pub run_ms: f64,
    pub price_ms: f64,
    pub is_batched: bool,
    query: String,
}

impl Timing {
    pub fn ratio(&self) -> f64 {
        self.price_ms / self.run_ms
    }
}

pub struct Report {
    pub title: String,
    pub timings: Vec<Timing>,
}

impl Report {
    pub fn mean_of(&self, figure: impl Fn(&Timing) -> f64) -> f64 {
        geometric_mean(self.timings.iter().map(figure))
    }

    pub fn worst_ratio(&self) -> f64 {
        self.timings.iter().map(Timing::ratio).fold(0.0, f64::max)
    }
}

pub fn milliseconds(work: impl FnOnce()) -> f64 {
    let start = Instant::now();
    work();
    start.elapsed().as_secs_f64() * 1000.0
}

pub fn geometric_mean(figures: impl ExactSizeIterator<Item = f64>) -> f64 {
    let count = figures.len() as f64;
    (figures.map(f64::ln).sum::<f64>() / count).exp()
}

pub fn median(mut figures: Vec<f64>) -> f64 {
    figures.sort_by(f64::total_cmp);
    (figures[(figures.len() - 1) / 2] + figures[figures.len() / 2]) / 2.0
}

/// Prints a figure beside its target.
pub fn target(name: &str, figure: f64, limit: f64) {
    println!(
        "  {name}: {figure:.2} (at most {limit}: {})",
        if figure <= limit { "met" } else { "MISSED" }
    );
}

/// Runs and prices each query in turn. The extension caches nothing between calls.
pub fn measure(
    session: &mut Session,
    title: &str,
    queries: &[String],
    options: &Options,
) -> Report {
    let mut timings = Vec::new();
    for (number, query) in (1..).zip(queries).filter(|(number, _)| options.wants(*number)) {
        // These two also warm the buffers for the timed calls.
        session.run(query);
        let is_batched = session.is_batched(query);
        let pair = |_| {
            (milliseconds(|| session.run(query)), milliseconds(|| session.run(&price_of(query))))
        };
        let (runs, prices) = (0..REPEATS).map(pair).unzip();
        timings.push(Timing {
            number,
            run_ms: median(runs),
            price_ms: median(prices),
            is_batched,
            query: query.clone(),
        });
    }
    Report { title: title.into(), timings }
}

/// Prints each query's times, and what the paper's Algorithm 1 would take.
pub fn print(session: &mut Session, dataset: &str, report: &Report, options: &Options) {
    let (updates, neighbors) = sampled_updates(session, dataset, options.baseline);
    println!("\n{}\n  query     run ms   price ms   ratio   baseline s  path", report.title);
    for timing in &report.timings {
        let rerun = |update: &String| {
            milliseconds(|| session.run(&format!("BEGIN; {update}; {}; ROLLBACK", timing.query)))
        };
        let baseline =
            updates.iter().map(rerun).sum::<f64>() / updates.len() as f64 * neighbors / 1000.0;
        let Timing { number, run_ms, price_ms, .. } = timing;
        let path = if timing.is_batched { "batched" } else { "per neighbor" };
        let baseline = if updates.is_empty() { "-".into() } else { format!("{baseline:.0}") };
        println!(
            "  Q{number:<4} {run_ms:>10.1} {price_ms:>10.1} {:>7.2} {baseline:>12}  {path}",
            timing.ratio()
        );
    }
}

/// Evenly spaced neighbors as SQL that applies them by primary key, and the number
/// of all neighbors.
fn sampled_updates(session: &mut Session, dataset: &str, count: usize) -> (Vec<String>, f64) {
    if count == 0 {
        return (Vec::new(), 0.0);
    }
    session
        .run(&format!("CREATE TEMP TABLE listed AS SELECT * FROM pricing.neighbors('{dataset}')"));
    let neighbors = session.number("SELECT count(*) FROM listed");
    let updates = session.lines(&format!(
        "SELECT format('DELETE FROM %1$s WHERE (%2$s) IN (
                            SELECT %2$s FROM jsonb_populate_recordset((SELECT t FROM %1$s t LIMIT 0), %3$L));
                        INSERT INTO %1$s SELECT * FROM jsonb_populate_recordset((SELECT t FROM %1$s t LIMIT 0), %4$L)',
                       relation, key, old_rows, new_rows)
         FROM listed, LATERAL (SELECT string_agg(quote_ident(attname), ', ') FROM pg_constraint JOIN pg_attribute
                               ON attrelid = conrelid AND attnum = ANY (conkey) WHERE conrelid = relation AND contype = 'p') k (key)
         WHERE id % {step} = 1",
        step = (neighbors as usize / count).max(2),
    ));
    session.run("DROP TABLE listed");
    (updates, neighbors)
}

/// The median time of some runs, after one that warms the buffers.
pub fn typical(runs: usize, mut work: impl FnMut()) -> f64 {
    work();
    median((0..runs).map(|_| milliseconds(&mut work)).collect())
}
