//! Times queries and their prices, and prints the comparison.

use std::time::Instant;

use pg_test::Session;
use pg_test::database::{literal, price_of};

use crate::Options;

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
    /// The queries that were refused or took too long, each with the reason.
    pub failures: Vec<(usize, String)>,
}

impl Report {
    pub fn mean_of(&self, figure: impl Fn(&Timing) -> f64) -> f64 {
        geometric_mean(self.timings.iter().map(figure))
    }

    pub fn worst_ratio(&self) -> f64 {
        self.timings.iter().map(Timing::ratio).fold(0.0, f64::max)
    }

    pub fn timing(&self, number: usize) -> Option<&Timing> {
        self.timings.iter().find(|timing| timing.number == number)
    }

    /// The times to price of the queries that both have: this report's, the other's, and the number.
    pub fn beside(&self, other: &Self) -> Vec<(f64, f64, usize)> {
        let pair =
            |own: &Timing| Some((own.price_ms, other.timing(own.number)?.price_ms, own.number));
        self.timings.iter().filter_map(pair).collect()
    }

    pub fn print_failures(&self) {
        for (number, reason) in &self.failures {
            println!("  Q{number} has no price in \"{}\": {reason}", self.title);
        }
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
    if figures.is_empty() {
        return f64::NAN;
    }
    figures.sort_by(f64::total_cmp);
    (figures[(figures.len() - 1) / 2] + figures[figures.len() / 2]) / 2.0
}

/// Prints a figure beside its target.
pub fn target(name: &str, figure: f64, limit: f64) {
    target_over(&[], name, figure, limit);
}

/// The same for a figure over all queries of some reports, which one without a price makes a miss.
pub fn target_over(reports: &[&Report], name: &str, figure: f64, limit: f64) {
    let verdict = match reports.iter().map(|report| report.failures.len()).sum::<usize>() {
        0 if figure <= limit => "met".into(),
        0 => "MISSED".into(),
        failures => format!("MISSED, with {failures} unpriced"),
    };
    println!("  {name}: {figure:.2} (at most {limit}: {verdict})");
}

/// A statement's number of rows and its time in milliseconds, or why it has none within some seconds.
pub fn attempt(session: &mut Session, sql: &str, seconds: usize) -> Result<(usize, f64), String> {
    let start = Instant::now();
    match session.try_rows(&format!("SET LOCAL statement_timeout = '{seconds}s'; {sql}")) {
        Ok(rows) => Ok((rows.len(), start.elapsed().as_secs_f64() * 1000.0)),
        Err(error) if error.code().code() == "57014" => Err(format!("over {seconds} s")),
        Err(error) => Err(format!(
            "{} after {:.1} s: {}",
            error.code().code(),
            start.elapsed().as_secs_f64(),
            error.message()
        )),
    }
}

/// The statement that runs a query and prints its rows to nowhere. This client's time to read a
/// large answer would flatter the ratio.
pub fn discarding(query: &str) -> String {
    format!("COPY ({}\n) TO '/dev/null'", query.trim_end().trim_end_matches(';'))
}

/// Runs and prices a query in turns. The extension caches nothing between calls.
pub fn measure_one(
    session: &mut Session,
    number: usize,
    query: &str,
    options: &Options,
) -> Result<Timing, String> {
    let mut attempt = |sql: &str| attempt(session, sql, options.timeout);
    let (run, price) = (discarding(query), price_of(query));
    // These two also warm the buffers for the timed calls.
    attempt(&run)?;
    let (slow_parts, _) = attempt(&format!(
        "SELECT FROM pricing.explain_price({}) WHERE method = 'per_neighbor'",
        literal(query)
    ))?;
    let pair = |_| Ok((attempt(&run)?.1, attempt(&price)?.1));
    let (runs, prices) = (0..options.repeats).map(pair).collect::<Result<_, String>>()?;
    Ok(Timing {
        number,
        run_ms: median(runs),
        price_ms: median(prices),
        is_batched: slow_parts == 0,
        query: query.into(),
    })
}

pub fn measure(
    session: &mut Session,
    title: &str,
    queries: &[String],
    options: &Options,
) -> Report {
    let mut report = Report { title: title.into(), timings: Vec::new(), failures: Vec::new() };
    for (number, query) in (1..).zip(queries).filter(|(number, _)| options.wants(*number)) {
        match measure_one(session, number, query, options) {
            Ok(timing) => report.timings.push(timing),
            Err(reason) => report.failures.push((number, reason)),
        }
    }
    report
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
    report.print_failures();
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
