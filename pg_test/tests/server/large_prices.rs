//! The solver in a server: prices with more digits than a double, and interrupts while HiGHS runs.

use pg_test::Database;
use pg_test::database::{literal, price_of};
use pg_test::skips::skip;

/// The topics that some book covers. Its price is that of the cheapest books that cover them all.
const TOPICS: &str = "SELECT DISTINCT topic FROM covers JOIN book ON book.id = covers.book";

fn library() -> Database {
    let mut db = Database::new(
        "CREATE TABLE book (id int PRIMARY KEY, price numeric);
         CREATE TABLE covers (topic int, book int, PRIMARY KEY (topic, book))",
    );
    db.sell_by("provenance", "d", "book,covers", "");
    db.run("SELECT pricing.set_row_price('book', 'price'), pricing.set_row_price('covers', '0')");
    db
}

/// Each topic is in three books.
fn stock(db: &mut Database, seed: u64, books: u32, topics: u32, price: &str) {
    db.run(&format!(
        "SELECT setseed(1.0 / ({seed} + 1)); DELETE FROM book; DELETE FROM covers;
         INSERT INTO book SELECT id, {price} FROM generate_series(0, {books} - 1) id;
         INSERT INTO covers SELECT topic, id FROM generate_series(1, {topics}) topic,
             LATERAL (SELECT id FROM book ORDER BY random() + topic LIMIT 3) chosen"
    ));
}

/// Tries every set of books. The price is in millionths.
fn cheapest_cover(db: &mut Database) -> i128 {
    let mut numbers =
        |sql| -> Vec<i128> { db.lines(sql).iter().map(|line| line.parse().unwrap()).collect() };
    let prices = numbers("SELECT trunc(price * 1000000) FROM book ORDER BY id");
    let topics = numbers("SELECT sum(1 << book) FROM covers GROUP BY topic");
    let price = |set: i128| {
        (0..prices.len()).filter(|book| set >> book & 1 == 1).map(|book| prices[book]).sum()
    };
    let covers = (0..1 << prices.len()).filter(|set| topics.iter().all(|books| books & set != 0));
    covers.map(price).min().expect("all books are a cover")
}

#[test]
fn huge_prices_are_exact_to_the_millionth() {
    let mut db = library();
    db.run("SET pricing.force_shortcuts = on");
    let millionths = "(random() * 40)::int * 0.000001";
    for base in ["1000", "1e9", "1e11", "1e13", "1e14", "1e13 * (id % 3)", "10::numeric ^ id"] {
        for seed in crate::seeds(0..8) {
            stock(&mut db, seed, 14, 80, &format!("{base} + {millionths}"));
            let price = db.value(&format!("SELECT trunc(({}) * 1000000)", price_of(TOPICS)));
            assert_eq!(price, cheapest_cover(&mut db).to_string(), "{base}, seed {seed}");
        }
        let methods =
            db.lines(&format!("SELECT method FROM pricing.explain_price({})", literal(TOPICS)));
        assert!(methods.contains(&"highs".to_owned()), "{base}: {methods:?}");
    }
}

/// A library whose price HiGHS would search for days. The size suits one integer program.
fn endless_search() -> Database {
    let mut db = library();
    stock(&mut db, 0, 300, 1200, "1");
    db.run("SET pricing.solver_time_limit = '1d'");
    db
}

#[test]
fn a_huge_price_that_takes_too_long_is_refused_with_its_bounds() {
    let mut db = library();
    stock(&mut db, 0, 300, 1200, "1e12 + id * 0.000001");
    db.run("SET pricing.solver_time_limit = 300");
    let error = db.fails("54000", &price_of(TOPICS));
    assert!(error.message().contains("time limit, with the price between"), "{error}");
}

/// The session ends during a search. The driver may see the connection close before the error.
#[track_caller]
fn assert_ends_with(db: &Database, state: &str, setup: &str) {
    let mut session = db.connect("postgres");
    session.run(&format!("SET pricing.solver_time_limit = '1d'; {setup}"));
    let error = session.client.simple_query(&price_of(TOPICS)).expect_err("the search has no end");
    assert!(error.code().map_or(error.is_closed(), |code| code.code() == state), "{error:?}");
}

#[test]
fn a_statement_timeout_stops_highs_and_the_session_goes_on() {
    let mut db = endless_search();
    db.run("SET statement_timeout = 1000");
    db.fails("57014", &price_of(TOPICS));
    db.run("RESET statement_timeout; SET pricing.force_shortcuts = on");
    stock(&mut db, 0, 14, 80, "1");
    assert_eq!(db.price(TOPICS) as i128 * 1_000_000, cheapest_cover(&mut db));
}

#[test]
fn a_backend_exits_cleanly_from_within_highs() {
    let mut db = endless_search();
    let mut operator = db.connect("postgres");
    std::thread::scope(|scope| {
        scope.spawn(|| {
            operator.wait_until(
                "coalesce((SELECT pg_terminate_backend(pid) FROM pg_stat_activity
                           WHERE datname = current_database() AND application_name = 'searcher'
                             AND state = 'active' AND query_start < now() - interval '1 s'), false)",
            )
        });
        assert_ends_with(&db, "57P01", "SET application_name = searcher");
    });
    // A crash would have ended every session.
    operator.wait_until(
        "NOT EXISTS (SELECT FROM pg_stat_activity WHERE application_name = 'searcher')",
    );
    assert!(db.holds("true"));
}

#[test]
fn a_transaction_timeout_stops_highs() {
    let mut db = endless_search();
    if db.number("SHOW server_version_num") < 170_000.0 {
        return skip("transaction_timeout needs PostgreSQL 17");
    }
    // The statement's timeout would turn a search that goes on into another error.
    assert_ends_with(&db, "25P04", "SET statement_timeout = '60s'; SET transaction_timeout = '2s'");
    assert!(db.holds("true"));
}
