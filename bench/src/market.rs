//! What selling adds to pricing: purchases, writes to a table on sale, the other formulas,
//! and price points.

use pg_test::database::{literal, price_of};
use pg_test::{Session, tpch};

use crate::Options;
use crate::suites::{database, sell, tpch_database, tpch_queries, with_floor};
use crate::timing::{geometric_mean, measure, median, milliseconds, target, target_over};

/// Times a statement three times, each in a transaction that is rolled back.
fn undone(session: &mut Session, statement: &str) -> f64 {
    let mut once = |_| {
        session.run("BEGIN");
        let time = milliseconds(|| session.run(statement));
        session.run("ROLLBACK");
        time
    };
    median((0..3).map(&mut once).collect())
}

fn tpch_on_sale(options: &Options) -> (Session, Vec<(usize, String)>) {
    let mut session = tpch_database(options);
    sell(&mut session, "tpch", tpch::TABLES, options.neighbors);
    (session, (1..).zip(tpch_queries()).filter(|(number, _)| options.wants(*number)).collect())
}

/// Each is a first purchase, since none commits.
pub fn purchases(options: &Options) {
    let (mut session, queries) = tpch_on_sale(options);
    session.run("SELECT pricing.set_credit_limit('postgres', 1000)");
    let mut ratio = |(number, query): &(usize, String)| {
        let statements =
            [query.clone(), price_of(query), format!("SELECT pricing.buy({})", literal(query))];
        let [run, price, buy] = statements.map(|statement| undone(&mut session, &statement));
        (buy / (price + run), *number)
    };
    let ratios: Vec<(f64, usize)> = queries.iter().map(&mut ratio).collect();
    println!("\nTPC-H, time to buy over time to price and run");
    target("geometric mean", geometric_mean(ratios.iter().map(|(ratio, _)| *ratio)), 1.5);
    let (worst, number) = ratios.into_iter().max_by(|a, b| a.0.total_cmp(&b.0)).unwrap_or_default();
    target(&format!("worst, Q{number}"), worst, 1.5);
}

pub fn formulas(options: &Options) {
    let (mut session, _) = tpch_on_sale(options);
    let times = |session: &mut Session, formula: &str| {
        session.run(&format!(
            "SELECT pricing.use_support_pricing('tpch', 100, '{formula}', {}, seed => 1)",
            options.neighbors
        ));
        let catalog = "SELECT oid::regclass FROM pg_class WHERE relnamespace = 'pricing'::regnamespace AND relkind = 'r'";
        for table in session.lines(catalog) {
            session.run(&format!("VACUUM FULL ANALYZE {table}"));
        }
        with_floor(session, "tpch", options.floor, |session| {
            measure(session, formula, &tpch_queries(), options)
        })
    };
    let others = ["entropy_gain", "shannon_entropy", "q_entropy"]
        .map(|formula| times(&mut session, formula));
    let coverage = times(&mut session, "coverage");
    println!("\nTPC-H, time to price over that under coverage");
    coverage.print_failures();
    for report in &others {
        report.print_failures();
        let (formula, times) = (&report.title, report.beside(&coverage));
        let ratios = || times.iter().map(|(time, coverage, number)| (time / coverage, *number));
        let mean = geometric_mean(ratios().map(|(ratio, _)| ratio));
        target_over(&[report, &coverage], &format!("{formula}, geometric mean"), mean, 2.0);
        if let Some((worst, number)) = ratios().max_by(|a, b| a.0.total_cmp(&b.0)) {
            println!("    the most is {worst:.1}, for Q{number}");
        }
        if formula != "entropy_gain" && options.wants(11) {
            let q11 = ratios().find(|(_, number)| *number == 11);
            target(&format!("{formula}, Q11"), q11.map_or(f64::INFINITY, |(ratio, _)| ratio), 10.0);
        }
    }
}

const MILLION_ROWS: &str =
    "SELECT n AS id, n % 1000 AS a, n % 77 AS b, md5(n::text) AS c, n % 7 AS d
    FROM generate_series(1, 1000000) n";

/// Two tables of a million rows, of which `sold` is on sale.
fn twins(options: &Options) -> Session {
    let mut session = database("twins", options, |session| {
        for table in ["plain", "sold"] {
            session.run(&format!(
                "CREATE TABLE {table} AS {MILLION_ROWS}; ALTER TABLE {table} ADD PRIMARY KEY (id)"
            ));
        }
    });
    sell(&mut session, "twins", "sold", options.neighbors);
    session
}

pub fn writes(options: &Options) {
    let mut session = twins(options);
    println!("\nwrites of 200,000 rows, time on a table on sale over time on its twin");
    for (name, statement) in [
        ("INSERT", "INSERT INTO ? SELECT -id, a, b, c, d FROM plain WHERE id BETWEEN 1 AND 200000"),
        ("UPDATE", "UPDATE ? SET a = a + 1 WHERE id <= 200000"),
        ("DELETE", "DELETE FROM ? WHERE id <= 200000"),
        ("COPY", "COPY ? (id) FROM PROGRAM 'seq 1000001 1200000'"),
    ] {
        let mut pair = |_| {
            let [plain, sold] = ["plain", "sold"].map(|table| {
                session.run(&format!("VACUUM {table}"));
                undone(&mut session, &statement.replace('?', table))
            });
            sold / plain
        };
        target(name, median((0..3).map(&mut pair).collect()), 1.3);
    }
    let price = price_of("SELECT sum(a) FROM sold WHERE d = 1");
    let fresh = undone(&mut session, &price);
    session.run("BEGIN; UPDATE sold SET a = a + 1 WHERE id % 100 = 0");
    let written = median((0..3).map(|_| milliseconds(|| session.run(&price))).collect());
    session.run("ROLLBACK");
    println!(
        "  a price takes {fresh:.0} ms, and {written:.0} ms between an update of 1% of the rows and a refresh"
    );
}

/// Ranges of rows, ranges of values and projections, each a tenth dearer or cheaper than
/// its even price.
pub fn price_points(options: &Options) {
    let mut session = twins(options);
    let query = |i: usize| match i % 3 {
        0 => format!("SELECT * FROM sold WHERE id BETWEEN {} AND {}", i * 4000, i * 4000 + 150_000),
        1 => format!("SELECT id, c FROM sold WHERE a BETWEEN {} AND {}", i * 4, i * 4 + 100),
        _ => format!("SELECT id, a, d FROM sold WHERE b = {} OR id % 200 = {i}", i % 77),
    };
    let queries =
        format!("ARRAY[{}]", (0..200).map(|i| literal(&query(i))).collect::<Vec<_>>().join(", "));
    session.run(&format!(
        "BEGIN; SELECT pricing.set_price_points('twins', {queries}, ARRAY(
             SELECT round(pricing.price_query(query) * (1 + sin(n / 20.0)::numeric / 10), 6)
             FROM unnest({queries}) WITH ORDINALITY q (query, n)))"
    ));
    // The conflict sets are stored by now, so a new price for the dataset only solves and stores
    // the weights again.
    let time = milliseconds(|| session.run("SELECT pricing.alter_dataset('twins', price => 101)"));
    let missed = session
        .number("SELECT max(abs(pricing.price_query(query) - price)) FROM pricing.price_points");
    session.run("ROLLBACK");
    println!(
        "\n200 price points over {} neighbors, each met to within {missed}",
        options.neighbors
    );
    target("solving and storing the weights, s", time / 1000.0, 2.0);
}
