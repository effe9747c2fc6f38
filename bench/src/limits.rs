//! How pricing behaves at the edges: a single row, ten times the size, and many calls.

use pg_test::database::price_of;
use pg_test::tpch;

use crate::Options;
use crate::memory::{private_megabytes, with_peak_memory};
use crate::suites::{sell, title, tpch_database, tpch_queries, with_floor, world_database};
use crate::timing::{geometric_mean, measure, median, milliseconds, target, target_over};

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
    let prices = |options: &Options| {
        let mut session = tpch_database(options);
        sell(&mut session, "tpch", tpch::TABLES, options.neighbors);
        let title = title("TPC-H", options);
        with_floor(&mut session, "tpch", options.floor, |session| {
            measure(session, &title, &tpch_queries(), options)
        })
    };
    let fewer = prices(&Options { neighbors: options.neighbors / 10, ..options.clone() });
    let smaller = prices(&Options { scale: options.scale / 10.0, ..options.clone() });
    let full = prices(options);
    println!("\ngrowth of the time to price, up to {}", full.title);
    full.print_failures();
    for (cause, before) in [("the neighbors", &fewer), ("the data", &smaller)] {
        before.print_failures();
        let (both, times) = ([before, &full], before.beside(&full));
        let growth = geometric_mean(times.iter().map(|(less, more, _)| more / less));
        target_over(&both, &format!("ten times {cause}, geometric mean"), growth, 10.0);
        let worst = times.iter().map(|(less, more, _)| less / more).fold(0.0, f64::max);
        target_over(&both, &format!("a tenth of {cause} over the larger case, worst"), worst, 1.0);
        for (less, more, number) in times.iter().filter(|(less, more, _)| less > more) {
            println!("    Q{number} takes {less:.0} ms, and {more:.0} ms in the larger case");
        }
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
