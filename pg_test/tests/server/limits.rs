//! Work that is too long or too large ends in an error, and the session lives on.

use pg_test::Database;
use pg_test::database::price_of;

use crate::company;

const ENDLESS: &str = "WITH RECURSIVE r (n) AS (SELECT max(salary)::bigint FROM staff UNION ALL SELECT n + 1 FROM r) SELECT max(n) FROM r";

#[test]
fn a_timeout_ends_every_kind_of_long_work() {
    let mut db = company(2000);
    // A timeout mistaken for a failing neighbor would let these run for hours.
    let slow = "(SELECT count(*) FROM generate_series(1, 3000) a, generate_series(1, 3000 * CASE WHEN id = 6 THEN salary ELSE 0 END) b)";
    db.run("SET statement_timeout = 300");
    for statement in [
        price_of(ENDLESS),
        price_of(&format!("SELECT {slow} FROM staff")),
        price_of(&format!("WITH RECURSIVE r AS (SELECT {slow} FROM staff UNION TABLE r) TABLE r")),
        "SELECT pricing.use_support_pricing('d', 1, support_size => 1000000)".into(),
    ] {
        db.fails("57014", &statement);
    }
    db.run("RESET statement_timeout");
    assert_eq!(db.price("TABLE staff"), 50.0);
}

#[test]
fn the_general_path_has_a_work_limit_that_is_checked_first() {
    let mut db = company(100);
    db.run("SET pricing.max_rerun_rows = 10");
    let error = db.fails("54000", &price_of(ENDLESS));
    assert!(error.message().contains("WITH RECURSIVE"), "{error}");
    let error = db.fails("54000", &price_of("SELECT rank() OVER (ORDER BY salary) FROM staff"));
    assert!(error.message().contains("window"), "{error}");
    assert!(db.price("SELECT team, max(salary) FROM staff GROUP BY 1") > 0.0);
    let role = db.role("anyone");
    db.connect(&role)
        .fails("42501", "SELECT pricing.price_query('SELECT 1'); SET pricing.max_rerun_rows = 1e12");
}

#[test]
fn huge_queries_are_refused_and_large_ones_are_priced() {
    let mut db =
        Database::new("CREATE TABLE t (id int PRIMARY KEY, a int); INSERT INTO t VALUES (1, 1), (2, 2)");
    db.sell("d", "t", 10);
    let doubling: Vec<String> =
        (1..40).map(|i| format!("c{i} AS (TABLE c{0} UNION ALL TABLE c{0})", i - 1)).collect();
    db.fails("54000", &price_of(&format!("WITH c0 AS (TABLE t), {} TABLE c39", doubling.join(", "))));
    db.fails("54001", &price_of(&format!("SELECT a{} FROM t", " + 1".repeat(100_000))));

    let values: Vec<String> = (0..5000).map(|i| i.to_string()).collect();
    let nested =
        (0..40).fold("TABLE t".to_owned(), |inner, _| format!("SELECT id, a FROM ({inner}) s WHERE a > 0"));
    for query in [
        format!("SELECT * FROM t WHERE a IN ({})", values.join(", ")),
        nested,
        ["TABLE t"; 200].join(" UNION ALL "),
    ] {
        assert_eq!(db.price(&query), 100.0);
    }
}

#[test]
fn a_support_set_of_huge_rows_is_refused() {
    let mut db = Database::new(
        "CREATE TABLE t AS SELECT n, repeat(n::text, 500000) AS body FROM generate_series(1, 9) n",
    );
    db.fails("54000", "SELECT pricing.create_dataset('d', '{t}', 10)");
    db.sell("d", "t", 20);
}

#[test]
fn calls_leave_no_memory_behind() {
    let mut db = company(100);
    db.run("BEGIN");
    let mut used_after = |calls: usize| {
        db.run(&format!(
            "DO $$ BEGIN FOR i IN 1..{calls} LOOP PERFORM pricing.price_query('SELECT team, max(1 / salary) FROM staff WHERE id < 3 GROUP BY 1'); END LOOP; END $$"
        ));
        db.number("SELECT sum(total_bytes) FROM pg_backend_memory_contexts")
    };
    let (before, after) = (used_after(20), used_after(200));
    assert!(after - before < 50_000.0, "from {before} to {after} bytes");
}
