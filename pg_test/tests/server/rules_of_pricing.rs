//! The rules of docs/support-pricing.md on what an answer is, and what may not move a price.

use pg_test::Database;
use pg_test::database::price_of;
use pg_test::oracle::{self, Case};

use crate::company;

#[test]
fn an_order_is_paid_for() {
    let mut db = company(300);
    assert_eq!(db.price("SELECT id FROM staff"), 0.0);
    assert!(db.price("SELECT id FROM staff ORDER BY salary") > 0.0);
    assert_eq!(
        db.conflicts("SELECT salary FROM staff ORDER BY salary"),
        db.conflicts("SELECT salary FROM staff")
    );
}

#[test]
fn open_choices_are_closed_by_the_values() {
    let cases = [
        Case::meaning(
            "SELECT array_agg(name) FROM staff",
            "SELECT array_agg(name ORDER BY name) FROM staff",
        ),
        Case::meaning(
            "SELECT string_agg(name, '' ORDER BY team) FROM staff",
            "SELECT string_agg(name, '' ORDER BY team, name) FROM staff",
        ),
        Case::meaning(
            "SELECT sum(salary) FROM (SELECT salary FROM staff LIMIT 3) s",
            "SELECT sum(salary) FROM (SELECT salary FROM staff ORDER BY 1 LIMIT 3) s",
        ),
        Case::meaning(
            "SELECT DISTINCT ON (team) name FROM staff",
            "SELECT * FROM (SELECT DISTINCT ON (team) name FROM staff ORDER BY team, name) s",
        ),
        Case::meaning(
            "SELECT name, row_number() OVER (ORDER BY salary) FROM staff",
            "SELECT name, row_number() OVER (ORDER BY salary, name) FROM staff",
        ),
        // The frame still ends at the last peer.
        Case::meaning(
            "SELECT id, last_value(id) OVER (ORDER BY salary) FROM staff",
            "SELECT id, max(id) OVER (PARTITION BY salary) FROM staff",
        ),
        // A subquery's order carries over, as it does in PostgreSQL.
        Case::meaning(
            "SELECT name FROM (SELECT * FROM staff ORDER BY hired, id) s LIMIT 2",
            "SELECT * FROM (SELECT name FROM staff ORDER BY hired, id LIMIT 2) s",
        ),
        Case::meaning(
            "SELECT array_agg(name) FROM (SELECT * FROM staff ORDER BY hired, id) s",
            "SELECT array_agg(name ORDER BY hired, id) FROM staff",
        ),
        Case::meaning(
            "SELECT budget::text FROM team GROUP BY budget",
            "SELECT min(budget::text COLLATE \"C\") FROM team GROUP BY budget",
        ),
    ];
    oracle::check_each(&mut company(300), "d", &cases);
}

#[test]
fn numbers_compare_by_value_and_floats_add_up_exactly() {
    let mut db = Database::new(
        "CREATE TABLE t (id int PRIMARY KEY, n numeric, f float8, r real, special numeric);
         INSERT INTO t VALUES (1, 1.0, 0.1, 0.1, 'NaN'), (2, 1.00, 1e15, 0.7, 1), (3, 1, 0.2, 3e6, 2),
                              (4, 2, -1e15, 0.3, 'Infinity'), (5, 2.0, 0.3, -3e6, '-Infinity'), (6, NULL, 0, 0, 4)",
    );
    db.sell("d", "t", 400);
    let exactly =
        |call: &str, x: &str, ty: &str| format!("SELECT {call}({x}::text::numeric)::{ty} FROM t");
    let cases = [
        Case::new("SELECT id, n FROM t"),
        Case::new("SELECT id, n::text FROM t"),
        Case::new("SELECT sum(special), avg(special), min(special) FROM t GROUP BY id % 3"),
        Case::new("SELECT n, sum(special) FROM t GROUP BY n"),
        Case::meaning("SELECT sum(f) FROM t", &exactly("sum", "f", "float8")),
        Case::meaning("SELECT avg(f) FROM t", &exactly("avg", "f", "float8")),
        Case::meaning("SELECT sum(r) FROM t", &exactly("sum", "r", "real")),
        Case::meaning("SELECT DISTINCT sum(f) OVER () FROM t", &exactly("sum", "f", "float8")),
    ];
    oracle::check_each(&mut db, "d", &cases);
    assert_eq!(
        db.conflicts("SELECT id, ARRAY[n], ROW(n) FROM t"),
        db.conflicts("SELECT id, n FROM t")
    );
    for query in ["SELECT sum(f), stddev(f), avg(r) FROM t", "SELECT n FROM t"] {
        let swaps = format!(
            "FROM pricing.neighbors('d') WHERE kind = 'swap' AND id IN (SELECT pricing.conflicts('{query}'))"
        );
        assert_eq!(db.value(&format!("SELECT count(*) {swaps}")), "0", "{query}");
    }
}

#[test]
fn a_nan_written_after_the_draw_absorbs_changes() {
    let mut db = Database::new(
        "CREATE TABLE t (id int PRIMARY KEY, n numeric(5,1)); INSERT INTO t VALUES (1, 1), (2, 2), (3, 3)",
    );
    db.sell("d", "t", 50);
    assert!(db.price("SELECT sum(n) FROM t") > 0.0);
    db.run("INSERT INTO t VALUES (4, 'NaN')");
    assert_eq!(db.price("SELECT sum(n) FROM t"), 0.0);
}

#[test]
fn a_neighbor_on_which_the_query_fails_disagrees() {
    let queries = [
        "SELECT 0 / salary FROM staff WHERE id <> 6",
        "SELECT 0 / sum(salary) FROM staff WHERE team = 1 GROUP BY boss",
        "SELECT 0 * (SELECT id FROM team WHERE name = 'red')",
        "SELECT count(*) FROM staff s JOIN team t ON s.team = t.id WHERE t.id = 2 AND 1.0 / (s.salary + t.floor - 1) <> 7",
        // These pair values that no one database holds together, and must not count as failures.
        "SELECT sum(100 / (a.salary - b.salary + 10)) > 0 FROM staff a JOIN staff b ON a.id = b.id",
    ];
    let coverage = oracle::check(&mut company(400), "d", &oracle::cases(&queries));
    assert_eq!((coverage.with_conflicts, coverage.failing), (4, 0));
}

#[test]
fn a_query_that_fails_on_the_data_has_no_price() {
    let mut db = company(20);
    db.fails("22012", &price_of("SELECT 1 / salary FROM staff"));
    db.fails("22012", &price_of("SELECT 1 / (id - 3) FROM staff"));
    db.fails(
        "22012",
        &price_of("SELECT (SELECT 1 / (t.id - s.id) FROM team t WHERE t.id = s.id) FROM staff s"),
    );
    db.fails("21000", &price_of("SELECT (SELECT id FROM team)"));
    db.fails("2201W", &price_of("SELECT * FROM staff LIMIT -1"));
}

#[test]
fn plans_row_order_and_output_settings_move_no_price() {
    let mut db = Database::new(
        "CREATE TABLE t (id int PRIMARY KEY, g int, f float8, d date, i interval, b bytea);
         INSERT INTO t SELECT n, n % 7, 1.0 / n + 1e-15 * (n % 3), date '2020-01-01' + n % 50, n % 40 * interval '1 hour', int4send(n % 9)
         FROM generate_series(1, 3000) n;
         CREATE INDEX shuffled ON t (md5(id::text)); ANALYZE",
    );
    db.sell("d", "t", 600);
    let queries = [
        "SELECT g, sum(f), stddev(f) FROM t GROUP BY g HAVING sum(f) > 0.8",
        "SELECT f::text, left(d::text, 4), left(i::text, 2), left(b::text, 9) FROM t WHERE g = 1",
        "SELECT id FROM t ORDER BY g LIMIT 40",
        "SELECT g, (array_agg(d))[5], sum(i) FROM t WHERE id < 300 GROUP BY g",
        "SELECT DISTINCT ON (d) i FROM t",
        "SELECT a.g, count(*) FROM t a JOIN t b ON a.id = b.g GROUP BY 1",
    ];
    let expected = queries.map(|query| db.conflicts(query));
    assert!(expected.iter().all(|conflicts| !conflicts.is_empty()));
    for change in [
        "SET extra_float_digits = -10; SET DateStyle = 'German'; SET IntervalStyle = iso_8601; SET bytea_output = escape",
        "SET parallel_setup_cost = 0; SET parallel_tuple_cost = 0; SET min_parallel_table_scan_size = 0",
        "SET enable_hashagg = off; SET enable_hashjoin = off; SET work_mem = '64kB'",
        "RESET ALL; SET standard_conforming_strings = off; SET transform_null_equals = on; SET quote_all_identifiers = on",
        "RESET ALL; CLUSTER t USING shuffled",
        "UPDATE t SET g = g WHERE id % 2 = 0",
    ] {
        db.run(change);
        assert_eq!(queries.map(|query| db.conflicts(query)), expected, "after {change}");
    }
}

#[test]
fn pricing_writes_nothing_and_leaves_the_session_as_it_was() {
    let mut db = company(100);
    db.run("BEGIN READ ONLY; SET LOCAL DateStyle = 'SQL, DMY'");
    let state = "SELECT current_user, current_setting('search_path'), current_setting('DateStyle'), pg_current_xact_id_if_assigned()";
    let before = db.value(state);
    assert!(db.price("SELECT 0 / salary, rank() OVER (ORDER BY hired) FROM staff WHERE id <> 6 AND hired < '31/12/2022'") > 0.0);
    assert_eq!(db.value(state), before);
    assert!(before.ends_with('|'), "{before}");
    db.run("COMMIT");
}

#[test]
fn parallel_workers_read_intermediate_results_and_move_no_price() {
    let mut db = Database::new(
        "CREATE TYPE mood AS ENUM ('low', 'high');
         CREATE TABLE shop AS SELECT n AS id, n % 5 AS kind, nullif(repeat('n', n % 4), '') AS name,
             (ARRAY['low', 'high']::mood[])[1 + n % 2] AS mood, n / 7.0 AS rent,
             (SELECT string_agg(md5(i || ' ' || n), '') FROM generate_series(1, 100 * (n % 3)) i) AS note
             FROM generate_series(1, 400) n;
         CREATE TABLE sale AS SELECT n AS id, 1 + n * 7 % 400 AS shop, n % 13 AS amount FROM generate_series(1, 60000) n;
         ALTER TABLE shop ADD PRIMARY KEY (id); ALTER TABLE sale ADD PRIMARY KEY (id); ANALYZE; SET jit = off",
    );
    db.sell("d", "shop,sale", 100);
    let sales = "FROM sale s JOIN shop p ON p.id = s.shop";
    let queries = [
        format!("SELECT name, mood, sum(amount * rent) {sales} GROUP BY 1, 2"),
        format!("SELECT s.id, length(note) {sales} WHERE amount = kind + 8"),
        format!(
            "SELECT ROW(kind, name), max(amount), count(*) {sales} WHERE s.id % 9 = 0 GROUP BY 1"
        ),
        "SELECT rent / (SELECT sum(amount) FROM sale WHERE shop = p.id) FROM shop p WHERE kind = 1"
            .into(),
    ];
    db.run("SET max_parallel_workers_per_gather = 0");
    let expected = queries.each_ref().map(|query| db.conflicts(query));
    assert!(expected.iter().all(|conflicts| !conflicts.is_empty()));
    db.run(
        "RESET max_parallel_workers_per_gather; SET parallel_setup_cost = 0; SET parallel_tuple_cost = 0;
         SET min_parallel_table_scan_size = 0;
         LOAD 'auto_explain'; SET auto_explain.log_min_duration = 0; SET auto_explain.log_level = notice;
         SET auto_explain.log_nested_statements = on",
    );
    assert_eq!(queries.each_ref().map(|query| db.conflicts(query)), expected);
    let is_shared = |plan: &String| {
        let mut lines = plan.lines().skip_while(|line| !line.contains("Gather"));
        let depth = |line: &str| line.len() - line.trim_start().len();
        let gather = lines.next().map(depth);
        lines
            .take_while(|line| Some(depth(line)) > gather)
            .any(|line| line.contains("Named Tuplestore Scan"))
    };
    assert!(db.notices().iter().any(is_shared));
}
