//! How pricing behaves at the edges: a single row, ten times the size, and many calls.

use pg_test::database::price_of;
use pg_test::tpch;

use crate::Options;
use crate::memory::{private_megabytes, with_peak_memory};
use crate::suites::{sell, tpch_database, tpch_queries, world_database};
use crate::timing::{measure, median, milliseconds, target};

pub fn lookup(options: &Options) {
    let mut session = tpch_database(options);
    sell(&mut session, "tpch", tpch::TABLES, options.neighbors);
    let rows = session.number("SELECT count(*) FROM lineitem");
    // Half of them are rows that some neighbor changes.
    let mut keys = session.lines(
        "SELECT format('(%s, %s)', old_rows -> 0 -> 'l_orderkey', old_rows -> 0 -> 'l_linenumber')
         FROM pricing.neighbors('tpch') WHERE relation = 'lineitem'::regclass LIMIT 50",
    );
    keys.extend(
        session.lines("SELECT format('(%s, %s)', l_orderkey, l_linenumber) FROM lineitem LIMIT 50"),
    );
    let time = |key: &String| {
        milliseconds(|| {
            session.run(&price_of(&format!(
                "SELECT * FROM lineitem WHERE (l_orderkey, l_linenumber) = {key}"
            )))
        })
    };
    println!("\nlookups by primary key in {rows} rows");
    target("median time to price, ms", median(keys.iter().map(time).collect()), 10.0);
}

pub fn scaling(options: &Options) {
    let mean_price = |options: &Options| {
        let mut session = tpch_database(options);
        sell(&mut session, "tpch", tpch::TABLES, options.neighbors);
        measure(&mut session, "", &tpch_queries(), options)
    };
    let fewer = mean_price(&Options { neighbors: options.neighbors / 10, ..options.clone() });
    let smaller = mean_price(&Options { scale: options.scale / 10.0, ..options.clone() });
    let full = mean_price(options);
    println!(
        "\ngrowth of the time to price TPC-H, up to scale {} and {} neighbors",
        options.scale, options.neighbors
    );
    for (cause, before) in [("ten times the neighbors", fewer), ("ten times the data", smaller)] {
        let growths = full
            .timings
            .iter()
            .zip(&before.timings)
            .map(|(after, before)| (after.price_ms / before.price_ms, after.number));
        let (worst, number) = growths.max_by(|a, b| a.0.total_cmp(&b.0)).unwrap_or_default();
        target(
            &format!("{cause}, geometric mean"),
            full.mean_of(|t| t.price_ms) / before.mean_of(|t| t.price_ms),
            10.0,
        );
        println!("    the most is {worst:.1}, for Q{number}");
    }
}

pub fn memory(options: &Options) {
    let Some((mut session, _)) = world_database(options) else { return };
    let backend = session.value("SELECT pg_backend_pid()");
    let query = "'SELECT c.name, count(*) FROM city JOIN country c ON code = countrycode WHERE id < 9 AND code = ''AFG'' GROUP BY 1'";
    let calls = |count: usize| {
        format!(
            "DO $$ BEGIN FOR i IN 1..{count} LOOP PERFORM pricing.price_query({query}); END LOOP; END $$"
        )
    };
    session.run(&format!("BEGIN; {}", calls(100)));
    let before = private_megabytes(&backend).expect("the backend is on this machine");
    let ((), peak) = with_peak_memory(&mut session, |session| session.run(&calls(10_000)));
    println!("\n10,000 calls in one transaction");
    target("growth of the backend's private memory, MB", peak - before, 1.0);
}
