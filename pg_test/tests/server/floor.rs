//! The floor under support pricing.

use pg_test::database::literal;
use pg_test::generate::Generator;
use pg_test::thrifty::{Market, TRICKS};
use pg_test::{Database, Session};
use rand::{Rng, SeedableRng};
use rand_chacha::ChaCha8Rng;

use crate::{BOOKS_BALANCE, assert_enough, seeds};

const FORMULAS: [&str; 4] = ["coverage", "entropy_gain", "shannon_entropy", "q_entropy"];
/// With a floor of 0.5, each cell of `t` counts for this much.
const CELL: f64 = 0.5 * 100.0 / 2000.0;

fn rows(first: i32, last: i32) -> String {
    format!("SELECT n, hashint4(n), hashint4(-n) FROM generate_series({first}, {last}) n")
}

/// 1,000 rows of two columns for 100, with 20 neighbors, a floor of 0.5 and no `min_price`.
fn market() -> Database {
    let mut db = Database::new(&format!(
        "CREATE TABLE t (id int PRIMARY KEY, a int, b int); INSERT INTO t {}; ANALYZE t",
        rows(1, 1000)
    ));
    db.sell("d", "t", 20);
    db.run("SELECT pricing.alter_dataset('d', floor => 0.5)");
    // So that the two columns weigh the same.
    db.run(
        "SELECT pricing.set_price_points('d', '{SELECT a FROM t, SELECT b FROM t}', '{50, 50}')",
    );
    db
}

/// The ids of rows that no neighbor changes.
fn unsampled(db: &mut Session, count: usize) -> Vec<String> {
    db.lines(&format!(
        "SELECT id FROM t EXCEPT SELECT (jsonb_array_elements(old_rows) ->> 'id')::int FROM pricing.neighbors('d')
         ORDER BY 1 LIMIT {count}"
    ))
}

fn select(columns: &str, ids: &[String]) -> String {
    format!("SELECT {columns} FROM t WHERE id = ANY ('{{{}}}')", ids.join(","))
}

#[track_caller]
fn assert_near(found: f64, expected: f64) {
    assert!((found - expected).abs() < 1e-4, "{found} is not {expected}");
}

/// Buys a query at its quote.
#[track_caller]
fn pay(buyer: &mut Session, query: &str) -> f64 {
    let (quote, before) = (buyer.quote(query), buyer.balance());
    buyer.buy(query);
    let paid = before - buyer.balance();
    assert!((paid - quote).abs() < 1e-7, "paid {paid} on a quote of {quote} for {query}");
    paid
}

#[test]
fn a_thrifty_buyer_pays_for_two_fifths_of_what_they_get() {
    for seed in seeds(1..3) {
        let mut market = Market::open(3000, 200, seed);
        for (name, trick) in TRICKS {
            let outcome = market.play(trick);
            let (got, paid) = (outcome.share_delivered, outcome.share_paid);
            assert!(got > 0.05, "{name} got only {got}, seed {seed}");
            assert!(paid >= 0.4 * got, "{name} got {got} for {paid}, seed {seed}");
        }
    }
}

#[test]
fn rows_cost_their_cells_and_a_total_costs_its_size() {
    let mut db = market();
    let ids = unsampled(&mut db, 400);
    assert_near(db.price(&select("*", &ids)), 800.0 * CELL);
    assert_near(db.price(&select("id", &ids)), 0.0);
    let total = db.price(&select("sum(a)", &ids));
    assert!(CELL < total && total < 10.0 * CELL, "{total}");
    let explained = format!(
        "SELECT item, amount FROM pricing.explain_price({}) WHERE method = 'floor'",
        literal(&select("*", &ids))
    );
    assert_eq!(db.value(&explained), "floor of dataset \"d\"|20.000000");

    // A bundle shows each cell once.
    let halves = [&ids[..300], &ids[100..]].map(|ids| select("*", ids));
    assert_near(db.bundle_price(&[&halves[0], &halves[1], &halves[0]]), 800.0 * CELL);
    db.run("SELECT pricing.alter_dataset('d', floor => 0)");
    assert_eq!(db.price(&select("*", &ids)), 0.0);
}

#[test]
fn it_holds_under_every_formula_and_never_lifts_the_whole() {
    let mut db = market();
    db.run("SELECT pricing.drop_price_point('d', query) FROM pricing.price_points");
    for terms in FORMULAS.map(literal).into_iter().chain(["sampling => 'uniform'".into()]) {
        db.run(&format!(
            "DELETE FROM t WHERE id > 1000; SELECT pricing.alter_dataset('d', floor => 1);
             SELECT pricing.use_support_pricing('d', 100, {terms}, support_size => 20, seed => 1, reset_history => true)"
        ));
        assert_eq!(db.price("TABLE t"), 100.0, "{terms}");
        if terms.contains("uniform") {
            continue;
        }
        let ids = unsampled(&mut db, 500);
        let mut buyer = db.buyer("d", 1000.0);
        assert_near(pay(&mut buyer, &select("*", &ids)), 50.0);
        assert_near(pay(&mut buyer, "TABLE t"), 50.0);
        db.run(&format!("INSERT INTO t {}", rows(1001, 3000)));
        assert_eq!(db.price("TABLE t"), 100.0, "{terms}");
    }
}

/// The definition, with the model's part from a bundle's price and the floor's from a set of cells.
#[test]
fn a_buyer_has_paid_the_greater_of_the_price_of_all_and_the_floor_of_all() {
    let mut db = market();
    for seed in seeds(1..4) {
        let mut random = ChaCha8Rng::seed_from_u64(seed);
        let mut buyer = db.buyer("d", 1000.0);
        let (mut paid, mut cells) = (0.0, std::collections::BTreeSet::new());
        let mut conflicts = std::collections::BTreeSet::new();
        let free = unsampled(&mut db, 900);
        for _ in 0..12 {
            let columns = [&["a"][..], &["b"], &["a", "b"]][random.random_range(0..3)];
            let (first, count) = (random.random_range(0..700), random.random_range(1..200));
            let ids: Vec<String> = match random.random_bool(0.6) {
                true => free[first..first + count].to_vec(),
                false => (first + 1..=first + count).map(|id| id.to_string()).collect(),
            };
            let query = select(&format!("id, {}", columns.join(", ")), &ids);
            paid += pay(&mut buyer, &query);
            cells.extend(ids.iter().flat_map(|id| columns.iter().map(|name| (id.clone(), *name))));
            conflicts.extend(db.conflicts(&query));
            let model = db.number(&format!(
                "SELECT coalesce(sum(weight), 0) FROM pricing.neighbors('d') WHERE id = ANY ('{conflicts:?}')"
            ));
            assert_near(paid, model.max(cells.len() as f64 * CELL));
        }
    }
    assert!(db.holds(BOOKS_BALANCE));
}

#[test]
fn what_follows_from_owned_cells_is_free_until_they_change() {
    let mut db = market();
    let (ids, mut buyer) = (unsampled(&mut db, 100), db.buyer("d", 1000.0));
    assert_near(pay(&mut buyer, &select("*", &ids)), 200.0 * CELL);
    let rereads =
        [select("b, a", &ids[..50]), select("sum(a)", &ids), select("repeat(a::text, 99)", &ids)];
    for query in &rereads {
        assert_eq!(pay(&mut buyer, query), 0.0, "{query}");
    }
    db.run("UPDATE t SET b = b; SELECT pricing.refresh_dataset('d')");
    assert_eq!(pay(&mut buyer, &select("a, b", &ids)), 0.0);

    db.run(&format!(
        "UPDATE t SET a = a / 2 WHERE id IN ({}); INSERT INTO t {}",
        ids[..10].join(","),
        rows(1001, 1040)
    ));
    assert_near(pay(&mut buyer, &select("*", &ids)), 10.0 * CELL);
    assert_near(pay(&mut buyer, "SELECT * FROM t WHERE id > 1000"), 80.0 * CELL);
    assert_eq!(pay(&mut buyer, "SELECT b FROM t WHERE id > 1010"), 0.0);

    db.run(
        "SELECT pricing.use_support_pricing('d', 100, support_size => 20, reset_history => true)",
    );
    assert_eq!(db.value("SELECT count(*) FROM pricing.owned_cells"), "0");
}

#[test]
fn a_total_is_paid_once_and_many_never_cost_more_than_their_column() {
    let mut db = Database::new(
        "CREATE TABLE t (id int PRIMARY KEY, a int); INSERT INTO t SELECT n, hashint4(n) FROM generate_series(1, 100) n",
    );
    db.sell("d", "t", 2);
    db.run("SELECT pricing.alter_dataset('d', floor => 0.5)");
    let (ids, mut buyer) = (unsampled(&mut db, 90), db.buyer("d", 1000.0));
    let total = |power: usize| select(&format!("sum(a % {})", 1000 + power), &ids);
    let first = pay(&mut buyer, &total(0));
    assert!(first > 0.0);
    assert_eq!(pay(&mut buyer, &total(0)), 0.0);
    assert_near(first + (1..40).map(|n| pay(&mut buyer, &total(n))).sum::<f64>(), 50.0);
}

#[test]
fn an_extreme_rests_on_one_row() {
    let mut db = market();
    let ids = unsampled(&mut db, 400);
    assert_near(db.price(&select("max(a)", &ids)), CELL);
    assert_near(db.price(&select("max(a), min(a), min(b)", &ids)), 6.0 * CELL);
    let mut buyer = db.buyer("d", 1000.0);
    assert_near(pay(&mut buyer, &(select("min(a)", &ids) + " GROUP BY id % 5")), 5.0 * CELL);
    assert_eq!(pay(&mut buyer, &(select("a", &ids) + " ORDER BY a LIMIT 1")), 0.0);
}

/// What the floor leaves out just below `min_price`, it must not leave out just above.
#[track_caller]
fn assert_no_skip_moves(db: &mut Session, query: &str, price: f64) {
    let below = format!("{:.6}", (price - 1e-6).max(0.0));
    db.run(&format!("BEGIN; SELECT pricing.alter_dataset('d', min_price => {below})"));
    assert_eq!(db.price(query), price, "{query}");
    db.run("ROLLBACK");
}

#[test]
fn a_query_is_not_run_for_a_size_that_cannot_matter() {
    let mut db = Database::new(
        "CREATE TABLE t (id int PRIMARY KEY, a int, kind text, code varchar(3), n numeric(8, 2), x numeric);
         INSERT INTO t SELECT n, hashint4(n), repeat('k', 9 * (hashint4(-n) & 3)), chr(70000 + n) || '𐀀𐀀',
             (hashint4(n + 1) & 65535) / 7.0, hashint4(n + 2) FROM generate_series(1, 5000) n",
    );
    db.sell("d", "t", 5);
    db.run("SELECT pricing.alter_dataset('d', floor => 0.5)");
    let rows =
        format!("t WHERE id <= 4900 AND id = ANY ('{{{}}}')", unsampled(&mut db, 4900).join(","));
    let is_run = |db: &mut Session, query: &str| {
        db.run("BEGIN; SELECT pricing.alter_dataset('d', min_price => 1); SET LOCAL pricing.log_statements = on");
        db.price(query);
        let labels = db.logged_labels();
        db.run("ROLLBACK");
        labels.contains("floor size")
    };
    let small = [
        "SELECT count(*), sum(n * a) FROM ?",
        "SELECT kind, count(*) FROM ? GROUP BY 1",
        "SELECT DISTINCT length(kind), a > 0 FROM ?",
        "SELECT code, n FROM ? ORDER BY a LIMIT 3",
        "SELECT max(code) FROM ? UNION ALL SELECT min(code) FROM ?",
    ];
    let large = [
        "SELECT sum(n * 1e900 + a * 1e-900 + a / 7e-700) FROM ?",
        "SELECT sum(a::numeric(1000, 980) / 7) FROM ?",
        "SELECT sum(x ^ 300) FROM ?",
        "SELECT string_agg(code, '') FROM ?",
        "SELECT repeat(max(kind), 99) FROM ?",
        "SELECT generate_series(1, 500), max(a) FROM ?",
        "SELECT a, count(*) FROM ? GROUP BY 1",
        "SELECT DISTINCT ON (code) a FROM ?",
    ];
    for change in [
        "SELECT",
        "UPDATE t SET kind = md5(id::text) WHERE id % 9 = 0 AND id IN (SELECT id FROM ?)",
    ] {
        db.run(&change.replace('?', &rows));
        for shape in small.iter().chain(&large) {
            let query = shape.replace('?', &rows);
            let price = db.price(&query);
            assert_near(pay(&mut db.buyer("d", 100.0), &query), price);
            assert_no_skip_moves(&mut db, &query, price);
            let is_outgrown = change != "SELECT" && shape.contains("kind");
            assert_eq!(is_run(&mut db, &query), large.contains(shape) || is_outgrown, "{shape}");
        }
    }
}

#[test]
fn a_price_point_is_not_lifted() {
    let mut db = market();
    let query = "SELECT * FROM t WHERE id <= 600";
    db.run(&format!("SELECT pricing.set_price_point('d', {}, 1)", literal(query)));
    assert_eq!(db.price("select t.* from t where t.id <= 600"), 1.0);
    assert!(db.price("SELECT * FROM t WHERE id <= 599") > 25.0);
    let mut buyer = db.buyer("d", 1000.0);
    assert_eq!(pay(&mut buyer, query), 1.0);
    assert_eq!(pay(&mut buyer, "SELECT a FROM t WHERE id <= 599"), 0.0);

    // What was paid for the point is not to spare for other cells, and its new rows are not free.
    db.run(&format!("INSERT INTO t {} UNION ALL {}", rows(1001, 1010), rows(-9, 0)));
    assert_near(pay(&mut buyer, "SELECT a FROM t WHERE id > 1000"), 10.0 * CELL);
    assert_near(pay(&mut buyer, query), 20.0 * CELL);
}

#[test]
fn equal_rows_count_each_and_distinct_needs_one_row_for_each_value() {
    let mut db = Database::new(
        "CREATE TABLE t AS SELECT hashint4(n) & 7 AS a FROM generate_series(1, 1000) n;
         CREATE TABLE u AS SELECT n AS id, n / 100 AS day FROM generate_series(0, 999) n;
         ALTER TABLE u ADD PRIMARY KEY (id)",
    );
    for table in ["t", "u"] {
        db.sell(table, table, 20);
        db.run(&format!("SELECT pricing.alter_dataset('{table}', floor => 0.5)"));
    }
    assert_near(db.price("SELECT DISTINCT day FROM u"), 10.0 * 2.0 * CELL);
    let mut buyer = db.buyer("t", 1000.0);
    for _ in 0..2 {
        db.run("INSERT INTO t SELECT 8 + n % 2 FROM generate_series(1, 300) n");
        assert_near(pay(&mut buyer, "SELECT a FROM t WHERE a >= 8"), 300.0 * 2.0 * CELL);
    }
}

#[test]
fn setting_it_charges_nothing_again_for_a_whole_column() {
    let mut db = market();
    db.run("SELECT pricing.alter_dataset('d', floor => 0)");
    let (ids, mut buyer) = (unsampled(&mut db, 100), db.buyer("d", 1000.0));
    assert_eq!(pay(&mut buyer, "SELECT id, a FROM t"), 50.0);
    db.run("SELECT pricing.alter_dataset('d', floor => 1)");
    for query in [
        "SELECT sum(a) FROM t WHERE id > 9",
        "SELECT a FROM t WHERE id < 500",
        "SELECT a, id FROM t",
    ] {
        assert_eq!(pay(&mut buyer, query), 0.0, "{query}");
    }
    assert_near(pay(&mut buyer, &select("*", &ids)), 100.0 * 2.0 * CELL);
}

#[test]
fn a_column_that_was_owned_whole_stays_free_and_its_new_cells_do_not() {
    for key in ["", "ALTER TABLE t DROP CONSTRAINT t_pkey; SELECT pricing.refresh_dataset('d');"] {
        let mut db = market();
        db.run(&format!("{key} SELECT pricing.alter_dataset('d', floor => 0)"));
        let mut buyer = db.buyer("d", 1000.0);
        pay(&mut buyer, "TABLE t");
        db.run(&format!(
            "SELECT pricing.alter_dataset('d', floor => 0.5); INSERT INTO t {}",
            rows(1001, 1600)
        ));
        let (old, new) = ("SELECT a FROM t WHERE id <= 1000", "SELECT a FROM t WHERE id > 1000");
        // To set it again gives away nothing more.
        db.run("SELECT pricing.alter_dataset('d', floor => 0.5)");
        assert_near(pay(&mut buyer, new), 600.0 * CELL);
        assert_eq!(pay(&mut buyer, old), 0.0);

        // All rows stand for a witness that is out of reach, and only the new ones count.
        let name = db.name.clone();
        db.run(&format!("ALTER DATABASE {name} SET pricing.max_witnesses = 10"));
        let mut buyer = db.connect(&buyer.value("SELECT current_user"));
        assert_eq!(pay(&mut buyer, "SELECT a + 1 FROM t"), 0.0);
        assert_near(pay(&mut buyer, "SELECT b FROM t"), 600.0 * CELL);
    }
}

#[test]
fn flags_are_paid_for_as_flags_before_a_refresh_and_after() {
    for (write, flags) in [
        ("UPDATE t SET a = a & 1 WHERE id % 8 > 0", "id % 8 > 0"),
        (
            "INSERT INTO t SELECT n, hashint4(n) & 1, 0 FROM generate_series(1001, 1300) n",
            "id > 1000",
        ),
    ] {
        let mut db = market();
        for change in [write, "SELECT pricing.refresh_dataset('d')"] {
            db.run(change);
            let ids = unsampled(&mut db, 2000);
            let [bitmap, count] =
                ["string_agg(a::bit(1)::text, '' ORDER BY id)::varbit", "count(*)"]
                    .map(|output| format!("{} AND {flags}", select(output, &ids)));
            let share =
                db.number(&count) / db.number("SELECT 2 * row_count FROM pricing.appraisal");
            assert!(db.price(&bitmap) >= 0.4 * share * 100.0, "{write}, {change}");
        }
    }
}

#[test]
fn flags_at_the_end_of_a_table_that_has_grown_are_found() {
    let mut db = Database::new(&format!(
        "CREATE TABLE t (id int PRIMARY KEY, a int, b int); INSERT INTO t {}",
        rows(1, 20_000)
    ));
    db.sell("d", "t", 20);
    db.run(&format!(
        "SELECT pricing.alter_dataset('d', floor => 0.5), pricing.set_price_point('d', 'SELECT a FROM t', 50);
         INSERT INTO t {}; UPDATE t SET a = a & 1 WHERE id > 25000",
        rows(20_001, 40_000)
    ));
    let bitmap = "SELECT string_agg(a::bit(1)::text, '' ORDER BY id)::varbit FROM t WHERE id BETWEEN 25001 AND 40000";
    assert!(db.price(bitmap) >= 0.4 * 0.75 * 50.0, "{}", db.price(bitmap));
}

#[test]
fn readings_that_rise_are_paid_for_as_their_steps_whatever_their_type() {
    for (unit, meters) in
        [("1", 50), ("0.1::float8", 1), ("1::real", 7), ("1::money", 1), ("interval '1 s'", 3)]
    {
        let mut db = Database::new(&format!(
            "CREATE TABLE source AS SELECT id, {unit} * (id % {meters} * 9000
                 + sum(1 + (hashint4(id) & 1)) OVER (PARTITION BY id % {meters} ORDER BY id))::int AS v
             FROM generate_series(1, 1200) id;
             CREATE TABLE t AS SELECT * FROM source WHERE id <= 600; ALTER TABLE t ADD PRIMARY KEY (id)"
        ));
        db.sell_by("support", "d", "t", ", 100, support_size => 100, seed => 1");
        db.run("INSERT INTO t SELECT * FROM source WHERE id > 600");
        let steps = format!(
            "SELECT string_agg(is_long::int::text, '' ORDER BY id)::varbit FROM (
                 SELECT id, v - lag(v, {meters}) OVER (ORDER BY id) > {unit} + {unit} / 2 AS is_long FROM t WHERE id > 600) s"
        );
        let share = f64::from(600 - meters) / 600.0;
        assert!(db.price(&steps) >= 0.4 * share * 100.0, "{unit}: {}", db.price(&steps));
    }
}

#[test]
fn each_dataset_has_its_own_and_a_table_needs_no_key() {
    let mut db = market();
    let wide: Vec<String> = (1..=60).map(|n| format!("hashint4(n * 100 + {n}) AS c{n}")).collect();
    db.run(&format!("CREATE TABLE u AS SELECT {} FROM generate_series(1, 200) n", wide.join(", ")));
    db.sell("e", "u", 600);
    db.run(&format!(
        "SELECT pricing.alter_dataset('e', floor => 1); CREATE TABLE old AS TABLE u;
         INSERT INTO u SELECT {} FROM generate_series(201, 220) n",
        wide.join(", ")
    ));
    let new = db.value("SELECT ARRAY(SELECT c1 FROM u EXCEPT SELECT c1 FROM old)");
    let ids = unsampled(&mut db, 100);
    let mut buyer = db.buyer("d", 1000.0);
    db.run(&format!("SELECT pricing.allow('e', '{}')", buyer.value("SELECT current_user")));
    let news = format!("SELECT * FROM u WHERE c1 = ANY ('{new}')");
    pay(&mut buyer, &format!("SELECT * FROM ({}) t, ({news}) u", select("*", &ids)));
    let earned = |db: &mut Session, dataset: &str| {
        db.number(&format!("SELECT sum(amount) FROM pricing.revenue WHERE dataset = '{dataset}'"))
    };
    assert_near(earned(&mut db, "d"), 200.0 * CELL);
    assert_near(earned(&mut db, "e"), 10.0);
    assert_eq!(pay(&mut buyer, &news.replace('*', "c60, c2")), 0.0);
}

#[test]
fn a_witness_out_of_reach_counts_as_all_rows() {
    let mut db = market();
    let query = select("repeat(a::text, 50)", &unsampled(&mut db, 100));
    db.run("SELECT pricing.deposit('postgres', 100); SET pricing.max_witnesses = 10");
    let query = query.replace("id = ANY", "id + 0 = ANY");
    assert_near(pay(&mut db, &query), 1000.0 * CELL);
    db.run("UPDATE t SET b = b");
    assert_eq!(pay(&mut db, &query), 0.0);
}

#[test]
fn a_ceiling_covers_it() {
    let mut db = market();
    db.run(&format!(
        "SELECT pricing.alter_dataset('d', quotes => 'ceiling'); INSERT INTO t {}",
        rows(1001, 2500)
    ));
    let mut buyer = db.buyer("d", 1000.0);
    let query = "SELECT a FROM t WHERE id + 0 > 1000";
    assert_near(buyer.quote(query), 2500.0 * CELL);
    assert_near(buyer.quote("SELECT a FROM t WHERE id + 0 > 9000"), 2500.0 * CELL);
    buyer.buy(query);
    assert_near(1000.0 - buyer.balance(), 1500.0 * CELL);
}

#[test]
fn on_generated_queries_it_only_adds_and_a_repeat_is_free() {
    let mut lifted = 0;
    for seed in seeds(1..4) {
        let mut generator = Generator::new(seed);
        let mut db = Database::new(&generator.schema());
        db.sell("d", "t0,t1,t2", 12);
        let mut buyer = db.buyer("d", 100.0);
        for query in (0..20).map(|_| generator.query()) {
            db.run("SELECT pricing.alter_dataset('d', floor => 0)");
            let model = db.price(&query);
            db.run("SELECT pricing.alter_dataset('d', floor => 1)");
            let price = db.price(&query);
            assert!(model <= price && price <= 100.0, "{model} and {price} for {query}");
            lifted += usize::from(price > model);
            assert_no_skip_moves(&mut db, &query, price);
            assert!(pay(&mut buyer, &query) <= price + 1e-6, "{query}");
            assert_eq!(pay(&mut buyer, &query), 0.0, "{query}");
        }
    }
    assert_enough(lifted, 10, "prices lifted");
}

/// The rows that the statements of a quote return under a label.
fn rows_logged(session: &mut Session, label: &str, query: &str) -> (f64, usize) {
    session.notices();
    session.run("SET pricing.log_statements = on");
    let quote = session.quote(query);
    session.run("RESET pricing.log_statements");
    let rows = |notice: &String| {
        notice
            .strip_prefix(&format!("pg_pricing: {label}: "))?
            .split(' ')
            .next()?
            .parse::<usize>()
            .ok()
    };
    (quote, session.notices().iter().filter_map(rows).sum())
}

/// Sales of shops, and a table that has nothing to do with them.
fn shops() -> Database {
    let mut db = Database::new(
        "CREATE TABLE shop AS SELECT n AS id, hashint4(n) & 7 AS kind, md5(n::text) AS name FROM generate_series(1, 300) n;
         CREATE TABLE sale AS SELECT n AS id, 1 + (hashint4(n) & 65535) % 290 AS shop, hashint4(-n) >> 8 AS amount
             FROM generate_series(1, 20000) n;
         CREATE TABLE other AS SELECT n AS id, hashint4(n) AS a FROM generate_series(1, 21000) n;
         ALTER TABLE shop ADD PRIMARY KEY (id); ALTER TABLE sale ADD PRIMARY KEY (id); ALTER TABLE other ADD PRIMARY KEY (id);
         ANALYZE; SET jit = off",
    );
    db.sell("d", "shop,sale,other", 3);
    db.run("SELECT pricing.alter_dataset('d', floor => 1), pricing.deposit('postgres', 1000)");
    db
}

#[test]
fn a_trace_stops_early_and_gives_the_price_of_a_whole_one() {
    let mut db = shops();
    let sales = "sale s JOIN shop p ON p.id = s.shop AND s.id % 50 > 0 AND p.id % 50 > 0";
    let queries = [
        "SELECT sum(amount) FROM sale WHERE id % 50 > 0".to_owned(),
        format!("SELECT kind, sum(amount) FROM {sales} GROUP BY 1"),
        format!("SELECT kind, sum(amount), repeat('x', 500) FROM {sales} GROUP BY ROLLUP (1)"),
        format!("SELECT name, sum(amount) FROM {sales} GROUP BY 1 ORDER BY 2 DESC LIMIT 5"),
        format!("SELECT name, sum(amount) FROM {sales} GROUP BY 1 ORDER BY 1 LIMIT 40"),
        format!("SELECT p.id FROM {sales} GROUP BY 1 HAVING avg(amount) > 1000000"),
        "SELECT count(*) FROM shop p WHERE EXISTS (SELECT FROM sale WHERE shop = p.id AND amount > 0)".into(),
    ];
    let early = queries.each_ref().map(|query| rows_logged(&mut db, "floor witness", query));
    // Whoever owns more cells than a trace finds could own any of those, so theirs cannot stop.
    db.buy("TABLE other");
    let whole = queries.each_ref().map(|query| rows_logged(&mut db, "floor witness", query));
    for ((early, whole), query) in early.iter().zip(&whole).zip(&queries) {
        assert!(
            early.0 > 0.0 && (early.0 - whole.0).abs() < 1e-5,
            "{early:?} and {whole:?} for {query}"
        );
    }
    let stopped = early.iter().zip(&whole).filter(|(early, whole)| 10 * early.1 < whole.1);
    assert!(stopped.count() >= 3, "{early:?} and {whole:?}");
}

#[test]
fn the_filter_on_a_small_table_can_spare_the_run_and_the_trace() {
    let mut db = shops();
    let query = "SELECT name, sum(amount) FROM sale s JOIN shop p ON p.id = s.shop WHERE name LIKE 'a1%' GROUP BY 1";
    let price = db.price(query);
    assert_no_skip_moves(&mut db, query, price);
    db.run("SELECT pricing.alter_dataset('d', min_price => 2); SET pricing.log_statements = on");
    db.notices();
    assert_eq!(db.price(query), 2.0);
    let labels = db.logged_labels();
    assert!(labels.contains("floor bound") && !labels.contains("floor size"), "{labels:?}");
}

#[test]
fn a_trace_that_is_far_more_work_than_its_query_is_refused() {
    let mut db = shops();
    db.run("SET pricing.max_rerun_rows = 1e6; SET pricing.solver_time_limit = 1");
    let query = "SELECT id FROM other a WHERE NOT EXISTS (SELECT FROM sale b WHERE b.id > a.id AND amount % 9 = 0)";
    let error = db.fails("54000", &format!("SELECT pricing.price_query({})", literal(query)));
    assert!(error.detail().unwrap().contains("rows behind its answer"), "{error}");
}

#[test]
fn a_purchase_goes_on_without_a_slow_trace_that_cannot_move_its_price() {
    let mut db = shops();
    db.run("SELECT pricing.alter_dataset('d', floor => 0.001); SET pricing.max_rerun_rows = 1e6; SET pricing.solver_time_limit = 1");
    let query = "SELECT id, a FROM other o WHERE EXISTS (SELECT FROM sale s WHERE s.id + 0 <= 1 + abs(o.a % 3))";
    assert!(pay(&mut db, query) > 0.0);
    assert_eq!(pay(&mut db, query), 0.0);
}

#[test]
fn a_branch_without_rows_neither_hides_a_witness_nor_adds_to_it() {
    let mut db = market();
    let ids = unsampled(&mut db, 100).join(",");
    let groups = format!("SELECT id, sum(a) AS s FROM t GROUP BY id HAVING id = ANY ('{{{ids}}}')");
    for (first, inner) in [("TABLE c", "c"), ("TABLE c", "(SELECT id, a AS s FROM t) x")] {
        let query = format!(
            "WITH c AS ({groups}) {first} UNION ALL SELECT 1, 1 FROM (SELECT FROM t WHERE id < 0 LIMIT 1) e
             WHERE EXISTS (SELECT FROM {inner} GROUP BY s HAVING sum(id) < 5)"
        );
        assert_near(db.price(&query), 100.0 * CELL);
        assert_near(pay(&mut db.buyer("d", 100.0), &query), 100.0 * CELL);
    }
}

#[test]
fn a_repeat_is_free_after_an_answer_that_showed_most_of_a_column() {
    let mut db = market();
    db.run("SELECT pricing.alter_dataset('d', floor => 1)");
    let (mut buyer, query) = (db.buyer("d", 100.0), "SELECT a % 2 = 0 FROM t ORDER BY id");
    assert!(pay(&mut buyer, query) > 0.0);
    assert_eq!(pay(&mut buyer, query), 0.0);
}

#[test]
fn the_place_of_a_row_on_which_a_trace_fails_moves_no_price() {
    let mut db = shops();
    let query = "SELECT sum(amount), repeat('x', 200) FROM sale a, (SELECT kind, sum(length(name)) s FROM shop GROUP BY 1 HAVING kind < 1) d
        WHERE d.s % 1000 <> 999 AND EXISTS (SELECT FROM sale b WHERE b.id < 3 AND 1 / (abs(a.id - 19999) + abs(b.id - 2)) >= 0)";
    let price = db.price(query);
    db.run("CREATE INDEX late ON sale ((id <> 19999), id); CLUSTER sale USING late; SELECT pricing.refresh_dataset('d')");
    // The information in a cell is estimated anew.
    assert!((db.price(query) - price).abs() < 0.1 * price, "{price}");
}

#[test]
fn a_trace_may_take_as_long_as_its_query() {
    let mut db = shops();
    db.run("SET pricing.max_rerun_rows = 1e6; SET pricing.solver_time_limit = 1");
    let query = "SELECT repeat(name, 9) FROM shop p WHERE NOT EXISTS (SELECT FROM sale s WHERE s.amount::bigint * p.id = 1 << 30)";
    db.run("SET pricing.log_statements = on");
    assert!(db.price(query) > 0.0);
    assert_eq!(db.logged_notes("witness").len(), 1);
}
