//! Ordinary queries at the edges of SQL, whose answers and errors must be PostgreSQL's own.

use pg_test::database::{literal, price_of};
use pg_test::{Database, MODELS, Session, oracle};

use crate::company;

fn version(db: &mut Database) -> usize {
    db.number("SHOW server_version_num") as usize / 10_000
}

/// The delivered rows, read with the list that `pricing.purchases` has ready.
#[track_caller]
fn delivered(db: &mut Session, query: &str) -> Vec<String> {
    let id = db.buy(query);
    let columns = db.value(&format!("SELECT columns FROM pricing.purchases WHERE id = {id}"));
    db.lines(&format!("SELECT * FROM pricing.answer({id}) AS t ({columns})"))
}

#[track_caller]
fn assert_sold_rightly(db: &mut Session, queries: &[&str]) {
    for query in queries {
        let (mut found, mut expected) = (delivered(db, query), db.lines(query));
        found.sort();
        expected.sort();
        assert_eq!(found, expected, "{query}");
    }
}

fn on_sale(model: &str, setup: &str, tables: &str) -> Database {
    let mut db = Database::new(setup);
    db.sell_under(model, "d", tables);
    db.run("SELECT pricing.deposit('postgres', 1e6)");
    db
}

#[test]
fn with_ties_keeps_them() {
    let setup = "CREATE TABLE t (id int PRIMARY KEY, n int); INSERT INTO t VALUES (1, 3), (2, 3), (3, 3), (4, 7), (5, 7)";
    let queries = [
        "SELECT n FROM t ORDER BY n FETCH FIRST 1 ROW WITH TIES",
        "SELECT n FROM t ORDER BY n OFFSET 1 FETCH FIRST 3 ROWS WITH TIES",
        "SELECT n FROM t ORDER BY n OFFSET 1 FETCH FIRST 9223372036854775806 ROWS WITH TIES",
        "SELECT n FROM t ORDER BY n OFFSET 1 FETCH FIRST (SELECT count(*) - 5 FROM t) ROWS WITH TIES",
    ];
    for model in ["support", "provenance", "tuple"] {
        assert_sold_rightly(&mut on_sale(model, setup, "t"), &queries);
    }
    let mut db = on_sale("support", setup, "t");
    assert_eq!(
        db.conflicts(queries[0]),
        db.conflicts("SELECT n FROM t WHERE n = (SELECT min(n) FROM t)")
    );
    db.fails("2201W", &price_of("SELECT n FROM t LIMIT (SELECT -count(*) FROM t)"));
    db.fails("2201X", &price_of("SELECT n FROM t OFFSET (SELECT -count(*) FROM t)"));
}

#[test]
fn aggregates_of_floats_work_on_their_binary_values() {
    let mut db = on_sale(
        "support",
        "CREATE TABLE t (id int PRIMARY KEY, site int, r real, d float8);
         INSERT INTO t VALUES (1, 1, 0.1, 0.1), (2, 1, 0.1, 0.2), (3, 2, 1e-40, 5e-324), (4, 3, 1, 1), (5, 3, 2, 1), (6, 3, 4, 3e100),
                              (7, 4, 'Infinity', 'NaN')",
        "t",
    );
    assert_sold_rightly(
        &mut db,
        &[
            "SELECT site, avg(r), sum(r), avg(d), sum(d) FROM t GROUP BY 1",
            "SELECT count(*) FROM t a WHERE r > (SELECT avg(r) FROM t WHERE site = a.site)",
            "SELECT var_pop(r), stddev(r), regr_avgx(d, r) FROM t WHERE site = 1",
        ],
    );
    // Every digit, for the least and the greatest of each kind.
    let floats = "unnest('{0, -0.1, 5e-324, 2.2250738585072014e-308, 1.7976931348623157e308, 9007199254740991}'::float8[]) AS f";
    assert!(db.holds(&format!("bool_and(pricing.exact_value(f)::float8 = f) FROM {floats}")));
    assert!(db.holds("pricing.exact_value(0.1::real) = 0.100000001490116119384765625"));
}

#[test]
fn infinite_intervals_add_up() {
    let mut db = on_sale(
        "support",
        "CREATE TABLE t (id int PRIMARY KEY, g int, span interval); INSERT INTO t VALUES (1, 1, '1 day'), (2, 2, '1 month'), (3, 3, '-3 hours')",
        "t",
    );
    let query = "SELECT g, sum(span), avg(span) FROM t GROUP BY 1";
    assert_sold_rightly(&mut db, &[query]);
    if version(&mut db) >= 17 {
        db.run("INSERT INTO t VALUES (4, 1, 'infinity'), (5, 2, '-infinity'); SELECT pricing.refresh_dataset('d')");
        assert_sold_rightly(&mut db, &[query]);
        oracle::check(&mut db, "d", &oracle::cases(&[query]));
        assert_eq!(
            &db.try_rows(&price_of("SELECT sum(span) FROM t")).unwrap_err().code().code()[..2],
            "22"
        );
    }
}

#[test]
fn a_not_null_constraint_counts_only_once_it_is_valid() {
    let mut db = Database::new(
        "CREATE TABLE t (id int PRIMARY KEY, n int UNIQUE); INSERT INTO t VALUES (1, 1), (2, NULL), (3, NULL)",
    );
    let constraint = match version(&mut db) {
        18.. => "ALTER TABLE t ADD NOT NULL n NOT VALID",
        _ => "ALTER TABLE t ADD CHECK (n IS NOT NULL) NOT VALID",
    };
    db.run(constraint);
    db.sell("d", "t", 20);
    db.run("SELECT pricing.deposit('postgres', 1000)");
    assert_sold_rightly(
        &mut db,
        &[
            "SELECT id FROM t WHERE id NOT IN (SELECT n FROM t)",
            "SELECT id, n IN (SELECT 1) FROM t",
        ],
    );
}

#[test]
fn recursions_search_and_end() {
    let mut db = on_sale(
        "support",
        "CREATE TABLE link (id int PRIMARY KEY, src int, dst int, note text);
         INSERT INTO link VALUES (1, 1, 2, 'a,b'), (2, 2, 3, '(c'), (3, 1, 4, ''), (4, 7, 7, NULL)",
        "link",
    );
    let walk = |start: i32| {
        format!(
            "WITH RECURSIVE walk (n, note) AS (SELECT dst, note FROM link WHERE src = {start} UNION ALL SELECT dst, link.note FROM link, walk WHERE src = n)"
        )
    };
    let search = format!("{} SEARCH BREADTH FIRST BY note, n SET place", walk(1));
    for query in [
        format!("{search} SELECT n FROM walk ORDER BY place"),
        format!(
            "{search} CYCLE n SET is_loop USING path SELECT n, place::text FROM walk ORDER BY place"
        ),
    ] {
        assert_eq!(delivered(&mut db, &query), db.lines(&query));
    }
    assert_eq!(delivered(&mut db, &format!("{} SELECT n FROM walk LIMIT 2", walk(1))), ["2", "3"]);

    let counting = "WITH RECURSIVE up (n) AS (SELECT max(id) FROM link UNION ALL SELECT n + 1 FROM up) SELECT n FROM up LIMIT 3";
    assert!(db.fails("0A000", &price_of(counting)).hint().unwrap().contains("WHERE"));
    db.run("SET pricing.max_recursion_size = '100kB'");
    for endless in [
        format!("{} SELECT n FROM walk LIMIT 2", walk(7)),
        format!("{} SELECT n FROM walk WHERE n < 0 FETCH FIRST ROW ONLY", walk(7)),
        "WITH RECURSIVE grow (s) AS (SELECT ''::text UNION SELECT s || 'x' FROM grow) SELECT s FROM grow LIMIT 2".into(),
    ] {
        let error = db.fails("54000", &format!("SELECT pricing.buy({})", literal(&endless)));
        assert!(error.hint().unwrap().contains("max_recursion_size"), "{error}");
    }
}

#[test]
fn window_functions_take_named_default_and_variadic_arguments() {
    let mut db = company(60);
    db.run(
        "CREATE FUNCTION pick(v anyelement, n int DEFAULT 1) RETURNS anyelement LANGUAGE internal WINDOW IMMUTABLE STRICT AS 'window_nth_value';
         CREATE FUNCTION add_all(int, VARIADIC int[]) RETURNS int LANGUAGE sql IMMUTABLE AS 'SELECT $1 + $2[1] + $2[2]';
         CREATE AGGREGATE total(VARIADIC int[]) (SFUNC = add_all, STYPE = int, INITCOND = 0);
         SELECT pricing.allow_function('d', 'add_all(int, int[])'), pricing.deposit('postgres', 1000)",
    );
    let queries = ["pick(n => 2, v => salary)", "pick(v => salary)", "total(id, salary)"]
        .map(|call| format!("SELECT id, {call} OVER (ORDER BY id) FROM staff"));
    oracle::check_each(&mut db, "d", &oracle::cases(&queries));
    assert_sold_rightly(&mut db, &queries.each_ref().map(String::as_str));
}

#[test]
fn text_with_no_one_collation_is_delivered() {
    let setup = r#"CREATE TABLE north (id int PRIMARY KEY, word text COLLATE "C"); INSERT INTO north VALUES (1, 'x'), (2, 'y');
                   CREATE TABLE south (id int PRIMARY KEY, word text COLLATE "POSIX"); INSERT INTO south VALUES (1, 'z'), (2, 'x')"#;
    let united = "(SELECT word FROM north UNION ALL SELECT word FROM south)";
    let queries = [
        united,
        "SELECT n.word || s.word FROM north n, south s",
        "SELECT ARRAY[n.word, s.word], unnest(ARRAY[n.word, s.word]) FROM north n, south s",
        "SELECT w FROM north n, south s, unnest(ARRAY[n.word, s.word]) AS w",
        &format!("SELECT u.word FROM {united} u, north n WHERE u.word > n.word"),
    ];
    for model in MODELS {
        assert_sold_rightly(&mut on_sale(model, setup, "north,south"), &queries);
    }
    let mut db = on_sale("support", setup, "north,south");
    oracle::check_each(&mut db, "d", &oracle::cases(&queries));
    assert_sold_rightly(
        &mut db,
        &[&format!("SELECT count(word) FROM (SELECT word FROM {united} u LIMIT 3) l")],
    );
    db.fails("42P22", &price_of(&format!("SELECT word FROM {united} u ORDER BY 1")));
}

#[test]
fn a_query_that_fails_on_a_row_that_no_neighbor_touches_has_no_price() {
    let setup = r#"CREATE TABLE t AS SELECT id, CASE id WHEN 777 THEN -2147483648 ELSE 1 + id % 3 END::int AS n,
                       CASE id WHEN 777 THEN 'a\' ELSE 'a' END AS word, CASE id WHEN 777 THEN '"x"' ELSE '[1]' END::jsonb AS list
                   FROM generate_series(1, 3000) AS id;
                   ALTER TABLE t ADD PRIMARY KEY (id)"#;
    let mut db = Database::new(setup);
    db.run(
        "SELECT pricing.create_dataset('d', '{t}'), pricing.set_domain('t', 'n', '{1,2,3}'), pricing.set_domain('t', 'word', '{a,b}'),
                pricing.set_domain('t', 'list', '{[1],[2]}'), pricing.use_support_pricing('d', 100, support_size => 20, seed => 1)",
    );
    assert!(db.holds(
        "NOT EXISTS (SELECT FROM pricing.neighbors('d') WHERE old_rows @> '[{\"id\": 777}]')"
    ));
    for query in [
        "SELECT substring('abcdef', 1, n) FROM t",
        "SELECT n * 2 FROM t",
        "SELECT abs(n) FROM t",
        "SELECT n::numeric(3) FROM t",
        "SELECT date '2020-01-01' + n FROM t",
        "SELECT 'ab' LIKE word FROM t",
        "SELECT (list -> 0)::numeric FROM t",
        "SELECT e FROM t, jsonb_array_elements(list) AS e",
        "SELECT ntile(n) OVER (PARTITION BY id) FROM t",
        "SELECT json_object_agg(nullif(id, 777), n) FROM t GROUP BY id",
        "SELECT extract(hour FROM date '2020-01-01' + id) FROM t",
        "SELECT 2147483647 + 1 FROM t",
        "WITH RECURSIVE r (k) AS (SELECT id FROM t UNION SELECT 1 / (k - 777) FROM r) SELECT count(*) FROM r",
    ] {
        let state = db.try_rows(query).unwrap_err().code().code().to_owned();
        db.fails(&state, &price_of(query));
    }
}

#[test]
fn every_sqlstate_stays_as_it_was_raised() {
    let mut db = Database::new(
        "CREATE FUNCTION ordered(a int, b int) RETURNS bool LANGUAGE plpgsql IMMUTABLE AS $$
         BEGIN IF a > b THEN RAISE 'too large' USING ERRCODE = 'U0001'; END IF; RETURN true; END $$;
         CREATE TABLE t (id int PRIMARY KEY, a int, b int, v jsonb, CHECK (ordered(a, b)));
         INSERT INTO t SELECT n, n, n + 1, to_jsonb(CASE WHEN n < 5 THEN '2020-01-1' || n ELSE 'x' END) FROM generate_series(1, 8) n",
    );
    db.sell("d", "t", 60);
    db.run("SELECT pricing.allow_function('d', 'ordered(int, int)')");
    let dates = "SELECT jsonb_path_query_first(v, '$.datetime()') FROM t";
    let queries = [&format!("{dates} WHERE id < 5"), "SELECT ordered(a, 4) FROM t WHERE id < 5"];
    oracle::check(&mut db, "d", &oracle::cases(&queries)).all_with_conflicts();
    let mut buyer = db.buyer("d", 100.0);
    for session in [&mut *db, &mut buyer] {
        session.fails("22031", &price_of(dates));
        session.fails("U0001", &price_of("SELECT ordered(b, a) FROM t"));
    }
    db.fails("U0001", "SELECT pricing.data_quality('SELECT ordered(b, a) FROM t')");
}

#[test]
fn no_error_has_a_backtrace() {
    // scripts/server.sh asks Rust for them.
    let mut db = company(10);
    for call in [
        "pricing.price_query('SELECT 1 / (id - 1) FROM team')",
        "pricing.data_quality('SELECT 1 / 0')",
        "pricing.match_coupons('{x}', NULL)",
    ] {
        let error = db.try_rows(&format!("SELECT {call}")).unwrap_err();
        assert!(!error.detail().unwrap_or_default().contains("::"), "{error:?}");
    }
}

#[test]
fn columns_of_one_name_are_numbered() {
    for model in MODELS {
        let mut db = on_sale(
            model,
            "CREATE TABLE t (id int PRIMARY KEY, a int); INSERT INTO t VALUES (1, 5)",
            "t",
        );
        let query = "SELECT a + 1, a, id AS a, a + 2, 7 AS a_2 FROM t";
        assert_sold_rightly(&mut db, &[query]);
        let named = r#"{"?column?":6,"a":5,"a_3":1,"?column?_2":7,"a_2":7}"#;
        assert_eq!(db.answer(1), [named]);
        // As release 0.1.0 stored them.
        db.run("UPDATE pricing.stored_answer SET names = '{?column?,a,a,?column?,a_2}'");
        assert_eq!(db.answer(1), [named]);
        assert!(
            db.value("SELECT columns FROM pricing.purchases").contains("a integer, a_3 integer")
        );
    }
}

#[test]
fn calls_in_one_statement_see_each_others_effects() {
    let mut db = Database::new(
        "CREATE TABLE t AS SELECT n AS id, n % 3 AS v, n % 2 AS w FROM generate_series(1, 12) n; ALTER TABLE t ADD PRIMARY KEY (id);
         CREATE TABLE u (LIKE t INCLUDING ALL); INSERT INTO u TABLE t",
    );
    let seen = db.value(
        "SELECT pricing.create_dataset('d', '{t}', 100), pricing.set_price_point('d', 'SELECT id, v FROM t', 30),
                pricing.price_query('SELECT id, v FROM t'), pricing.drift('d'), (SELECT count(*) FROM pricing.neighbors('d')),
                pricing.deposit('postgres', 99), pricing.buy('SELECT id, v FROM t'), pricing.quote('SELECT id, v FROM t'),
                pricing.discard_answer(1), pricing.drop_price_point('d', 'SELECT id, v FROM t'),
                pricing.create_dataset('e', '{u}'), pricing.use_tuple_pricing('e'), pricing.set_row_price('u', '2'),
                (SELECT sum(amount) FROM pricing.explain_price('TABLE u')), pricing.declare_join('t', '{id}', 'u', '{id}'),
                pricing.build_join_graph('d'), pricing.join_graph_dot() LIKE '%cluster_d%'",
    );
    assert_eq!(
        seen.split('|').filter(|cell| !cell.is_empty()).collect::<Vec<_>>(),
        ["30.000000", "0.000000", "10000", "1", "0.000000", "24.000000", "t"]
    );
}
