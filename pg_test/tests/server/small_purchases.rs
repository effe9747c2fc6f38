//! A small purchase reads what its answer needs, and costs what it would if it read everything.

use pg_test::database::literal;
use pg_test::{Database, Session};
use rand::seq::IndexedRandom;
use rand::{Rng, SeedableRng};
use rand_chacha::ChaCha8Rng;

use crate::seeds;

const TEN_ROWS: &str = "SELECT * FROM t WHERE id BETWEEN 101 AND 110";

fn table(rows: usize) -> Database {
    Database::new(&format!(
        "CREATE TABLE t AS SELECT n AS id, n % 7 AS kind, md5(n::text) AS name FROM generate_series(1, {rows}) n;
         ALTER TABLE t ADD PRIMARY KEY (id); ANALYZE t; SELECT pricing.create_dataset('d', '{{t}}')"
    ))
}

fn buy(query: &str) -> String {
    format!("SELECT pricing.buy({})", literal(query))
}

/// The rows that a statement reads of the tables whose names match. It is rolled back.
fn rows_read(session: &mut Session, tables: &str, statement: &str) -> f64 {
    let count = format!(
        "SELECT sum(seq_tup_read + coalesce(idx_tup_fetch, 0)) FROM pg_stat_xact_user_tables WHERE relname ~ '^({tables})$'"
    );
    session.run("BEGIN");
    let before = session.number(&count);
    session.run(statement);
    let after = session.number(&count);
    session.run("ROLLBACK");
    after - before
}

#[test]
fn a_lookup_under_view_pricing_reads_its_own_rows() {
    let mut db = table(20_000);
    db.run("SELECT pricing.set_view_price('t', '{id}', 1), pricing.use_view_pricing('d')");
    let mut buyer = db.buyer("d", 1e6);
    let mut check = |query: &str, price: f64, most: f64| {
        let read = rows_read(&mut buyer, "t", &buy(query));
        assert!((1.0..most).contains(&read), "{query}: {read}");
        assert_eq!(buyer.quote(query), price, "{query}");
    };
    check(TEN_ROWS, 10.0, 50.0);
    check("SELECT DISTINCT kind FROM t WHERE id IN (5, 12, 13, -1)", 3.0, 30_000.0);
    check("SELECT name FROM t WHERE id = 7 AND kind > 3", 1.0, 50.0);
    check("SELECT * FROM t a JOIN t b USING (id) WHERE a.id < 4", 3.0, 50.0);
    db.run("UPDATE t SET kind = 9 WHERE id = 101; DELETE FROM t WHERE id = 102");
    check(TEN_ROWS, 9.0, 50.0);
    db.run("SELECT pricing.set_view_price('t', '{kind}', 50)");
    check(TEN_ROWS, 9.0, 50.0);
    db.run("SELECT pricing.set_range_price('t', 'id', '100', '200', 4)");
    check(TEN_ROWS, 4.0, 200.0);
    // The whole table is now cheaper, which only all of its rows can show.
    db.run("SELECT pricing.set_view_price('t', '{kind}', 0.25)");
    check(TEN_ROWS, 2.0, 30_000.0);
}

#[test]
fn a_lookup_takes_columns_that_are_named_like_generated_ones() {
    let columns: Vec<String> = (1..=1500).map(|n| format!("true AS c{n}")).collect();
    let mut db = Database::new(&format!(
        "CREATE TABLE t AS SELECT id, {} FROM generate_series(1, 9) id",
        columns.join(", ")
    ));
    db.sell_by("view", "d", "t", "");
    db.run("SELECT pricing.set_range_price('t', 'id', '1', '5', 2)");
    assert_eq!(db.buyer("d", 9.0).quote("SELECT c1 FROM t WHERE id = 3"), 2.0);
}

#[test]
fn a_column_that_is_priced_again_is_counted_again() {
    let mut db = table(10);
    db.run(
        "SELECT pricing.set_view_price('t', '{id}', 1), pricing.use_view_pricing('d');
         SELECT pricing.drop_view_prices('t', '{id}'); INSERT INTO t VALUES (11)",
    );
    db.run("SELECT pricing.alter_dataset('d', quotes => 'ceiling'), pricing.refresh_dataset('d')");
    db.run("SELECT pricing.set_view_price('t', '{id}', 1)");
    assert_eq!(db.buyer("d", 99.0).quote("TABLE t"), 11.0);
}

/// In each, `#` stands where `+ 0` keeps a column from being looked up.
const LOOKUPS: &[&str] = &[
    "SELECT * FROM t WHERE id# = ?",
    "SELECT * FROM t WHERE id# IN (?, ?, ?)",
    "SELECT * FROM t WHERE id# > ? AND x# < ?",
    "SELECT * FROM t WHERE id# < ? AND kind# = ?",
    "SELECT * FROM t WHERE kind# = ? OR kind# IS NULL",
    "SELECT * FROM t WHERE id# = ? OR kind# = ?",
    "SELECT * FROM t WHERE id# <= ? AND 6 / (id - 4) > 1",
    "SELECT count(*) FROM t WHERE 6 / (id - 4) > 1 AND id# > 5",
    "SELECT DISTINCT kind FROM t WHERE id# < ?",
    "SELECT DISTINCT x / 2 FROM t WHERE id# >= ?",
    "SELECT EXISTS (SELECT FROM t WHERE id# > ? AND x# > ?)",
    "SELECT * FROM t JOIN u USING (id) WHERE t.id# IN (?, ?)",
    "SELECT * FROM t JOIN u ON t.kind = u.id WHERE t.id# < ?",
    "SELECT * FROM t, u WHERE t.id = u.x AND u.id = t.x AND t.id# < ? AND u.id# < ?",
    "SELECT * FROM t a, t b WHERE a.id# = ? AND b.id# > ? AND a.kind = b.kind",
    "SELECT * FROM u WHERE id# < ? AND x IN (SELECT x FROM t WHERE id# < ?)",
    "SELECT x FROM t WHERE id# = ? UNION SELECT x FROM u WHERE id# > ?",
];

fn random_prices(random: &mut ChaCha8Rng) -> String {
    let mut calls = Vec::new();
    for (table, column, chance) in [
        ("t", "id", 1.0),
        ("t", "kind", 0.6),
        ("t", "id,x", 0.15),
        ("u", "id", 1.0),
        ("u", "x", 0.3),
    ] {
        let price = *[1, 2, 5, 20].choose(random).unwrap();
        if random.random_bool(chance) {
            calls.push(format!(
                "set_view_price('{table}', '{{{column}}}', {price}, update_price => 0.5)"
            ));
        }
    }
    let sets = [
        "set_range_price('t', 'id', '3', '7', 2, 1)",
        "set_range_price('t', 'id', '5', NULL, 3, 1)",
        "set_group_price('u', 'id', '{1,2}', 1, 1)",
    ];
    calls.extend(sets.into_iter().filter(|_| random.random_bool(0.3)).map(String::from));
    format!("SELECT pricing.{}", calls.join(", pricing."))
}

#[test]
fn a_lookup_under_view_pricing_costs_what_all_rows_say() {
    let mut db = Database::new("");
    for seed in seeds(0..12) {
        let mut random = ChaCha8Rng::seed_from_u64(seed);
        let history = ["views", "views", "bundle"][seed as usize % 3];
        let key = ["", ", PRIMARY KEY (id)"].choose(&mut random).unwrap();
        db.run(&format!(
            "SELECT setseed({seed} % 1000 / 1000.0); SET pricing.force_shortcuts = {};
             CREATE TABLE t (id int, kind int, x int{key}); CREATE TABLE u (id int, x int);
             INSERT INTO t SELECT n, nullif(random() * 4, 4)::int, random() * 8 FROM generate_series(1, 9) n WHERE random() < 0.9;
             INSERT INTO u SELECT n % 6, random() * 8 FROM generate_series(1, 8) n;
             SELECT pricing.create_dataset('d', '{{t,u}}'), pricing.use_view_pricing('d', '{history}');
             SELECT pricing.deposit('postgres', 10000); {}",
            seed % 2 == 0,
            random_prices(&mut random)
        ));
        for step in 0..2 * LOOKUPS.len() {
            let mut query = LOOKUPS.choose(&mut random).unwrap().to_string();
            while query.contains('?') {
                query = query.replacen('?', &random.random_range(0..10).to_string(), 1);
            }
            let [lookup, whole] = ["", " + 0"].map(|blind| query.replace('#', blind));
            assert_eq!(db.price(&lookup), db.price(&whole), "seed {seed}: {lookup}");
            assert_eq!(db.quote(&lookup), db.quote(&whole), "seed {seed}: {lookup}");
            if step % 4 == 3 && !query.contains("6 /") {
                let [bought, other] = if step % 8 == 3 { [lookup, whole] } else { [whole, lookup] };
                db.buy(&bought);
                assert_eq!(db.quote(&other), 0.0, "seed {seed}: {bought}");
                let id = random.random_range(1..10);
                db.run(&format!("UPDATE t SET x = x + 1, kind = nullif(kind, 2) WHERE id = {id}"));
            }
        }
        // A seller's explanation lists the views, and so does not count them.
        for query in
            ["TABLE t", "SELECT avg(x) FROM u", "SELECT id FROM t UNION ALL SELECT x FROM u"]
        {
            let listed = format!("SELECT sum(amount) FROM pricing.explain_price('{query}')");
            assert_eq!(db.price(query), db.number(&listed), "seed {seed}: {query}");
        }
        db.run("SELECT pricing.drop_dataset('d'); DROP TABLE t, u");
    }
}

#[test]
fn a_long_history_is_read_in_part() {
    for model in ["view", "provenance", "tuple"] {
        let mut db = table(6000);
        db.run(&format!(
            "SELECT pricing.set_view_price('t', '{{id}}', 1, update_price => 1) WHERE '{model}' = 'view';
             SELECT pricing.use_{model}_pricing('d')"
        ));
        let [mut buyer, mut other] = [(); 2].map(|()| db.buyer("d", 1e6));
        buyer.buy("SELECT * FROM t WHERE id % 2 = 0 AND id <= 3000");
        buyer.buy("SELECT * FROM t WHERE id % 2 = 0");
        other.buy("SELECT * FROM t WHERE id = 1");
        assert_eq!(buyer.balance(), 1e6 - 3000.0, "{model}");
        assert!(db.holds("max(length(owned)) < 100 FROM pricing.history"), "{model}");
        let read = rows_read(&mut buyer, "history_bucket", &buy(TEN_ROWS));
        assert!((1.0..=10.0).contains(&read), "{model}: {read}");
        assert_eq!([buyer.quote(TEN_ROWS), other.quote(TEN_ROWS)], [5.0, 10.0], "{model}");

        db.run("UPDATE t SET name = 'new' WHERE id = 102");
        assert_eq!(buyer.quote(TEN_ROWS), 6.0, "{model}");
        buyer.buy(TEN_ROWS);
        assert_eq!(buyer.quote("TABLE t"), 2995.0, "{model}");
        buyer.buy("TABLE t");
        assert_eq!(buyer.quote("TABLE t"), 0.0, "{model}");

        db.run(&format!("SELECT pricing.use_{model}_pricing('d', reset_history => true)"));
        buyer.buy("SELECT * FROM t WHERE id = 1");
        assert_eq!(buyer.quote(TEN_ROWS), 10.0, "{model}");
    }
}

#[test]
fn after_a_few_updates_only_their_rows_are_checked() {
    let mut db = table(20_000);
    db.run("SELECT pricing.use_support_pricing('d', 100, support_size => 5000, seed => 1)");
    let mut buyer = db.buyer("d", 1e6);
    let price = format!("SELECT pricing.price_query({})", literal(TEN_ROWS));
    let mut is_quick = || rows_read(&mut buyer, "t|support_row_.*", &price) < 1000.0;
    let sampled = db.value("SELECT old_rows -> 0 ->> 'id' FROM pricing.neighbors('d') LIMIT 1");
    db.run(&format!("UPDATE t SET kind = 9 WHERE id IN ({sampled}, 1, 2)"));
    db.run("BEGIN ISOLATION LEVEL SERIALIZABLE; UPDATE t SET name = 'new' WHERE id = 3; COMMIT");
    assert!(is_quick());
    for unlisted in [
        "UPDATE t SET kind = 8 WHERE id <= 600; UPDATE t SET kind = 7 WHERE id <= 600",
        "DELETE FROM t WHERE id = 5",
        "DROP TRIGGER pricing_watch_update ON t; UPDATE t SET kind = 6 WHERE id = 1",
    ] {
        db.run(unlisted);
        assert!(!is_quick(), "{unlisted}");
        db.run("SELECT pricing.refresh_dataset('d')");
        assert!(db.holds("NOT EXISTS (TABLE pricing.updated_row)"));
        db.run("UPDATE t SET kind = kind + 1 WHERE id = 1");
        assert!(is_quick(), "{unlisted}");
    }
}

#[test]
fn listed_updates_give_the_neighbors_that_all_rows_do() {
    let mut db = Database::new(
        "CREATE TABLE p (id int PRIMARY KEY, code int UNIQUE, x int);
         CREATE TABLE c (gone int, at timestamptz, n float8, parent int REFERENCES p (code) ON UPDATE CASCADE,
                         y int CHECK (y < 60), note text, PRIMARY KEY (n, at));
         ALTER TABLE c DROP gone;
         INSERT INTO p SELECT n, 2 * n, n % 5 FROM generate_series(1, 20) n;
         INSERT INTO c SELECT '2024-01-01'::timestamptz + n * interval '1 h', n / 7.0, 2 + 2 * (n % 9), n % 11, 'n' || n % 4
         FROM generate_series(1, 30) n",
    );
    db.sell("d", "p,c", 400);
    let writes = [
        "UPDATE p SET x = x + 1 WHERE id = ?",
        "UPDATE c SET y = y + 1, note = NULL WHERE y = ?",
        "UPDATE c SET note = repeat(md5('?'), 300) WHERE parent = ?",
        "UPDATE c SET y = y WHERE y < ?",
        "INSERT INTO p VALUES (?, NULL, 0) ON CONFLICT (id) DO UPDATE SET x = 7",
        "UPDATE p SET code = code + 1 WHERE id = ? AND code % 2 = 0",
        "UPDATE p SET id = id + 100 WHERE id = ?",
        "UPDATE c SET parent = (SELECT max(code) FROM p) WHERE y = ?",
    ];
    let state = "SELECT n::text FROM pricing.neighbors('d') n
                 UNION ALL SELECT pricing.price_query('SELECT sum(y) FROM c WHERE parent > 6')::text
                 UNION ALL SELECT pricing.price_query('SELECT code, x FROM p WHERE id < 9')::text ORDER BY 1";
    let mut writer = db.connect("postgres");
    writer.run(
        "SET extra_float_digits = -3; SET DateStyle = 'SQL, DMY'; SET TimeZone = 'Asia/Kolkata'",
    );
    for seed in seeds(0..8) {
        let mut random = ChaCha8Rng::seed_from_u64(seed);
        let stored = db.lines(state);
        for step in 0..6 {
            // The first four leave the constraints alone.
            let write = writes[..if step < 3 { 4 } else { writes.len() }].choose(&mut random);
            writer.run(&write.unwrap().replace('?', &random.random_range(1..11).to_string()));
            let listed = db.lines(state);
            db.run("BEGIN; INSERT INTO pricing.write SELECT id, 0, false FROM pricing.member");
            assert_eq!(listed, db.lines(state), "seed {seed}: {write:?}");
            db.run("ROLLBACK");
        }
        assert!(seed > 0 || stored != db.lines(state));
        db.run("SELECT pricing.refresh_dataset('d')");
    }
}

#[test]
fn writers_that_list_their_updates_do_not_conflict() {
    let mut db = table(20_000);
    db.run("SELECT pricing.use_support_pricing('d', 100, support_size => 100, seed => 1)");
    let mut writers = [(); 2].map(|()| db.connect("postgres"));
    for round in 0..2 {
        for (writer, first) in writers.iter_mut().zip([1, 10_000]) {
            writer.run(&format!(
                "SET lock_timeout = '10s'; SET enable_seqscan = off; BEGIN ISOLATION LEVEL SERIALIZABLE;
                 UPDATE t SET kind = {round} WHERE id BETWEEN {first} AND {first} + 400"
            ));
        }
        writers.iter_mut().for_each(|writer| writer.run("COMMIT"));
    }
    assert_eq!(db.value("SELECT count(*) FROM pricing.updated_row"), "802");
}

#[test]
fn a_price_that_computes_the_answer_spares_the_purchase_a_run() {
    for model in ["provenance", "tuple"] {
        let mut db = table(1000);
        db.run(&format!("SELECT pricing.use_{model}_pricing('d')"));
        let mut buyer = db.buyer("d", 1e6);
        for query in [
            "SELECT kind, count(*), max(name) FROM t GROUP BY kind ORDER BY sum(id) DESC",
            "SELECT id, name FROM t WHERE name < '1' ORDER BY name DESC",
        ] {
            assert_eq!(rows_read(&mut buyer, "t", &buy(query)), 1000.0, "{model}: {query}");
            let purchase = buyer.buy(query);
            let own = db.lines(&format!("SELECT to_json(q) FROM ({query}) q"));
            assert_eq!(buyer.answer(purchase), own, "{model}");
        }
        buyer.fails("22012", &buy("SELECT 1 / kind FROM t"));
    }
}

#[test]
fn view_pricing_refuses_too_many_rows_before_it_works_on_them() {
    let mut db = table(1000);
    db.run("SELECT pricing.set_view_price('t', '{kind}', 1), pricing.use_view_pricing('d')");
    let quote = |query: &str| format!("SELECT pricing.quote({})", literal(query));
    let cases = "SELECT * FROM t WHERE id = 1 OR kind = 2 OR name = 'a'";
    db.run("SET pricing.max_rerun_rows = 2999");
    assert!(db.fails("54000", &quote(cases)).hint().unwrap().contains("max_rerun_rows"));
    db.run("SET pricing.max_rerun_rows = 3000");
    assert_eq!(db.quote(cases), 7.0);
    db.run("SET pricing.max_witnesses = 999");
    assert!(db.fails("54000", &quote("TABLE t")).hint().unwrap().contains("max_witnesses"));
    assert_eq!(db.quote("SELECT * FROM t WHERE kind = 1"), 1.0);
}

#[test]
fn a_trace_that_is_far_more_work_than_its_query_is_refused() {
    for model in ["provenance", "tuple"] {
        let mut db = table(1000);
        db.run(&format!("SELECT pricing.use_{model}_pricing('d')"));
        let exists = "SELECT count(*) FROM t a WHERE EXISTS (SELECT FROM t b WHERE b.id > a.id)";
        // The second setting takes away the seconds that a suspect gets.
        db.run("SET pricing.max_rerun_rows = 1000; SET pricing.solver_time_limit = 1");
        let error = db.fails("54000", &format!("SELECT pricing.quote({})", literal(exists)));
        assert!(error.hint().unwrap().contains("max_rerun_rows"), "{model}");
        assert_eq!(db.quote("SELECT count(*) FROM t a JOIN t b ON b.id > a.id"), 1000.0, "{model}");
        db.run("RESET pricing.max_rerun_rows; RESET pricing.solver_time_limit");
        assert_eq!(db.quote(exists), 1000.0, "{model}");
    }
}

#[test]
fn the_floor_spares_the_purchase_a_run() {
    let mut db = table(20_000);
    db.run("SELECT pricing.use_support_pricing('d', 100, support_size => 100, seed => 1)");
    let mut buyer = db.buyer("d", 1e6);
    let query = "SELECT * FROM t WHERE id BETWEEN 101 AND 600 ORDER BY name";
    buyer.buy("SELECT * FROM t WHERE id < 50");
    let quoted = rows_read(&mut buyer, "t", &format!("SELECT pricing.quote({})", literal(query)));
    let bought = rows_read(&mut buyer, "t", &buy(query));
    assert!(bought >= 500.0 && bought < quoted.max(500.0) + 100.0, "{quoted}, {bought}");
    let purchase = buyer.buy(query);
    assert_eq!(buyer.answer(purchase), db.lines(&format!("SELECT to_json(q) FROM ({query}) q")));
}

#[test]
fn without_a_floor_a_purchase_takes_the_answer_that_its_price_computed() {
    let mut db = table(20_000);
    db.run(
        "SELECT pricing.use_support_pricing('d', 100, support_size => 100, seed => 1);
         SELECT pricing.alter_dataset('d', floor => 0)",
    );
    let mut buyer = db.buyer("d", 1e6);
    for query in [
        "SELECT kind, count(*) FROM t GROUP BY 1 HAVING count(*) > 2857 ORDER BY 1",
        "SELECT name FROM t WHERE kind = 3 ORDER BY name LIMIT 5",
    ] {
        let quoted =
            rows_read(&mut buyer, "t", &format!("SELECT pricing.quote({})", literal(query)));
        let bought = rows_read(&mut buyer, "t", &buy(query));
        assert!(quoted >= 20_000.0 && bought < quoted + 100.0, "{quoted}, {bought}: {query}");
        let purchase = buyer.buy(query);
        assert_eq!(
            buyer.answer(purchase),
            db.lines(&format!("SELECT to_json(q) FROM ({query}) q"))
        );
    }
}

#[test]
fn a_cte_in_a_correlated_subquery_is_not_computed_for_each_row() {
    let query = "WITH c AS (SELECT id % 200 AS part, kind, count(*) FROM t GROUP BY 1, 2)
        SELECT part FROM c a WHERE kind = 1 AND count > (SELECT avg(count) FROM c WHERE part = a.part)";
    for model in ["support", "provenance", "tuple"] {
        let mut db = table(2000);
        db.run(&format!(
            "SELECT pricing.use_{model}_pricing('d'{})",
            if model == "support" { ", 100, seed => 1" } else { "" }
        ));
        let read = rows_read(&mut db.buyer("d", 1e6), "t", &buy(query));
        assert!((2000.0..40.0 * 2000.0).contains(&read), "{model}: {read}");
    }
}
