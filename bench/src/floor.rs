//! What the floor does to prices, and what it takes.

use pg_test::database::price_of;
use pg_test::thrifty::{Market, TRICKS};
use pg_test::{Database, Session, data, tpch};

use crate::Options;
use crate::memory::with_peak_memory;
use crate::suites::{
    DEFAULT_SUPPORT_SIZE, public_database, sell, ssb_database, tpch_database, tpch_queries,
};
use crate::timing::{geometric_mean, median, milliseconds, target};

const ROWS: usize = 1_000_000;
const LOOKUPS: usize = 200;

pub fn honest_buyers(options: &Options) {
    println!("\nThe floor, at the default terms");
    let sets = [
        (
            "world",
            "city,country,countrylanguage",
            &["qirana_queries.sql", "spider_queries.sql"][..],
        ),
        ("club", "cd.bookings,cd.facilities,cd.members", &["queries.sql"]),
    ];
    for (set, tables, files) in sets {
        let Some((mut session, folder)) = public_database(set, options) else { continue };
        sell(&mut session, set, tables, DEFAULT_SUPPORT_SIZE);
        let queries: Vec<String> =
            files.iter().flat_map(|file| data::queries(&folder.join(file))).collect();
        compare(&mut session, set, &queries);
    }
    let mut session = tpch_database(options);
    sell(&mut session, "tpch", tpch::TABLES, options.neighbors);
    let slowdown = compare(&mut session, "tpch", &tpch_queries());
    target("TPC-H, time to price over that without a floor", slowdown, 1.15);
    if let Some((mut session, folder)) = ssb_database(options) {
        compare(&mut session, "ssb", &data::queries(&folder.join("queries.sql")));
    }
}

/// Prints the prices that the floor moves. Returns the geometric mean of what it does to their times.
fn compare(session: &mut Session, dataset: &str, queries: &[String]) -> f64 {
    let min_price = session.number(&format!(
        "SELECT price / support_size FROM pricing.datasets WHERE name = '{dataset}'"
    ));
    let (mut moved, mut slowdowns) = (Vec::new(), Vec::new());
    for (number, query) in (1..).zip(queries) {
        session.run(query);
        let [(before, time_before), (after, time_after)] = [0.0, 0.5].map(|floor| {
            session.run(&format!(
                "BEGIN; SELECT pricing.alter_dataset('{dataset}', {min_price}, floor => {floor})"
            ));
            let mut price = 0.0;
            let times = (0..3).map(|_| milliseconds(|| price = session.price(query))).collect();
            session.run("ROLLBACK");
            (price, median(times))
        });
        slowdowns.push(time_after / time_before);
        if after > before {
            moved.push(format!("    Q{number}: from {before:.4} to {after:.4}"));
        }
    }
    let slowdown = geometric_mean(slowdowns.into_iter());
    println!(
        "  {dataset}: {} of {} prices move, in {slowdown:.2} times the time",
        moved.len(),
        queries.len()
    );
    moved.iter().for_each(|line| println!("{line}"));
    slowdown
}

pub fn thrifty_buyer() {
    println!("\nA thrifty buyer, on {ROWS} rows\n  {:<28} delivered      paid   ratio", "by");
    let mut market = Market::open(ROWS, DEFAULT_SUPPORT_SIZE, 1);
    let mut worst: f64 = 0.0;
    for (name, trick) in TRICKS {
        let outcome = market.play(trick);
        let (got, paid) = (outcome.share_delivered, outcome.share_paid);
        println!("  {name:<28} {got:>9.3} {paid:>9.3} {:>7.2}", paid / got);
        worst = worst.max(got / paid);
    }
    target("share delivered over share paid, at worst", worst, 2.5);
}

pub fn large_purchases() {
    let mut db = Database::new(&format!(
        "CREATE TABLE t AS SELECT n AS id, hashint4(n) AS a, hashint4(-n) % 100 AS b, md5(n::text) AS c
         FROM generate_series(1, {ROWS}) n; ALTER TABLE t ADD PRIMARY KEY (id)"
    ));
    db.run("VACUUM ANALYZE");
    db.sell_by("support", "d", "t", ", 100, seed => 1");
    let [mut owner, mut newcomer] = [(); 2].map(|()| db.buyer("d", 1000.0));
    let run = milliseconds(|| db.run("TABLE t"));
    let mut purchase = 0;
    let (bought, megabytes) =
        with_peak_memory(&mut owner, |owner| milliseconds(|| purchase = owner.buy("TABLE t")));
    let delivered = milliseconds(|| {
        owner.run(&format!(
            "SELECT * FROM pricing.answer({purchase}) t (id int, a int, b int, c text)"
        ))
    });
    println!(
        "\n{ROWS} rows: {run:.0} ms to query, {bought:.0} ms to buy, {delivered:.0} ms to deliver"
    );
    target("time to buy over time to query and deliver", bought / (run + delivered), 3.0);
    target("the backend's peak private memory, MB", megabytes, 512.0);

    let lookups = |session: &mut Session, ask: fn(&mut Session, &str)| {
        let query = |n: usize| format!("SELECT * FROM t WHERE id = {}", n * 4999);
        median((1..=LOOKUPS).map(|n| milliseconds(|| ask(session, &query(n)))).collect())
    };
    let price: fn(&mut Session, &str) = |session, query| session.run(&price_of(query));
    let buy: fn(&mut Session, &str) = |session, query| _ = session.buy(query);
    let (by_owner, with_floor) =
        (lookups(&mut owner, buy), [price, buy].map(|ask| lookups(&mut newcomer, ask)));
    target("a lookup by that buyer over one by a new buyer", by_owner / with_floor[1], 1.1);
    db.run("SELECT pricing.alter_dataset('d', floor => 0)");
    let mut another = db.buyer("d", 1000.0);
    let without = [price, buy].map(|ask| lookups(&mut another, ask));
    target("what the floor adds to the price of a lookup, ms", with_floor[0] - without[0], 2.0);
    target("what it adds to the purchase, ms", with_floor[1] - without[1], 2.0);
}
